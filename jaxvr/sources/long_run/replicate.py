"""Replication-deletion for a simulation given as a step function."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.arrays import tree_stop_gradient
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.bodies import Backend
from jaxvr.numerics import balanced_size, ceil_div, tree_where
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import jobs
from jaxvr.sources.boundary_terms import attached
from jaxvr.sources.jobs import Run
from jaxvr.sources.long_run.blocks import Blocks
from jaxvr.sources.long_run.boundary_sum import finder
from jaxvr.sources.long_run.chain import MAX_STEPS, Chain, Lane, Place, Runs, prepare
from jaxvr.sources.warmup import segments
from jaxvr.sources.warmup.segments import Grid, Record
from jaxvr.stats import running
from jaxvr.stats.layout import OutputLayout
from jaxvr.stats.result import Estimate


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
    statistic: Any = None,
    jumps: bool = True,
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
        statistic: a function of the means, with the structure of the value, to estimate in their place.
        jumps: whether the mean's derivative includes what the step's jumps add. If not, it is the pathwise one.

    The result also has ``warmup``, ``bias_ratio`` and ``ess``. Its ``n`` is steps × replications.
    """
    steps = checks.count("steps", steps, maximum=MAX_STEPS)
    runs, chain = prepare(
        key, step, init, init_axis, dim, steps, replications, sampler, args, mesh, alpha, joint=statistic is not None
    )
    find = finder(jumps, runs)
    means = jobs.run(_Replications(**vars(runs), grid=Grid.of(steps, warmup, runs.groups)), chain)
    return attached(means, statistic, find, (chain, tree_stop_gradient(means.warmup)))


@dataclasses.dataclass(frozen=True)
class _Replications(Runs):
    grid: Grid

    def begin(self, chain: Chain, copies: int) -> Run:
        return _Recording(self, chain, copies)


def _in_segments(
    backend: Backend, inputs: Any, number: Array, footprint: Footprint, layout: OutputLayout, widths: Any
) -> Any:
    """A lane's mean and spread in each segment, shape (segments, rows, abreast), and what was taken from each row.

    ``widths`` are the steps in the first segment, and in a usual one.
    """
    (chain, place, edges), rows, q = inputs, layout.rows, layout.q
    lane, length = Lane(backend, chain, place, number), balanced_size(widths[1], backend.stretch(footprint))
    limits = ceil_div(widths[0], length), ceil_div(widths[1], length)
    nothing = running.empty((lane.abreast, rows), brief=max(limits) <= 8)

    def segment(limit: int, carry: Any, bounds: tuple[Array, Array]) -> tuple[Any, Any]:
        begin, end = bounds

        def stretch(i: Array, both: Any) -> Any:
            first = begin + i * length

            def one(carry: Any, now: tuple[Array, Array]) -> tuple[Any, Array]:
                (state, z), taken = lane.step(carry[0], now[1])
                return (tree_where(now[0] < end - first, state, carry[0]), tree_stop_gradient(taken[:, :q])), z

            carry, z = lax.scan(one, both[0], (jnp.arange(length, dtype=jnp.int32), lane.uniforms(first, length)))
            return carry, running.add(both[1], z, 0, jnp.clip(end - first, 0, length))

        count = limit if limit <= limits[1] else ceil_div(end - begin, length)  # steps past the end do nothing
        carry, tally = backend.repeat(stretch, (carry, nothing), count, limit)
        return carry, running.read(tally)[:2]

    start, bounds = (lane.start(), nothing.shift[:, :q]), (edges[:-1], edges[1:])
    (_, taken), found = backend.scan(
        jax.checkpoint(segment, prevent_cse=False, static_argnums=(0,)), start, bounds, limits
    )
    return *(x.swapaxes(1, 2) for x in found), jnp.pad(taken.T, ((0, rows - q), (0, 0)))


class _Recording(Blocks):
    lane = staticmethod(_in_segments)

    def __init__(self, job: _Replications, chain: Chain, copies: int):
        self.grid, self.edges = job.grid, np.unique([0, *job.grid.edges]).astype(np.int32)  # a warm-up is one more
        super().__init__(job, chain, copies, 2 * len(self.edges) * job.layout.rows)
        self.static = job.footprint, job.layout, (int(self.edges[1]), job.grid.width)

    def inputs(self, place: Place) -> Any:
        return self.chain, place, self.edges

    def empty(self) -> Record:
        return segments.empty(self.grid, self.runs.layout, self.runs.folds)

    def add(self, record: Record, found: Any, **block: Any) -> Record:
        (means, spreads, taken), kept = found, slice(-len(self.grid.lengths), None)
        return segments.add(
            record,
            self.grid,
            self.runs.layout.q,
            means[kept],
            spreads[kept],
            taken=taken[:, 0, 0],
            alpha=self.chain.alpha,
            **block,
        )

    def conclude(self, record: Record) -> Estimate:
        runs, chain = self.runs, self.chain
        return segments.finish(
            record, self.grid, runs.layout, runs.devices, runs.k, chain.alpha, runs.evaluations, (chain.points.key,)
        )
