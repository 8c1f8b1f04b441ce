"""Runs in hand that have a row for each step."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxvr import checks
from jaxvr.arrays import indices_along, on_host, xp
from jaxvr.numerics import float_dtype
from jaxvr.sources.in_hand import crossfit, weighted
from jaxvr.sources.in_hand.runs import AlignedRuns, SeriesStructure
from jaxvr.sources.warmup import segments
from jaxvr.sources.warmup.deletion import Deletion, RunDesign
from jaxvr.sources.warmup.grid import SegmentGrid, is_automatic
from jaxvr.sources.warmup.mean_errors import with_mean_errors
from jaxvr.sources.warmup.segments import Segments, Surplus
from jaxvr.sources.within_run import agreement
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.readout import MeanErrors, Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.sums import running
from jaxvr.types import NDArray, PyTree, Scalar

_CACHE_SIZE = 2**15  # numbers that NumPy works on at once, so that they stay in the processor's cache
_MANY_CONTROLS = 16  # with more, their moments at every cut would take long


class _Rows(NamedTuple):
    """Real rows in the working precision."""

    controls: list[AlignedRuns]  # less their means
    values: list[AlignedRuns]

    def plus(self, terms: NDArray) -> "_Rows":
        """With ``terms``, of shape (values, runs, steps), added to the steps that all runs have."""
        values = [runs._replace(common=runs.common + term) for runs, term in zip(self.values, terms, strict=True)]
        return _Rows(self.controls, values)

    def without_controls(self) -> "_Rows":
        return _Rows([], self.values)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StepSeries:
    """The runs of each control and then of each output, with their weights if they have any."""

    columns: list[AlignedRuns]
    control_means: NDArray
    weights: AlignedRuns | None
    structure: SeriesStructure = dataclasses.field(metadata={"static": True})
    given_warmup: int = dataclasses.field(metadata={"static": True})  # 0 if it is automatic
    automatic: bool = dataclasses.field(metadata={"static": True})
    min_warmup: Scalar = 0  # the least that an automatic one may be
    mean_errors: MeanErrors | None = None

    @classmethod
    def of(
        cls, columns: list[PyTree], control_means: NDArray, weights: PyTree, structure: SeriesStructure, warmup: PyTree
    ) -> "StepSeries":
        """From the arguments of ``steady_state``, which are checked."""
        aligned = [AlignedRuns.of(column, "series") for column in columns]
        if weights is not None:
            weights = AlignedRuns.of(weights, "weights")
        everything = aligned if weights is None else [*aligned, weights]
        if len({(runs.common.shape, tuple(map(len, runs.surplus))) for runs in everything}) != 1:
            also = "" if structure.controls is None else ", and so must `controls`"
            also += "" if weights is None else ", and so must `weights`"
            raise ValueError(f"The outputs in `series` must all have the same runs and steps{also}.")
        if weights is not None:
            weighted.check_run_weights(weights)
        automatic = is_automatic(warmup)
        given_warmup = 0 if automatic else checks.count("warmup", warmup, minimum=0)
        return cls(aligned, control_means, weights, structure, given_warmup, automatic)

    @property
    def observations(self) -> PyTree:
        return [runs.common for runs in self.columns]

    @property
    def layout(self) -> OutputLayout:
        return self.structure.layout(self.observations)

    @property
    def grid(self) -> SegmentGrid:
        replications, steps = self.columns[0].common.shape
        return SegmentGrid.of(steps, "auto" if self.automatic else self.given_warmup, replications)

    def lengths(self) -> np.ndarray:
        return self.columns[0].lengths

    def select(self, numbers: np.ndarray) -> "StepSeries":
        """These of several unequal runs."""
        weights = None if self.weights is None else self.weights.select(numbers)
        return dataclasses.replace(self, columns=[runs.select(numbers) for runs in self.columns], weights=weights)

    @property
    def value_layout(self) -> OutputLayout:
        return dataclasses.replace(self.layout, controls=None)

    def sample_values(self) -> NDArray:
        return xp.stack([xp.concatenate([runs.common.ravel(), *runs.surplus]) for runs in self._rows().values])

    def sample_weights(self, warmup: Scalar | None) -> NDArray:
        start = _latest_start(self.grid) if warmup is None else warmup
        if self.weights is None:
            weights = self.columns[0].map(lambda x: xp.ones_like(x, float_dtype()))
        else:
            weights = weighted.relative_weights(self.weights)
        totals = weighted.sum_from(weights, start)
        scales = totals.max() / totals  # each run counts once
        common = xp.where(indices_along(weights.common, 1) >= start, weights.common * scales[:, None], 0)
        return xp.concatenate([common.ravel(), *(rest * scales[j] for j, rest in enumerate(weights.surplus))])

    def map_values(self, function: Callable[[NDArray], NDArray]) -> "StepSeries":
        values = self._rows().values
        common = function(xp.stack([runs.common for runs in values]))
        surplus = [function(xp.stack(rests)) for rests in zip(*(runs.surplus for runs in values), strict=True)]
        outputs = [AlignedRuns(common[j], [rest[j] for rest in surplus]) for j in range(len(common))]
        controls = self.columns[: self.structure.control_count]
        structure = self.structure.with_outputs(len(outputs))
        return dataclasses.replace(self, columns=controls + outputs, structure=structure)

    def measure(self) -> Readout:
        """The steady-state means."""
        rows = self._rows()
        grid = self.grid
        # A regression across the runs needs several of them for each coefficient.
        if rows.controls and grid.groups < 4 * (len(rows.controls) + 2):
            readout, grid = self._read_cross_fitted(rows, grid)
        else:
            readout = self._read(rows, grid)
        if self.weights is None:
            readout = _with_rhat(readout, rows.values, grid)
        readout = with_mean_errors(readout, self.mean_errors)
        return readout.flag({Diagnostic.TRANSPOSED: np.bool_(self._looks_transposed())})

    def _looks_transposed(self) -> bool:
        replications, steps = self.columns[0].common.shape
        # Many runs of moderate length do happen, and whoever has them can say so by giving the warm-up.
        return replications > 4 * steps and steps <= (256 if self.grid.automatic else 32)

    def _rows(self) -> _Rows:
        rows = [part for runs in self.columns for part in runs.real_parts()]
        means = self.control_means.astype(float_dtype())
        q = len(means)
        return _Rows([rows[j].map(lambda x, j=j: x - means[j]) for j in range(q)], rows[q:])  # type: ignore[misc]

    def _read_cross_fitted(self, rows: _Rows, grid: SegmentGrid) -> tuple[Readout, SegmentGrid]:
        """The means with coefficients that are fitted within the runs, and the grid on which they were read."""
        q = len(rows.controls)
        start = grid.start
        if grid.automatic:
            # The controlled curve may show a longer start than the plain one does.
            start = xp.maximum(self._choose_warmup(rows.without_controls(), grid), grid.steps // 8)
        fitted_rows = self._linearised(rows, start)
        fit = crossfit.fit(xp.stack([runs.common for runs in fitted_rows]), q, start)
        controls = xp.stack([runs.common for runs in rows.controls])
        corrections = crossfit.fold_corrections(controls, fit.fold_offsets)

        if q > _MANY_CONTROLS and grid.automatic and on_host(corrections):
            controlled = rows.plus(corrections + np.tensordot(fit.alpha, controls, (0, 0))).without_controls()
            grid = SegmentGrid.of(grid.steps, int(self._choose_warmup(controlled, grid)), grid.groups)

        readout = self._read(rows.plus(corrections), grid, fit.alpha)
        stderr = xp.hypot(readout.stderr, fit.shared_error).astype(readout.stderr.dtype)
        return dataclasses.replace(readout, stderr=stderr), grid

    def _choose_warmup(self, rows: _Rows, grid: SegmentGrid) -> NDArray:
        deletion = self._record(rows, grid, None, _latest_start(grid))
        return deletion.warmup(deletion.choose_cut(self.min_warmup))

    def _read(self, rows: _Rows, grid: SegmentGrid, alpha: NDArray | None = None) -> Readout:
        deletion = self._record(rows, grid, alpha, _latest_start(grid))
        cut = deletion.choose_cut(self.min_warmup)
        if self.weights is not None and grid.automatic:
            # The linearised rows give the weighted means only from the step at which they were linearised.
            deletion = self._record(rows, grid, alpha, deletion.warmup(cut))
        return deletion.read(cut)

    def _linearised(self, rows: _Rows, start: Scalar) -> list[AlignedRuns]:
        """All rows, such that their plain means from step ``start`` on are the weighted ones."""
        every_row = rows.controls + rows.values
        return every_row if self.weights is None else weighted.linearise(every_row, self.weights, start)

    def _record(self, rows: _Rows, grid: SegmentGrid, alpha: NDArray | None, weighted_from: Scalar) -> Deletion:
        layout = self.layout if rows.controls else dataclasses.replace(self.layout, controls=None)
        control_means = xp.pad(abs(self.control_means[: layout.q].astype(float_dtype())), (0, layout.p))
        summary = _summarize_segments(self._linearised(rows, weighted_from), grid, control_means)
        record = segments.add(segments.empty(grid, layout, 1), grid, layout, summary, alpha)
        design = RunDesign(
            grid,
            layout,
            alpha=alpha,
            evaluations=int(self.lengths().sum()),
            surplus_steps=0 if summary.surplus is None else summary.surplus.steps,
        )
        return Deletion(record, design)


def _latest_start(grid: SegmentGrid) -> int:
    """The given warm-up, or about the longest that may be chosen."""
    return int(grid.edges[len(grid.edges) // 2]) if grid.automatic else grid.start


def _summarize_segments(rows: list[AlignedRuns], grid: SegmentGrid, control_means: NDArray) -> Segments:
    summaries = [_segment_moments(runs.common, grid) for runs in rows]
    means = xp.stack([mean for mean, _ in summaries], 1)[:, :, None]
    spreads = xp.stack([spread for _, spread in summaries], 1)[:, :, None]
    if not rows[0].surplus:
        return Segments(means, spreads, control_means)

    def mean_or_zero(x: NDArray) -> NDArray:
        return running.summary(x, 0).mean if len(x) else np.zeros((), float_dtype())

    surplus_means = xp.stack([xp.stack([mean_or_zero(rest) for rest in runs.surplus]) for runs in rows])
    surplus_steps = np.array([len(rest) for rest in rows[0].surplus], float_dtype())
    return Segments(means, spreads, control_means, Surplus(surplus_means[:, None], surplus_steps))


def _segment_moments(runs: NDArray, grid: SegmentGrid) -> tuple[NDArray, NDArray]:
    """The mean and the spread of each segment of each run, with shape (segments, runs)."""
    width = grid.width
    last_start = int(grid.edges[-2])

    def moments_of_block(block: NDArray, width: int) -> tuple[NDArray, NDArray]:
        summary = running.summary(block.reshape(len(runs), -1, width), 2)
        return summary.mean.T, summary.spread.T

    def moments_of_segment(first: NDArray) -> tuple[NDArray, NDArray]:
        summary = running.summary(lax.dynamic_slice_in_dim(runs, first, width, 1), 1)
        return summary.mean, summary.spread

    if on_host(runs):
        block_steps = width * max(_CACHE_SIZE // (width * len(runs)), 1)
        firsts = range(grid.start, last_start, block_steps)
        parts = [moments_of_block(runs[:, first : min(first + block_steps, last_start)], width) for first in firsts]
    else:
        parts = [lax.map(moments_of_segment, grid.edges[:-2].astype(np.int32))]
    parts.append(moments_of_block(runs[:, last_start:], grid.steps - last_start))
    return xp.concatenate([mean for mean, _ in parts]), xp.concatenate([spread for _, spread in parts])


def _with_rhat(readout: Readout, values: list[AlignedRuns], grid: SegmentGrid) -> Readout:
    """Compare the runs after their warm-up by R-hat."""
    if not grid.automatic:
        start = grid.start
    elif checks.is_traced(readout.warmup):
        start = grid.steps // 2  # the shapes must be static, and no warm-up is longer
    else:
        start = int(np.asarray(readout.warmup))
    rhat = agreement.split_rhat([runs.common for runs in values], start)
    if rhat is None:
        return readout
    disagree = rhat.disagree & ~readout.diagnostics[Diagnostic.SAME_RUNS]
    disagree = (disagree | readout.raised(Diagnostic.RUNS_DISAGREE)) & ~readout.diagnostics[Diagnostic.NOT_FINITE]
    largest = xp.where(disagree, rhat.value, 1).max().astype(float_dtype())
    return dataclasses.replace(readout.flag({Diagnostic.RUNS_DISAGREE: disagree}), rhat=largest)
