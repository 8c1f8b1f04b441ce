"""Observations with weights.

A weighted mean m = Σwy/Σw is the plain mean of m + (w/w̄)(y − m). By the delta method that also has its error, so all
that is done for plain means serves weighted ones.
"""

import numpy as np

from jaxvr import checks
from jaxvr.arrays import indices_along, tree_stop_gradient, xp
from jaxvr.numerics import float_dtype
from jaxvr.sources.in_hand.runs import AlignedRuns
from jaxvr.types import NDArray, Scalar


def check_weights(weights: NDArray) -> None:
    if np.iscomplexobj(weights) or not (checks.is_traced(weights) or np.all(np.isfinite(weights) & (weights >= 0))):
        raise ValueError("`weights` must be real, finite and not negative.")


def check_run_weights(weights: AlignedRuns) -> None:
    for part in (weights.common, *weights.surplus):
        check_weights(part)
    if not checks.is_traced(weights.common) and not np.all(np.any(weights.common > 0, axis=1)):
        raise ValueError("A run has `weights` that are all zero. Leave it out.")


def relative_weights(weights: AlignedRuns) -> AlignedRuns:
    """Each run's weights on a scale near 1. A negative one, which can only be traced, becomes NaN."""
    scale = tree_stop_gradient(weights.common.max(1))
    common = xp.where(weights.common >= 0, weights.common / scale[:, None], np.nan).astype(float_dtype())
    return AlignedRuns(common, [(rest / scale[j]).astype(float_dtype()) for j, rest in enumerate(weights.surplus)])


def sum_from(runs: AlignedRuns, start: Scalar) -> NDArray:
    """Each run's sum from step ``start`` on."""
    total = xp.where(indices_along(runs.common, 1) >= start, runs.common, 0).sum(1)
    return total + xp.stack([rest.sum() for rest in runs.surplus]) if runs.surplus else total


def linearise(rows: list[AlignedRuns], weights: AlignedRuns, start: Scalar) -> list[AlignedRuns]:
    """Runs whose plain means from step ``start`` on are the weighted means of these."""
    weights = relative_weights(weights)
    total_weight = sum_from(weights, start)
    inverse_mean_weight = sum_from(weights.map(xp.ones_like), start) / total_weight

    def weighted_deviations(runs: AlignedRuns, centres: NDArray) -> AlignedRuns:
        def terms(y: NDArray, w: NDArray, centre: NDArray) -> NDArray:
            return xp.where(w == 0, 0, w * (y - centre))  # a row of weight 0 counts for nothing, even if it is NaN

        surplus = [terms(rest, weights.surplus[j], centres[j]) for j, rest in enumerate(runs.surplus)]
        return AlignedRuns(terms(runs.common, weights.common, centres[:, None]), surplus)

    def linearise_row(runs: AlignedRuns) -> AlignedRuns:
        # A second pass about the rough mean keeps a large offset out of the sums.
        rough = sum_from(weighted_deviations(runs, xp.zeros_like(total_weight)), start) / total_weight
        rough = tree_stop_gradient(rough)
        mean = rough + sum_from(weighted_deviations(runs, rough), start) / total_weight
        deviations = weighted_deviations(runs, mean)
        surplus = [mean[j] + inverse_mean_weight[j] * rest for j, rest in enumerate(deviations.surplus)]
        return AlignedRuns(mean[:, None] + inverse_mean_weight[:, None] * deviations.common, surplus)

    return [linearise_row(runs) for runs in rows]
