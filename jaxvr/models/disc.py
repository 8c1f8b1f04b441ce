"""π from the quarter disc."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from jaxvr.arrays import library_settings
from jaxvr.models.base import Model
from jaxvr.stats.layout import Controlled


@dataclasses.dataclass(frozen=True)
class QuarterDisc(Model):
    """4 if the point is within 1 of the origin, else 0; the mean is π. The control is X² + Y²."""

    control: bool = False
    dim: ClassVar[int] = 2

    @library_settings()
    def __call__(self, u: Array) -> Any:
        r2 = u[0] ** 2 + u[1] ** 2
        value = 4.0 * (r2 <= 1)
        return Controlled(value, r2, 2 / 3) if self.control else value
