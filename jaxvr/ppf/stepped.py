"""A discrete quantile function from a table."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.arrays import library_settings
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import floats
from jaxvr.ppf.tables import Rows, read


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stepped:
    """A discrete distribution. Each row says where its search starts, so that ``steps`` are few (Chen and Asau 1974).

    ``error`` is the largest by which a value may be off, relative to its distance from the median.
    """

    guide: Any
    thresholds: Any
    values: Any  # or the first alone, where they count up from it
    rows: Rows = dataclasses.field(metadata={"static": True})
    steps: int = dataclasses.field(metadata={"static": True})
    error: float = dataclasses.field(metadata={"static": True})

    def __call__(self, u: Any) -> Array:
        with library_settings():
            return _searched(self, floats(u))

    @classmethod
    def of(cls, values: np.ndarray, thresholds: np.ndarray, error: float) -> "Stepped":
        """Value j is taken for u above threshold j − 1 and up to threshold j.

        Values that no uniform can reach are left out. They would crowd the end rows, and lengthen every search.
        """
        end, edges = float(np.finfo(float_dtype()).epsneg), np.concatenate([[0], thresholds, [1]])
        reached = np.diff(np.clip(edges, np.nextafter(end, 0), 1 - end)) > 0
        values, thresholds = values[reached], edges[1:][reached][:-1]
        for digits in (5, 8, 11):
            rows = Rows(digits, np.finfo(float_dtype()).nmant)
            knots = np.append(rows.knots, 0.5)
            outer = np.append(0, knots[1:-1])  # the first row also takes all that lies beyond it
            first, last = (
                np.searchsorted(thresholds, np.concatenate(x)) for x in ((outer, 1 - knots[1:]), (knots[1:], 1 - outer))
            )
            if (steps := int((last - first).max()).bit_length()) <= 1:
                break
        return cls(
            first.astype(np.int32),
            np.append(thresholds, np.inf).astype(float_dtype()),
            np.asarray(values[0] if (np.diff(values) == 1).all() else values, float_dtype()),
            rows,
            steps,
            error,
        )


@jax.jit
def _searched(table: Stepped, u: Array) -> Array:
    place = read(table.guide, table.rows.find(u)[0])
    for step in reversed(range(table.steps)):
        place += jnp.where(read(table.thresholds, place + (2**step - 1)) < u, 2**step, 0)
    x = read(table.values, place) if table.values.ndim else table.values + place.astype(table.values.dtype)
    return jnp.where((u >= 0) & (u <= 1), x.astype(u.dtype), jnp.nan)
