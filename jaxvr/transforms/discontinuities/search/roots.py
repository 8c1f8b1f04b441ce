"""A random root of a function of one uniform, with a weight that makes a sum over all its roots unbiased.

The function may have any number of roots, and only a few dozen evaluations can be spent. So the search returns one
root r and a weight w such that E[w · h(r)] is the sum of h over all roots, for any h.

**Cells.** The line is halved again and again into cells. A cell whose ends have different signs holds a root, and
bisection leads to one particular root of it. If the middle of a cell has a sign that neither end has, then each half
holds a root that no larger cell leads to. So every root is led to by exactly one cell: either a *coarse* cell at the
top, or a *fine* cell whose middle shows a new sign. A search looks at all the coarse cells, which settles a function
whose roots lie far apart. It also looks at one fine cell: the one around its own uniform, at a random depth. The weight
is one over the probability of having chosen the root's cell.

**Stairs.** For a position on stairs, every whole number is a threshold with roots of its own, and "sign" above becomes
"whole part". A cell may then cross many thresholds, of which one is picked at random. The coarse cell is the one
around the search's own uniform, halved until it crosses few.

**The coordinate.** Cells are halved in a coordinate t between −1 and 1, in which a normal variate is nearly a straight
line. That gives the tails their share of cells, and lets interpolation converge quickly.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.numerics import exact_exp2, float_dtype, safe_divide, tree_where
from jaxvr.sampling.grid import uniform_grid
from jaxvr.transforms.discontinuities.search.sites import SIDES, select_entry
from jaxvr.types import Flag, NDArray

CHOICES = 3  # The uniforms that a search takes.

_MIDDLE_SLOPE = 3.2  # Of logit(u) against t, at t = 0.
_EXTRA_BITS = 40  # The line reaches so many halvings below the samplers' least uniform, for tiny probabilities.
_COARSE_DEPTH = 2  # There are 2² coarse cells.
_STAIRS_COARSE_DEPTH = 6  # On stairs, the coarse cell is halved down to this depth at most...
_FEW_THRESHOLDS = 2  # ...or until it crosses no more thresholds than this.
_FINE_DEPTHS = 14  # Depth d has a probability near 1/d. Were that to fall faster, close roots would get wild weights.
_MOST_STEPS = 64


class Root(NamedTuple):
    """A narrow bracket around a root.

    Attributes:
        ends: two values of the uniform, between which the function changes its sign. They are in no fixed order.
        values: the function there, less the threshold that it crosses.
        step: a distance from the middle that is sure to pass the root, but for rounding in the function.
        weight: 0 if no root was found.
    """

    ends: Array
    values: Array
    step: Array
    weight: Array

    def sides(self, slope: Array) -> Array:
        """Return the four values of the uniform at which to run the model across the root.

        If the function rises across the bracket by more than its slope explains, that is rounding. The steps are then
        made long enough to get clear of it.
        """
        centre = self.ends.mean()
        rounding = safe_divide(abs(self.values[1] - self.values[0]), abs(slope))
        clear_of_rounding = jnp.minimum(4 * rounding, 2.0**-10 * centre * (1 - centre))
        step = jnp.where(clear_of_rounding > self.step, clear_of_rounding, self.step)
        return _clip_to_line(centre + step * SIDES.astype(float_dtype()))


def tolerance() -> float:
    """Return the tolerance in t. Eight times this bounds the relative error of what a root adds to a derivative."""
    return 2.0**-17 if float_dtype() == np.float32 else 2.0**-28


def grid_spacing() -> float:
    """Return the distance between neighbouring uniforms of the samplers."""
    return 2.0 ** -uniform_grid()[0]


def _bend(is_lower_half: Flag) -> Array:
    """Return b in logit(u) = slope · t / (1 − b|t|), which puts t = ±1 at the ends of the line."""
    upper_bits = uniform_grid()[0] + 1
    lower, upper = (1 - _MIDDLE_SLOPE / (bits * math.log(2)) for bits in (upper_bits + _EXTRA_BITS, upper_bits))
    return jnp.where(is_lower_half, lower, upper).astype(float_dtype())


def _to_uniform(t: NDArray) -> Array:
    logit = _MIDDLE_SLOPE * t / (1 - _bend(t < 0) * jnp.abs(t))
    tail = jax.nn.sigmoid(-jnp.abs(logit))  # Near 1, sigmoid itself would reach only every other float.
    return _clip_to_line(jnp.where(t < 0, tail, 1 - tail))


def _from_uniform(u: Array) -> Array:
    logit = jnp.log(u / (1 - u))
    return logit / (_MIDDLE_SLOPE + _bend(logit < 0) * abs(logit))


def _clip_to_line(u: Array) -> Array:
    least = grid_spacing() / 2
    return jnp.clip(u, least * 2.0**-_EXTRA_BITS, 1 - least)


class _Cell(NamedTuple):
    """Points in t, the function's values at them, and the probability that the search has looked here."""

    points: Array
    values: Array
    probability: Array


class _CrossedCell(NamedTuple):
    """A cell that crosses so many thresholds, the first of which is ``lowest_level + 1``."""

    cell: _Cell
    lowest_level: Array
    thresholds: Array


def find_root(function: Callable[[Array], Array], start: Array, is_stairs: Flag, choices: Array) -> Root:
    """Find a random root of a function on (0, 1), or on stairs a random place where it passes a whole number.

    Args:
        function: from a value of the uniform to a position.
        start: a uniform, which picks the cells that depend on the search's own place.
        is_stairs: a NumPy boolean if it is known while tracing, which saves the code of the other case.
        choices: ``CHOICES`` more uniforms.
    """
    depth_choice, cell_choice, threshold_choice = choices

    def on_line(t: Array) -> Array:
        return function(_to_uniform(t))

    def level_of(value: Array) -> Array:
        return jnp.where(is_stairs, jnp.floor(value), value > 0)

    here = _from_uniform(start)
    # A test has one threshold, so the choice of a threshold is free to pick its coarse cell.
    coarse, fine = _look_at_cells(on_line, level_of, here, is_stairs, depth_choice, threshold_choice)
    coarse_levels = level_of(coarse.values)
    from_coarse = _CrossedCell(coarse, coarse_levels.min(), _finite(abs(coarse_levels[1] - coarse_levels[0])))
    from_fine = _new_roots(fine, level_of(fine.values), here)

    has_both = (from_coarse.thresholds > 0) & (from_fine.thresholds > 0)
    takes_fine = jnp.where(has_both, cell_choice < 0.5, from_fine.thresholds > 0)
    cell, lowest_level, count = tree_where(takes_fine, from_fine, from_coarse)
    threshold = lowest_level + 1 + jnp.clip(jnp.floor(threshold_choice * count), 0, count - 1)
    weight = safe_divide(count * (1 + has_both), cell.probability)

    def excess(value: Array) -> Array:
        """On stairs a value at the threshold has passed it. A test's position is never 0."""
        gap = value - threshold
        return jnp.where(is_stairs, jnp.where(gap == 0, np.finfo(float_dtype()).tiny, gap), value)

    bracket = _narrow(lambda t: excess(on_line(t)), cell.points, excess(cell.values), is_stairs, weight > 0)
    ends = _to_uniform(jnp.stack([bracket.newest.t, bracket.other.t]))
    values = jnp.stack([bracket.newest.value, bracket.other.value])
    return Root(jnp.where(weight > 0, ends, start), values, _passing_step(bracket, ends, is_stairs), weight)


def _finite(count: Array) -> Array:
    return jnp.where(count < jnp.inf, count, 0)


def _probability_between(ends: Array) -> Array:
    return jnp.diff(_to_uniform(ends))[0]


def _new_roots(fine: _Cell, levels: Array, here: Array) -> _CrossedCell:
    """Return the half of a fine cell that holds ``here``, with the thresholds that only the middle has passed."""
    least = levels[::2].min()
    most = levels[::2].max()
    middle = levels[1]
    count = _finite(jnp.maximum(jnp.maximum(middle - most, least - middle), 0))
    in_lower_half = here < fine.points[1]
    ends = jnp.where(in_lower_half, fine.points[:2], fine.points[1:])
    values = jnp.where(in_lower_half, fine.values[:2], fine.values[1:])
    half = _Cell(ends, values, fine.probability * _probability_between(ends))
    return _CrossedCell(half, jnp.where(middle > most, most, middle), count)


def _look_at_cells(
    on_line: Callable[[Array], Array],
    level_of: Callable[[Array], Array],
    here: Array,
    is_stairs: Flag,
    depth_choice: Array,
    cell_choice: Array,
) -> tuple[_Cell, _Cell]:
    """Return a coarse cell by its ends, and a fine cell by its ends and its middle.

    The fine cell's probability is only that of its depth.
    """
    further = jnp.minimum(jnp.floor(jnp.expm1(depth_choice * math.log(_FINE_DEPTHS + 1))), _FINE_DEPTHS - 1)
    depth_probability = jnp.log1p(1 / (further + 1)) / math.log(_FINE_DEPTHS + 1)

    def fine_points(coarse_depth: NDArray | np.integer) -> Array:
        width = exact_exp2(1 - (coarse_depth + further.astype(np.int32)))
        low = jnp.clip(jnp.floor((here + 1) / width) * width - 1, -1, 1 - width)
        return jnp.stack([low, low + width / 2, low + width])

    depth = np.int32(0 if is_stairs is np.True_ else _COARSE_DEPTH)
    edges = np.linspace(-1, 1, 2**depth + 1, dtype=float_dtype())
    if is_stairs is np.False_:
        # Both cells are known in advance, so one loop evaluates them and the function is compiled once less.
        points = fine_points(depth)
        values = lax.map(on_line, jnp.concatenate([edges, points]))
        coarse = _pick_coarse_cell(edges, values[: len(edges)], here, is_stairs, cell_choice)
        return coarse, _Cell(points, values[len(edges) :], depth_probability)

    coarse = _pick_coarse_cell(edges, lax.map(on_line, edges), here, is_stairs, cell_choice)

    def is_crowded(state: tuple[_Cell, Array]) -> Array:
        cell, depth = state
        has_few = abs(jnp.diff(level_of(cell.values))[0]) <= _FEW_THRESHOLDS
        return ~has_few & (depth < _STAIRS_COARSE_DEPTH)

    def halve(state: tuple[_Cell, Array]) -> tuple[_Cell, Array]:
        cell, depth = state
        middle = cell.points.mean()
        is_replaced = jnp.stack([here >= middle, here < middle])
        points = jnp.where(is_replaced, middle, cell.points)
        return cell._replace(points=points, values=jnp.where(is_replaced, on_line(middle), cell.values)), depth + 1

    coarse, final_depth = lax.while_loop(is_crowded, halve, (coarse, jnp.asarray(depth)))
    coarse = coarse._replace(probability=jnp.where(is_stairs, _probability_between(coarse.points), coarse.probability))
    points = fine_points(final_depth)
    return coarse, _Cell(points, lax.map(on_line, points), depth_probability)


def _pick_coarse_cell(edges: np.ndarray, values: Array, here: Array, is_stairs: Flag, choice: Array) -> _Cell:
    """Pick a cell whose ends differ in sign, by its probability. On stairs, take the one around ``here``."""
    shares = jnp.where(jnp.diff(values > 0), jnp.diff(_to_uniform(edges)), 0)
    is_passed = jnp.where(is_stairs, edges[1:-1] <= here, jnp.cumsum(shares)[:-1] <= choice * shares.sum())
    index = is_passed.sum(dtype=np.int32)

    def at_ends(at_edges: Array) -> Array:
        return jnp.stack([select_entry(at_edges[:-1], index), select_entry(at_edges[1:], index)])

    return _Cell(at_ends(jnp.asarray(edges)), at_ends(values), safe_divide(select_entry(shares, index), shares.sum()))


class _Sample(NamedTuple):
    t: Array
    value: Array


class _Bracket(NamedTuple):
    """The state of ``_narrow``.

    Attributes:
        newest: the end that was evaluated last.
        other: the end whose value has the other sign.
        next_fraction: how far from the newest end toward the other to look next.
        straight_halvings: for how many halvings in a row the function has looked straight.
    """

    newest: _Sample
    other: _Sample
    next_fraction: Array
    straight_halvings: Array
    steps: Array

    @property
    def width(self) -> Array:
        return abs(self.other.t - self.newest.t)

    def tolerance(self, is_stairs: Flag) -> Array:
        """Steep stairs need a finer one, so that the four runs across a root stay on two neighbouring stairs."""
        part_of_stair = jnp.where(is_stairs, 2.0**-9 * self.width / abs(self.other.value - self.newest.value), 1)
        finest = 2 * np.finfo(float_dtype()).eps
        return jnp.where(part_of_stair < tolerance(), jnp.maximum(part_of_stair, finest), tolerance())


def _narrow(
    function: Callable[[Array], Array], ends: Array, values: Array, is_stairs: Flag, has_root: Array
) -> _Bracket:
    """Narrow a bracket down to the tolerance.

    The weights assume that the root is the one to which bisection leads. So this bisects until the function has
    looked straight twice in a row, and has just one root in the bracket. It then uses inverse quadratic interpolation
    wherever Chandrupatla's (1997) criterion allows it.
    """

    def is_wide(bracket: _Bracket) -> Array:
        return has_root & (bracket.width > 2 * bracket.tolerance(is_stairs)) & (bracket.steps < _MOST_STEPS)

    def step(bracket: _Bracket) -> _Bracket:
        previous = bracket.newest
        t = previous.t + bracket.next_fraction * (bracket.other.t - previous.t)
        new = _Sample(t, function(t))
        replaces_previous = (new.value > 0) == (previous.value > 0)
        kept, dropped = tree_where(replaces_previous, (bracket.other, previous), (previous, bracket.other))

        # Where the new point lies between the old ends, as a fraction of the way in t and in the value.
        t_fraction = (new.t - kept.t) / (dropped.t - kept.t)
        value_fraction = (new.value - kept.value) / (dropped.value - kept.value)
        streak = bracket.straight_halvings
        streak = jnp.where(streak >= 2, streak, (streak + 1) * (abs(value_fraction - 0.5) < 0.125))
        is_monotone = (value_fraction**2 < t_fraction) & ((1 - value_fraction) ** 2 < 1 - t_fraction)

        narrowed = _Bracket(new, kept, _inverse_quadratic(new, kept, dropped), streak, bracket.steps + 1)
        least = jnp.minimum(narrowed.tolerance(is_stairs) / narrowed.width, 0.5)
        interpolated = jnp.clip(narrowed.next_fraction, least, 1 - least)
        return narrowed._replace(next_fraction=jnp.where((streak >= 2) & is_monotone, interpolated, 0.5))

    zero = jnp.zeros((), np.int32)
    half = jnp.full((), 0.5, float_dtype())
    start = _Bracket(_Sample(ends[0], values[0]), _Sample(ends[1], values[1]), half, zero, zero)
    return lax.while_loop(is_wide, step, start)


def _inverse_quadratic(a: _Sample, b: _Sample, c: _Sample) -> Array:
    """Return where the parabola t(value) through three points has the value 0, as a fraction of the way from a to b."""
    weight_of_b = a.value / (b.value - a.value) * c.value / (b.value - c.value)
    weight_of_c = a.value / (c.value - a.value) * b.value / (c.value - b.value)
    return weight_of_b + (c.t - a.t) / (b.t - a.t) * weight_of_c


def _passing_step(bracket: _Bracket, ends: Array, is_stairs: Flag) -> Array:
    """Return a step in u from the middle of the bracket that passes the root with room to spare."""
    t = (bracket.newest.t + bracket.other.t) / 2
    centre = ends.mean()
    du_dt = centre * (1 - centre) * _MIDDLE_SLOPE / (1 - _bend(t < 0) * abs(t)) ** 2
    step = jnp.maximum(4 * bracket.tolerance(is_stairs) * du_dt, abs(ends[1] - ends[0]))
    return jnp.maximum(step, jnp.minimum(grid_spacing(), centre / 64))  # Floats are denser than the grid near 0.
