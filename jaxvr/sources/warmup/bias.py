"""How much initial bias a mean still has after its warm-up, and whether its runs settle at all."""

import math
from typing import NamedTuple

import numpy as np

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.numerics import power_of_two, safe_divide
from jaxvr.stats.analysis.regression import normal_score
from jaxvr.types import NDArray

FRACTIONS = (1 / 64, 1 / 16, 1 / 4, 1 / 2)  # of the kept data; deleting each of these as well shows any bias
_CLEAR_SHIFT = 2.5  # standard errors that a shift must exceed before any of it counts as bias
_TREND_SHARE = 0.85  # a curve is trending if a straight line explains more than this share of its variance


class Shifts(NamedTuple):
    """How far the mean moves when each of ``FRACTIONS`` more is deleted, with shape (fractions, outputs)."""

    mean: NDArray
    stderr: NDArray
    df: NDArray | int


def bias_ratio(shifts: Shifts, stderr: NDArray, rounding: NDArray) -> NDArray:
    """The estimated bias of each output ÷ the error of its mean.

    With no bias the shifts are noise as large as the standard error itself. So each is shrunk by how clearly it stands
    out from its own error, by the garrote of Breiman (1995).
    """
    shifts = tree_stop_gradient(shifts)
    error = tree_stop_gradient(xp.hypot(stderr, rounding))
    t_squared = safe_divide(shifts.mean, shifts.stderr) ** 2
    score = xp.where(shifts.stderr == 0, np.inf, normal_score(t_squared, xp.maximum(shifts.df, 1)))
    outputs = shifts.mean.shape[1]
    threshold = _CLEAR_SHIFT**2 + 2 * math.log(outputs)
    shrinkage = xp.where(score > threshold, 1 - threshold / score, 0)
    bias = (abs(shifts.mean) * shrinkage).max(0)
    return safe_divide(xp.maximum(bias - 4 * rounding, 0), error)


def is_trending(curve: NDArray, kept_steps: NDArray) -> NDArray:
    """For each output, whether the kept part of the curve is nearly a straight, sloping line.

    A few replications of a system that never settles differ too much for ``bias_ratio`` to see its drift.
    """
    share = (kept_steps / kept_steps.sum())[:, None]

    def standardize(x: NDArray) -> NDArray:
        x = xp.where(share > 0, x - x[-1], 0)
        x = x / power_of_two(abs(x).max(0))
        return x - (share * x).sum(0)

    level = standardize(curve)
    time = standardize(xp.arange(len(curve), dtype=curve.dtype)[:, None])
    covariance = (share * level * time).sum(0)
    explained = safe_divide(covariance**2, (share * level * level).sum(0) * (share * time * time).sum(0))
    return (explained > _TREND_SHARE) & ((kept_steps > 0).sum() >= 8)
