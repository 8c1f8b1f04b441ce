"""Generated programs, split into scalars. Their arithmetic is exact, so the results must be equal."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.passes.scalarize import indexing
from jaxvr.jaxpr.passes.scalarize.scalarizer import Scalarizer
from tests.lanes.backends.llvm.test_programs import program


def scalarized(function, column, shared):
    closed = jax.make_jaxpr(function)(column[0], shared)
    scalarizer = Scalarizer()
    whole = [False] * len(closed.out_avals)
    return jax.vmap(lambda x: scalarizer.evaluate(closed, [x, shared], [True, False], whole))(column)


def check(seed):
    rng = np.random.default_rng(seed)
    column, shared = (rng.integers(-8, 9, shape).astype(np.float32) for shape in [(9, 2, 3), (5,)])

    def function(x, shared):
        return program(seed, [x[0], x, shared], 4)

    wanted = jax.jit(jax.vmap(function, (0, None)))(column, shared)
    for a, b in zip(jax.jit(scalarized, static_argnums=0)(function, column, shared), wanted, strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("seed", [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 150))])
def test_generated_programs_agree(seed):
    check(seed)


def test_small_arrays_and_short_loops_leave_only_vectors():
    def model(u, weights):
        path = lax.fori_loop(0, 4, lambda t, x: x * u[t] + 1, 0.0)
        return path + jnp.cumsum(jnp.outer(weights, weights) @ u)[::2].max()

    closed = jax.make_jaxpr(scalarized, static_argnums=0)(model, jnp.ones((77, 4)), jnp.ones(4))
    made = [var.aval.shape for eqn in closed.eqns[3:] for var in eqn.outvars if 77 in var.aval.shape]
    assert {math.prod(shape) for shape in made} == {77}
    assert not {"scan", "while"} & {eqn.primitive.name for eqn in closed.eqns}


def test_a_large_product_and_a_long_loop_stay_whole():
    def model(u, weights):
        return lax.scan(lambda x, _: (jnp.sin(x) + u[0], None), (weights @ u).sum(), length=5000)[0]

    column, weights = np.linspace(0, 1, 7 * 40, dtype=np.float32).reshape(7, 40), np.eye(40, dtype=np.float32)
    closed = jax.make_jaxpr(scalarized, static_argnums=0)(model, column, weights)
    assert {"scan", "dot_general"} <= {eqn.primitive.name for eqn in closed.eqns}
    np.testing.assert_allclose(
        scalarized(model, column, weights)[0], jax.vmap(model, (0, None))(column, weights), rtol=1e-4
    )


def _agents(x, _):
    first = jnp.argmin(x)
    return [x.at[first].add(x[jnp.argmax(x)]), first]


INDEXED = {
    "the first extreme, with ties and NaN": lambda x, _: [jnp.argmin(x), jnp.argmax(x), jnp.argmax(x > 0)],
    "an update at the least entry": _agents,
    "the same for a pair": lambda x, _: jax.vmap(_agents)(jnp.stack([x, -x]), None),
    "reads out of range": lambda x, i: [x[i], x.at[i].get(mode="fill", fill_value=7), lax.dynamic_slice(x, [i], [3])],
    "updates out of range": lambda x, i: [
        x.at[i].set(9.0),
        x.at[i].multiply(2.0, mode="clip"),
        x.at[jnp.stack([i, i, 2])].add(x[:3]),
        lax.dynamic_update_slice(x, x[:2], [i.astype(np.int8)]),
    ],
    "rows and columns": lambda x, i: [x.reshape(2, 3)[:, i], x.reshape(3, 2).at[i].max(x[:2])],
}


@pytest.mark.parametrize("name", INDEXED)
def test_computed_indices_become_selects(name):
    rng = np.random.default_rng(0)
    rows = rng.choice(np.float32([-1, 0, 1, 2, np.inf, np.nan]), (200, 7), p=[0.22, 0.22, 0.22, 0.22, 0.06, 0.06])
    rows[:, 0] = rng.integers(-9, 10, 200)

    def function(row, _):
        return INDEXED[name](row[1:], row[0].astype(int))

    closed = jax.make_jaxpr(scalarized, static_argnums=0)(function, rows, 0.0)
    assert not jaxprs.contains_primitive(closed, "gather", "argmin", "argmax", *indexing.SCATTERS)
    expected = jax.jit(jax.vmap(function, (0, None)))(rows, 0.0)
    for actual, truth in zip(jax.jit(jaxpr_as_fun(closed))(rows, 0.0), expected, strict=True):
        np.testing.assert_array_equal(actual, truth)
