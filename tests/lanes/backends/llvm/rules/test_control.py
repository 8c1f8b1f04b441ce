import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.lanes.backends.llvm.support import natively


def test_a_loop_in_a_branch_not_taken_need_not_end():
    def halvings(x):
        return lax.while_loop(lambda c: c[0] != 1, lambda c: (c[0] // 2, c[1] + 1), (x, 0))[1]

    actual = natively(lambda x: lax.cond(x > 0, halvings, lambda x: -1, x), np.int32([0, 8, -3, 1000]))
    assert actual.tolist() == [-1, 3, -1, 9]


def test_an_expensive_branch_that_no_lane_takes_is_skipped():
    def ages(x):
        return lax.fori_loop(0, 2**30, lambda _, y: lax.fori_loop(0, 2**30, lambda _, z: jnp.sin(z), y), x)

    def short(x):
        return lax.fori_loop(0, 3, lambda _, y: 2 * y, x)

    x = np.float32([-1, 2, 3])
    actual = natively(lambda x: lax.switch((x > 0) + (x > 5) * 1, [jnp.negative, short, ages], x * jnp.ones(9)), x)
    np.testing.assert_array_equal(actual, np.outer([1, 16, 24], np.ones(9)))


@pytest.mark.parametrize("shape", [(3,), (2, 7)])
def test_loops_under_vmap_each_end_in_their_own_time(shape):
    def halvings(x):
        return lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] // 2, c[1] + 1), (x, 0))[1]

    each, starts = 1 + np.arange(np.prod(shape), dtype=np.int32).reshape(shape), np.int32([1, 8, 1000])
    actual = natively(lambda x: jnp.vectorize(halvings)(x * each), starts)
    np.testing.assert_array_equal(actual, np.floor(np.log2(np.multiply.outer(starts, each))))
