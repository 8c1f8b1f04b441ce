"""Quantile functions from tables, built once on the host.

A uniform finds its row from its own bits: the exponent and the leading digits of its distance from the
nearer end. So rows are evenly spaced within each halving of the tail, and finding one takes no logarithm.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import library_settings
from jaxvr.jaxpr import hints
from jaxvr.numerics import float_dtype, reciprocal_of_power
from jaxvr.ppf.domain import floats

Tail = Callable[[np.ndarray], np.ndarray]  # from the probability beyond a point to that point


@dataclasses.dataclass(frozen=True)
class Rows:
    """2^``digits`` rows for each of ``octaves`` halvings below ½, and one at ½: first below the median, then above."""

    digits: int
    octaves: int

    @property
    def knots(self) -> np.ndarray:
        """The tail probabilities at which one side's rows start, and at which the last ends."""
        steps = np.arange((self.octaves << self.digits) + 1)
        return np.ldexp(1 + (steps % 2**self.digits) / 2**self.digits, (steps >> self.digits) - self.octaves - 1)

    def find(self, u: Array) -> tuple[Array, Array]:
        """The row, and what fraction of the way along it u lies, toward the median."""
        info, least = jnp.finfo(u.dtype), 2.0 ** -(self.octaves + 1)
        signed, dropped = f"int{info.bits}", info.nmant - self.digits
        tail = jnp.where(u > 0.5, 1 - u, u)
        tail = jnp.where(tail > least, tail, least)
        word = lax.bitcast_convert_type(tail, signed)
        start = lax.bitcast_convert_type(word >> dropped << dropped, u.dtype)
        per_width = 2**self.digits * reciprocal_of_power(
            lax.bitcast_convert_type(word >> info.nmant << info.nmant, u.dtype)
        )
        row = ((word - np.array(least, u.dtype).view(signed)) >> dropped).astype(jnp.int32)
        return row + jnp.where(u > 0.5, (self.octaves << self.digits) + 1, 0), (tail - start) * per_width


def read(table: Array, row: Array) -> Array:
    return table.at[row].get(mode="clip", wrap_negative_indices=False)


def _guarded(u: Array, x: Array, ends: Any) -> Array:
    return jnp.where((u > 0) & (u < 1), x, jnp.where(u == 0, ends[0], jnp.where(u == 1, ends[1], jnp.nan)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Smooth:
    """Monotone cubics between exact quantiles (Fritsch and Carlson 1980).

    ``error`` is the largest found midway along the rows that the samplers reach: relative in x, or in
    the tail's probability if that is less.
    """

    coefficients: Any  # shape (4, rows)
    ends: Any
    rows: Rows = dataclasses.field(metadata={"static": True})
    error: float = dataclasses.field(metadata={"static": True})

    def __call__(self, u: Any) -> Array:
        with library_settings():
            return _interpolated(self, floats(u))

    @classmethod
    def of(cls, lower: Tail, upper: Tail, density: Tail, ends: tuple[float, float], octaves: int) -> "Smooth":
        """With rows as fine as it takes to reach the working precision, within reason."""
        goal, reached = (2e-7, 2.0**-24) if float_dtype() == np.float32 else (1e-10, 2.0**-53)
        for digits in (5, 7, 9):
            knots = Rows(digits, octaves).knots
            with np.errstate(all="ignore"):
                sides = [_cubics(knots, side, sign, density) for side, sign in ((lower, 1), (upper, -1))]
            error = max(float(np.max(errors[knots[:-1] >= reached])) for _, errors in sides)
            if error < goal or not np.isfinite(error):
                break
        table = np.concatenate([cubics for cubics, _ in sides], 1)
        return cls(
            table, np.array(ends, float_dtype()), Rows(digits, octaves), max(error, float(np.finfo(float_dtype()).eps))
        )


def _cubics(knots: np.ndarray, quantile: Tail, sign: int, density: Tail) -> tuple[np.ndarray, np.ndarray]:
    """One side's coefficients, in the fraction of each row, and each row's error."""
    exact, widths, largest = quantile(knots), np.diff(knots), np.finfo(float_dtype()).max / 8
    # Far out, a quantile function may fail or overflow. The last sound value then holds.
    rising = np.fmin.accumulate(np.clip(sign * exact, -largest, largest)[::-1])[::-1]
    x = (sign * rising).astype(float_dtype()).astype(np.float64)
    rise, slopes = np.diff(x), sign / density(exact)
    a, b = (np.clip(np.nan_to_num(s * widths / np.diff(exact), nan=1), 0.02, 2.9) for s in (slopes[:-1], slopes[1:]))
    middle = quantile(knots[:-1] + widths / 2)
    scale = np.maximum(np.maximum(abs(middle), abs(rise) * knots[:-1] / widths), 2**20 * np.finfo(float_dtype()).tiny)
    errors = np.nan_to_num(
        abs(sign * rising[:-1] + sign * np.diff(rising) * (0.5 + (a - b) / 8) - middle) / scale, nan=np.inf
    )
    cubics = np.stack([x[:-1], rise * a, rise * (3 - 2 * a - b), rise * (a + b - 2)])
    return np.column_stack([cubics, np.array([x[-1], cubics[1:, -1] @ [1, 2, 3] * 2, 0, 0])]).astype(
        float_dtype()
    ), errors


@jax.jit
def _interpolated(table: Smooth, u: Array) -> Array:
    row, t = table.rows.find(u)
    x, a, b, c = (read(column.astype(u.dtype), row) for column in table.coefficients)
    return hints.continuous(_guarded(u, x + t * (a + t * (b + t * c)), table.ends), u)
