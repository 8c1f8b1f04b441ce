"""Operations that the native back end rewrites, against XLA's own and SciPy."""

import equinox.internal as eqxi
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.lanes.backends.llvm.support import assert_agree

RANDOM = np.random.default_rng(0)


def awkward(*shape):
    return RANDOM.choice(np.float32([-np.inf, -2, -0.0, 0, 0.5, 1, 1, 7, np.inf, np.nan]), (40, *shape))


@pytest.mark.parametrize("n", [1, 5, 9, 37])
def test_sorts_are_stable_and_put_nan_where_xla_does(n):
    def sorts(x, y):
        return (
            jnp.sort(x),
            jnp.argsort(x, 0),
            lax.sort((y, x[0], x[1]), num_keys=2),
            lax.top_k(x, (n + 1) // 2),
            lax.top_k(y, 1),
        )

    assert_agree(sorts, awkward(2, n), RANDOM.integers(-2, 2, (40, n), np.int32))


@pytest.mark.parametrize("n", [2, 6])
def test_small_factorisations(n):
    def solved(a, b):
        definite = a @ a.T + jnp.eye(n)
        ways = [
            dict(zip(("left_side", "lower", "transpose_a", "unit_diagonal"), map(bool, x), strict=True))
            for x in ((1, 1, 0, 0), (0, 1, 0, 1), (0, 0, 1, 0), (1, 0, 1, 0))
        ]
        solves = [lax.linalg.triangular_solve(definite, a, **way) for way in ways]
        return (
            jnp.linalg.cholesky(jnp.stack([definite, -definite])),
            lax.linalg.lu(a),
            jnp.linalg.solve(definite, b),
            solves,
        )

    assert_agree(solved, *(RANDOM.normal(size=(20, n, m)).astype(np.float32) for m in (n, 3)), rtol=1e-3, atol=1e-4)


def test_a_choice_of_platform_and_another_librarys_primitives():
    def helpers(x):
        chosen = lax.platform_dependent(x, cpu=jnp.diagonal, default=lambda x: x[0])
        return chosen, eqxi.nondifferentiable(x), lax.cumlogsumexp(x, 1, reverse=True)

    assert_agree(helpers, RANDOM.normal(size=(9, 3, 3)).astype(np.float32), rtol=1e-5, atol=1e-6)
