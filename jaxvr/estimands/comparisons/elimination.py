"""Kim and Nelson's triangular continuation region: how far one system may trail another before it is dropped."""

import numpy as np

from jaxvr.numerics import float_dtype
from jaxvr.stats.analysis import tails

# A system is hopeless if it trails by both of these. It is then dropped without waiting for the pilot to end.
_HOPELESS_DELTAS = 40
_HOPELESS_DEVIATIONS = 5  # standard deviations of one difference
_GROUPS_TO_BE_ALIKE = 2**10  # after which a difference that never varied is taken to be constant


class ContinuationRegion:
    """A bound for each pair of systems, from the variance of their difference in the first groups.

    A pair whose variance rests on too few groups is ``doubted``. It drops neither system, and goes on collecting
    groups.
    """

    def __init__(self, count: int, level: float, delta: float, pilot: int):
        """For so many systems, whose variances are taken from at least ``pilot`` groups."""
        self.pilot = pilot
        self.delta = delta
        self.risk = 2 * (1 - level) / (count - 1)
        self.group_means = np.zeros((count, 0))
        self.heights = np.zeros((count, count))  # twice the allowance at no groups
        self.doubted = ~np.eye(count, dtype=bool)

    def in_doubt(self, surviving: np.ndarray) -> np.ndarray:
        """Which survivors are in a doubted pair with another."""
        return surviving & self.doubted[:, surviving].any(1)

    def add(self, members: np.ndarray, new_means: np.ndarray) -> None:
        """Take in more group means, one row for each of the systems that ``members`` marks."""
        added = new_means.shape[1]
        self.group_means = np.pad(self.group_means, [(0, 0), (0, added)])
        self.group_means[members, -added:] = new_means
        values = self.group_means[members]
        groups = values.shape[1]
        pairs = np.ix_(members, members)

        means = values.mean(1)
        centred = values - means[:, None]
        squares = np.array([((centred - row) ** 2).sum(1) for row in centred])
        heights = (self.risk ** (-2 / (groups - 1)) - 1) * squares / self.delta
        self.heights[pairs] = np.where(self.doubted[pairs], heights, self.heights[pairs])

        hopeless_gap = np.maximum(_HOPELESS_DELTAS * self.delta, _HOPELESS_DEVIATIONS * np.sqrt(squares / groups))
        waiting = (groups < self.pilot) & ~(abs(means - means[:, None]) > hopeless_gap)
        self.doubted[pairs] &= _has_thin_variance(values, centred, squares) | (not centred.any()) | waiting

    def allowances(self, groups: int, patient: bool) -> np.ndarray:
        """How far each system's sum may trail each other's after so many groups. Doubted pairs wait if ``patient``."""
        return np.where(self.doubted & patient, np.inf, np.maximum(self.heights - self.delta * groups, 0) / 2)


def _has_thin_variance(values: np.ndarray, centred: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """For each pair, whether the variance of its difference, whose sum of ``squares`` is given, rests on few groups."""
    groups = values.shape[1]
    fourths = np.array([((centred - row) ** 4).sum(1) for row in centred])
    events = np.where(fourths > 0, squares**2 / fourths, np.inf)
    # Two systems that have never differed may do so rarely, so they too wait for more.
    sizes = (values**2).sum(1)
    alike = squares <= (sizes + sizes[:, None]) * np.finfo(float_dtype()).eps ** 2
    return np.where(alike, groups < _GROUPS_TO_BE_ALIKE, tails.is_thin(events, groups / events, groups))
