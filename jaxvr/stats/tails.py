"""What the third and fourth powers say about an interval: how far to widen it, or that it cannot be trusted.

A sample that has missed its tail has too low a mean and too small a variance together. The constants here
were set by simulation, on the cases of experiments/honesty.py.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.numerics import float_dtype, safe_divide, safe_sqrt
from jaxvr.stats import moments
from jaxvr.stats.moments import Moments

FEW_EVENTS = 20  # a variance that rests on fewer of many evaluations supports no interval
ENOUGH_EVENTS = 30  # one that rests on this many may end a run


class Tails(NamedTuple):
    """For each row."""

    events: Any  # (Σd²)²/Σd⁴: how many evaluations carry the variance. For a rare event, its count
    kurtosis: Any  # of those evaluations
    evaluations: Any
    skewness: Any  # of the mean itself: that of the m groups, over √m
    one_size: Any  # whether the large deviations are all alike, as those of an event are

    @classmethod
    def of(cls, found: Moments, k: Any = 1) -> "Tails":
        """Pairs count as one. A few large groups say little about rarity, so their members are judged instead."""
        sums = tree_stop_gradient(moments.pooled(found))
        square, (third, fourth) = moments.central(sums).square, moments.higher(sums)
        inside = sums.tails > 0
        events = xp.where(
            inside, k * sums.within * safe_divide(sums.within, sums.tails), square * safe_divide(square, fourth)
        )
        count, skewness = (
            xp.where(inside, k * sums.size, sums.size),
            safe_divide(safe_divide(third, square), safe_sqrt(square)),
        )
        alike = ~inside & (events > 1.5) & (skewness**2 * events > 0.97)
        return cls(events, safe_divide(count, events), count, skewness, alike)

    @property
    def thin(self) -> Any:
        """Whether the variance rests on a few evaluations, and these are a small part of all."""
        return is_thin(self.events, self.kurtosis, self.evaluations)


def is_thin(events: Any, kurtosis: Any, evaluations: Any) -> Any:
    return (events < FEW_EVENTS) & (kurtosis > xp.minimum(xp.maximum(evaluations / 8, 12), 50))


def lean(skewness: Any, kurtosis: Any, groups: Any) -> Any:
    """The skewness to widen by: none if it may be noise, and more than was seen if the tail is long."""
    clear = abs(skewness) * xp.maximum(1 - safe_divide(6**0.5 / groups, skewness) ** 2, 0)
    most = 2.5 + 8 * xp.minimum(xp.maximum(clear - 0.11, 0), 0.2)
    return xp.sign(skewness) * clear * xp.minimum(xp.maximum(0.6 * safe_sqrt(kurtosis - 3), 1), most)


def widened(t: Any, lean: Any) -> Any:
    """The quantile on the side that ``lean`` is positive towards: t and its Edgeworth term (Johnson 1978)."""
    return t + (lean + abs(lean)) / 2 * (2 * t * t + 1) / 6


def beyond_the_grid(peak: Any, spread: Any) -> Any:
    """About how much of the mean lies past the last uniform, given the farthest evaluation and their spread.

    The last cell has a chance of one in 2²³ in float32. What it misses is a part of what it holds, and that
    part is near the cube root of its share of the variance for normal, lognormal and Pareto tails alike.
    """
    cell = float(np.finfo(float_dtype()).eps)
    return peak * cell * xp.minimum((safe_divide(peak, spread) * cell**0.5) ** (2 / 3), 1)


def least_error(found: Moments, k: Any, any_step: bool = False) -> Any:
    """For each row, where large groups vary by a rare step of one size: what one and a half such steps add to the mean.

    Nets can hold nearly the same count of it. Often all of them then do, and their spread shows nothing of the part of
    a step by which that count is off.
    """
    sums = tree_stop_gradient(moments.pooled(found))
    size = safe_sqrt(safe_divide(sums.tails, sums.within))
    rare = sums.tails * sums.size > 10 * sums.within**2
    step = rare & (size * found.frame.scale > 0.85 * found.peak)
    steps = xp.where(step, 1.5 * size * found.frame.scale, xp.where((k > 2) & any_step, found.peak, 0))
    return tree_stop_gradient(steps / (xp.maximum(sums.size, 1) * k))
