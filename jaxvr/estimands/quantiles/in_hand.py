"""Quantiles of output in hand.

The quantile is read from the sorted sample. The probability up to it is the mean of an indicator, so it gets all that a
mean gets: controls, a warm-up, a standard error and diagnostics. The quantile's confidence interval is where the
sample's distribution function reaches the ends of that probability's interval (Woodruff 1952).
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxvr.arrays import map_stacked, on_host, tree_stop_gradient, xp
from jaxvr.numerics import float_dtype
from jaxvr.sources.in_hand.data import OutputInHand
from jaxvr.stats.analysis import tails
from jaxvr.stats.diagnostics import THIN_VARIANCE, Diagnostic, Diagnostics, thin_variance
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.results.result import flatten_outputs
from jaxvr.types import NDArray

_MIN_EXPECTED_BEYOND = 3  # observations; with fewer, the whole sample may well lie on one side of the quantile


class _Distribution(NamedTuple):
    """The distribution function of each output of a weighted sample. Levels have shape (q, outputs)."""

    values: NDArray  # shape (outputs, count), in order
    cumulative: NDArray  # the weight up to and including each

    @classmethod
    def of(cls, values: NDArray, order: NDArray, weights: NDArray) -> "_Distribution":
        # NumPy adds one term after another, which in single precision stops counting at 2²⁴.
        weights = weights.astype(np.float64) if on_host(weights) else weights
        return cls(values, xp.cumsum(tree_stop_gradient(weights)[order], 1))

    def inverse(self, levels: NDArray) -> NDArray:
        """The least value at which the function reaches each level, or the nearest end of the sample."""
        floats = np.finfo(self.cumulative.dtype)
        # A level that a value reaches exactly, but for rounding, counts as reached.
        targets = xp.clip(levels * (1 - 2 * floats.eps), floats.tiny, 1 - floats.eps).T * self.cumulative[:, -1:]
        ranks = xp.minimum(map_stacked(xp.searchsorted, self.cumulative, targets), self.values.shape[1] - 1)
        return xp.take_along_axis(self.values, ranks, 1).T

    def at(self, x: NDArray, side: str) -> NDArray:
        """P[Y < x] for the side ``"left"``, and P[Y ≤ x] for ``"right"``."""
        counts = map_stacked(functools.partial(xp.searchsorted, side=side), self.values, x.T)
        below = xp.take_along_axis(self.cumulative, xp.maximum(counts - 1, 0), 1)
        return (xp.where(counts > 0, below, 0) / self.cumulative[:, -1:]).T


class _IndicatorRows(NamedTuple):
    """The recorded indicators, by what they are of."""

    below: NDArray  # Y < x, or its complement if the upper tail is the nearer; shape (q, outputs)
    up_to: NDArray  # Y ≤ x, likewise. The two differ where x is an atom
    # Y ≤ the median, shape (outputs,). An indicator far in a tail is flat during a transient, and this one is not.
    median: NDArray

    @classmethod
    def split(cls, flat: NDArray, shape: tuple[int, ...]) -> "_IndicatorRows":
        size = shape[0] * shape[1]
        return cls(flat[:size].reshape(shape), flat[size : 2 * size].reshape(shape), flat[2 * size :])


def _indicators(x: NDArray, median: NDArray, upper: NDArray, values: NDArray) -> NDArray:
    """The ``_IndicatorRows`` of values with shape (outputs, ...), along one first axis."""
    new_axes = (..., *[None] * (values.ndim - 1))
    below = (values < x[new_axes]) != upper[new_axes]
    up_to = (values <= x[new_axes]) != upper[new_axes]
    events = xp.concatenate([below, up_to, (values <= median[new_axes])[None]])
    rows = xp.where(xp.isnan(values), np.nan, events).astype(float_dtype())
    return rows.reshape(len(events) * len(values), *values.shape[1:])


def read_quantiles(output: OutputInHand, q: NDArray) -> Readout:
    """The quantiles of each output, with q's shape in front of its own."""
    layout = output.value_layout
    if any(layout.complex):
        raise TypeError("Complex numbers have no order, and so no quantiles. Pass their parts or their modulus.")
    levels = xp.broadcast_to(q.reshape(-1, 1), (q.size, layout.p))
    upper = levels > 0.5
    values = output.sample_values()
    order = xp.argsort(values, 1)
    ordered = xp.take_along_axis(values, order, 1)

    # The warm-up is chosen on the indicators, and their thresholds depend on the warm-up. So a first pass places them
    # after the longest warm-up, and a second after the one that the first chose.
    weights = output.sample_weights(None)
    distribution = _Distribution.of(ordered, order, weights)
    for _ in range(2 if output.automatic else 1):
        x = tree_stop_gradient(distribution.inverse(levels))
        median = tree_stop_gradient(distribution.inverse(xp.full_like(levels[:1], 0.5)))[0]
        indicators = output.map_values(functools.partial(_indicators, x, median, upper)).measure()
        if output.automatic:
            weights = output.sample_weights(indicators.warmup)
            distribution = _Distribution.of(ordered, order, weights)

    shapes = tuple(q.shape + shape for shape in layout.shapes)
    quantiles = _invert(indicators, distribution, levels, x, observations=(weights > 0).sum())
    return _reorder(quantiles, layout, dataclasses.replace(layout, shapes=shapes, derived=True))


def _student_975(df: NDArray) -> NDArray:
    """Student's 97.5% point, from just below. The interval multiplies by the true one, and so reaches an atom."""
    df = xp.maximum(df, 1)
    return 1.9599 + (2.37 + 2.8 / df) / df


def _invert(
    indicators: Readout, distribution: _Distribution, levels: NDArray, x: NDArray, observations: NDArray
) -> Readout:
    """From the means of the indicators at x to the quantiles. What is known of each has shape (q, outputs)."""
    rows = functools.partial(_IndicatorRows.split, shape=levels.shape)
    upper = levels > 0.5
    sample_below = distribution.at(x, "left")
    sample_up_to = distribution.at(x, "right")

    def nearer(flat: NDArray) -> NDArray:
        """Of the two indicators, the entry of the one whose probability is nearer to q."""
        return xp.where(levels - sample_below < sample_up_to - levels, rows(flat).below, rows(flat).up_to)

    target = levels
    if indicators.layout.q:
        # Controls move the probability away from the sample's own, and the whole distribution function moves with it.
        controlled = xp.where(upper, 1 - nearer(indicators.mean), nearer(indicators.mean))
        plain = nearer(xp.concatenate([sample_below.ravel(), sample_up_to.ravel()]))
        target = levels - (controlled - plain)

    # The true probability may be greater than its estimate, which puts the quantile lower, or the reverse.
    t = _student_975(indicators.df)
    stderr = rows(indicators.stderr)
    skew = rows(indicators.skew)
    sign = xp.where(upper, -1, 1)
    low_level = target - tails.widened(t, sign * skew.below) * stderr.below
    high_level = target + tails.widened(t, -sign * skew.up_to) * stderr.up_to
    quantiles = distribution.inverse(target)
    half_width = xp.maximum(distribution.inverse(high_level) - quantiles, quantiles - distribution.inverse(low_level))

    diagnostics = _diagnostics_by_quantile(indicators.diagnostics, levels.shape)
    not_finite = diagnostics[Diagnostic.NOT_FINITE]
    thin = rows(thin_variance(indicators.diagnostics))
    expected_beyond = observations * xp.minimum(levels, 1 - levels)
    extreme = thin.below | thin.up_to | (low_level <= 0) | (high_level > 1) | (expected_beyond < _MIN_EXPECTED_BEYOND)
    if indicators.ess is not None:  # a few heavy weights, or long memory, leave fewer effective observations
        extreme = extreme | (nearer(indicators.ess) * xp.minimum(levels, 1 - levels) < _MIN_EXPECTED_BEYOND)
    diagnostics[Diagnostic.EXTREME_QUANTILE] = extreme & ~not_finite
    diagnostics[Diagnostic.NOT_FINITE] = not_finite | ~xp.isfinite(quantiles)
    growth = xp.where(extreme, xp.maximum(2 * tails.ENOUGH_EVENTS / expected_beyond, 4), 1).max()

    zeros = xp.zeros_like(x)
    return dataclasses.replace(
        indicators,
        mean=xp.where(not_finite, np.nan, quantiles),
        stderr=xp.where(not_finite, np.nan, half_width / t).astype(x.dtype),
        alpha=None,
        variance_reduction=nearer(indicators.variance_reduction),
        rounding=np.finfo(x.dtype).eps * xp.abs(x),
        skew=zeros,
        unseen=zeros,
        growth=xp.maximum(indicators.growth, growth).astype(x.dtype),
        diagnostics=diagnostics,
        ess=None if indicators.ess is None else xp.minimum(*rows(indicators.ess)[:2]),
        bias_ratio=None if indicators.bias_ratio is None else xp.maximum(*rows(indicators.bias_ratio)[:2]),
    )


def _diagnostics_by_quantile(diagnostics: Diagnostics, shape: tuple[int, ...]) -> Diagnostics:
    """A quantile inherits the flags of its own indicators, and any drift of its output's median.

    An indicator at an end of the sample is constant, or nearly so, as a matter of course.
    """
    inherited: Diagnostics = {}
    for name, flags in diagnostics.items():
        if name in (Diagnostic.NO_VARIATION, *THIN_VARIANCE):
            continue
        if name == Diagnostic.WRONG_MEAN or flags.ndim == 0:
            inherited[name] = flags
            continue
        rows = _IndicatorRows.split(flags, shape)
        inherited[name] = rows.below | rows.up_to | (rows.median & (name == Diagnostic.INITIAL_BIAS))
    return inherited


def _reorder(by_quantile: Readout, outputs: OutputLayout, layout: OutputLayout) -> Readout:
    """From arrays of shape (q, outputs) to flat ones in the order of ``layout``."""

    def flatten(table: NDArray) -> NDArray:
        return flatten_outputs(outputs.unflatten(table)) if table.ndim == 2 else table

    names = "mean", "stderr", "variance_reduction", "rounding", "skew", "unseen", "ess", "bias_ratio"
    tables = {name: getattr(by_quantile, name) for name in names}
    fields: dict = {name: flatten(table) for name, table in tables.items() if table is not None}
    diagnostics = {name: flatten(flags) for name, flags in by_quantile.diagnostics.items()}
    return dataclasses.replace(by_quantile, diagnostics=diagnostics, layout=layout, **fields)
