"""Replications in continuous time, recorded as their time averages."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from jaxvr.arrays import indices_along, tree_stop_gradient, xp
from jaxvr.numerics import float_dtype
from jaxvr.sources.long_run.blocks import BlockJob, simulate_block
from jaxvr.sources.long_run.chain import Chain, GroupBlock
from jaxvr.sources.long_run.event_loop import TimeAverages, simulate_time_averages
from jaxvr.sources.long_run.pairs import TimedPair
from jaxvr.sources.long_run.plan import RunPlan
from jaxvr.sources.warmup import bias, segments
from jaxvr.sources.warmup.deletion import RunDesign, delete_warmup
from jaxvr.sources.warmup.grid import SegmentGrid
from jaxvr.sources.warmup.segments import SegmentRecord, Segments
from jaxvr.stats.analysis.inference import read_off
from jaxvr.stats.diagnostics import BIAS_LIMIT, Diagnostic
from jaxvr.stats.readout import Evidence, Readout
from jaxvr.stats.sums import moments, reframing, running
from jaxvr.stats.sums.count import Count
from jaxvr.stats.sums.moments import Moments
from jaxvr.stats.sums.running import GroupSummary
from jaxvr.types import Flag, NDArray, PyTree, Scalar

_SEGMENTS = 32  # of equal time, among whose starts an automatic warm-up is chosen
_BASE = 2**15  # events are counted in three digits of this base, so that no sum overflows int32


class TimedRecord(NamedTuple):
    averages: PyTree  # moments of the time averages, in the form that the job chooses
    event_digits: NDArray  # the count of events, with the lowest digit first
    failures: NDArray  # whether any replication ran out of steps, and whether any had no time
    shortest_horizon: NDArray


@dataclasses.dataclass(frozen=True)
class ContinuousTimeJob(BlockJob[Chain, TimedRecord]):
    """What is common to a given warm-up and an automatic one."""

    pair: TimedPair | None = dataclasses.field(default=None, kw_only=True)  # if two runs are recorded as one
    fractions: ClassVar[tuple[float, ...]]  # of the time after the given warm-up, from which averages are taken

    @abc.abstractmethod
    def empty_averages(self) -> PyTree: ...

    @abc.abstractmethod
    def add_averages(self, record: PyTree, runs: TimeAverages, chain: Chain, first: Flag, count: Scalar) -> PyTree: ...

    @abc.abstractmethod
    def merge_averages(self, stack: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def read_averages(self, record: TimedRecord, chain: Chain) -> Readout: ...

    @property
    def evaluations(self) -> int:
        """The events are not known in advance, so a progress bar counts replications."""
        return self.plan.replications

    @property
    def results_per_run(self) -> int:
        return (len(self.fractions) + 3) * self.plan.layout.rows

    def empty(self) -> TimedRecord:
        no_horizon = np.full((), np.inf, float_dtype())
        return TimedRecord(self.empty_averages(), np.zeros(3, np.int32), np.zeros(2, bool), no_horizon)

    def simulate(self, chain: Chain, block: GroupBlock) -> TimeAverages:
        def simulate_one(plan: RunPlan, chain: Chain) -> TimeAverages:
            static = plan.footprint, plan.layout.rows, plan.steps, self.fractions
            return simulate_block(simulate_time_averages, (chain, block), plan, block, *static)

        if self.pair is None or chain.partner is None:
            return simulate_one(self.plan, chain)
        runs_of_a = simulate_one(self.pair.a, chain._replace(partner=None))
        return self.pair.join(runs_of_a, simulate_one(self.pair.b, chain.partner))

    def add(self, record: TimedRecord, runs: TimeAverages, chain: Chain, block: GroupBlock, first: Flag) -> TimedRecord:
        events = xp.where(indices_along(runs.events, 1) < block.groups, runs.events, 0)
        return TimedRecord(
            self.add_averages(record.averages, runs, chain, first, block.groups),
            _add_to_digits(record.event_digits, events.ravel()),
            record.failures | runs.failures.any((1, 2)),
            xp.minimum(record.shortest_horizon, tree_stop_gradient(runs.horizon).min()),
        )

    def merge(self, stack: TimedRecord) -> TimedRecord:
        return TimedRecord(
            self.merge_averages(stack.averages),
            stack.event_digits.sum(0),
            xp.any(stack.failures, 0),
            stack.shortest_horizon.min(),
        )

    def read(self, record: TimedRecord, chain: Chain) -> Readout:
        readout = self.read_averages(record, chain)
        events = Count(0, (1, _BASE, _BASE**2), tuple(record.event_digits))
        out_of_steps, no_time = record.failures
        diagnostics = {
            Diagnostic.STEP_CAP: out_of_steps,
            Diagnostic.SHORT_HORIZON: no_time,
            # Either failure makes the mean NaN, which needs no second explanation.
            Diagnostic.NOT_FINITE: readout.diagnostics[Diagnostic.NOT_FINITE] & ~out_of_steps & ~no_time,
        }
        return dataclasses.replace(readout.flag(diagnostics), evidence=readout.evidence._replace(n=events))


def _add_to_digits(digits: NDArray, counts: NDArray) -> NDArray:
    for start in range(0, counts.size, _BASE):  # the digits of so many counts cannot overflow
        some = counts[start : start + _BASE]
        low = digits[0] + (some % _BASE).sum(dtype=np.int32)
        middle = digits[1] + (some // _BASE).sum(dtype=np.int32) + low // _BASE
        digits = xp.stack([low % _BASE, middle % _BASE, digits[2] + middle // _BASE])
    return digits


class _MeansAndShifts(NamedTuple):
    means: Moments  # of the averages after the warm-up
    shifts: Moments  # of how far the controlled averages move when each of ``bias.FRACTIONS`` more is deleted


@dataclasses.dataclass(frozen=True)
class GivenTimeWarmupJob(ContinuousTimeJob):
    """The warm-up is given, so a run needs only its average and those that check it for bias."""

    fractions = (0, *bias.FRACTIONS)

    def tail_means(self, runs: TimeAverages) -> NDArray:
        return runs.averages

    def empty_averages(self) -> _MeansAndShifts:
        layout = self.plan.layout
        means = moments.empty(layout.rows, layout.crossed, self.plan.folds)
        return _MeansAndShifts(means, moments.empty(len(bias.FRACTIONS) * layout.p, 0))

    def add_averages(
        self, record: _MeansAndShifts, runs: TimeAverages, chain: Chain, first: Flag, count: Scalar
    ) -> _MeansAndShifts:
        layout = self.plan.layout
        groups = running.of_groups(runs.averages, 2)
        after_warmup = jax.tree.map(lambda x: x[0], groups)
        means = moments.add(record.means, after_warmup, taken=runs.control_means[:, 0, 0], first=first, count=count)
        alpha = segments.frame_alpha(means.frame, layout.q) if chain.alpha is None else chain.alpha
        shifts = segments.apply_controls(groups.mean[0] - groups.mean[1:], tree_stop_gradient(alpha))[:, : layout.p]
        columns = GroupSummary(shifts.reshape(-1, shifts.shape[-1]))
        return _MeansAndShifts(means, moments.add(record.shifts, columns, first=first, count=count))

    def merge_averages(self, stack: _MeansAndShifts) -> _MeansAndShifts:
        return _MeansAndShifts(*map(reframing.merge, stack))

    def read_averages(self, record: TimedRecord, chain: Chain) -> Readout:
        plan = self.plan
        k = np.asarray(plan.k, float_dtype())
        evidence = Evidence(record.averages.means, chain.alpha, k, Count(plan.groups), Count(0), (chain.points.key,))
        readout = read_off(evidence, plan.layout, independent=False)
        means, errors, _ = moments.column_means(record.averages.shifts)
        shifts = bias.Shifts(means.reshape(-1, plan.layout.p), errors.reshape(-1, plan.layout.p), plan.groups - 1)
        bias_ratio = bias.bias_ratio(shifts, readout.stderr, readout.rounding)
        readout = readout.flag({Diagnostic.INITIAL_BIAS: bias_ratio > BIAS_LIMIT})
        return dataclasses.replace(readout, warmup=chain.times.warmup, bias_ratio=bias_ratio)


@dataclasses.dataclass(frozen=True)
class AutomaticTimeWarmupJob(ContinuousTimeJob):
    """Each run is cut into segments of equal time, from which the warm-up is chosen as it is in discrete time."""

    fractions = tuple(j / _SEGMENTS for j in range(_SEGMENTS))

    @property
    def grid(self) -> SegmentGrid:
        return SegmentGrid.of(_SEGMENTS, "auto", self.plan.groups)

    def empty_averages(self) -> SegmentRecord:
        return segments.empty(self.grid, self.plan.layout, self.plan.folds)

    def add_averages(
        self, record: SegmentRecord, runs: TimeAverages, chain: Chain, first: Flag, count: Scalar
    ) -> SegmentRecord:
        # A segment's mean is the difference of two totals to the horizon, each measured from the last segment's mean.
        last = runs.averages[-1:]
        segments_left = np.arange(_SEGMENTS, 0, -1, dtype=float_dtype())[:, None, None, None]
        totals = (runs.averages - last) * segments_left
        means = last + totals - xp.concatenate([totals[1:], 0 * last])
        simulated = Segments(means, 0 * tree_stop_gradient(means), runs.control_means[:, 0, 0])
        return segments.add(record, self.grid, self.plan.layout, simulated, chain.alpha, first=first, count=count)

    def merge_averages(self, stack: SegmentRecord) -> SegmentRecord:
        return segments.merge(stack)

    def read_averages(self, record: TimedRecord, chain: Chain) -> Readout:
        design = RunDesign(self.grid, self.plan.layout, self.plan.k, chain.alpha, keys=(chain.points.key,))
        readout = delete_warmup(record.averages, design)
        assert readout.warmup is not None
        # The spread within a segment is not recorded, so there is no effective sample size.
        return dataclasses.replace(readout, warmup=readout.warmup * record.shortest_horizon / _SEGMENTS, ess=None)
