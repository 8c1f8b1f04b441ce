"""Central differences on common random numbers at a ladder of steps, from a small run of its own.

The choice of a step and the check of an unbiased derivative both start from it.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.estimands.derivatives.parameters import ParametricModel
from jaxvr.numerics import float_dtype, power_of_two
from jaxvr.sampling.samplers import CRUDE
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.types import NDArray, PyTree


class SideRun(enum.IntEnum):
    """The runs beside the main one. Each value changes the key's bits, which makes their points independent."""

    STEPS = 0x9E3779B9
    BIAS = 0x85EBCA6B
    CHECK = 0xC2B2AE35

    def points(self, main: IndependentPoints, n: int) -> IndependentPoints:
        return dataclasses.replace(main, key=main.key ^ np.uint32(self), n=n, progress=False)


def scale_of(parameters: NDArray) -> NDArray:
    """Return the size that steps are fractions of: the power of two at or below each parameter, or 1 for a zero.

    So no step changes a parameter's sign, and adding it to the parameter does not round it.
    """
    return xp.where(parameters == 0, 1, power_of_two(xp.abs(parameters))).astype(float_dtype())


def evaluate_pairs(
    model: ParametricModel, u: Array, shift_of: Callable[[PyTree], Array], indices: PyTree
) -> tuple[Array, Array]:
    """Return the values at the parameters plus, and minus, ``shift_of(index)`` for each index along a first axis."""
    centre = model.vector

    def evaluate_pair(index: PyTree) -> Array:
        shift = shift_of(index)
        # The two go through the model side by side, so that they share all that the parameters do not touch.
        shifted = jnp.stack([centre + shift, centre - shift])
        return jax.vmap(lambda vector: model.with_vector(vector).rows(u).values)(shifted)

    pairs = lax.map(evaluate_pair, indices)
    return pairs[:, 0], pairs[:, 1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _LadderRecorder:
    """Records the odd and the even part of each change in the values, and the values' own size."""

    model: ParametricModel
    direction: NDArray
    fractions: NDArray
    by_coordinate: bool = dataclasses.field(metadata={"static": True})

    def rows(self, u: Array) -> Rows:
        count = len(self.direction) if self.by_coordinate else 1
        levels = len(self.fractions)

        def shift_of(index: tuple[Array, Array]) -> Array:
            coordinate, fraction = index
            moves = (jnp.arange(len(self.direction), dtype=np.int32) == coordinate) | (not self.by_coordinate)
            return jnp.where(moves, fraction * self.direction, 0)

        indices = (np.tile(np.arange(count, dtype=np.int32), levels), jnp.repeat(self.fractions, count))
        up, down = (x.reshape(levels, count, -1) for x in evaluate_pairs(self.model, u, shift_of, indices))
        centre = self.model.rows(u).values
        return to_rows((jnp.stack([up - down, (up - centre) + (down - centre)]) / 2, abs(centre)))


class Quotients(NamedTuple):
    """Difference quotients of one order, with respect to the fraction of the direction that is added.

    Each array has the shape (levels, directions, outputs).

    Attributes:
        error: the standard error. It counts one discontinuity more than was seen, since a small step may meet none.
        rounding: how far the rounding of the values may have moved the mean.
    """

    mean: NDArray
    error: NDArray
    rounding: NDArray


class Ladder(NamedTuple):
    """The means of (f(θ + d) ∓ f(θ − d)) / 2, less f(θ) for the even part, as d falls from level to level.

    Attributes:
        fractions: the size of d at each level as a fraction of its direction, with shape (levels, 1, 1).
        mean, stderr, peak: the odd and then the even part, with shape (2, levels, directions, outputs). The peak is
            about the largest deviation from the mean.
        resolution: the rounding error of each output's values.
    """

    fractions: NDArray
    mean: NDArray
    stderr: NDArray
    peak: NDArray
    resolution: NDArray
    n: int

    def one_discontinuity(self, order: int) -> NDArray:
        """Return what one point adds to each quotient if its value changes by the most that was seen at any step."""
        peak = self.peak[0]
        return order / self.fractions**order * xp.where(xp.isfinite(peak), peak, 0).max(0) / self.n

    def quotients(self, order: int) -> Quotients:
        factor = order / self.fractions**order
        error = xp.hypot(factor * self.stderr[order - 1], self.one_discontinuity(order))
        return Quotients(factor * self.mean[order - 1], error, xp.broadcast_to(factor * self.resolution, error.shape))


def measure_ladder(
    points: IndependentPoints, model: ParametricModel, direction: NDArray, fractions: np.ndarray, by_coordinate: bool
) -> Ladder:
    """Move the parameters by each fraction of a direction: all of them at once, or one coordinate at a time."""
    fractions = fractions.astype(float_dtype())
    recorder = tree_stop_gradient(_LadderRecorder(model, direction, fractions, by_coordinate))
    readout = dataclasses.replace(points, sampler=CRUDE).measure(recorder)
    mean, size = readout.layout.unflatten(readout.mean)
    stderr, _ = readout.layout.unflatten(readout.stderr)
    peak, _ = readout.layout.unflatten(readout.evidence.moments.peak)
    return Ladder(fractions[:, None, None], mean, stderr, peak, model.precision * size, points.n)
