"""The loop of ``tune``: stochastic gradient descent on fresh points, and then the check."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxvr.adaptive.tuning import verification
from jaxvr.adaptive.tuning.objective import FamilyMember, evaluate_loss, measure
from jaxvr.adaptive.tuning.optimizers import OptaxOptimizer, ScaleFreeOptimizer
from jaxvr.adaptive.tuning.parameters import ParameterStructure
from jaxvr.lanes.backends.vmap.portable import Portable
from jaxvr.lanes.bodies import Cost
from jaxvr.lanes.settings import Settings
from jaxvr.numerics import float_dtype, tree_where
from jaxvr.sampling.generator import Stream, derive_key, draw_uniforms
from jaxvr.sources.execution.progress import ProgressBar
from jaxvr.sources.independent.plan import Operands, Plan
from jaxvr.stats.diagnostics import Diagnostics
from jaxvr.tracing import compiling
from jaxvr.tracing.programs import Traced, trace
from jaxvr.types import PyTree


@dataclasses.dataclass(frozen=True)
class DescentPlan:
    """What is static about a descent."""

    step: Plan  # of each step's run
    check: Plan  # of the last run
    steps: int
    sample_points: int  # the most on which the default optimiser measures its step


class TracedOptimizer(NamedTuple):
    """An Optax optimiser as two traced functions.

    Optax's optimisers are new closures each time that they are made. Once traced, equal ones share compiled code.
    """

    init: Traced
    update: Traced


class DescentInputs(NamedTuple):
    """The arrays of a descent."""

    start: FamilyMember
    step: Operands
    check: Operands
    optimizer: TracedOptimizer | None = None  # None for the default


class DescentResult(NamedTuple):
    arrays: list[Array]
    history: Array
    diagnostics: Diagnostics


class _Iterate(NamedTuple):
    theta: Array
    optimizer_state: PyTree


class _StepRecord(NamedTuple):
    variance: Array
    is_finite: Array


def trace_optimizer(
    optimizer: optax.GradientTransformation,
    structure: ParameterStructure,
    plan: DescentPlan,
    settings: Settings,
    inputs: DescentInputs,
) -> TracedOptimizer:
    def init(_: None, inputs: DescentInputs, theta: Array) -> optax.OptState:
        return OptaxOptimizer(optimizer, inputs.start.arrays, structure).init(theta)

    def update(
        _: None, inputs: DescentInputs, state: optax.OptState, theta: Array, loss: Array, gradient: Array, key: Array
    ) -> tuple[Array, optax.OptState]:
        def loss_at(theta: Array) -> Array:
            return evaluate_loss(plan.step, settings, inputs.step, inputs.start.at(theta), key)[0]

        return OptaxOptimizer(optimizer, inputs.start.arrays, structure).update(state, theta, loss, gradient, loss_at)

    vector = jax.ShapeDtypeStruct((sum(array.size for array in inputs.start.arrays),), float_dtype())
    scalar = jax.ShapeDtypeStruct((), float_dtype())
    key = jax.ShapeDtypeStruct((2,), np.uint32)
    traced_init = trace(init, None, inputs, vector, inspect=False)
    state = traced_init.program.outputs
    return TracedOptimizer(traced_init, trace(update, None, inputs, state, vector, scalar, vector, key, inspect=False))


@compiling.jitted(2)
def descend(plan: DescentPlan, settings: Settings, inputs: DescentInputs) -> DescentResult:
    """Take all the steps and make the check, as one compiled program."""

    def step(iterate: _Iterate, number: Array) -> tuple[_Iterate, _StepRecord]:
        return _take_step(plan, settings, inputs, iterate, number)

    last, records = lax.scan(step, _first_iterate(inputs), jnp.arange(plan.steps))
    return _finish(plan, settings, inputs, last.theta, records)


def descend_with_progress(
    plan: DescentPlan, settings: Settings, inputs: DescentInputs, bar: ProgressBar
) -> DescentResult:
    """Do as ``descend`` does, but return to the host after each step."""
    take_step = compiling.jit(_take_step, 2)
    iterate = _first_iterate(inputs)
    records = []
    for number in np.arange(plan.steps, dtype=jnp.result_type(int)):
        iterate, record = take_step(plan, settings, inputs, iterate, number)
        records.append(jax.device_get(record))
        bar.advance(plan.step.evaluations, f"variance {records[-1].variance:.4g}")
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *records)
    result = jax.block_until_ready(compiling.jit(_finish, 2)(plan, settings, inputs, iterate.theta, stacked))
    bar.advance(plan.check.evaluations)
    return result


def _default_optimizer(inputs: DescentInputs) -> ScaleFreeOptimizer:
    return ScaleFreeOptimizer([array.size for array in inputs.start.arrays])


def _first_iterate(inputs: DescentInputs) -> _Iterate:
    theta = ravel_pytree(inputs.start.arrays)[0]
    optimizer = _default_optimizer(inputs) if inputs.optimizer is None else inputs.optimizer
    return _Iterate(theta, optimizer.init(theta))


def _take_step(
    plan: DescentPlan, settings: Settings, inputs: DescentInputs, iterate: _Iterate, number: Array
) -> tuple[_Iterate, _StepRecord]:
    """Take one step on fresh points. A step that is not finite is recorded, and leaves the iterate as it was."""
    theta, state = iterate
    key = derive_key(inputs.step.points.key, Stream.TUNING, number)

    def loss_at(theta: Array) -> tuple[Array, Array]:
        return evaluate_loss(plan.step, settings, inputs.step, inputs.start.at(theta), key)

    (loss, variance), gradient = jax.value_and_grad(loss_at, has_aux=True)(theta)
    if inputs.optimizer is None:
        u = _draw_sample(plan.step, plan.sample_points, key)

        def sample_values(theta: Array) -> Array:
            rows = jax.vmap(lambda point: inputs.start.at(theta).rows(point).z, out_axes=1)(u)
            return rows[: plan.step.layout.q + plan.step.layout.p]

        optimizer = _default_optimizer(inputs)
        move, state = optimizer.update(state, theta, loss, gradient, sample_values, number / plan.steps)
    else:
        move, state = inputs.optimizer.update(state, theta, loss, gradient, key)
    is_finite = jnp.isfinite(variance) & jnp.isfinite(gradient).all() & jnp.isfinite(theta + move).all()
    moved = _Iterate(theta + move.astype(theta.dtype), state)
    return tree_where(is_finite, moved, iterate), _StepRecord(variance, is_finite)


def _draw_sample(plan: Plan, max_points: int, key: Array) -> Array:
    """Draw the default optimiser's points: fewer if the family needs much memory."""
    backend = Portable.of(Cost(plan.footprint.in_reverse), max_points)
    numbers = jnp.arange(min(max_points, 8 * backend.width), dtype=jnp.uint32)
    return draw_uniforms(key, Stream.PROBE, plan.dim, (np.uint32(0), numbers), backend.keep)


def _finish(
    plan: DescentPlan, settings: Settings, inputs: DescentInputs, theta: Array, records: _StepRecord
) -> DescentResult:
    tuned = inputs.start.at(theta).arrays
    recorder = lax.stop_gradient(verification.BeforeAndAfter(inputs.start.family, inputs.start.arrays, tuned))
    key = derive_key(inputs.step.points.key, Stream.TUNING, plan.steps)
    readout = measure(plan.check, settings, inputs.check, key, recorder)
    diagnostics = verification.diagnose(readout, records.variance, records.is_finite.all(), plan.step.layout.weighted)
    return DescentResult(tuned, records.variance, diagnostics)
