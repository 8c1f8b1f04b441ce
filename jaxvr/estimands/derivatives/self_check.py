"""Checking an unbiased derivative against differences of the model's values, on common random numbers.

All the parameters move along one fixed direction, by a ladder of steps. A step counts against the derivative only if
the gap is beyond its noise and its own bias, and if the next smaller step bears it out.
"""

import numpy as np

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.estimands.derivatives.ladder import Ladder, SideRun, measure_ladder, scale_of
from jaxvr.estimands.derivatives.parameters import ParametricModel
from jaxvr.estimands.derivatives.records import RecordFormat
from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.numerics import float_dtype
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.stats.readout import Readout
from jaxvr.transforms.discontinuities.detection.markers import MarkerKind, label_of, marker_p
from jaxvr.transforms.discontinuities.pointwise import ModelDiscontinuities
from jaxvr.types import Flag, NDArray

_RATIO = 4  # Between one step and the next.
_FRACTIONS = 2.0**-3 / _RATIO ** np.arange(5)
# A while loop may never end far from the user's parameters, so its steps start lower.
_FRACTIONS_WITH_LOOP = _FRACTIONS / 4

# The check takes one point for this many of the run's, so that its 11 evaluations at each add under a quarter.
_SHARE_WITH_ROOTS = 4
_SHARE_WITH_DRAWS = 16
_SHARE_PATHWISE = 32
_FEWEST_POINTS = 64  # With fewer, a standard error is not to be trusted, and there is no check.

_STANDARD_ERRORS = 5
_RELATIVE_TOLERANCE = 0.01


def disagrees_with_differences(
    points: IndependentPoints,
    model: ParametricModel,
    terms: ModelDiscontinuities,
    record_format: RecordFormat,
    derivative: Readout,
) -> Flag:
    """Return whether differences contradict the measured ``derivative``. It is false if no check can be made."""
    n = points.n // _share(terms)
    if n < _FEWEST_POINTS or not _can_check(model, terms):
        return False
    # Sizes and signs are irregular, so that the errors in several parameters seldom cancel.
    generator = np.random.default_rng(0)
    weights = generator.uniform(0.5, 1, record_format.num_parameters)
    weights *= generator.choice([-1, 1], len(weights))
    direction = tree_stop_gradient(scale_of(model.vector)) * weights.astype(float_dtype())
    fractions = _FRACTIONS_WITH_LOOP if jaxprs.contains_primitive(terms.jaxpr, "while") else _FRACTIONS
    ladder = measure_ladder(SideRun.CHECK.points(points, n), model, direction, fractions, by_coordinate=False)

    def along(direction: NDArray, by_row: NDArray) -> NDArray:
        contracted = record_format.highest_derivative(tree_stop_gradient(by_row))
        for _ in range(record_format.order):
            contracted = (contracted * direction).sum(-1)
        return contracted

    claimed = along(direction, derivative.mean)
    # The entries' errors may be correlated, so they are added as they are.
    margins = _STANDARD_ERRORS * derivative.error + _RELATIVE_TOLERANCE * xp.abs(derivative.mean)
    margin = along(xp.abs(direction), margins)
    if not terms.has_terms:
        # The quotients vary as the pathwise derivative does. The check's few points may miss a long tail, which the
        # main run has seen.
        variance = along(direction**2, derivative.stderr**2) * (points.n / n)
        margin = xp.maximum(margin, _STANDARD_ERRORS * xp.sqrt(variance))
    contradicted = _contradicts(ladder, record_format.order, claimed, margin)
    if terms.has_terms:  # Differences that met no discontinuity say nothing of the boundary terms.
        contradicted = contradicted & _met_discontinuity(ladder)
    return contradicted.any()


def _share(terms: ModelDiscontinuities) -> int:
    if terms.searches_roots:
        return _SHARE_WITH_ROOTS
    return _SHARE_WITH_DRAWS if terms.has_terms else _SHARE_PATHWISE


def _can_check(model: ParametricModel, terms: ModelDiscontinuities) -> bool:
    """Whether the model may be run at other parameters, and its derivative is meant to be that of its mean."""
    if not terms.inventory.can_rerun or model.precision > np.finfo(np.float32).eps:
        return False
    for eqn in jaxprs.all_equations(terms.inventory.jaxpr):
        is_users_stop = eqn.primitive is marker_p and label_of(eqn).kind is MarkerKind.USER_STOP
        if is_users_stop or primitives.is_callback(eqn):
            return False
    return True


def _contradicts(ladder: Ladder, order: int, claimed: NDArray, margin: NDArray) -> NDArray:
    """Return, for each level but the last and each output, whether its quotient rules the claimed derivative out."""
    mean, error, rounding = ladder.quotients(order)
    noise = xp.hypot(error, rounding)
    coarse, fine = slice(None, -1), slice(1, None)
    change = xp.abs(mean[coarse] - mean[fine])

    # The bias of a step is at most its change to the next smaller one, or a third of that from the next larger.
    bias = xp.concatenate([change[:1], xp.fmin(change[1:], change[:-1] / (_RATIO - 1))])
    is_converging = change <= 3 * xp.hypot(noise[coarse], noise[fine]) + 0.05 * xp.abs(mean[coarse])
    if order == 1:
        # Across a kink of the mean, the derivative may be anywhere between the forward and the backward difference.
        bend, bend_error, _ = (part * ladder.fractions / 2 for part in ladder.quotients(2))
        bias = bias + xp.abs(bend[coarse])
        # Steps that pass over a whole peak agree with each other, but their one-sided differences grow apart.
        bend_noise = 3 * xp.hypot(bend_error, rounding)[fine]
        is_converging = is_converging & (xp.abs(bend[fine]) <= 1.5 * xp.abs(bend[coarse]) + bend_noise)

    # The gap may be a chance shortage of discontinuities, and then the variance lacks what those would have added.
    gap = xp.abs(claimed - mean[coarse])
    noise_if_true = xp.hypot(noise[coarse], xp.sqrt(gap) * xp.sqrt(ladder.one_discontinuity(order)[coarse]))
    is_beyond_doubt = gap > xp.hypot(_STANDARD_ERRORS * noise_if_true, margin) + bias
    is_borne_out = change < xp.abs(claimed - mean[fine])
    return is_beyond_doubt & is_borne_out & is_converging


def _met_discontinuity(ladder: Ladder) -> NDArray:
    """Return, for each output, whether the largest change in a value failed to fall in proportion to the step."""
    largest_slopes = ladder.peak[0] / ladder.fractions
    return (largest_slopes[1:] > 2 * largest_slopes[0]).any(0)
