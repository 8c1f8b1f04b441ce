import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.lanes.backends.llvm.support import assert_agree


def test_nan_and_infinity_pass_through_reductions_as_in_xla():
    x = np.random.default_rng(0).choice(np.float32([1, 2, -np.inf, np.inf, np.nan, 3, 4, 5, 6, 7]), (200, 10))
    reductions = [jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.sum, lax.cummax]
    assert_agree(lambda x: [f(x[:n]) for f in reductions for n in (3, 10)], x)


def test_a_long_sum_loses_no_more_than_xlas():
    x = np.float32([0.1, 0.7])
    assert_agree(lambda x: (jnp.full(100_000, x).sum(), jnp.full(5000, x).cumsum()[-1]), x, rtol=2e-6)
