"""Derivatives by central differences on common random numbers, with an estimate of their bias."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.estimands.derivatives.ladder import SideRun, evaluate_pairs
from jaxvr.estimands.derivatives.parameters import ParametricModel
from jaxvr.estimands.derivatives.records import RecordFormat, with_model_controls
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.recorders import with_repeats_counted
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.types import Alpha, NDArray, PyTree, StatisticFunction

_BIAS_SHARE = 4  # The run that measures the bias takes one point for this many of the main run's.
_SMALLEST_BIAS_RUN = 256
# Doubling the step adds three times a bias of order h², and once a bias of order h, as at a kink of the mean. Half of
# the change overstates the first, and is still enough for a 95% interval to cover the second.
_BIAS_PER_CHANGE = 0.5
# A bias is too large to be measured so if it exceeds both this many of its standard errors and this share of the mean.
_LARGE_IN_ERRORS = 5
_LARGE_IN_MEANS = 0.2


def _difference_quotients(model: ParametricModel, u: Array, centre: Array, steps: Array, order: int) -> list[Array]:
    """Return the flat derivatives at one point, up to an order, where the values are ``centre``."""
    count = len(steps)
    coordinates = np.arange(count, dtype=np.int32)
    # Each shift is hᵢeᵢ + sign·hⱼeⱼ: first along each axis, and for a Hessian then along both diagonals of each plane.
    rows, columns = np.triu_indices(count if order == 2 else 0, 1)
    first = np.concatenate([coordinates, rows, rows]).astype(np.int32)
    second = np.concatenate([coordinates, columns, columns]).astype(np.int32)
    signs = np.repeat(np.array([0, 1, -1], steps.dtype), [count, len(rows), len(rows)])

    def shift_of(index: tuple[Array, Array, Array]) -> Array:
        i, j, sign = index
        return jnp.where(coordinates == i, steps, jnp.where(coordinates == j, sign * steps, 0))

    up, down = evaluate_pairs(model, u, shift_of, (first, second, signs))
    jacobian = (up[:count] - down[:count]).T / (2 * steps)
    if order == 1:
        return [centre, jacobian]

    curvature = (up - centre) + (down - centre)
    on_axes, together, opposed = jnp.split(curvature, [count, count + len(rows)])
    entries = jnp.concatenate([on_axes, (together - opposed) / 4])
    positions = np.diag(coordinates)
    positions[rows, columns] = positions[columns, rows] = count + np.arange(len(rows))
    return [centre, jacobian, entries.T[:, positions] / steps[:, None] / steps]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _DifferenceRecorder:
    model: ParametricModel
    steps: Array
    record_format: RecordFormat = dataclasses.field(metadata={"static": True})

    def rows(self, u: Array) -> Rows:
        output = self.model.rows(u)
        derivatives = _difference_quotients(self.model, u, output.values, self.steps, self.record_format.order)
        return with_model_controls(self.record_format.record(derivatives), output)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _DoublingRecorder:
    """Records the size of the values, and how each difference quotient changes when the step is doubled."""

    model: ParametricModel
    steps: Array
    order: int = dataclasses.field(metadata={"static": True})

    def rows(self, u: Array) -> Rows:
        centre = self.model.rows(u).values

        def quotients(steps: Array) -> list[Array]:
            return _difference_quotients(self.model, u, centre, steps, self.order)[1:]

        both = lax.map(quotients, jnp.stack([self.steps, 2 * self.steps]))
        return to_rows([abs(centre), *(doubled - plain for plain, doubled in both)])


def measure_differences(
    points: IndependentPoints,
    model: ParametricModel,
    steps: NDArray,
    record_format: RecordFormat,
    alpha: Alpha,
    statistic: StatisticFunction | None,
) -> Readout:
    """Return the means of the difference quotients, with the ``bias`` of those or of their ``statistic``."""
    fixed_steps: PyTree = tree_stop_gradient(steps)
    recorder = _DifferenceRecorder(model, fixed_steps, record_format)
    readout = points.measure(recorder, alpha=alpha, joint=record_format.for_statistic, jumps=True)

    bias_points = SideRun.BIAS.points(points, max(points.n // _BIAS_SHARE, min(points.n, _SMALLEST_BIAS_RUN)))
    doubling = bias_points.measure(_DoublingRecorder(tree_stop_gradient(model), fixed_steps, record_format.order))
    size, *changes = doubling.layout.unflatten(doubling.mean)
    _, *change_errors = doubling.layout.unflatten(doubling.stderr)
    roundings = _rounding_errors(model.precision * size, fixed_steps, record_format.order)

    def by_row(derivatives: list[NDArray]) -> NDArray:
        return record_format.flatten([xp.zeros_like(size), *derivatives])

    mean, stderr = tree_stop_gradient((readout.mean, readout.stderr))
    truncation = _BIAS_PER_CHANGE * by_row(changes)
    rounding = by_row(roundings)
    noise = xp.hypot(xp.hypot(_BIAS_PER_CHANGE * by_row(change_errors), rounding), stderr)
    is_small = xp.abs(truncation) <= xp.maximum(_LARGE_IN_ERRORS * noise, _LARGE_IN_MEANS * xp.abs(mean))
    is_large = ~is_small & xp.isfinite(mean)  # This holds too if the model is not finite at twice the step.

    if statistic is not None:
        is_large = is_large.any()
        truncation, rounding = (_through(statistic, readout, change) for change in (truncation, rounding))
    bias = xp.copysign(xp.hypot(truncation, rounding), truncation)
    readout = dataclasses.replace(readout, bias=bias).flag({Diagnostic.LARGE_STEP: is_large})

    shifted = 2 * record_format.num_parameters**record_format.order
    reads_centre = record_format.order == 2 or record_format.for_statistic or record_format.layout.q > 0
    evaluations = points.evaluations * (shifted + reads_centre) + bias_points.evaluations * (2 * shifted + 1)
    return with_repeats_counted(readout, model, evaluations - points.evaluations)


def _rounding_errors(resolution: NDArray, steps: NDArray, order: int) -> list[NDArray]:
    """Return how far rounding can move each quotient. It does not average out if a step is lost in a larger number."""
    of_jacobian = resolution[:, None] / (2 * steps)
    of_hessian = [2 * resolution[:, None, None] / steps[:, None] / steps] if order == 2 else []
    return [of_jacobian, *of_hessian]


def _through(statistic: StatisticFunction, means: Readout, change: NDArray) -> NDArray:
    """Return the change in a statistic's outputs that a small change in the means makes."""

    def on_vector(flat: Array) -> Array:
        return to_rows(statistic(means.layout.unflatten(flat))).z

    return jax.jvp(on_vector, (jnp.asarray(tree_stop_gradient(means.mean)),), (jnp.asarray(change),))[1]
