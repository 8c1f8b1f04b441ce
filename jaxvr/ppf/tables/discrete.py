"""A discrete quantile function as a table of thresholds, searched from a guide table (Chen and Asau 1974)."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.arrays import library_settings
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import Numbers, as_float
from jaxvr.ppf.tables.rows import OctaveRows, look_up
from jaxvr.types import NDArray


def mass_above(mass: np.ndarray) -> np.ndarray:
    """The sum of the entries after each one, added from the end so that a small tail keeps its accuracy."""
    return np.append(np.cumsum(mass[:0:-1])[::-1], 0)


def round_thresholds(at_most: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The distribution function ``at_most`` = 1 − ``above`` in the working precision, without its last entry.

    It is rounded down, which makes the comparison with a u of that precision exact.
    """
    is_lower = at_most < 0.5
    nearest = np.where(is_lower, at_most, 1 - above).astype(float_dtype())
    rounded_up = np.where(is_lower, nearest > at_most, 1 - nearest.astype(np.float64) < above)
    rounded_down = np.where(rounded_up, np.nextafter(nearest, np.zeros_like(nearest)), nearest)
    return np.maximum.accumulate(rounded_down)[:-1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DiscreteTable:
    """The quantile function of a discrete distribution. Call it with uniforms.

    Attributes:
        guide: for each row, the index of the value at which its search starts.
        thresholds: value j is taken for u above threshold j − 1 and up to threshold j.
        values: the values in rising order, or the first alone if they count up from it by ones.
        rows: how a uniform finds its row.
        steps: the number of bisections that the longest search takes.
        error: the most by which a value may be off, relative to its distance from the median.
    """

    guide: NDArray
    thresholds: NDArray
    values: NDArray
    rows: OctaveRows = dataclasses.field(metadata={"static": True})
    steps: int = dataclasses.field(metadata={"static": True})
    error: float = dataclasses.field(metadata={"static": True})

    def __call__(self, u: Numbers) -> Array:
        with library_settings():
            return _search(self, as_float(u))

    @classmethod
    def build(cls, values: np.ndarray, mass: np.ndarray, error: float) -> "DiscreteTable":
        """A table for rising values, whose probabilities ``mass`` sum to 1."""
        info = np.finfo(float_dtype())
        edges = np.concatenate([[0], round_thresholds(np.cumsum(mass), mass_above(mass)), [1]])
        # Values that no uniform can reach would crowd the end rows, and lengthen every search.
        least_uniform = float(info.epsneg)
        reachable = np.diff(np.clip(edges, np.nextafter(least_uniform, 0), 1 - least_uniform)) > 0
        values = values[reachable]
        thresholds = edges[1:][reachable][:-1]

        for digits in (5, 8, 11):
            rows = OctaveRows(digits, info.nmant)
            first, last = _index_ranges(rows, thresholds)
            steps = int((last - first).max()).bit_length()
            if steps <= 1:
                break
        is_consecutive = (np.diff(values) == 1).all()
        return cls(
            guide=first.astype(np.int32),
            thresholds=np.append(thresholds, np.inf).astype(float_dtype()),
            values=np.asarray(values[0] if is_consecutive else values, float_dtype()),
            rows=rows,
            steps=steps,
            error=error,
        )


def _index_ranges(rows: OctaveRows, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the first and the last value that the uniforms of each row can take."""
    inner_tails = np.append(rows.knots[1:], 0.5)
    outer_tails = np.append(0, rows.knots[1:])  # The first row also takes all that lies beyond it.
    least = np.concatenate([outer_tails, 1 - inner_tails])
    greatest = np.concatenate([inner_tails, 1 - outer_tails])
    return np.searchsorted(thresholds, least), np.searchsorted(thresholds, greatest)


@jax.jit
def _search(table: DiscreteTable, u: Array) -> Array:
    row, _ = table.rows.find(u)
    index = look_up(table.guide, row)
    for step in reversed(range(table.steps)):
        index += jnp.where(look_up(table.thresholds, index + (2**step - 1)) < u, 2**step, 0)
    x = look_up(table.values, index) if table.values.ndim else table.values + index.astype(table.values.dtype)
    return jnp.where((u >= 0) & (u <= 1), x.astype(u.dtype), jnp.nan)
