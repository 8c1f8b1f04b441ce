"""Runs in hand that have a row for each event. A value holds until the next event, and the mean is a time average."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxvr import checks
from jaxvr.arrays import on_host, tree_stop_gradient, xp
from jaxvr.numerics import float_dtype, power_of_two, safe_divide, safe_sqrt
from jaxvr.ppf.domain import NOT_NEGATIVE, check_domain
from jaxvr.sources.in_hand.data import as_array, as_runs
from jaxvr.sources.in_hand.runs import SeriesStructure, is_list_of_runs
from jaxvr.sources.warmup import segments
from jaxvr.sources.warmup.deletion import Deletion, RunDesign
from jaxvr.sources.warmup.grid import SegmentGrid, is_automatic, segment_count
from jaxvr.sources.warmup.mean_errors import with_mean_errors
from jaxvr.sources.warmup.segments import Segments, Surplus
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.readout import MeanErrors, Readout
from jaxvr.stats.records.layout import OutputLayout, complex_parts
from jaxvr.types import NDArray, PyTree, Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TimedSeries:
    """The runs of each control and then of each output, and the times of each run's events."""

    columns: list[list[NDArray]]
    control_means: NDArray
    times: list[NDArray]
    given_warmup: Scalar  # from each run's first time; 0 if it is automatic
    structure: SeriesStructure = dataclasses.field(metadata={"static": True})
    automatic: bool = dataclasses.field(metadata={"static": True})
    min_warmup: Scalar = 0.0  # the least that an automatic one may be
    mean_errors: MeanErrors | None = None

    @classmethod
    def of(
        cls, columns: list[PyTree], control_means: NDArray, times: PyTree, structure: SeriesStructure, warmup: PyTree
    ) -> "TimedSeries":
        """From the arguments of ``steady_state``, which are checked."""
        columns = [_list_runs(column, "series") for column in columns]
        times = _list_runs(times, "times")
        if len(times) == 1:
            times = times * len(columns[0])
        if any([run.shape for run in runs] != [clock.shape for clock in times] for runs in columns):
            raise ValueError("`times` must have one entry for each value of `series`.")
        automatic = is_automatic(warmup, "a length of time")
        start = 0.0 if automatic else warmup
        check_domain("warmup", start, NOT_NEGATIVE)
        for clock in times:
            _check_times(clock)
        series = cls(columns, control_means, times, start, structure, automatic)
        lengths = series.lengths()
        if lengths is not None and start >= lengths.max():
            raise ValueError(f"`warmup` is {start:g}, which leaves nothing of a run of length {lengths.max():g}.")
        return series

    @property
    def observations(self) -> PyTree:
        return self.columns

    @property
    def layout(self) -> OutputLayout:
        return self.structure.layout([runs[0] for runs in self.columns])

    def lengths(self) -> np.ndarray | None:
        """The time that each run covers, or None if that or the warm-up is traced."""
        if checks.is_traced(self.times, self.given_warmup):
            return None
        return np.array([np.ptp(np.asarray(clock)) for clock in self.times])

    def select(self, numbers: np.ndarray) -> "TimedSeries":
        """These of the runs."""
        columns = [[runs[j] for j in numbers] for runs in self.columns]
        return dataclasses.replace(self, columns=columns, times=[self.times[j] for j in numbers])

    @property
    def value_layout(self) -> OutputLayout:
        return dataclasses.replace(self.layout, controls=None)

    def sample_values(self) -> NDArray:
        """A run's last value holds for no time, and is left out."""
        q = self.structure.control_count
        return xp.concatenate([self._rows(run)[q:, :-1] for run in range(len(self.times))], 1)

    def sample_weights(self, warmup: Scalar | None) -> NDArray:
        clocks = self._clocks()
        if warmup is None:
            warmup = xp.stack([clock[-1] for clock in clocks]).min() / 2 if self.automatic else self.given_warmup
        return xp.concatenate([xp.diff(xp.maximum(clock, warmup)) / (clock[-1] - warmup) for clock in clocks])

    def map_values(self, function: Callable[[NDArray], NDArray]) -> "TimedSeries":
        q = self.structure.control_count
        by_run = [function(self._rows(run)[q:]) for run in range(len(self.times))]
        outputs = [[rows[j] for rows in by_run] for j in range(len(by_run[0]))]
        structure = self.structure.with_outputs(len(outputs))
        return dataclasses.replace(self, columns=self.columns[:q] + outputs, structure=structure)

    def measure(self) -> Readout:
        """The steady-state time averages, from segments of equal time."""
        layout = self.layout
        replications = len(self.times)
        count = min(segment_count(self.automatic, replications), min(map(len, self.times)) - 1)
        grid = SegmentGrid.of(count, "auto" if self.automatic else 0, replications)

        clocks = self._clocks()
        width = (xp.stack([clock[-1] for clock in clocks]).min() - self.given_warmup) / count
        edges = self.given_warmup + width * np.arange(count + 1, dtype=float_dtype())
        control_means = xp.pad(self.control_means.astype(float_dtype()), (0, layout.p))
        runs = [_bin_by_time(self._rows(j) - control_means[:, None], clock, edges) for j, clock in enumerate(clocks)]

        def stacked(parts: list[NDArray]) -> NDArray:
            return xp.stack(parts, -1)[..., None, :]

        surplus = Surplus(stacked([run.means[-1] for run in runs]), stacked([run.lengths[-1] / width for run in runs]))
        means = stacked([run.means[1:-1] for run in runs])
        spreads = stacked([run.spreads[1:-1] for run in runs])
        summary = Segments(means, spreads, abs(control_means), surplus)
        record = segments.add(segments.empty(grid, layout, 1), grid, layout, summary)

        design = RunDesign(grid, layout, evaluations=sum(map(len, self.times)), surplus_steps=surplus.steps)
        deletion = Deletion(record, design)
        cut = deletion.choose_cut(tree_stop_gradient(self.min_warmup / width))
        readout = with_mean_errors(deletion.read(cut), self.mean_errors).flag({Diagnostic.TRANSPOSED: np.False_})
        return dataclasses.replace(readout, warmup=self.given_warmup + deletion.warmup(cut) * width)

    def _clocks(self) -> list[NDArray]:
        """Each run's times from its first."""
        return [(clock - clock[0]).astype(float_dtype()) for clock in self.times]

    def _rows(self, run: int) -> NDArray:
        """One run's real rows, with shape (rows, events)."""
        return xp.stack([part for runs in self.columns for part in complex_parts(runs[run])]).astype(float_dtype())


def _list_runs(series: PyTree, name: str) -> list[NDArray]:
    if is_list_of_runs(series):
        return [as_array(run, name) for run in series]
    return list(as_runs(series, real_only=False, name=name))


def _check_times(times: NDArray) -> None:
    if times.ndim != 1 or len(times) < 2:
        raise ValueError("Each run needs at least two `times`, since a value holds until the next.")
    if not checks.is_traced(times) and not (np.isfinite(times).all() and (np.diff(np.asarray(times)) >= 0).all()):
        raise ValueError("`times` must be finite, and must never fall within a run.")


class _TimeBins(NamedTuple):
    """One run's time before the first edge, between each two edges, and after the last."""

    means: NDArray  # shape (bins, rows)
    spreads: NDArray
    lengths: NDArray  # shape (bins, 1)


def _bin_by_time(values: NDArray, times: NDArray, edges: NDArray) -> _TimeBins:
    """Time averages of ``values``, with shape (rows, events), between the ``edges``."""
    # The time is cut into pieces in which both the value and the bin stay the same.
    breaks = xp.sort(xp.concatenate([times, edges]))
    bins = xp.searchsorted(edges, breaks[:-1], side="right")
    events = xp.minimum(xp.searchsorted(times, breaks[:-1], side="right"), len(times) - 1) - 1
    held = xp.take(values, events, 1)
    durations = xp.where((xp.diff(times) >= 0).all(), xp.diff(breaks), np.nan)  # traced times were not checked

    def sum_by_bin(terms: NDArray) -> NDArray:
        """From shape (rows, pieces) to (bins, rows)."""
        count = len(edges) + 1
        if on_host(bins, terms):
            return np.stack([np.bincount(bins, row, count) for row in terms], 1)
        return xp.zeros_like(terms, shape=(count, len(terms))).at[bins].add(terms.T)

    lengths = sum_by_bin(durations[None])
    last = held[:, -1]  # measuring from one value keeps a large offset out of the sums
    means = last + safe_divide(sum_by_bin((held - last[:, None]) * durations), lengths)
    deviations = held - xp.take(means, bins, 0).T
    scale = power_of_two(abs(deviations).max(1))
    variances = safe_divide(sum_by_bin((deviations / scale[:, None]) ** 2 * durations), lengths)
    return _TimeBins(means, scale * safe_sqrt(variances), lengths)
