"""How much initial bias a result still has, and whether its runs settle at all."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.numerics import power_of_two, safe_divide
from jaxvr.stats.problems import BIAS_LIMIT
from jaxvr.stats.regression import normal_score
from jaxvr.stats.result import Estimate, flagged, flatten_outputs

FRACTIONS = (1 / 64, 1 / 16, 1 / 4, 1 / 2)  # of the kept data; deleting each as well shows any bias
_CLEAR = 2.5  # standard errors that such a shift must exceed before any of it counts
_TREND = 0.85  # the share of the curve's variance that a straight line must not explain


def judged(result: Estimate, shifts: Array, errors: Array, df: Any, unsettled: Any = False, **fields: Any) -> Estimate:
    """The result with its ``bias_ratio`` and flag.

    ``shifts``, shape (fractions, p), are how far the mean moves when each fraction more is deleted.
    With no bias they are noise as large as the standard error itself, so each is shrunk by how clearly
    it stands out from its own error (the garrote of Breiman 1995).
    """
    shifts, errors, scale = tree_stop_gradient(
        (shifts, errors, xp.hypot(flatten_outputs(result.stderr), flatten_outputs(result._rounding)))
    )
    score = xp.where(errors == 0, np.inf, normal_score(safe_divide(shifts, errors) ** 2, df))
    threshold = _CLEAR**2 + 2 * math.log(shifts.shape[1])
    bias = (abs(shifts) * xp.where(score > threshold, 1 - threshold / score, 0)).max(0)
    bias_ratio = safe_divide(xp.maximum(bias - 4 * flatten_outputs(result._rounding), 0), scale)
    flags = {"bias": (bias_ratio > BIAS_LIMIT) | unsettled}
    return flagged(result, flags, bias_ratio=result._layout.unflatten(bias_ratio), **fields)


def trending(curve: Array, weights: Array) -> Array:
    """Whether the weighted part of each column is nearly a straight, sloping line.

    A few replications of a system that never settles differ too much for ``judged`` to see its drift.
    """
    share = (weights / weights.sum())[:, None]

    def centred(x: Array) -> Array:
        x = xp.where(share > 0, x - x[-1], 0)
        x = x / power_of_two(abs(x).max(0))
        return x - (share * x).sum(0)

    x, t = centred(curve), centred(xp.arange(len(curve), dtype=curve.dtype)[:, None])
    explained = safe_divide((share * x * t).sum(0) ** 2, (share * x * x).sum(0) * (share * t * t).sum(0))
    return (explained > _TREND) & ((weights > 0).sum() >= 8)
