"""One point's estimate of the boundary terms of the sought sites.

With g a position, its boundary term is E[δ(g) · ∂g/∂θ · (f just above g = 0, less f just below)]. A point picks one g
and one coordinate j, and moves along that coordinate to a root. Every coordinate could find this place on the boundary,
so they share it: with s = u(1 − u) · ∂g/∂u there, coordinate j takes about |sⱼ| / Σ|s|. A line that only grazes the
boundary thus gets little weight. The choices may depend on the point, since each is divided by its own probability.

See Fu and Hu (1997), *Conditional Monte Carlo*, and Lee, Yu and Yang (2018), "Reparameterization gradient for
non-differentiable models".
"""

from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.transforms.discontinuities.search import roots
from jaxvr.transforms.discontinuities.search.roots import Root
from jaxvr.transforms.discontinuities.search.sites import SIDES, SearchableSites, Sighting, SiteAddress, select_entry
from jaxvr.types import Flag, Scalar

R = TypeVar("R", covariant=True)

CHOICES = 5 + roots.CHOICES  # The uniforms that a point takes besides its own.
_BLIND = 0.2  # This share of the points picks any coordinate, whatever the gradient at the point says.
_GRAZING = 0.25  # Along a line with less than this part of the largest |s|, rounding may hide the root.
# How far along the line a step of rounding in a position may reach. A longer step is taken for a leap.
_USUAL_ROUNDING = 2.0**-9
_MOST_ROUNDING = 2.0**-4  # This holds where nothing is known that could make the position leap.
_SPARSE = 2**10  # Within so many floats of 1, a step of one float changes a variate noticeably.
_GOLDEN = (5**0.5 - 1) / 2


class Computation(Protocol[R]):
    """A function of a vector of uniforms, with its parameters held still."""

    @property
    def sites(self) -> SearchableSites: ...

    def preference(self, address: SiteAddress, slopes: Array) -> Scalar:
        """Return positive factors on the coordinates' shares.

        An early coordinate may move earlier discontinuities too. Its roots then lie close together and get wild
        weights, so it should count only where no later one does.
        """

    def locate(self, address: SiteAddress, u: Array) -> tuple[Array, Array]:
        """Return the position and the visits as ``SearchableSites.locate`` does, with a derivative in u."""

    def straddle(self, address: SiteAddress, far_side_is_high: Array, side: Array, u: Array) -> tuple[R, Sighting]:
        """Make one of the four runs across a boundary, as ``SearchableSites.straddle`` does."""


class BoundaryPoint(NamedTuple, Generic[R]):
    """A place on a boundary, with the results of the four runs across it along their first axis.

    The estimate of the boundary terms is ``weight * jump(results) * ∂g/∂θ``, with g the position at ``address`` for the
    uniforms ``u``. If no boundary was found, the weight is 0. ``reaches`` says how far ``jump`` extrapolates.
    """

    address: SiteAddress
    u: Array
    weight: Array
    results: R
    reaches: Array

    def jump(self, runs: Array) -> Array:
        """Return the discontinuity in something that the four runs give along a first axis.

        Each side is extrapolated to the boundary, so that what changes smoothly drops out, and a kink gives 0.
        """
        below = self.reaches[0] * (runs[1] - runs[0])
        above = self.reaches[1] * (runs[3] - runs[2])
        extrapolated = runs[2] - runs[1] - below - above
        return jnp.where(8 * abs(extrapolated) < abs(runs[3] - runs[0]), 0, extrapolated)

    def surrogate(self, jumps: Array, position: Array) -> Array:
        """Return zeros whose derivative is weight · jumps · ∂position."""
        counts = self.weight != 0
        position = jnp.where(counts, position, 0)
        return lax.stop_gradient(jnp.where(counts, self.weight * jumps, 0)) * (position - lax.stop_gradient(position))


def find_boundary(computation: Computation[R], u: Array, choices: Array) -> BoundaryPoint[R]:
    """Move a point to a random boundary, with ``CHOICES`` more uniforms."""
    sites = computation.sites
    address, address_probability = sites.pick(choices[:3], lambda address: computation.locate(address, u)[1])

    def position(u: Array) -> Array:
        return computation.locate(address, u)[0]

    def coordinate_weights(u: Array, slopes: Array) -> Array:
        """A coordinate's share of a place is in proportion to its weight times the size of its slope."""
        weights = u * (1 - u) * computation.preference(address, slopes)
        sizes = abs(slopes) * weights
        return weights * jnp.minimum(safe_divide(sizes, _GRAZING * sizes.max()), 1) ** 2

    gradient = sites.gradient(position)
    coordinate: Scalar = 0
    coordinate_probability: Scalar = 1
    if len(u) > 1:
        slopes = gradient(u)
        coordinate, coordinate_probability = _pick_coordinate(abs(slopes) * coordinate_weights(u, slopes), choices[3])

    def on_line(x: Array) -> Array:
        return jnp.where(jnp.arange(len(u), dtype=np.int32) == coordinate, x, u)

    start = select_entry(u, coordinate)
    root = roots.find_root(lambda x: position(on_line(x)), start, sites.is_stairs(address), choices[5:])
    slopes_at_ends = lax.map(lambda x: gradient(on_line(x)), root.ends)
    end, correction = _pick_end(root, jnp.stack([select_entry(x, coordinate) for x in slopes_at_ends]), choices[4])
    point = on_line(select_entry(root.ends, end))
    slopes = jnp.where(end == 0, slopes_at_ends[0], slopes_at_ends[1])
    slope = select_entry(slopes, coordinate)

    # Any fixed direction tells the two sides of a boundary apart in the same way for all the sites on it.
    direction = 1 + jnp.arange(len(u), dtype=float_dtype()) * _GOLDEN % 1
    far_side_is_high = (slope > 0) == ((slopes * direction).sum() > 0)
    sides = root.sides(slope)
    straddle = jax.vmap(lambda side, x: computation.straddle(address, far_side_is_high, side, on_line(x)))
    results, sightings = straddle(SIDES, sides)

    # Where the position itself leaps across zero, the sign changes without a root. Rounding alone is no such leap.
    is_leap = sightings.causes_change[1] & _outruns_neighbours(sightings.position)
    rounding = jnp.where(sites.has_unmarked_steps(address), _USUAL_ROUNDING, _MOST_ROUNDING)
    is_leap |= _outruns_slope(sightings.position, sides, slope, rounding)
    counts = (root.weight > 0) & (slope != 0) & ~sightings.is_void[1] & ~is_leap

    # This is the coordinate's share of the place, times the 1 / |slope| that integrating δ(g) along the line gives.
    weights = coordinate_weights(point, slopes)
    share = jnp.sign(slope) * select_entry(weights, coordinate) / (abs(slopes) * weights).sum()
    weight = root.weight * share * correction / (address_probability * coordinate_probability)
    reaches = _reaches(root, sightings.position, sites.is_stairs(address))
    return BoundaryPoint(address, point, jnp.where(counts, weight, 0), results, reaches)


def _pick_coordinate(sizes: Array, uniform: Array) -> tuple[Array, Array]:
    """Return a random coordinate, mostly in proportion to the sizes, and its probability."""
    sizes = jnp.where(sizes < jnp.inf, sizes, 0)
    total = sizes.sum()
    even = 1 / len(sizes)
    probabilities = jnp.where(total > 0, (1 - _BLIND) * safe_divide(sizes, total) + _BLIND * even, even)
    coordinate = (jnp.cumsum(probabilities)[:-1] < uniform).sum(dtype=np.int32)
    return coordinate, select_entry(probabilities, coordinate)


def _pick_end(root: Root, slopes: Array, uniform: Array) -> tuple[Array, Array]:
    """Return the end of the bracket whose gradient is to stand for the root's, and a factor on the weight.

    At one end the position may follow another formula, as when it is flat there, or is the least of several tests in
    different units. The end whose tangent points most nearly at the root is then the right one.

    Far out in a tail, neighbouring floats lie so far apart that the slope changes between them. Then either end is
    taken, with the probabilities of linear interpolation, and the factor puts the geometrically interpolated slope in
    place of its own. That is nearly exact for a tail that falls exponentially.
    """
    distances = abs(root.values / slopes)
    distances = jnp.where((slopes != 0) & (distances < jnp.inf), distances, jnp.inf)
    nearer = distances[1] < distances[0]

    centre = root.ends.mean()
    resolution = jnp.maximum(abs(root.ends[1] - root.ends[0]), roots.grid_spacing()) / jnp.minimum(centre, 1 - centre)
    log_ratio = jnp.log(slopes[1] / slopes[0])
    is_one_formula = abs(log_ratio) < jnp.minimum(4 * resolution, 2)
    fraction = abs(root.values[0]) / abs(root.values).sum()
    end = jnp.where(is_one_formula, uniform < fraction, nearer).astype(np.int32)
    return end, jnp.where(is_one_formula, jnp.exp((end - fraction) * log_ratio), 1)


def _outruns_neighbours(positions: Array) -> Array:
    """Whether the position changes far more between the inner runs than it does on either side of them.

    Its slope would be no guide, since that may be nearly infinite next to a leap, as in a mixture of normals.
    """
    changes = abs(jnp.diff(positions))
    return ~(changes[1] <= 8 * jnp.maximum(changes[0], changes[2]))


def _outruns_slope(positions: Array, sides: Array, slope: Array, rounding: Array) -> Array:
    """Whether the position changes between the inner runs by more than its slope and its rounding explain."""
    change = abs(positions[2] - positions[1])
    return ~(change <= abs(slope) * jnp.maximum(4 * (sides[2] - sides[1]), rounding))


def _reaches(root: Root, positions: Array, is_stairs: Flag) -> Array:
    """Return how far each inner run lies from the boundary, in units of its distance from the outer run beside it.

    By their ``SIDES`` that is ½. Far in the upper tail the floats are too sparse for that, and the positions tell.
    """
    gaps = positions - jnp.where(is_stairs, jnp.round(positions[1]), 0)
    measured = abs(safe_divide(gaps[1:3], jnp.stack([gaps[0] - gaps[1], gaps[3] - gaps[2]])))
    is_sparse = 1 - root.ends.mean() < _SPARSE * roots.grid_spacing()
    return jnp.where(is_sparse & (measured < 4), measured, 0.5)
