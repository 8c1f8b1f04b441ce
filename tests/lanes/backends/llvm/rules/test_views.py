import jax.numpy as jnp
import numpy as np
import pytest

from tests.lanes.backends.llvm.support import assert_agree


@pytest.mark.parametrize(
    ("dtype", "fill"), [("uint8", -1), ("int8", 300), ("int32", 2.7), ("uint32", -1), ("bool", 2), ("float32", 7)]
)
def test_a_fill_value_is_cast_to_the_arrays_type(dtype, fill):
    assert_agree(lambda j: jnp.take(jnp.arange(6).astype(dtype), j, fill_value=fill), np.int32([0, 5, 6, -9]))
