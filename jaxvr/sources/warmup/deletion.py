"""Replication-deletion: from the record of some runs to their warm-up, their mean and its diagnostics.

Controls narrow the confidence interval and leave the initial bias, so everything is judged on the controlled curve.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.numerics import float_dtype, power_of_two, safe_divide, safe_sqrt
from jaxvr.sources.warmup import bias, segments, truncation
from jaxvr.sources.warmup.grid import SegmentGrid
from jaxvr.sources.warmup.segments import SegmentRecord
from jaxvr.sources.within_run import agreement, batches, spectral
from jaxvr.stats.analysis.inference import read_off
from jaxvr.stats.diagnostics import BIAS_LIMIT, THIN_VARIANCE, Diagnostic
from jaxvr.stats.readout import Evidence, Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.sums import moments
from jaxvr.stats.sums.count import Count
from jaxvr.stats.sums.moments import Moments
from jaxvr.stats.sums.running import GroupSummary
from jaxvr.types import Flag, NDArray, Scalar

_FEW_GROUPS = 8  # with fewer, the variation between groups says too little, and the curve is examined as well
_LONG_RUN = 256  # steps, from which the variation within a few runs counts toward their standard error
_SLOW_COMPONENTS = 8  # from which a few runs' standard error is taken, to see whether it comes from their ends

# Controls count as exact if they gain this much, and leave a standard error of no more than so many rounding errors.
_EXACT_GAIN = 1e6
_EXACT_ROUNDINGS = 16
_OF_RESIDUALS: tuple[Diagnostic, ...] = (
    Diagnostic.RUNS_DISAGREE, Diagnostic.SHORT_RUN, Diagnostic.SKEWED_RUN, Diagnostic.SWITCHING, *THIN_VARIANCE
)  # fmt: skip


class RunDesign(NamedTuple):
    """What is known of the runs apart from their record."""

    grid: SegmentGrid
    layout: OutputLayout
    k: int = 1  # runs in a group
    alpha: NDArray | None = None  # the coefficients of the controls, if they are fixed
    evaluations: int = 0
    keys: tuple[Array, ...] = ()
    surplus_steps: Scalar = 0  # that each run has beyond the grid

    @property
    def replications(self) -> int:
        return self.grid.groups * self.k


class Deletion:
    """The analysis of one record, which must already be pooled over the devices."""

    def __init__(self, record: SegmentRecord, design: RunDesign):
        self.design = design
        self.grid = design.grid
        self.truncated = record.truncated
        layout = design.layout
        means, errors, spreads = moments.column_means(record.curve_and_shifts)
        shape = (self.grid.segments, layout.rows)
        curve_size = shape[0] * shape[1]
        values = layout.value_rows

        self.curve = means[:curve_size].reshape(shape)
        self.plain_curve = tree_stop_gradient(self.curve[:, values])
        self.segment_spreads = tree_stop_gradient(spreads[:curve_size].reshape(shape)[:, values])
        self.controlled_curve = tree_stop_gradient(segments.apply_controls(self.curve, self._alpha())[:, : layout.p])
        self.shift_means = means[curve_size:].reshape(self.grid.recorded_cuts, -1, layout.p)
        self.shift_errors = errors[curve_size:].reshape(self.grid.recorded_cuts, -1, layout.p)
        self.error_from_ends = self._is_error_from_ends()

    def choose_cut(self, min_warmup: Scalar = 0) -> Scalar:
        """The number of segments to delete. An automatic warm-up is at least ``min_warmup``, up to half the run."""
        grid = self.grid
        if not grid.automatic:
            return np.int32(0)
        cut: Scalar = truncation.choose_cut(self.controlled_curve, grid.lengths, self.design.replications)
        if grid.groups < _FEW_GROUPS:
            cut = batches.cut_past_faint_start(self.controlled_curve, grid.lengths, cut)
        cut = xp.maximum(cut, self.error_from_ends.any() * (grid.segments // 4))
        return xp.maximum(cut, xp.minimum(xp.ceil(min_warmup / grid.width), grid.max_cut)).astype(np.int32)

    def warmup(self, cut: Scalar) -> NDArray:
        """The steps that a cut deletes."""
        return xp.take(self.grid.edges.astype(np.int32), cut)

    def read(self, cut: Scalar) -> Readout:
        """The means after this cut, with the warm-up, the effective sample size and the check of initial bias."""
        kept_steps = batches.kept_steps_from(cut, self.grid.lengths)
        spread = _pooled_spread(self.plain_curve, self.segment_spreads, kept_steps)
        identical: Flag
        if self.grid.groups == 1:
            readout, shifts = self._read_single_run(cut, kept_steps, spread)
            identical = np.zeros(self.design.layout.p, bool)
        else:
            readout, shifts, identical = self._read_replications(cut, kept_steps, spread)

        if self.design.layout.q:
            readout = _without_alarms_from_rounding(readout)

        bias_ratio = bias.bias_ratio(shifts, readout.stderr, readout.rounding)
        biased = bias_ratio > BIAS_LIMIT
        if self.grid.groups < _FEW_GROUPS:
            biased = biased | bias.is_trending(self.controlled_curve, kept_steps)

        # Runs that vary in time but not from one another have no error against which to judge a drift.
        diagnostics = {
            Diagnostic.SAME_RUNS: identical,
            Diagnostic.INITIAL_BIAS: biased & ~identical,
            Diagnostic.NO_VARIATION: readout.diagnostics[Diagnostic.NO_VARIATION] & ~identical,
        }
        diagnostics |= {name: readout.diagnostics[name] & ~self.error_from_ends for name in THIN_VARIANCE}
        return dataclasses.replace(readout.flag(diagnostics), warmup=self.warmup(cut), bias_ratio=bias_ratio)

    def _read_replications(
        self, cut: Scalar, kept_steps: NDArray, spread: NDArray
    ) -> tuple[Readout, bias.Shifts, NDArray]:
        """The readout of several groups of runs, their shifts, and whether the runs are all the same."""
        design = self.design
        groups = self.grid.groups
        readout = self._read_moments(jax.tree.map(lambda x: xp.take(x, cut, 0), self.truncated))
        crude_spread = tree_stop_gradient(
            readout.stderr * xp.sqrt(readout.variance_reduction * float(design.replications))
        )
        identical = (crude_spread <= np.finfo(float_dtype()).eps * spread) & (spread > 0)

        long_runs = design.evaluations >= _LONG_RUN * design.replications
        fitted_across_runs = design.layout.q > 0 and design.alpha is None
        if groups < _FEW_GROUPS and long_runs and not fitted_across_runs:
            pooled = agreement.pool_errors(
                readout.stderr,
                readout.df,
                controlled_curve=self.controlled_curve,
                plain_curve=self.plain_curve,
                kept_steps=kept_steps,
                spread=xp.where(identical, 0, spread / design.replications**0.5),
                groups=groups,
                surplus_steps=design.surplus_steps,
            )
            readout = dataclasses.replace(readout, stderr=pooled.stderr, df=pooled.df)
            readout = readout.flag({Diagnostic.RUNS_DISAGREE: pooled.disagree})

        readout = dataclasses.replace(readout, ess=self._effective_size(readout.stderr, kept_steps, spread))
        return (
            readout,
            bias.Shifts(xp.take(self.shift_means, cut, 0), xp.take(self.shift_errors, cut, 0), groups - 1),
            identical,
        )

    def _read_single_run(self, cut: Scalar, kept_steps: NDArray, spread: NDArray) -> tuple[Readout, bias.Shifts]:
        grid = self.grid
        pseudo_moments, count = self._pseudo_group_moments(kept_steps, spread)
        readout = self._read_moments(pseudo_moments)
        ess = self._effective_size(readout.stderr, kept_steps, spread)
        checks = batches.check_single_run(
            self.controlled_curve, grid.lengths, cut, automatic=grid.automatic, stderr=readout.stderr, ess=ess
        )
        # The pseudo-groups have the run's mean and variance, but not the shape of its tails.
        diagnostics: dict[Diagnostic, Flag] = dict.fromkeys(THIN_VARIANCE, np.zeros(ess.shape, bool))
        diagnostics[Diagnostic.SHORT_RUN] = checks.short
        diagnostics[Diagnostic.SKEWED_RUN] = checks.skewed
        diagnostics[Diagnostic.SWITCHING] = checks.switching
        readout = dataclasses.replace(readout.flag(diagnostics), ess=ess, skew=checks.skew, growth=checks.growth)

        # In a stationary run, the shift from its last L steps to its last L' has L/L' − 1 times the mean's variance.
        offsets = segments.truncated_offsets(self.controlled_curve, grid.lengths)
        steps_from = xp.cumsum(kept_steps[::-1])[::-1]
        later = xp.take(grid.later_cuts(), cut, 0)
        errors = readout.stderr * safe_sqrt(steps_from[cut] / steps_from[later] - 1)[:, None]
        return readout, bias.Shifts(xp.take(offsets, cut, 0) - offsets[later], errors, count - 1)

    def _read_moments(self, group_moments: Moments) -> Readout:
        design = self.design
        k = xp.asarray(design.k, float_dtype())
        evidence = Evidence(
            group_moments, design.alpha, k, Count(self.grid.groups), Count(design.evaluations), design.keys
        )
        return read_off(evidence, design.layout, independent=False)

    def _effective_size(self, stderr: NDArray, kept_steps: NDArray, spread: NDArray) -> NDArray:
        stderr = tree_stop_gradient(stderr)
        observations = kept_steps.sum() * self.grid.groups * self.design.k
        return xp.where(stderr == 0, observations, safe_divide(spread, stderr) ** 2)

    def _pseudo_group_moments(self, kept_steps: NDArray, spread: NDArray) -> tuple[Moments, NDArray]:
        """The moments of the columns that stand in for a single run's groups, and the number of those."""
        layout = self.design.layout
        columns, count = spectral.pseudo_groups(self.curve, kept_steps, spread, layout.value_rows)
        columns = columns + 0 * self.curve.sum(0)[:, None]  # a NaN among the deleted steps must not pass unseen
        empty = moments.empty(layout.rows, layout.crossed, self.truncated.folds)
        return moments.add(empty, GroupSummary(columns), count=count, taken=self.truncated.frame.taken[0]), count

    def _alpha(self) -> NDArray:
        """The coefficients for the controlled curve. Unless fixed, they are fitted after the longest warm-up."""
        q = self.design.layout.q
        if self.design.alpha is not None:
            return self.design.alpha
        fitted = self.truncated
        if q and self.grid.groups == 1:
            kept_steps = batches.kept_steps_from(self.grid.max_cut, self.grid.lengths)
            spread = _pooled_spread(self.plain_curve, self.segment_spreads, kept_steps)
            fitted, _ = self._pseudo_group_moments(kept_steps, spread)
        return segments.frame_alpha(fitted.frame, q)

    def _is_error_from_ends(self) -> NDArray:
        """Whether each output's mean varies far less than its segments would add up to.

        Good controls leave that: a run's total is then a function of its first state less the same of its last. A start
        that MSER cannot see in such a curve still biases the mean, so a quarter is deleted. The difference is then
        symmetric, and its long tails do the interval no harm.
        """
        grid = self.grid
        layout = self.design.layout
        first = grid.segments // 4 if grid.automatic else 0
        count = grid.segments - first
        if count < 16:
            return np.zeros(layout.p, bool)
        curve = self.controlled_curve[first:]
        lengths = grid.lengths[first:].astype(float_dtype())
        if grid.groups >= _FEW_GROUPS:
            after_first = tree_stop_gradient(jax.tree.map(lambda x: x[first], self.truncated))
            stderr = moments.column_means(after_first)[1][layout.value_rows]
            df = grid.groups - 1
        else:
            slowest = spectral.cosine_components(curve, lengths)[:_SLOW_COMPONENTS]
            stderr = _pooled_spread(slowest, 0 * slowest, np.ones(_SLOW_COMPONENTS, float_dtype()))
            df = _SLOW_COMPONENTS - 1
        # The quantile of χ²/df that independent segments fall below once in 400 times, by Wilson and Hilferty.
        rare_ratio = (1 - 2 / (9 * df) - 2.8 * (2 / (9 * df)) ** 0.5) ** 3
        segment_spread = _pooled_spread(curve, 0 * curve, lengths)
        return stderr * count**0.5 < segment_spread * min(rare_ratio, 0.5) ** 0.5


def delete_warmup(record: SegmentRecord, design: RunDesign) -> Readout:
    """Choose the warm-up, if it is automatic, and read the means off what is left."""
    deletion = Deletion(record, design)
    return deletion.read(deletion.choose_cut())


def _without_alarms_from_rounding(readout: Readout) -> Readout:
    """Exact controls leave only rounding, which may follow any pattern and does the mean no harm."""
    exact = (readout.stderr <= _EXACT_ROUNDINGS * readout.rounding) & (readout.variance_reduction >= _EXACT_GAIN)
    tested = [name for name in _OF_RESIDUALS if name in readout.diagnostics]
    return readout.flag({name: readout.diagnostics[name] & ~exact for name in tested})


def _pooled_spread(curve: NDArray, within: NDArray, kept_steps: NDArray) -> NDArray:
    """The standard deviation of one kept observation, from the means of the segments and the spreads within them."""
    share = (kept_steps / kept_steps.sum())[:, None]
    deviations = xp.where(share > 0, curve - curve[-1], 0)
    distances = xp.where(share > 0, xp.hypot(deviations - (share * deviations).sum(0), within), 0)
    scale = power_of_two(distances.max(0))
    return scale * safe_sqrt((share * (distances / scale) ** 2).sum(0))
