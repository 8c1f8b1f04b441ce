"""What the third and fourth powers say about an interval: how far to widen it, or that it cannot be trusted.

A sample that has missed its tail has too low a mean and too small a variance together. The constants here were set by
simulation, on the cases of experiments/honesty.py.
"""

from typing import NamedTuple

import numpy as np

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.numerics import float_dtype, safe_divide, safe_sqrt
from jaxvr.stats.sums import moments
from jaxvr.stats.sums.moments import Moments
from jaxvr.types import NDArray, Scalar

FEW_EVENTS = 20  # a variance that rests on fewer of many evaluations supports no interval
ENOUGH_EVENTS = 30  # one that rests on this many may end a run


class Tails(NamedTuple):
    """The shape of each row's distribution."""

    events: NDArray  # (Σd²)²/Σd⁴: how many evaluations carry the variance. For a rare event, its count
    kurtosis: NDArray
    evaluations: NDArray
    skewness: NDArray  # of the mean itself: that of the m groups, over √m
    one_size: NDArray  # whether the large deviations are all alike, as those of an event are

    @classmethod
    def of(cls, groups: Moments, k: Scalar = 1) -> "Tails":
        """Pairs count as one. A few large groups say little about rarity, so their k members are judged instead."""
        sums = tree_stop_gradient(moments.pooled(groups))
        square = moments.central(sums).square
        third, fourth = moments.higher_central(sums)
        by_member = sums.tails > 0
        events_among_members = k * sums.within * safe_divide(sums.within, sums.tails)
        events = xp.where(by_member, events_among_members, square * safe_divide(square, fourth))
        evaluations = xp.where(by_member, k * sums.size, sums.size)
        skewness = safe_divide(safe_divide(third, square), safe_sqrt(square))
        # By Cauchy and Schwarz skewness²·events is at most 1, and it is 1 only if all deviations are equal.
        one_size = ~by_member & (events > 1.5) & (skewness**2 * events > 0.97)
        return cls(events, safe_divide(evaluations, events), evaluations, skewness, one_size)

    @property
    def thin(self) -> NDArray:
        return is_thin(self.events, self.kurtosis, self.evaluations)


def is_thin(events: NDArray, kurtosis: NDArray, evaluations: Scalar) -> NDArray:
    """Whether a variance rests on a few evaluations, and these are a small part of all."""
    return (events < FEW_EVENTS) & (kurtosis > xp.minimum(xp.maximum(evaluations / 8, 12), 50))


def effective_skew(skewness: NDArray, kurtosis: NDArray, groups: Scalar) -> NDArray:
    """The skewness to widen an interval by: none if it may be noise, and more than was seen if the tail is long."""
    noise = 6**0.5 / groups  # the standard error of ``skewness`` for normal groups
    beyond_noise = xp.abs(skewness) * xp.maximum(1 - safe_divide(noise, skewness) ** 2, 0)
    largest_factor = 2.5 + 8 * xp.minimum(xp.maximum(beyond_noise - 0.11, 0), 0.2)
    factor = xp.minimum(xp.maximum(0.6 * safe_sqrt(kurtosis - 3), 1), largest_factor)
    return xp.sign(skewness) * beyond_noise * factor


def widened(t: NDArray, skew: NDArray) -> NDArray:
    """The quantile on the side that ``skew`` is positive toward: t and its Edgeworth term (Johnson 1978)."""
    return t + (skew + xp.abs(skew)) / 2 * (2 * t * t + 1) / 6


def beyond_the_grid(peak: NDArray, spread: NDArray) -> NDArray:
    """About how much of the mean lies past the last uniform, given the farthest evaluation and their spread.

    The last cell has a chance of one in 2²³ in float32. What it misses is a part of what it holds, and that part is
    near the cube root of its share of the variance for normal, lognormal and Pareto tails alike.
    """
    cell = float(np.finfo(float_dtype()).eps)
    return peak * cell * xp.minimum((safe_divide(peak, spread) * cell**0.5) ** (2 / 3), 1)


def least_error(groups: Moments, k: NDArray, any_step: bool = False) -> NDArray:
    """A floor on each row's standard error, where large groups vary by a step of one size.

    Nets can hold nearly the same count of a step. Often all of them then do, and their spread shows nothing of the
    part of a step by which that count is off. The floor is what one and a half steps add to the mean, if the step is
    rare. With ``any_step`` it is otherwise what one adds.
    """
    sums = tree_stop_gradient(moments.pooled(groups))
    step = safe_sqrt(safe_divide(sums.tails, sums.within))  # in the frame's scale
    rare = sums.tails * sums.size > 10 * sums.within**2
    one_size = step * groups.frame.scale > 0.85 * groups.peak
    otherwise = xp.where((k > 2) & any_step, groups.peak, 0)
    steps = xp.where(rare & one_size, 1.5 * step * groups.frame.scale, otherwise)
    return tree_stop_gradient(steps / (xp.maximum(sums.size, 1) * k))
