"""The step of finite differences: the user's, or the one that a pilot run expects to give the least error."""

import jax
import numpy as np

from jaxvr import checks
from jaxvr.arrays import xp
from jaxvr.estimands.derivatives.ladder import Quotients, SideRun, measure_ladder, scale_of
from jaxvr.estimands.derivatives.parameters import ParametricModel
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.stats.records.layout import same_structure
from jaxvr.types import NDArray, PyTree

# The steps that are tried, as fractions of a parameter's scale. The first only shows the bias of the second.
_FRACTIONS = 2.0 ** -np.array([1, 2, 3, 4, 5, 6, 7, 9, 11, 13, 15, 17])
# A while loop may never end far from the user's parameters, as a queue's busy period does not once the load passes 1.
_LARGEST_FRACTION_WITH_LOOP = 2.0**-4
_PILOT_SHARE = 64  # The pilot takes one point for this many of the run's.
_SMALLEST_PILOT = 1024
_STANDARD_ERRORS = 4
_RELATIVE_CHANGE = 0.25  # A quotient that changes by more than this between steps is far from its limit.


def check_steps(step: PyTree, model: ParametricModel) -> NDArray:
    """Return the user's ``step`` as a vector. It is shaped like the parameters, or is one number for all."""
    parameters = jax.tree.leaves(model.parameters)
    if jax.tree_util.all_leaves([model.parameters]) or jax.tree_util.all_leaves([step]):
        given = [step] * len(parameters)
    elif same_structure(step, model.parameters):
        given = jax.tree.leaves(step)
    else:
        raise ValueError("`step` must be one number, or have the structure of the parameters.")
    parts = []
    for leaf, parameter in zip(given, parameters, strict=True):
        leaf = xp.asarray(leaf, dtype=float_dtype())
        if leaf.shape not in ((), parameter.shape):
            raise ValueError(f"`step` has shape {leaf.shape}, but its parameter has shape {parameter.shape}.")
        parts.append(xp.broadcast_to(leaf, parameter.shape).ravel())
    steps = xp.concatenate(parts)
    if not checks.is_traced(steps) and not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(f"`step` must be positive and finite, got {step}.")
    steps = (model.vector + steps) - model.vector  # This is the step that floating point really takes.
    if not checks.is_traced(steps) and (steps == 0).any():
        raise ValueError("`step` is too small to change its parameter in floating point. Raise it, or use float64.")
    return steps


def choose_steps(points: IndependentPoints, model: ParametricModel, order: int, has_loop: bool) -> tuple[NDArray, int]:
    """Return a step for each parameter from an independent pilot run, and the evaluations that the pilot made."""
    fractions = _FRACTIONS[_FRACTIONS <= _LARGEST_FRACTION_WITH_LOOP] if has_loop else _FRACTIONS
    pilot_size = max(points.n // _PILOT_SHARE, min(points.n, _SMALLEST_PILOT))
    scale = scale_of(model.vector)
    ladder = measure_ladder(SideRun.STEPS.points(points, pilot_size), model, scale, fractions, by_coordinate=True)
    errors = _expected_errors(ladder.quotients(order), ladder.fractions, pilot_size / points.n)

    # One step serves all the outputs, so it is the one that loses least against each output's own best.
    best = errors.min(0)
    losses = xp.where(xp.isfinite(best) & (best > 0), safe_divide(errors, best), 0)
    # With no step that suits every output, the smallest has the least bias.
    losses = losses.sum(-1)
    level = xp.where(xp.isfinite(losses).any(0), losses.argmin(0), len(losses) - 1)
    steps = scale * xp.take(fractions[1:].astype(float_dtype()), level)
    return steps, pilot_size * (2 * len(fractions) * len(scale) + 1)


def _expected_errors(quotients: Quotients, fractions: NDArray, pilot_share: float) -> NDArray:
    """Return the main run's error at each level but the first, or infinity where the step is not to be trusted."""
    mean, error, rounding = quotients
    noise = xp.hypot(error, rounding)
    usable = _is_near_limit(mean, noise)[1:] & xp.isfinite(mean[:-1] + noise[:-1])

    # The bias is about c·h². Each pair of steps bounds c, and larger steps do so with less noise.
    squares = fractions**2
    change = xp.abs(mean[:-1] - mean[1:]) + noise[1:]
    bounds = xp.where(usable, change / (squares[:-1] - squares[1:]), np.inf)
    coefficient = xp.stack([bounds[: level + 1].min(0) for level in range(len(bounds))])
    # Richardson's rule is only a guide, so bias weighs double.
    bias = 2 * coefficient * squares[1:]
    return xp.where(usable, xp.hypot(xp.hypot(bias, rounding[1:]), error[1:] * pilot_share**0.5), np.inf)


def _is_near_limit(mean: NDArray, noise: NDArray) -> NDArray:
    """Return whether the quotient at each level agrees with those at the next two smaller steps."""
    near = xp.isfinite(mean + noise)
    for distance in (1, 2):
        finer = np.minimum(np.arange(len(mean)) + distance, len(mean) - 1)
        tolerance = _STANDARD_ERRORS * xp.hypot(noise, noise[finer]) + _RELATIVE_CHANGE * xp.abs(mean)
        near = near & (xp.abs(mean - mean[finer]) <= tolerance)
    return near
