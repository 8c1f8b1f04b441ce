"""A continuous quantile function as a table of monotone cubics between exact quantiles (Fritsch and Carlson 1980)."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.arrays import library_settings
from jaxvr.jaxpr import hints
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import Numbers, as_float
from jaxvr.ppf.tables.rows import OctaveRows, look_up
from jaxvr.types import NDArray

HostFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]


class HostDistribution(NamedTuple):
    """A continuous distribution as NumPy functions in float64, from which a table is built."""

    lower_quantile: HostFunction  # from the probability below a point to that point
    upper_quantile: HostFunction  # from the probability above a point to that point
    density: HostFunction
    support: tuple[float, float]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ContinuousTable:
    """The quantile function of a continuous distribution. Call it with uniforms.

    Attributes:
        coefficients: shape (4, rows), those of each row's cubic in the fraction of the row, lowest power first.
        support: the quantiles at 0 and at 1.
        rows: how a uniform finds its row.
        error: the largest error midway along the rows that the samplers reach. It is relative in x, or in the
            tail's probability if that is less.
    """

    coefficients: NDArray
    support: NDArray
    rows: OctaveRows = dataclasses.field(metadata={"static": True})
    error: float = dataclasses.field(metadata={"static": True})

    def __call__(self, u: Numbers) -> Array:
        with library_settings():
            return _interpolate(self, as_float(u))

    @classmethod
    def build(cls, distribution: HostDistribution, octaves: int) -> "ContinuousTable":
        """A table with rows fine enough to reach the working precision, up to 512 for each octave."""
        info = np.finfo(float_dtype())
        tolerance = 2e-7 if float_dtype() == np.float32 else 1e-10
        for digits in (5, 7, 9):
            rows = OctaveRows(digits, octaves)
            with np.errstate(all="ignore"):
                lower, lower_errors = _fit_side(rows.knots, distribution.lower_quantile, 1, distribution.density)
                upper, upper_errors = _fit_side(rows.knots, distribution.upper_quantile, -1, distribution.density)
            on_grid = rows.knots[:-1] >= info.epsneg  # the least uniform that a sampler gives
            error = max(float(lower_errors[on_grid].max()), float(upper_errors[on_grid].max()))
            if error < tolerance or not np.isfinite(error):
                break
        return cls(
            coefficients=np.concatenate([lower, upper], 1),
            support=np.array(distribution.support, float_dtype()),
            rows=rows,
            error=max(error, float(info.eps)),
        )


def _fit_side(
    knots: np.ndarray, quantile: HostFunction, sign: int, density: HostFunction
) -> tuple[np.ndarray, np.ndarray]:
    """One side's coefficients, and each row's error. ``sign`` times the quantile rises from the tail inward."""
    info = np.finfo(float_dtype())
    exact = quantile(knots)
    widths = np.diff(knots)
    # Far out, a quantile function may fail or overflow. The last sound value then holds.
    rising = np.fmin.accumulate(np.clip(sign * exact, -info.max / 8, info.max / 8)[::-1])[::-1]
    x = (sign * rising).astype(float_dtype()).astype(np.float64)
    rise = np.diff(x)

    def relative_to_chord(slopes: np.ndarray) -> np.ndarray:
        # A cubic is monotone if both its end slopes are between 0 and 3 times that of its chord.
        return np.clip(np.nan_to_num(slopes * widths / np.diff(exact), nan=1), 0.02, 2.9)

    slopes = sign / density(exact)
    a = relative_to_chord(slopes[:-1])
    b = relative_to_chord(slopes[1:])
    cubics = np.stack([x[:-1], rise * a, rise * (3 - 2 * a - b), rise * (a + b - 2)])
    # The row for ½ itself only gives the derivative there. It is twice as wide as the row before it.
    median_row = np.array([x[-1], cubics[1:, -1] @ [1, 2, 3] * 2, 0, 0])

    exact_middle = quantile(knots[:-1] + widths / 2)
    fitted_middle = sign * rising[:-1] + sign * np.diff(rising) * (0.5 + (a - b) / 8)
    scale = np.maximum(np.maximum(abs(exact_middle), abs(rise) * knots[:-1] / widths), 2**20 * info.tiny)
    errors = np.nan_to_num(abs(fitted_middle - exact_middle) / scale, nan=np.inf)
    return np.column_stack([cubics, median_row]).astype(float_dtype()), errors


@jax.jit
def _interpolate(table: ContinuousTable, u: Array) -> Array:
    row, t = table.rows.find(u)
    c0, c1, c2, c3 = (look_up(column.astype(u.dtype), row) for column in table.coefficients)
    inside = c0 + t * (c1 + t * (c2 + t * c3))
    outside = jnp.where(u == 1, table.support[1], jnp.nan)
    outside = jnp.where(u == 0, table.support[0], outside)
    return hints.continuous(jnp.where((u > 0) & (u < 1), inside, outside), u)
