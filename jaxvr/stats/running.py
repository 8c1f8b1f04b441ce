"""The mean and the spread of many series at once, each taken in a stretch at a time.

A series is the members of one large group, or the steps of one replication.
"""

import operator
from typing import Any, NamedTuple

import numpy as np

from jaxvr.arrays import indices_along, tree_stop_gradient, xp
from jaxvr.numerics import compensated_add, float_dtype, power_of_two, reciprocal_of_power, safe_sqrt


class GroupSummary(NamedTuple):
    """Groups in brief: each one's mean and, about it, the root mean square (up to sign), the fourth root of
    the mean fourth power, and a bound on the farthest member. What is not known is None."""

    mean: Any
    spread: Any = None
    tails: Any = None
    reach: Any = None


class Running(NamedTuple):
    """With d = z − shift and a scale near its ``peak``: the sums of d, of (d/scale)², and maybe of two more powers."""

    size: Any
    shift: Any
    peak: Any
    sums: tuple[Any, ...]
    lost: tuple[Any, ...]


def empty(shape: tuple[int, ...], powers: int = 2, brief: bool = False) -> Running:
    """A ``brief`` series comes in so few stretches that its sums need no compensation."""
    zeros = np.zeros(shape, float_dtype())
    return Running(np.zeros(shape, np.int32), zeros, zeros, (zeros,) * powers, (zeros,) * powers * (not brief))


def _shift(running: Running, z: Any, axis: int) -> Any:
    """Measuring from one member keeps a large offset out of the sums."""
    return tree_stop_gradient(xp.where(running.size == 0, z[(slice(None),) * axis + (0,)], running.shift))


def _extended(running: Running, size: Any, shift: Any, peak: Any, terms: list[Any]) -> Running:
    shrink = power_of_two(running.peak) / power_of_two(peak)
    factors = [1, *(shrink**power for power in range(2, len(terms) + 1))]
    sums, lost = (tuple(map(operator.mul, old, factors)) for old in running[3:])
    after = compensated_add(sums, lost, tuple(terms)) if lost else (tuple(map(operator.add, sums, terms)), ())
    return Running(running.size + size, shift, peak, *after)


def add(running: Running, z: Any, axis: int, length: Any = None) -> Running:
    """Take in the first ``length`` entries along ``axis`` of z."""
    shift = _shift(running, z, axis)
    d = z - xp.expand_dims(shift, axis)
    if length is not None:
        d = xp.where((indices_along(z, axis) < length).reshape(-1, *[1] * (z.ndim - axis - 1)), d, 0)
    peak = tree_stop_gradient(xp.maximum(running.peak, abs(tree_stop_gradient(d)).max(axis)))
    x = d * xp.expand_dims(reciprocal_of_power(power_of_two(peak)), axis)
    square = x * x
    higher = tree_stop_gradient([square * x, square * square]) if len(running.sums) > 2 else []
    terms = [term.sum(axis) for term in (d, square, *higher)]
    return _extended(running, z.shape[axis] if length is None else length, shift, peak, terms)


def read(running: Running) -> GroupSummary:
    size, scale = xp.maximum(running.size, 1).astype(float_dtype()), power_of_two(running.peak)
    mean, square, *higher = (x / size for x in running.sums)
    m = mean / scale
    columns = GroupSummary(running.shift + mean, scale * safe_sqrt(square - m * m))
    if not higher:
        return columns
    fourth = higher[1] - m * (4 * higher[0] - m * (6 * square - 3 * m * m))
    return columns._replace(
        tails=tree_stop_gradient(scale * safe_sqrt(safe_sqrt(fourth))),
        reach=tree_stop_gradient(running.peak + abs(mean)),
    )


def summary(z: Any, axis: int, powers: int = 2) -> GroupSummary:
    """``read`` for series that are all in hand."""
    return read(add(empty(z.shape[:axis] + z.shape[axis + 1 :], powers), z, axis))


def of_groups(z: Any, axis: int) -> GroupSummary:
    """The groups whose members lie along ``axis``."""
    if z.shape[axis] > 2:
        return summary(z, axis, 4)
    a, b = (z[(slice(None),) * axis + (j,)] for j in (0, -1))
    return GroupSummary(a) if z.shape[axis] == 1 else GroupSummary(a * 0.5 + b * 0.5, a * 0.5 - b * 0.5)
