"""Quantiles by integrating a density, for a distribution whose own quantile function is slow."""

import numpy as np

from jaxvr.ppf.tables.continuous import HostFunction

_PANELS = 3000
_NODES = 3  # of the Gauss–Legendre rule in each panel
DENSITY_EVALUATIONS = 2 * _PANELS * _NODES  # for both sides


def integrate_side(density: HostFunction, median: float, width: float, end: float) -> tuple[HostFunction, float]:
    """The quantile function of the tail toward one ``end`` of the support, and the error in that side's mass of ½.

    The density is integrated inward, in a coordinate s that grows with the logarithm of the distance from the median,
    or from a finite end. So a tail keeps its relative accuracy, and a pole at the end does no harm. ``width`` is the
    scale of the distribution's body.
    """
    from scipy.interpolate import PchipInterpolator  # It is slow to import.

    def point_at(s: np.ndarray) -> np.ndarray:
        if np.isfinite(end):
            return end - (end - median) * np.exp(-s)
        return median + np.sign(end) * width * np.sinh(s)

    def jacobian_at(s: np.ndarray) -> np.ndarray:
        return abs(end - median) * np.exp(-s) if np.isfinite(end) else width * np.cosh(s)

    edges = _furthest_coordinate(median, end) * np.linspace(0, 1, _PANELS + 1) ** 2
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    s = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    integrand = np.nan_to_num(density(point_at(s)) * jacobian_at(s), nan=0, posinf=0)
    masses = integrand @ weights * np.diff(edges) / 2
    tails = np.cumsum(masses[::-1])[::-1]
    # The interpolation needs logarithms of tails that strictly fall.
    usable = (tails > 1e-60) & (masses > 1e-12 * tails)
    if usable.sum() < 2:
        return point_at, np.inf
    total = 2 * tails[0]
    coordinate_of = PchipInterpolator(-np.log(tails[usable] / total), edges[:-1][usable])

    def quantile(tail: np.ndarray) -> np.ndarray:
        return point_at(coordinate_of(np.clip(-np.log(tail), coordinate_of.x[0], coordinate_of.x[-1])))

    return quantile, abs(total - 1)


def _furthest_coordinate(median: float, end: float) -> float:
    """Where the integral stops. Beside a finite end other than 0, that is where float64 can come no nearer."""
    if np.isinf(end):
        return 60
    if end == 0:
        return 120
    return np.log(abs(1 - median / end) / 1e-15)
