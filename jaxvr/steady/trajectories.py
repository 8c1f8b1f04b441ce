"""The raw output of a simulation given as a step function."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr import checks
from jaxvr.arrays import own_rules
from jaxvr.engine.body import Place
from jaxvr.engine.loop import repeat
from jaxvr.engine.portable import Portable
from jaxvr.numerics import compensated_add, real
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.steady.chain import MAX_STEPS, Blocks, Chain, Lane, Runs, prepare


def trajectories(
    key: Array,
    step: Any,
    init: Any,
    *,
    steps: float,
    replications: float,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    args: tuple[Any, ...] = (),
    init_axis: int | None = None,
    average: bool = False,
) -> Any:
    """The observations that ``replicate`` sees with this key, each of shape (replications, steps, ...).

    ``average=True`` gives their mean over replications, shape (steps, ...), and holds no more than that.
    """
    steps = checks.count("steps", steps, maximum=MAX_STEPS)
    runs, chain = prepare(key, step, init, init_axis, dim, steps, replications, sampler, args)
    with own_rules():
        return _trajectories(runs, Portable(), bool(average), chain)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _trajectories(runs: Runs, backend: Portable, average: bool, chain: Chain) -> Any:
    blocks, layout = Blocks(runs, backend, chain, 1), runs.layout
    length, tiling, axes = blocks.stretch(runs.steps), blocks.tiling, ("jaxvr_member", "jaxvr_group")

    def one(place: Place, row: Array, offset: Array) -> Array:
        """Shape (steps, p): one run's observations, or their sum over the block."""
        lane = Lane(backend, chain, place, row, offset, 1)

        def stretch(state: Any, first: Array) -> tuple[Any, Array]:
            state, z = lax.scan(lambda state, u: lane.step(state, u)[0], state, lane.uniforms(first, length))
            z = z[:, 0, layout.q : layout.q + layout.p]
            return state, lax.psum(jnp.where(offset < place.groups, z, 0), axes) if average else z

        z = lax.scan(stretch, lane.start(), jnp.arange(0, runs.steps, length, dtype=jnp.int32))[1]
        return z.reshape(-1, layout.p)[: runs.steps]

    def block(turn: Array) -> Array:
        out = None if average else 0
        groups = jax.vmap(functools.partial(one, Place(*tiling.block(turn))), (None, 0), out, axes[1])
        grid = jnp.arange(runs.k, dtype=jnp.int32), jnp.arange(tiling.across, dtype=jnp.int32)
        return jax.vmap(groups, (0, None), None if average else 1, axes[0])(*grid)

    if average:
        zeros = jnp.zeros((runs.steps, layout.p), real())
        total, _ = repeat(
            lambda turn, sums: compensated_add(sums[0], sums[1], block(turn)), (zeros, zeros), tiling.passes
        )
        return layout.unflatten(total / (runs.groups * runs.k))
    z = lax.map(block, jnp.arange(tiling.passes, dtype=jnp.int32))
    return layout.unflatten(z.reshape(-1, runs.steps, layout.p)[: runs.groups * runs.k])
