import jax
import numpy as np
import pytest
from jax import lax

from jaxvr.lanes.backends.llvm.passes.fission import split_scans
from jaxvr.lanes.backends.llvm.passes.flattening import flatten
from tests.lanes.backends.llvm.support import assert_agree
from tests.lanes.backends.llvm.test_programs import small_integers


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_that_is_split_gives_the_same(reverse):
    def path(x, scale):
        def step(carry, row):
            early = row
            for _ in range(6):
                early = small_integers(early * scale + row[0])
            return small_integers(carry * early[1] + row[0] * scale), (carry, early)

        return lax.scan(step, x[0, 0], x, reverse=reverse)

    x = np.random.default_rng(0).integers(-8, 9, (37, 9, 2)).astype(np.float32)
    graph = split_scans(flatten(jax.make_jaxpr(path)(x[0], 3.0)))
    assert [op.name for op in graph.ops].count("scan") == 2
    assert_agree(path, x, shared=(np.float32(3),))
