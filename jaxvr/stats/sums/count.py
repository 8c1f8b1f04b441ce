"""Counts that stay exact beyond 2³², though JAX's default integers do not."""

import dataclasses

import jax
import numpy as np

from jaxvr import checks
from jaxvr.types import NDArray, PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Count:
    """fixed + Σ units·times, where only ``times`` depends on the run."""

    fixed: int = dataclasses.field(metadata={"static": True})
    units: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    times: tuple[NDArray | np.integer, ...] = ()

    @classmethod
    def of(cls, high: NDArray | np.uint32, low: NDArray | np.uint32) -> "Count":
        """From two unsigned 32-bit words."""
        digits = low & 0xFFFF, low >> 16, high
        return cls(0, (1, 2**16, 2**32), tuple(digit.astype(np.int32) for digit in digits))

    def __add__(self, other: "Count") -> "Count":
        return Count(self.fixed + other.fixed, self.units + other.units, self.times + other.times)

    def __mul__(self, factor: int) -> "Count":
        return Count(self.fixed * factor, tuple(unit * factor for unit in self.units), self.times)

    @property
    def value(self) -> PyTree:
        """A Python integer; an array if it varies over a batch, and floating while it is traced."""
        terms = list(zip(self.units, self.times, strict=True))
        if checks.is_traced(self.times):
            return float(self.fixed) + sum(float(unit) * times for unit, times in terms)
        total = self.fixed + sum(unit * np.asarray(times, np.int64) for unit, times in terms)
        return total if np.ndim(total) else int(total)
