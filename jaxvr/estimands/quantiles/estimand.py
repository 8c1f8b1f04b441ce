"""Quantiles and expected shortfall, from the means that a source measures."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import canonicalize, library_settings, on_host, to_host, tree_stop_gradient, xp
from jaxvr.estimands.mean.estimand import MeanState, PooledMeans
from jaxvr.estimands.quantiles import crossing
from jaxvr.estimands.quantiles.crossing import Crossing, Curve, SortedSample
from jaxvr.numerics import float_dtype
from jaxvr.stats.analysis import tails
from jaxvr.stats.diagnostics import THIN_VARIANCE, Diagnostic
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.results.result import Estimate, flatten_outputs, to_estimate
from jaxvr.types import NDArray

# An indicator at an outer mark raises these as a matter of course. ``Crossing.unsure`` judges the marks that matter.
_OF_ONE_MARK = (Diagnostic.NO_VARIATION, Diagnostic.BEYOND_GRID, Diagnostic.UNDERFLOW, *THIN_VARIANCE)
_OF_LONG_RUNS: tuple[Diagnostic, ...] = (
    Diagnostic.INITIAL_BIAS, Diagnostic.SHORT_RUN, Diagnostic.SKEWED_RUN, Diagnostic.SWITCHING, Diagnostic.RUNS_DISAGREE
)  # fmt: skip


class Probabilities(NamedTuple):
    """A call's ``q``, and the outputs whose quantiles are asked for."""

    q: Array  # flat
    shape: tuple[int, ...]  # as it was given
    outputs: OutputLayout

    @property
    def layout(self) -> OutputLayout:
        """The result's: each leaf of the value has q's shape in front of its own."""
        shapes = tuple(self.shape + shape for shape in self.outputs.shapes)
        return dataclasses.replace(self.outputs, shapes=shapes, derived=True)

    def flatten(self, table: NDArray) -> NDArray:
        """From shape (q, outputs) to the order of ``layout``."""
        return flatten_outputs(self.outputs.unflatten(table))


class QuantileState(NamedTuple):
    marks: Array  # where the distribution function is being measured
    tails: MeanState  # the probability of the nearer tail at each


@dataclasses.dataclass(frozen=True, eq=False)
class Quantile:
    """A quantile is where the mean of an indicator crosses q. Its source records ``Indicators`` at the state's marks.

    Attributes:
        probabilities: the values of q.
        pilot: a sample of the outputs.
        with_derivative: gives the quantiles their derivative, which counting does not.
    """

    probabilities: Probabilities
    pilot: SortedSample
    with_derivative: Callable[[Crossing], Array] = lambda located: located.x

    def init(self) -> QuantileState:
        return QuantileState(
            crossing.first_marks(self.pilot, tree_stop_gradient(self.probabilities.q)), MeanState(None)
        )

    def update(self, state: QuantileState, readout: Readout) -> QuantileState:
        return self.merge(state, QuantileState(state.marks, MeanState(readout)))

    def merge(self, *states: QuantileState) -> QuantileState:
        marks = states[0].marks
        if any(state.marks is not marks and not np.array_equal(state.marks, marks) for state in states):
            raise ValueError("Runs that measured the distribution function at different marks cannot be pooled.")
        return QuantileState(marks, PooledMeans().merge(*(state.tails for state in states)))

    def refine(self, state: QuantileState, pairs: int) -> QuantileState:
        """A fresh state, with so many pairs of marks closer around the quantiles."""
        return QuantileState(crossing.closer_marks(pairs, self.pilot, self._curve(state)), MeanState(None))

    def locate(self, state: QuantileState) -> Crossing:
        return crossing.locate(self._curve(state), self.pilot.gap)

    @library_settings()
    def finalize(self, state: QuantileState) -> Estimate:
        indicators = state.tails.require()
        located = self.locate(state)
        x = self.with_derivative(located)
        q = self.probabilities.q
        if on_host(indicators.mean) and not checks.is_traced(x):
            located, x, q = to_host((located, x, q))
        flatten = self.probabilities.flatten
        events_in_tail = xp.asarray(indicators.n, dtype=float_dtype()) * xp.minimum(q, 1 - q).min()
        growth = xp.maximum(2 * tails.ENOUGH_EVENTS / events_in_tail, 4)
        if indicators.warmup is not None:
            indicators = _of_long_run_at(indicators, located)
            growth = xp.maximum(indicators.growth, 10)  # its n does not count the observations
        quantiles = dataclasses.replace(
            indicators,
            mean=flatten(x),
            stderr=flatten(located.stderr),
            variance_reduction=flatten(located.gain),
            rounding=np.finfo(float_dtype()).eps * abs(flatten(located.x)),
            skew=0 * flatten(located.x),
            growth=growth,
            diagnostics={key: flags for key, flags in indicators.diagnostics.items() if key not in _OF_ONE_MARK},
        )
        return _finish(quantiles, self.probabilities, located.unsure)

    def _curve(self, state: QuantileState) -> Curve:
        return Curve.of(state.marks, tree_stop_gradient(self.probabilities.q), state.tails.require())


@dataclasses.dataclass(frozen=True, eq=False)
class Shortfall(PooledMeans):
    """x + E[(Y − x)⁺]/(1 − q), at quantiles x that are already placed. Its source records ``Excess``."""

    probabilities: Probabilities
    quantiles: Crossing

    @library_settings()
    def finalize(self, state: MeanState) -> Estimate:
        excess = state.require()
        quantiles = to_host(self.quantiles) if on_host(excess.mean) else self.quantiles
        x = quantiles.x.ravel()

        def reorder(flat: NDArray) -> NDArray:
            return self.probabilities.flatten(flat.reshape(quantiles.x.shape))

        shortfalls = dataclasses.replace(
            excess,
            mean=reorder(x + excess.mean),
            stderr=reorder(excess.stderr),
            variance_reduction=reorder(excess.variance_reduction),
            rounding=reorder(excess.rounding + np.finfo(float_dtype()).eps * abs(tree_stop_gradient(x))),
            skew=reorder(excess.skew),
        )
        return _finish(shortfalls, self.probabilities, quantiles.unsure)


def _of_long_run_at(indicators: Readout, located: Crossing) -> Readout:
    """What a long run's checks say at the marks around each quantile. The outer marks may see hardly any events."""
    assert indicators.bias_ratio is not None
    tested = [name for name in _OF_LONG_RUNS if name in indicators.diagnostics]
    flags = {name: crossing.at_crossing(indicators.diagnostics[name], located) for name in tested}
    ess = None if indicators.ess is None else crossing.at_crossing(indicators.ess, located)
    bias_ratio = crossing.at_crossing(indicators.bias_ratio, located)
    return dataclasses.replace(indicators.flag(flags), ess=ess, bias_ratio=bias_ratio)


def _finish(readout: Readout, probabilities: Probabilities, unsure: NDArray) -> Estimate:
    """Drop what is known of each recorded row alone, which the result's outputs do not match."""
    diagnostics = {diagnostic: xp.any(flags) for diagnostic, flags in readout.diagnostics.items()}
    diagnostics[Diagnostic.EXTREME_QUANTILE] = xp.any(unsure) & ~diagnostics[Diagnostic.NOT_FINITE]
    if readout.log_normalizer is not None:  # the weights' own troubles do not show in an indicator near its centre
        for diagnostic in THIN_VARIANCE:
            diagnostics[diagnostic] = (
                diagnostics.get(diagnostic, False) | readout.log_normalizer.raised(diagnostic).any()
            )
    outputs = readout.mean.shape
    result = dataclasses.replace(
        readout,
        alpha=None,
        unseen=0 * tree_stop_gradient(readout.mean),
        diagnostics=diagnostics,
        layout=probabilities.layout,
        ess=None if readout.ess is None else xp.broadcast_to(readout.ess.min(), outputs),
        bias_ratio=None if readout.bias_ratio is None else xp.broadcast_to(readout.bias_ratio.max(), outputs),
    )
    with jax.enable_x64(result.double):
        result = canonicalize(result)
    return to_estimate(result)
