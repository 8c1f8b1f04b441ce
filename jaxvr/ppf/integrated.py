"""Quantiles from a density alone, for a distribution whose own take long."""

from collections.abc import Callable
from typing import Any

import numpy as np

_PANELS, _NODES = 3000, 3
POINTS = 2 * _PANELS * _NODES  # at which the density is asked for


def one_side(density: Callable[..., Any], median: float, width: float, end: float) -> tuple[Callable[..., Any], float]:
    """The point beyond which lies a given probability, toward one ``end``; and the error in that side's mass of ½.

    The density is integrated inward, in a coordinate that grows with the logarithm of the distance from the median, or
    from a finite end. So a tail keeps its relative accuracy, and a pole at the end does no harm.
    """
    from scipy.interpolate import PchipInterpolator  # slow to import

    def place(s: np.ndarray) -> np.ndarray:
        return end - (end - median) * np.exp(-s) if np.isfinite(end) else median + np.sign(end) * width * np.sinh(s)

    far = 60 if np.isinf(end) else 120 if end == 0 else np.log(abs(1 - median / end) / 1e-15)
    edges, (nodes, weights) = far * np.linspace(0, 1, _PANELS + 1) ** 2, np.polynomial.legendre.leggauss(_NODES)
    s = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    stretch = abs(end - median) * np.exp(-s) if np.isfinite(end) else width * np.cosh(s)
    masses = np.nan_to_num(density(place(s)) * stretch, nan=0, posinf=0) @ weights * np.diff(edges) / 2
    beyond = np.cumsum(masses[::-1])[::-1]
    kept = (beyond > 1e-60) & (masses > 1e-12 * beyond)
    if kept.sum() < 2:
        return place, np.inf
    curve = PchipInterpolator(-np.log(beyond[kept] / (2 * beyond[0])), edges[:-1][kept])
    return lambda tail: place(curve(np.clip(-np.log(tail), *curve.x[[0, -1]]))), abs(2 * beyond[0] - 1)
