"""Where an estimated distribution function crosses q, and where to measure it next.

Arrays have shape (q, outputs, marks). Marks come in pairs. Where the output has an atom, a pair is the atom
and the number just below it, so that the line between them rises at the atom alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr.numerics import safe_divide
from jaxvr.stats import problems
from jaxvr.tracing import compiling

PAIRS = 6
_SURE = 6.0  # standard errors on either side that the next marks span


class Pilot(NamedTuple):
    """For each output: its values in order, with their weights, whether all are whole numbers, and the least
    gap between two that differ."""

    values: Array
    weights: Array
    whole: Array
    gap: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> "Pilot":
        order = jnp.argsort(values.T)
        whole = (values == jnp.round(values)).all(0)
        ordered = jnp.take_along_axis(values.T, order, 1)
        gaps = jnp.diff(ordered)
        gap = gaps.min(1, where=gaps > 0, initial=jnp.inf)
        return cls(ordered, weights[order] / len(weights), whole, jnp.where(gap < jnp.inf, gap, 0))


class Curve(NamedTuple):
    marks: Array
    excess: Array  # the probability up to each mark, less q
    error: Array


class Crossing(NamedTuple):
    x: Array
    stderr: Array
    gain: Array
    unsure: Array


@compiling.jit
def curve(marks: Array, q: Array, tail: Array, error: Array) -> Curve:
    """From the probability of the nearer tail, which keeps its digits however small it is."""
    q = q[:, None, None]
    return Curve(marks, jax.lax.cummax(jnp.where(q > 0.5, (1 - q) - tail, tail - q), 2), error)


def _pick(x: Array, place: Array) -> Array:
    return jnp.take_along_axis(x, jnp.clip(place, 0, x.shape[-1] - 1)[..., None], -1)[..., 0]


def _marks(pilot: Pilot, low: Array, high: Array, count: int = PAIRS) -> Array:
    spacing = ((high - low) / (2 * count - 1))[..., None]
    even = low[..., None] + spacing * jnp.arange(1, 2 * count, 2)

    def nearest_atom(values: Array, x: Array) -> Array:
        """The nearest value that came twice; infinity if there is none."""
        tied = jnp.sort(jnp.where(values[1:] == values[:-1], values[1:], jnp.inf)) if len(values) > 1 else values
        after = jnp.searchsorted(tied, x)
        a, b = tied[jnp.maximum(after - 1, 0)], tied[jnp.minimum(after, len(tied) - 1)]
        return jnp.where(abs(a - x) < abs(b - x), a, b)

    atoms = jnp.where(
        pilot.whole[:, None], jnp.round(even), jax.vmap(nearest_atom)(pilot.values, even.swapaxes(0, 1)).swapaxes(0, 1)
    )
    snapped = abs(atoms - even) <= spacing
    below = atoms - jnp.maximum(abs(atoms) * jnp.finfo(atoms.dtype).eps, jnp.finfo(atoms.dtype).tiny)
    pairs = jnp.where(snapped, below, even - spacing), jnp.where(snapped, atoms, even)
    return jnp.sort(jnp.concatenate([*pairs, low[..., None], high[..., None]], -1))


def _widened(low: Array, high: Array) -> tuple[Array, Array]:
    """A little apart, even if they were equal."""
    margin = jnp.maximum(jnp.maximum(abs(low), abs(high)) * 4 * jnp.finfo(low.dtype).eps, 4 * jnp.finfo(low.dtype).tiny)
    return low - margin, high


@compiling.jit
def first_marks(pilot: Pilot, q: Array) -> Array:
    below, above = jnp.cumsum(pilot.weights, 1), jnp.cumsum(pilot.weights[:, ::-1], 1)[:, ::-1] - pilot.weights
    excess = jnp.where(q[:, None, None] > 0.5, (1 - q)[:, None, None] - above, below - q[:, None, None])
    place, count = (excess < 0).sum(2), pilot.values.shape[1]
    reach = (_SURE * jnp.sqrt(place * (1 - place / count)) + _SURE).astype(jnp.int32)
    values = jnp.broadcast_to(pilot.values, excess.shape)
    return _marks(pilot, *_widened(_pick(values, place - reach), _pick(values, place + reach)))


@compiling.jitted(1)
def closer_marks(pairs: int, pilot: Pilot, found: Curve) -> Array:
    """Between the marks that are surely on either side. Where there is none, the marks move outward."""
    marks, margin = found.marks, _SURE * found.error
    span, count = marks[..., -1] - marks[..., 0], marks.shape[-1]
    span = jnp.where(pilot.whole, jnp.maximum(span, 1), span)
    under, over = (
        jnp.cumprod(found.excess + margin < 0, 2).sum(2),
        jnp.cumprod((found.excess - margin >= 0)[..., ::-1], 2).sum(2),
    )
    growth = jnp.where((found.excess[..., 0] >= 0) | (found.excess[..., -1] < 0), 8, 1)
    low = jnp.where(under > 0, _pick(marks, under - 1), marks[..., 0] - growth * span)
    high = jnp.where(over > 0, _pick(marks, count - over), marks[..., -1] + growth * span)
    return _marks(pilot, *_widened(low, high), pairs)


@compiling.jit
def read(found: Curve, gap: Array, df: Array, gains: Array, flags: dict[str, Any]) -> Crossing:
    marks, excess, count = found.marks, found.excess, found.marks.shape[-1]

    def inverse(level: Array) -> tuple[Array, Array, Array, Array]:
        after = (excess < level[..., None]).sum(2)
        (x0, x1), (y0, y1) = ([_pick(each, after + j) for j in (-1, 0)] for each in (marks, excess))
        part, atom = (
            safe_divide(level - y0, y1 - y0),
            x1 - x0 <= jnp.maximum(2 * abs(x1) * jnp.finfo(x1.dtype).eps, 8 * jnp.finfo(x1.dtype).tiny),
        )
        # Output on a fine lattice has steps between two marks, and the line through them may be off by one.
        slack = jnp.where(atom, 0, jnp.minimum(gap, x1 - x0))
        return jnp.where(atom, x1, x0 + part * (x1 - x0)), slack, after, (after == 0) | (after == count)

    x, _, after, outside = inverse(jnp.zeros(excess.shape[:2], excess.dtype))
    nearer = jnp.where(abs(_pick(excess, after - 1)) < abs(_pick(excess, after)), after - 1, after)
    error = jnp.maximum(_pick(found.error, after - 1), _pick(found.error, after))
    # Student's, from just below: the interval multiplies by the true one, and must then reach an atom at its end.
    t = 1.9599 + (2.37 + 2.8 / jnp.maximum(df, 1)) / jnp.maximum(df, 1)
    (low, under, _, no_low), (high, over, _, no_high) = inverse(-t * error), inverse(t * error)
    thin = problems.thin(flags).reshape(marks.shape)
    unsure = outside | no_low | no_high | _pick(thin, after - 1) | _pick(thin, after)
    x = jnp.where(jnp.isfinite(excess).all(2), x, jnp.nan)
    return Crossing(x, jnp.maximum(high + over - x, x - low + under) / t, _pick(gains, nearer), unsure)
