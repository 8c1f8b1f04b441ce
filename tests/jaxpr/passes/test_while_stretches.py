"""While loops that run many iterations for each test, against the loops as they were written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxvr.jaxpr.control_flow import While
from jaxvr.jaxpr.passes.while_stretches import ITERATIONS_PER_TEST, stretch_while_loops
from tests.lanes.backends.llvm.test_programs import program, shaped_like


def collatz(start):
    def step(state):
        number, steps = state
        return jnp.where(number % 2, 3 * number + 1, number // 2), steps + 1

    return lax.while_loop(lambda state: state[0] > 1, step, (start, 0))[1]


def rewritten(function, budget):
    return stretch_while_loops(jax.make_jaxpr(function)(np.int32(0)), [True], budget)


@pytest.mark.parametrize("budget", [1, 150, 10_000])
@pytest.mark.parametrize("function", [collatz, lambda n: jax.vmap(collatz)(jnp.stack([n, n + 9]))], ids=["one", "pair"])
def test_each_lane_stops_where_it_did(function, budget):
    starts = np.arange(40, dtype=np.int32)
    (actual,) = jax.vmap(jaxpr_as_fun(rewritten(function, budget)))(starts)
    np.testing.assert_array_equal(actual, jax.vmap(function)(starts))


def test_one_test_serves_many_iterations():
    (eqn,) = (eqn for eqn in rewritten(collatz, 150).eqns if eqn.primitive is lax.while_p)
    _, steps = jaxpr_as_fun(While.of(eqn).body)(np.int32(27), 0)  # From 27 it takes 111 steps.
    assert ITERATIONS_PER_TEST <= steps < 2 * ITERATIONS_PER_TEST


def test_a_body_that_might_not_end_is_not_run_past_the_end():
    def model(n):
        def step(left):
            return left - 1 + lax.while_loop(lambda x: x != 0, lambda x: x - 1, left - 1)

        return lax.while_loop(lambda left: left > 0, step, n)

    (eqn,) = (eqn for eqn in rewritten(model, 1000).eqns if eqn.primitive is lax.while_p)
    assert jaxpr_as_fun(While.of(eqn).body)(np.int32(5)) == [4]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 30))])
def test_generated_loops_agree(seed):
    def model(n):
        def step(_, x):
            return shaped_like(x, program(seed, [x, x[:2] + n], 2, depth=2)[-1])

        return lax.fori_loop(0, n, step, jnp.arange(5.0))

    counts = np.arange(0, 40, 3, dtype=np.int32)
    (actual,) = jax.jit(jax.vmap(jaxpr_as_fun(rewritten(model, 300))))(counts)
    np.testing.assert_array_equal(actual, jax.jit(jax.vmap(model))(counts))
