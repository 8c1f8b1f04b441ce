"""One point's share of what jumps add to the derivative of a mean.

With g a position that decides a jump, that is Σ E[δ(g) · ∂g/∂θ · (f where g is just above 0 − f just below)]. A point
picks one g and one coordinate j, and moves along that coordinate to a root. With s = u(1 − u)·∂g/∂u there, coordinate
j takes the share |sⱼ|/Σ|s| of the root, so that a line that only grazes the boundary gets little weight. The choices
may follow the point, since each is divided by its own chance. See Fu and Hu (1997), and Lee, Yu and Yang (2018).
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.transforms.discontinuities import roots
from jaxvr.transforms.discontinuities.sites import SIDES, Address, Sites, entry_of

CHOICES = 4 + roots.CHOICES  # uniforms that a point takes besides its own
_BLIND = 0.2  # of the points pick any coordinate, whatever their gradient says
_GRAZING = 0.25  # of the largest |s|. Along a line with less, rounding may hide the root, so its share falls faster
_GOLDEN = (5**0.5 - 1) / 2


class Course(Protocol):
    """A computation on a vector of uniforms, with its parameters held still."""

    @property
    def sites(self) -> Sites: ...

    def preference(self, address: Address, slopes: Array) -> Any:
        """Positive factors on the coordinates' shares.

        An early one may move earlier jumps too. Its roots then lie close together and get wild weights, so it should
        count only where no later one does.
        """

    def locate(self, address: Address, u: Array) -> tuple[Array, Array]:
        """As ``Sites.locate`` gives them, with a derivative in u."""

    def straddle(self, address: Address, rising: Array, side: Array, u: Array) -> tuple[Any, Array, Array]:
        """One of four runs across a jump: what it gives, the position, and whether an earlier jump takes this one."""


class Crossing(NamedTuple):
    address: Address
    point: Array  # on the boundary, if the weight is not 0
    weight: Array
    results: Any  # of the four runs


def cross(course: Course, u: Array, choices: Array) -> Crossing:
    address, chance, stairs = course.sites.pick(choices[:3], lambda address: course.locate(address, u)[1])

    def position(u: Array) -> Array:
        return course.locate(address, u)[0]

    def spread(u: Array, slopes: Array) -> Array:
        weights = u * (1 - u) * course.preference(address, slopes)
        sizes = abs(slopes) * weights
        return weights * jnp.minimum(safe_divide(sizes, _GRAZING * sizes.max()), 1) ** 2

    gradient = course.sites.gradient(position)
    j, odds = (0, 1) if len(u) == 1 else _coordinate(abs(slopes := gradient(u)) * spread(u, slopes), choices[3])

    def moved(x: Array) -> Array:
        return jnp.where(jnp.arange(len(u), dtype=np.int32) == j, x, u)

    root = roots.find(lambda x: position(moved(x)), entry_of(u, j), stairs, choices[4:])
    point = moved(root.near)
    slopes = gradient(point)
    slope, spreads = entry_of(slopes, j), spread(point, slopes)
    # Any fixed direction tells the two sides of a boundary apart in the same way for all the jumps on it.
    upward = 1 + jnp.arange(len(u), dtype=float_dtype()) * _GOLDEN % 1
    rising = (slope > 0) == ((slopes * upward).sum() > 0)
    sides = root.sides(slope)
    results, positions, tied = jax.vmap(lambda side, x: course.straddle(address, rising, side, moved(x)))(
        SIDES.astype(np.int32), sides
    )
    counts = (root.weight > 0) & (slope != 0) & ~tied[1] & ~_leaps(positions, sides, slope)
    share = jnp.sign(slope) * entry_of(spreads, j) / (abs(slopes) * spreads).sum()
    return Crossing(address, point, jnp.where(counts, root.weight * share / (chance * odds), 0), results)


def _coordinate(sizes: Array, uniform: Array) -> tuple[Array, Array]:
    """A random coordinate, and its chance."""
    sizes = jnp.where(sizes < jnp.inf, sizes, 0)
    total = sizes.sum()
    odds = jnp.where(total > 0, (1 - _BLIND) * safe_divide(sizes, total) + _BLIND / len(sizes), 1 / len(sizes))
    j = (jnp.cumsum(odds)[:-1] < uniform).sum(dtype=np.int32)
    return j, entry_of(odds, j)


def _leaps(positions: Array, points: Array, slope: Array) -> Array:
    """Whether the position itself jumps across zero, by more than a step of its rounding might be."""
    inner = abs(positions[2] - positions[1])
    return ~(inner <= abs(slope) * jnp.maximum(4 * (points[2] - points[1]), 2.0**-9))


def jump(runs: Array) -> Array:
    """From four runs along a first axis. What changes smoothly between them is taken out, so a kink gives 0."""
    inner, outer = runs[2] - runs[1], runs[3] - runs[0]
    found = inner - (outer - inner) / 2
    return jnp.where(8 * abs(found) < abs(outer), 0, found)


def term(weight: Array, jumps: Array, position: Array) -> Array:
    """Zero, with the derivative weight · jumps · ∂position."""
    counts = weight != 0
    position = jnp.where(counts, position, 0)
    return lax.stop_gradient(jnp.where(counts, weight * jumps, 0)) * (position - lax.stop_gradient(position))
