"""The mean and the spread of many series at once, each taken in a stretch at a time.

A series is the members of one large group, or the steps of one replication.
"""

import operator
from typing import NamedTuple

import numpy as np

from jaxvr.arrays import indices_along, tree_stop_gradient, xp
from jaxvr.numerics import compensated_add, float_dtype, power_of_two, reciprocal_of_power, safe_sqrt
from jaxvr.types import NDArray, PyTree, Scalar


class GroupSummary(NamedTuple):
    """Arrays with an entry for each group. What is not known is None."""

    mean: PyTree
    spread: PyTree = None  # the root mean square about the mean, up to its sign
    tails: PyTree = None  # the fourth root of the mean fourth power
    reach: PyTree = None  # a bound on the distance of the farthest member


class Running(NamedTuple):
    """The sums of d = z − shift and of (d/scale)², and maybe of two more powers. The scale is near the peak of d."""

    size: NDArray
    shift: NDArray
    peak: NDArray
    sums: tuple[NDArray, ...]
    lost: tuple[NDArray, ...]  # Kahan's compensation of each sum; empty if there is none


def empty(shape: tuple[int, ...], powers: int = 2, brief: bool = False) -> Running:
    """A ``brief`` series comes in so few stretches that its sums need no compensation."""
    zeros = np.zeros(shape, float_dtype())
    sums = (zeros,) * powers
    return Running(np.zeros(shape, np.int32), zeros, zeros, sums, () if brief else sums)


def add(running: Running, z: NDArray, axis: int, length: Scalar | None = None) -> Running:
    """Take in the first ``length`` entries along ``axis`` of z."""
    # Measuring from one member keeps a large offset out of the sums.
    shift = tree_stop_gradient(xp.where(running.size == 0, _entry(z, axis, 0), running.shift))
    d = z - xp.expand_dims(shift, axis)
    if length is not None:
        live = indices_along(z, axis) < length
        d = xp.where(live.reshape(-1, *[1] * (z.ndim - axis - 1)), d, 0)
    peak = tree_stop_gradient(xp.maximum(running.peak, abs(tree_stop_gradient(d)).max(axis)))
    scaled = d * xp.expand_dims(reciprocal_of_power(power_of_two(peak)), axis)
    square = scaled * scaled
    higher = tree_stop_gradient([square * scaled, square * square]) if len(running.sums) > 2 else []
    terms = tuple(term.sum(axis) for term in (d, square, *higher))

    shrink = power_of_two(running.peak) / power_of_two(peak)
    to_new_scale = [1, *(shrink**power for power in range(2, len(terms) + 1))]
    sums = tuple(map(operator.mul, running.sums, to_new_scale))
    lost = tuple(map(operator.mul, running.lost, to_new_scale))
    if lost:
        sums, lost = compensated_add(sums, lost, terms)
    else:
        sums = tuple(map(operator.add, sums, terms))
    return Running(running.size + (z.shape[axis] if length is None else length), shift, peak, sums, lost)


def read(running: Running) -> GroupSummary:
    size = xp.maximum(running.size, 1).astype(float_dtype())
    scale = power_of_two(running.peak)
    offset, square, *higher = (total / size for total in running.sums)
    m = offset / scale
    columns = GroupSummary(running.shift + offset, scale * safe_sqrt(square - m * m))
    if not higher:
        return columns
    third, fourth = higher
    central_fourth = fourth - m * (4 * third - m * (6 * square - 3 * m * m))
    return columns._replace(
        tails=tree_stop_gradient(scale * safe_sqrt(safe_sqrt(central_fourth))),
        reach=tree_stop_gradient(running.peak + abs(offset)),
    )


def summary(z: NDArray, axis: int, powers: int = 2) -> GroupSummary:
    """``read`` for series that are all in hand."""
    return read(add(empty(z.shape[:axis] + z.shape[axis + 1 :], powers), z, axis))


def of_groups(z: NDArray, axis: int) -> GroupSummary:
    """The groups whose members lie along ``axis``."""
    if z.shape[axis] > 2:
        return summary(z, axis, 4)
    first = _entry(z, axis, 0)
    if z.shape[axis] == 1:
        return GroupSummary(first)
    second = _entry(z, axis, -1)
    return GroupSummary(first * 0.5 + second * 0.5, first * 0.5 - second * 0.5)  # halved first, so as not to overflow


def _entry(z: NDArray, axis: int, index: int) -> NDArray:
    return z[(slice(None),) * axis + (index,)]
