"""π from the quarter disc."""

import dataclasses
from typing import ClassVar

from jax import Array

from jaxvr.arrays import library_settings
from jaxvr.models.base import PyTreeModel
from jaxvr.stats.records.outputs import Controlled


@dataclasses.dataclass(frozen=True)
class QuarterDisc(PyTreeModel):
    """The model 4·1{X² + Y² ≤ 1} of a uniform point (X, Y) in the unit square, whose mean is π.

    Attributes:
        control: whether to return X² + Y², whose mean is 2/3, as a control variate.

    Example:
        >>> import jax, jaxvr as vr
        >>> pi = vr.estimate(jax.random.key(0), vr.models.QuarterDisc(), n=2**18)
        >>> print(f"{pi.mean:.1f}")
        3.1
    """

    control: bool = False
    dim: ClassVar[int] = 2

    @library_settings()
    def __call__(self, u: Array) -> Array | Controlled:
        """4 if the point u is within 1 of the origin, and otherwise 0."""
        squared_radius = u[0] ** 2 + u[1] ** 2
        value = 4.0 * (squared_radius <= 1)
        return Controlled(value, squared_radius, 2 / 3) if self.control else value
