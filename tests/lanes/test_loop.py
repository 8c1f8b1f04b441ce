import jax
import jax.numpy as jnp
import pytest

import jaxvr as vr
from jaxvr.lanes.loop import repeat


@pytest.mark.parametrize("limit", [1, 64, 65, 5000])
def test_every_pass_runs_once_and_in_order(limit):
    def body(i, state):
        count, in_order = state
        return count + 1, in_order & (i == count)

    assert jax.jit(lambda: repeat(body, (jnp.int32(0), jnp.array(True)), limit))() == (limit, True)


def test_a_batch_stops_without_walking_a_huge_limit():
    def count_to(goal):
        return repeat(lambda i, total: total + 1, jnp.int32(0), 2**30, go=lambda total: total < goal)

    assert jax.jit(jax.vmap(count_to))(jnp.array([3, 700])).tolist() == [3, 700]


def test_blocks_shrink_under_nested_vmaps_also_through_grad(key):
    def price(key, strike):
        return vr.estimate(key, lambda u, strike: jnp.maximum(u[0] - strike, 0), dim=1, n=1e7, args=(strike,)).mean

    batch = jax.vmap(jax.vmap(jax.grad(price, 1), (None, 0)), (0, None))
    program = jax.jit(batch).lower(jax.random.split(key, 10), jnp.linspace(0, 1, 100)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e8  # whole blocks would take gigabytes


def residual_bytes(function):
    """What the forward pass keeps for the backward one."""
    return sum(
        x.size * x.dtype.itemsize for x in jax.tree.leaves(jax.eval_shape(lambda t: jax.vjp(function, t)[1], 1.0))
    )


def test_a_gradient_keeps_nothing_for_each_point_or_step(key):
    def finite(n):
        return residual_bytes(lambda t: vr.estimate(key, lambda u: jnp.sin(t * u[0]), dim=1, n=n).mean)

    def long_run(steps):
        return residual_bytes(
            lambda t: vr.replicate(key, vr.models.Queue(t), 0.0, steps=steps, replications=64, warmup=10).mean
        )

    assert finite(2**36) < 50_000
    assert long_run(1e9) < 1.1 * long_run(1e5)
