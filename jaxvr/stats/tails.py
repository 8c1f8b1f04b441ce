"""What the third and fourth powers say about an interval."""

from typing import Any

from jaxvr.arrays import frozen, xp
from jaxvr.numerics import ratio, root
from jaxvr.stats import moments
from jaxvr.stats.moments import Moments

ENOUGH_EVENTS = 30  # a variance is trusted once its ``effective_events`` reach this
# A sample that misses the tail also understates its skewness. This factor was set by simulation, to
# bring lognormal, squared exponential and option payoffs to about 94%; normal ones stay at 95%.
_UNDERSTATED = 3


def effective_events(found: Moments, k: Any = 1) -> Any:
    """(Σd²)²/Σd⁴ for each row: how many evaluations carry its variance. For a rare event, its count."""
    sums = frozen(moments.pooled(found))
    between = ratio(moments.central(sums).square ** 2, moments.higher(sums)[1])
    return xp.where(sums.tails > 0, k * ratio(sums.within**2, sums.tails), between)


def skewness(found: Moments) -> Any:
    """For each row, the skewness of the m group means, less its standard error and over √m."""
    sums = frozen(moments.pooled(found))
    g = ratio(moments.higher(sums)[0], root(moments.central(sums).square) ** 3)
    return xp.sign(g) * xp.maximum(abs(g) - 6**0.5 / sums.size, 0)


def widened(t: Any, skew: Any) -> Any:
    """The quantile on the side that ``skew`` is positive towards: t and its Edgeworth term (Johnson 1978)."""
    return t + _UNDERSTATED * (skew + abs(skew)) / 2 * (2 * t * t + 1) / 6
