"""Replications of a fixed number of steps, recorded as the means of their segments."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import tree_stop_gradient
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.bodies import Backend
from jaxvr.numerics import balanced_size, ceil_div, tree_where
from jaxvr.sources.long_run.blocks import BlockJob, simulate_block
from jaxvr.sources.long_run.chain import Chain, GroupBlock, ReplicationLane
from jaxvr.sources.warmup import segments
from jaxvr.sources.warmup.deletion import RunDesign, delete_warmup
from jaxvr.sources.warmup.grid import SegmentGrid
from jaxvr.sources.warmup.segments import SegmentRecord, Segments
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.sums import running
from jaxvr.stats.sums.running import Running
from jaxvr.types import Flag, NDArray, PyTree

_FEW_STRETCHES = 8  # a segment of no more needs no compensated sums


@dataclasses.dataclass(frozen=True)
class DiscreteTimeJob(BlockJob[Chain, SegmentRecord]):
    grid: SegmentGrid

    @property
    def edges(self) -> np.ndarray:
        """The edges of the segments that are simulated. A given warm-up is one more, before those of the grid."""
        return np.unique([0, *self.grid.edges]).astype(np.int32)

    @property
    def results_per_run(self) -> int:
        return 2 * len(self.edges) * self.plan.layout.rows

    def empty(self) -> SegmentRecord:
        return segments.empty(self.grid, self.plan.layout, self.plan.folds)

    def simulate(self, chain: Chain, block: GroupBlock) -> Segments:
        """The block's segments on the grid."""
        plan = self.plan
        edges = self.edges
        widths = int(edges[1]), self.grid.width, int(edges[-1] - edges[-2])
        means, spreads, control_means = simulate_block(
            _simulate_segments, (chain, block, edges), plan, block, plan.footprint, plan.layout, widths
        )
        on_grid = slice(-self.grid.segments, None)
        return Segments(means[on_grid], spreads[on_grid], control_means[:, 0, 0])

    def add(self, record: SegmentRecord, runs: Segments, chain: Chain, block: GroupBlock, first: Flag) -> SegmentRecord:
        return segments.add(record, self.grid, self.plan.layout, runs, chain.alpha, first=first, count=block.groups)

    def tail_means(self, runs: Segments) -> NDArray:
        cuts = np.append(0, self.grid.later_cuts()[0])
        return runs.means[-1] + segments.truncated_offsets(runs.means, self.grid.lengths)[cuts]

    def merge(self, stack: SegmentRecord) -> SegmentRecord:
        return segments.merge(stack)

    def read(self, record: SegmentRecord, chain: Chain) -> Readout:
        plan = self.plan
        design = RunDesign(self.grid, plan.layout, plan.k, chain.alpha, self.evaluations, (chain.points.key,))
        return delete_warmup(record, design)


class _Position(NamedTuple):
    """What a lane carries from step to step."""

    state: PyTree
    control_means: NDArray  # their size at the latest step


def _simulate_segments(
    backend: Backend,
    inputs: tuple[Chain, GroupBlock, Array],
    lane_number: Array,
    footprint: Footprint,
    layout: OutputLayout,
    widths: tuple[int, int, int],
) -> tuple[Array, Array, Array]:
    """A lane's mean and spread in each segment, shape (segments, rows, members), and the size of its control means.

    ``widths`` are the steps in the first segment, a usual one and the last. A segment is simulated in *stretches* of
    equal length, whose uniforms are drawn together.
    """
    chain, block, edges = inputs
    lane = ReplicationLane(backend, chain, block, lane_number)
    length = balanced_size(widths[1], backend.stretch(footprint))
    first_stretches = ceil_div(widths[0], length)
    usual_stretches = ceil_div(widths[1], length)
    # Steps past a segment's end must do nothing. That costs a select on the whole state, unless there are none.
    may_overrun = len(set(widths)) > 1 or widths[1] % length != 0
    no_sums = running.empty((lane.size, layout.rows), brief=max(first_stretches, usual_stretches) <= _FEW_STRETCHES)

    def segment(max_stretches: int, position: _Position, bounds: tuple[Array, Array]) -> tuple[_Position, PyTree]:
        begin, end = bounds

        def stretch(index: Array, carry: tuple[_Position, Running]) -> tuple[_Position, Running]:
            position, sums = carry
            first = begin + index * length

            def step(position: _Position, now: tuple[Array, Array]) -> tuple[_Position, Array]:
                offset, u = now
                (state, rows), control_means = lane.step(position.state, u)
                if may_overrun:
                    state = tree_where(offset < end - first, state, position.state)
                return _Position(state, tree_stop_gradient(control_means[:, : layout.q])), rows

            steps = jnp.arange(length, dtype=jnp.int32), lane.uniforms(first, length)
            position, rows = lax.scan(step, position, steps)
            return position, running.add(sums, rows, 0, jnp.clip(end - first, 0, length))

        # A fixed count compiles to a simpler loop, but would waste steps if it were that of a long warm-up.
        stretches = max_stretches if max_stretches <= usual_stretches else ceil_div(end - begin, length)
        position, sums = backend.repeat(stretch, (position, no_sums), stretches, max_stretches)
        summary = running.read(sums)
        return position, (summary.mean, summary.spread)

    last, (means, spreads) = backend.scan(
        jax.checkpoint(segment, prevent_cse=False, static_argnums=(0,)),
        _Position(lane.start(), no_sums.shift[:, : layout.q]),
        (edges[:-1], edges[1:]),
        (first_stretches, usual_stretches),
    )
    control_means = jnp.pad(last.control_means.T, ((0, layout.rows - layout.q), (0, 0)))
    return means.swapaxes(1, 2), spreads.swapaxes(1, 2), control_means
