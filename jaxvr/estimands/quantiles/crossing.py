"""Where an estimated distribution function crosses q, and where to measure it next.

The function is measured at *marks*, in arrays of shape (q, outputs, marks). Marks come in pairs. Where the output has
an atom, a pair is the atom and the number just below it, so that the line between them rises at the atom alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.arrays import xp
from jaxvr.numerics import safe_divide
from jaxvr.stats.diagnostics import thin_variance
from jaxvr.stats.readout import Readout
from jaxvr.tracing import compiling
from jaxvr.types import NDArray

PAIRS = 6  # of marks, unless fewer will do
_SURE = 6.0  # standard errors on either side that the next marks span


class SortedSample(NamedTuple):
    """A pilot sample of each output, from which the first marks are placed and atoms are found."""

    values: Array  # (outputs, count), in order
    weights: Array  # of the same shape; they sum to about 1
    whole: Array  # for each output, whether all its values are whole numbers
    gap: Array  # and the least gap between two that differ

    @classmethod
    def of(cls, values: Array, weights: Array) -> "SortedSample":
        """From values of shape (count, outputs), and a weight for each point."""
        order = jnp.argsort(values.T)
        ordered = jnp.take_along_axis(values.T, order, 1)
        gaps = jnp.diff(ordered)
        least_gap = gaps.min(1, where=gaps > 0, initial=jnp.inf)
        whole = (values == jnp.round(values)).all(0)
        return cls(ordered, weights[order] / len(weights), whole, jnp.where(least_gap < jnp.inf, least_gap, 0))


class Curve(NamedTuple):
    """The distribution function at the marks."""

    marks: Array
    excess: Array  # the probability up to each mark, less q
    stderr: Array
    gain: Array  # the variance reduction
    thin: Array  # whether the variance rests on too few evaluations
    df: Array

    @classmethod
    def of(cls, marks: Array, q: Array, tails: Readout) -> "Curve":
        """From the probability of the nearer tail at each mark, which keeps its digits however small it is."""
        by_mark = tails.mean, tails.stderr, tails.variance_reduction, thin_variance(tails.diagnostics)
        return _curve(marks, q, by_mark, tails.df)


class Crossing(NamedTuple):
    """The quantiles, shape (q, outputs)."""

    x: Array
    stderr: Array
    gain: Array
    unsure: Array  # whether too few outcomes lie near it, or the marks do not span its interval
    after: Array  # the index of the first mark that is at or above it


class _Inverse(NamedTuple):
    """Where the curve reaches one level."""

    x: Array
    lattice_error: Array
    after: Array  # the index of the first mark that is at or above the level
    outside: Array  # whether the level lies beyond the marks


@compiling.jit
def _curve(marks: Array, q: Array, by_mark: tuple[NDArray, ...], df: Array) -> Curve:
    tail, stderr, gain, thin = (jnp.reshape(each, marks.shape) for each in by_mark)
    q = q[:, None, None]
    excess = jnp.where(q > 0.5, (1 - q) - tail, tail - q)
    return Curve(marks, jax.lax.cummax(excess, 2), stderr, gain, thin, df)


def _pick(x: Array, index: Array) -> Array:
    """One entry along the last axis, or the nearest end if the index is out of range."""
    return jnp.take_along_axis(x, jnp.clip(index, 0, x.shape[-1] - 1)[..., None], -1)[..., 0]


def at_crossing(by_mark: NDArray, located: Crossing) -> NDArray:
    """From a flat entry for each mark, those of the two marks around each quantile: shape (q, outputs, 2)."""
    by_mark = by_mark.reshape(*located.after.shape, -1)
    around = xp.clip(located.after[..., None] + np.array([-1, 0]), 0, by_mark.shape[-1] - 1)
    return xp.take_along_axis(by_mark, around, -1)


def _nearest_atom(values: Array, x: Array) -> Array:
    """The nearest of these sorted values that came twice; infinity if there is none."""
    tied = jnp.sort(jnp.where(values[1:] == values[:-1], values[1:], jnp.inf)) if len(values) > 1 else values
    after = jnp.searchsorted(tied, x)
    below = tied[jnp.maximum(after - 1, 0)]
    above = tied[jnp.minimum(after, len(tied) - 1)]
    return jnp.where(abs(below - x) < abs(above - x), below, above)


def _marks_between(pilot: SortedSample, low: Array, high: Array, pairs: int) -> Array:
    """Evenly spaced marks, of which each pair moves to an atom if one is near."""
    floats = jnp.finfo(low.dtype)
    # The ends move a little apart, in case they are equal.
    low = low - jnp.maximum(jnp.maximum(abs(low), abs(high)) * 4 * floats.eps, 4 * floats.tiny)
    spacing = ((high - low) / (2 * pairs - 1))[..., None]
    even = low[..., None] + spacing * jnp.arange(1, 2 * pairs, 2)
    seen_atoms = jax.vmap(_nearest_atom)(pilot.values, even.swapaxes(0, 1)).swapaxes(0, 1)
    atoms = jnp.where(pilot.whole[:, None], jnp.round(even), seen_atoms)
    near = abs(atoms - even) <= spacing
    just_below = atoms - jnp.maximum(abs(atoms) * floats.eps, floats.tiny)
    lower = jnp.where(near, just_below, even - spacing)
    upper = jnp.where(near, atoms, even)
    return jnp.sort(jnp.concatenate([lower, upper, low[..., None], high[..., None]], -1))


@compiling.jit
def first_marks(pilot: SortedSample, q: Array) -> Array:
    """Between the order statistics that surely lie on either side of each quantile."""
    q = q[:, None, None]
    below = jnp.cumsum(pilot.weights, 1)
    above = jnp.cumsum(pilot.weights[:, ::-1], 1)[:, ::-1] - pilot.weights
    excess = jnp.where(q > 0.5, (1 - q) - above, below - q)
    rank = (excess < 0).sum(2)
    count = pilot.values.shape[1]
    reach = (_SURE * jnp.sqrt(rank * (1 - rank / count)) + _SURE).astype(jnp.int32)
    values = jnp.broadcast_to(pilot.values, excess.shape)
    return _marks_between(pilot, _pick(values, rank - reach), _pick(values, rank + reach), PAIRS)


@compiling.jitted(1)
def closer_marks(pairs: int, pilot: SortedSample, curve: Curve) -> Array:
    """Between the marks that are surely on either side. Where there is none, the marks move outward."""
    marks = curve.marks
    margin = _SURE * curve.stderr
    surely_under = jnp.cumprod(curve.excess + margin < 0, 2).sum(2)
    surely_over = jnp.cumprod((curve.excess - margin >= 0)[..., ::-1], 2).sum(2)
    span = marks[..., -1] - marks[..., 0]
    span = jnp.where(pilot.whole, jnp.maximum(span, 1), span)
    missed = (curve.excess[..., 0] >= 0) | (curve.excess[..., -1] < 0)
    outward = jnp.where(missed, 8, 1) * span
    low = jnp.where(surely_under > 0, _pick(marks, surely_under - 1), marks[..., 0] - outward)
    high = jnp.where(surely_over > 0, _pick(marks, marks.shape[-1] - surely_over), marks[..., -1] + outward)
    return _marks_between(pilot, low, high, pairs)


def _invert(curve: Curve, gap: Array, level: Array) -> _Inverse:
    """By linear interpolation between two marks."""
    floats = jnp.finfo(curve.marks.dtype)
    after = (curve.excess < level[..., None]).sum(2)
    x0, x1 = _pick(curve.marks, after - 1), _pick(curve.marks, after)
    y0, y1 = _pick(curve.excess, after - 1), _pick(curve.excess, after)
    at_atom = x1 - x0 <= jnp.maximum(2 * abs(x1) * floats.eps, 8 * floats.tiny)
    return _Inverse(
        x=jnp.where(at_atom, x1, x0 + safe_divide(level - y0, y1 - y0) * (x1 - x0)),
        # Output on a fine lattice has steps between two marks, and the line through them may be off by one.
        lattice_error=jnp.where(at_atom, 0, jnp.minimum(gap, x1 - x0)),
        after=after,
        outside=(after == 0) | (after == curve.marks.shape[-1]),
    )


@compiling.jit
def locate(curve: Curve, gap: Array) -> Crossing:
    """The quantiles, with standard errors from where the probability's interval crosses q (Woodruff 1952)."""
    centre = _invert(curve, gap, jnp.zeros(curve.excess.shape[:2], curve.excess.dtype))
    before, after = centre.after - 1, centre.after
    stderr = jnp.maximum(_pick(curve.stderr, before), _pick(curve.stderr, after))
    # Student's 97.5% point, from just below: the interval multiplies by the true one, and must then reach an atom at
    # its end.
    df = jnp.maximum(curve.df, 1)
    t = 1.9599 + (2.37 + 2.8 / df) / df
    low = _invert(curve, gap, -t * stderr)
    high = _invert(curve, gap, t * stderr)

    x = jnp.where(jnp.isfinite(curve.excess).all(2), centre.x, jnp.nan)
    half_width = jnp.maximum(high.x + high.lattice_error - x, x - low.x + low.lattice_error)
    nearer = jnp.where(abs(_pick(curve.excess, before)) < abs(_pick(curve.excess, after)), before, after)
    unsure = centre.outside | low.outside | high.outside | _pick(curve.thin, before) | _pick(curve.thin, after)
    return Crossing(x, half_width / t, _pick(curve.gain, nearer), unsure, after)
