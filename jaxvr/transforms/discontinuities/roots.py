"""A random root of a function of one uniform, with a weight that makes sums over all its roots unbiased.

The line is halved again and again. Every root is *new* at just one depth: the first at which its cell has ends on
different sides while the cell above has not. A point looks at all of the first few cells, which settles a function
with roots far apart, and at its own cell at one random depth, which finds the other roots however many there are. On
stairs each whole number is a level with roots of its own, and the first cell is the point's, halved until it holds few.

The halving is in a coordinate t from −1 to 1, in which a normal variate is nearly straight.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.numerics import exact_exp2, float_dtype, safe_divide, tree_where
from jaxvr.sampling.generator import uniform_grid
from jaxvr.transforms.discontinuities.sites import SIDES, entry_of

CHOICES = 3  # uniforms that a search takes
_SLOPE = 3.2  # of the logit of u against t, in the middle
_DEPTHS = 14  # depth d has a chance of about 1/d. Were it to fall faster, close roots would get wild weights
_TOP = 2  # the depth of the first cells
_FIRST_DEPTHS = 6  # that stairs may go down for their first cell
_MOST_STEPS = 64


class Root(NamedTuple):
    centre: Array  # the uniform's value there
    step: Array  # that is sure to pass it, but for rounding
    rise: Array  # of the function, across the last bracket
    near: Array  # a value next to it, on a side where the function is not flat
    weight: Array  # 0 if there is none

    def sides(self, slope: Array) -> Array:
        """Four values across it. A rise beyond what the slope explains is rounding, which they outreach."""
        clear = jnp.minimum(4 * safe_divide(self.rise, abs(slope)), 2.0**-10 * self.centre * (1 - self.centre))
        return _inside(self.centre + jnp.where(clear > self.step, clear, self.step) * SIDES.astype(float_dtype()))


def tolerance() -> float:
    """In t. It also bounds the relative error of what a root adds to a derivative, within a factor of about 8."""
    return 2.0**-17 if float_dtype() == np.float32 else 2.0**-28


def _bend() -> float:
    return 1 - _SLOPE / ((uniform_grid()[0] + 1) * math.log(2))


def _uniform(t: Any) -> Array:
    return _inside(jax.nn.sigmoid(_SLOPE * t / (1 - _bend() * abs(t))))


def _inside(u: Array) -> Array:
    end = 2.0 ** -(uniform_grid()[0] + 1)
    return jnp.clip(u, end, 1 - end)


def _cell(t: Array, depth: Any) -> tuple[Array, Array]:
    width = exact_exp2(1 - depth)
    low = jnp.clip(jnp.floor((t + 1) / width) * width - 1, -1, 1 - width)
    return low, low + width


class _Bracket(NamedTuple):
    ends: Array
    values: Array
    lowest: Array  # the levels above this, so many of them, are crossed here
    levels: Array


def find(function: Callable[[Array], Array], start: Array, stairs: Any, choices: Array) -> Root:
    """A root of the function, or a place where it passes a whole number if on ``stairs``. ``start`` is uniform."""

    def on_line(t: Array) -> Array:
        return function(_uniform(t))

    def level(x: Array) -> Array:
        return jnp.where(stairs, jnp.floor(x), x > 0)

    logit = jnp.log(start / (1 - start))
    here = logit / (_SLOPE + _bend() * abs(logit))
    top, fine, chances = _cells(on_line, level, here, stairs, choices)
    tops, fines = level(top[1]), level(fine[1])
    first = _Bracket(top[0], top[1], tops.min(), _finite(abs(tops[1] - tops[0])))
    least, most, middle = fines[::2].min(), fines[::2].max(), fines[1]
    half = [jnp.where(here < fine[0][1], x[:2], x[1:]) for x in fine]
    new = _finite(jnp.maximum(jnp.maximum(middle - most, least - middle), 0))
    other = _Bracket(half[0], half[1], jnp.where(middle > most, most, middle), new)

    both = (first.levels > 0) & (other.levels > 0)
    deep = jnp.where(both, choices[1] < 0.5, other.levels > 0)
    chosen = tree_where(deep, other, first)
    crossed = chosen.lowest + 1 + jnp.clip(jnp.floor(choices[2] * chosen.levels), 0, chosen.levels - 1)

    def margin(x: Array) -> Array:
        gap = x - crossed
        return jnp.where(stairs, jnp.where(gap == 0, np.finfo(float_dtype()).tiny, gap), x)

    weight = safe_divide(chosen.levels * (1 + both), jnp.where(deep, _mass(other.ends) * chances[1], chances[0]))
    ends, values, within = _solve(lambda t: margin(on_line(t)), chosen.ends, margin(chosen.values), stairs, weight > 0)
    points, t = _uniform(ends), ends.mean()
    centre = points.mean()
    step = 4 * within * centre * (1 - centre) * _SLOPE / (1 - _bend() * abs(t)) ** 2
    step = jnp.maximum(jnp.maximum(step, abs(points[1] - points[0])), 2.0 ** -uniform_grid()[0])
    near = jnp.where(abs(values[0]) > abs(values[1]), points[0], points[1])
    return Root(centre, step, abs(values[1] - values[0]), jnp.where(weight > 0, near, start), weight)


def _finite(count: Array) -> Array:
    return jnp.where(count < jnp.inf, count, 0)


def _mass(ends: Array) -> Array:
    return jnp.diff(_uniform(ends))[0]


def _cells(on_line: Any, level: Any, here: Array, stairs: Any, choices: Array) -> tuple[Any, Any, tuple[Array, Array]]:
    """The ends of a first cell with the function's values; the ends and the middle of a finer cell with
    theirs; and the chances of the first cell and of the finer one's depth."""
    below = jnp.minimum(jnp.floor(jnp.expm1(choices[0] * math.log(_DEPTHS + 1))), _DEPTHS - 1)
    chance = jnp.log1p(1 / (below + 1)) / math.log(_DEPTHS + 1)
    depth = jnp.full((), top := 0 if stairs is np.True_ else _TOP, np.int32)
    marks = np.linspace(-1, 1, 2**top + 1, dtype=float_dtype())

    def finer(depth: Array) -> Array:
        low, high = _cell(here, depth + below.astype(np.int32))
        return jnp.stack([low, (low + high) / 2, high])

    values = lax.map(on_line, jnp.concatenate([marks, finer(depth)]) if stairs is np.False_ else marks)
    shares = jnp.where(jnp.diff(values[: len(marks)] > 0), jnp.diff(_uniform(marks)), 0)
    passed = jnp.where(stairs, marks[1:-1] <= here, jnp.cumsum(shares)[:-1] <= choices[2] * shares.sum())
    cell = passed.sum(dtype=np.int32)
    ends, seen = (jnp.stack([entry_of(x[:-1], cell), entry_of(x[1:], cell)]) for x in (marks, values[: len(marks)]))
    picked = safe_divide(entry_of(shares, cell), shares.sum())
    if stairs is np.False_:
        return (ends, seen), (finer(depth), values[len(marks) :]), (picked, chance)

    def halved(state: Any) -> Any:
        ends, values, depth = state
        middle = ends.mean()
        replaced = jnp.stack([here >= middle, here < middle])
        return jnp.where(replaced, middle, ends), jnp.where(replaced, on_line(middle), values), depth + 1

    def crowded(state: Any) -> Array:
        return ~(abs(jnp.diff(level(state[1]))[0]) <= 2) & (state[2] < _FIRST_DEPTHS)

    ends, seen, depth = lax.while_loop(crowded, halved, (ends, seen, depth))
    return (
        (ends, seen),
        (finer(depth), lax.map(on_line, finer(depth))),
        (jnp.where(stairs, _mass(ends), picked), chance),
    )


class _Search(NamedTuple):
    a: Array  # the newest end
    fa: Array
    b: Array
    fb: Array
    part: Array  # of the way from a to b, at which to look next
    calm: Array  # for how many halvings in a row the function has looked straight
    steps: Array


def _solve(margin: Any, ends: Array, values: Array, stairs: Any, wanted: Array) -> tuple[Array, Array, Array]:
    """A narrow bracket, the values there, and the tolerance that it met.

    It halves, as the weights assume, until the function looks straight and so has one root. It then interpolates
    (Chandrupatla 1997).
    """

    def within(s: _Search) -> Array:
        """Steep stairs need less, so that a few steps from the root stay on one stair."""
        steep = jnp.where(stairs, 2.0**-9 * abs((s.b - s.a) / (s.fb - s.fa)), 1)
        return jnp.where(steep < tolerance(), jnp.maximum(steep, 2 * np.finfo(float_dtype()).eps), tolerance())

    def going(s: _Search) -> Array:
        return wanted & (abs(s.b - s.a) > 2 * within(s)) & (s.steps < _MOST_STEPS)

    def narrowed(s: _Search) -> _Search:
        fa = margin(a := s.a + s.part * (s.b - s.a))
        (b, fb), (c, fc) = tree_where((fa > 0) == (s.fa > 0), (s[2:4], s[:2]), (s[:2], s[2:4]))
        along, risen = (a - b) / (c - b), (fa - fb) / (fc - fb)
        calm = jnp.where(s.calm >= 2, s.calm, (s.calm + 1) * (abs(risen - 0.5) < 0.125))
        sound = (calm >= 2) & (risen**2 < along) & ((1 - risen) ** 2 < 1 - along)
        part = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        after = _Search(a, fa, b, fb, part, calm, s.steps + 1)
        least = jnp.minimum(within(after) / abs(b - a), 0.5)
        return after._replace(part=jnp.where(sound, jnp.clip(part, least, 1 - least), 0.5))

    zero = jnp.zeros((), np.int32)
    start = _Search(ends[0], values[0], ends[1], values[1], jnp.full((), 0.5, float_dtype()), zero, zero)
    found = lax.while_loop(going, narrowed, start)
    return jnp.stack([found.a, found.b]), jnp.stack([found.fa, found.fb]), within(found)
