"""Replication-deletion for a simulation given as a step function, and its raw output."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.engine.blocks import Plan
from jaxvr.engine.devices import compiled
from jaxvr.engine.loop import repeat
from jaxvr.numerics import ceil_div, compensated_add, real, select
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.stats import running
from jaxvr.stats.layout import alpha_mode
from jaxvr.stats.result import Estimate
from jaxvr.steady import segments
from jaxvr.steady.chain import MAX_STEPS, Block, Chain, prepare
from jaxvr.steady.segments import Grid, Record


def replicate(
    key: Array,
    step: Any,
    init: Any,
    *,
    steps: float,
    replications: float,
    dim: int | None = None,
    warmup: int | str = "auto",
    sampler: Sampler = CRUDE,
    alpha: Any = "regression",
    args: tuple[Any, ...] = (),
    init_axis: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Estimate:
    """Estimate a steady-state mean from independent runs, each with its start deleted.

    Args:
        step: ``step(state, u, *args) -> (next state, observation)``, with u of shape (dim,). Both may be
            pytrees, and the observation a ``Controlled`` whose ``means`` hold in steady state.
        init: the first state; or a function of a key that draws it; or, with ``init_axis=0``, a row for
            each replication.
        steps: in each replication, the warm-up included.
        replications: rounded up to whole groups. A single one gets a spectral error bar.
        warmup: the steps to delete, or ``"auto"`` to choose up to half of them.
        sampler: acts across the replications of a group, at every step.

    The result also has ``warmup``, ``bias_ratio`` and ``ess``. Its ``n`` is steps × replications.
    """
    folds, fixed = alpha_mode(alpha)
    plan, chain = prepare(key, step, init, init_axis, dim, replications, sampler, args, mesh, folds)
    grid = Grid.of(checks.count("steps", steps, maximum=MAX_STEPS), warmup, plan.tiling.groups)
    return _replicate((plan, grid), chain, None if fixed is None else plan.layout.fixed_alpha(fixed))


def _segment_means(block: Block, grid: Grid, rows: int) -> tuple[Array, Array, Array]:
    """The mean and the spread in each segment, shape (segments, rows, replications), and ``taken``."""
    edges = np.unique([0, *grid.edges]).astype(np.int32)  # a given warm-up is one more segment
    length = block.stretch(grid.width)

    def segment(carry: Any, bounds: tuple[Array, Array]) -> tuple[Any, Any]:
        begin, end = bounds

        def tile(i: Array, carry: Any) -> Any:
            (state, _), tally = carry
            first = begin + i * length
            step = block.stepper(first, length)

            def one(state: Any, t: Array) -> tuple[Any, Array]:
                after, (z, _) = step(t, state)
                return select(t < end - first, after, state), z

            taken = lax.stop_gradient(step(jnp.int32(0), state)[1][1][:, 0])
            state, z = lax.scan(one, state, jnp.arange(length, dtype=jnp.int32))
            return (state, taken), running.add(tally, z, 0, jnp.minimum(end - first, length))

        limit = ceil_div(int(np.diff(edges).max()), length)
        start = carry, running.empty((rows, block.width))
        carry, tally = repeat(tile, start, limit, span=(0, (end - begin + length - 1) // length))
        return carry, running.read(tally)

    start = block.start(), jnp.zeros(rows, real())
    (_, taken), found = lax.scan(jax.checkpoint(segment, prevent_cse=False), start, (edges[:-1], edges[1:]))
    return found[0][-len(grid.lengths) :], found[1][-len(grid.lengths) :], taken


@compiled
def _replicate(static: tuple[Plan, Grid], chain: Chain, alpha: Any) -> Estimate:
    plan, grid = static
    tiling, layout = plan.tiling, plan.layout

    def on_device(common: Any, _: None) -> tuple[Estimate, None]:
        chain, alpha = common

        def advance(turn: Array, record: Record) -> Record:
            block = Block(plan, chain, turn)
            *found, taken = _segment_means(block, grid, layout.rows)
            means, spreads = (x.reshape(-1, layout.rows, tiling.k, tiling.across) for x in found)
            first = tiling.passes == 1 or turn == 0
            return segments.add(record, grid, means, spreads, taken=taken, first=first, columns=block.size)

        record = repeat(advance, segments.empty(grid, layout, plan.folds), tiling.passes)
        n = tiling.groups * tiling.k * grid.steps
        return segments.finish(record, grid, layout, tiling.team, tiling.k, alpha, n, (chain.key,)), None

    return tiling.team.spread(on_device, (chain, alpha))[0]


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
    plan, chain = prepare(key, step, init, init_axis, dim, replications, sampler, args, None)
    return _trajectories((plan, checks.count("steps", steps, maximum=MAX_STEPS), bool(average)), chain)


@compiled
def _trajectories(static: tuple[Plan, int, bool], chain: Chain) -> Any:
    plan, steps, average = static
    tiling, layout = plan.tiling, plan.layout

    def run(turn: Array) -> Array:
        """Shape (steps, p, k, across); or, summed over the block, (steps, p)."""
        block = Block(plan, chain, turn)
        length = block.stretch(steps)

        def tile(state: Any, first: Array) -> tuple[Any, Array]:
            step = block.stepper(first, length)
            state, (z, _) = lax.scan(lambda s, t: step(t, s), state, jnp.arange(length, dtype=jnp.int32))
            z = z[:, layout.q :].reshape(length, layout.p, tiling.k, tiling.across)
            return state, jnp.where(jnp.arange(tiling.across) < block.size, z, 0).sum((2, 3)) if average else z

        z = lax.scan(tile, block.start(), jnp.arange(0, steps, length, dtype=jnp.int32))[1]
        return z.reshape(-1, *z.shape[2:])[:steps]

    if average:
        zeros = jnp.zeros((steps, layout.p), real())
        total, _ = repeat(
            lambda turn, sums: compensated_add(sums[0], sums[1], run(turn)), (zeros, zeros), tiling.passes
        )
        return layout.unflatten(total / (tiling.groups * tiling.k))
    z = lax.map(run, jnp.arange(tiling.passes, dtype=jnp.int32)).transpose(0, 4, 3, 1, 2)
    return layout.unflatten(z.reshape(-1, steps, layout.p)[: tiling.groups * tiling.k])
