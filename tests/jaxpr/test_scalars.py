"""Generated programs, taken apart into numbers. Their arithmetic is exact, so the results must be equal."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxvr.jaxpr.passes import scalars
from tests.lanes.backends.llvm.test_programs import program


def apart(function, column, shared):
    closed = jax.make_jaxpr(function)(column[0], shared)
    interpreter = scalars.Interpreter()
    return jax.vmap(lambda x: interpreter(closed, [x, shared], [True, False], [False] * len(closed.out_avals)))(column)


def check(seed):
    rng = np.random.default_rng(seed)
    column, shared = (rng.integers(-8, 9, shape).astype(np.float32) for shape in [(9, 2, 3), (5,)])

    def function(x, shared):
        return program(seed, [x[0], x, shared], 4)

    wanted = jax.jit(jax.vmap(function, (0, None)))(column, shared)
    for a, b in zip(jax.jit(apart, static_argnums=0)(function, column, shared), wanted, strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("seed", [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 150))])
def test_generated_programs_agree(seed):
    check(seed)


def test_small_arrays_and_short_loops_leave_only_vectors():
    def model(u, weights):
        path = lax.fori_loop(0, 4, lambda t, x: x * u[t] + 1, 0.0)
        return path + jnp.cumsum(jnp.outer(weights, weights) @ u)[::2].max()

    closed = jax.make_jaxpr(apart, static_argnums=0)(model, jnp.ones((77, 4)), jnp.ones(4))
    made = [var.aval.shape for eqn in closed.eqns[3:] for var in eqn.outvars if 77 in var.aval.shape]
    assert {math.prod(shape) for shape in made} == {77}
    assert not {"scan", "while"} & {eqn.primitive.name for eqn in closed.eqns}


def test_a_large_product_and_a_long_loop_stay_whole():
    def model(u, weights):
        return lax.scan(lambda x, _: (jnp.sin(x) + u[0], None), (weights @ u).sum(), length=5000)[0]

    column, weights = np.linspace(0, 1, 7 * 40, dtype=np.float32).reshape(7, 40), np.eye(40, dtype=np.float32)
    closed = jax.make_jaxpr(apart, static_argnums=0)(model, column, weights)
    assert {"scan", "dot_general"} <= {eqn.primitive.name for eqn in closed.eqns}
    np.testing.assert_allclose(apart(model, column, weights)[0], jax.vmap(model, (0, None))(column, weights), rtol=1e-4)
