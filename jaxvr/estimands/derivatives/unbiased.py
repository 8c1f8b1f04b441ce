"""Derivatives by automatic differentiation at each point, with or without the boundary terms of discontinuities."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr import checks
from jaxvr.estimands.derivatives.parameters import ParametricModel
from jaxvr.estimands.derivatives.records import RecordFormat, nest_in_outputs, with_model_controls
from jaxvr.jaxpr import jaxprs
from jaxvr.sources.independent import boundary_sum
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.rows import Rows
from jaxvr.transforms.discontinuities import notices, pointwise
from jaxvr.transforms.discontinuities.draws.estimators import DrawPilot
from jaxvr.transforms.discontinuities.notices import Reason
from jaxvr.transforms.discontinuities.pointwise import ModelDiscontinuities
from jaxvr.types import Alpha, PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _DerivativeRecorder:
    """Records the pathwise derivative at a point.

    Attributes:
        complete: whether to add a sample of the boundary terms, and to give NaN where the value is not finite.
    """

    model: ParametricModel
    pilot: DrawPilot | None
    terms: ModelDiscontinuities = dataclasses.field(metadata={"static": True})
    record_format: RecordFormat = dataclasses.field(metadata={"static": True})
    complete: bool = dataclasses.field(metadata={"static": True})

    def rows(self, u: Array) -> Rows:
        output = self.model.rows(u[: self.terms.dim])
        record = self._gradient(u, output) if self.record_format.order == 1 else self._hessian(u, output)
        return with_model_controls(record, output)

    def _values(self, model: ParametricModel, u: Array) -> Array:
        rows = self.terms.values(model, u[: self.terms.dim])
        if self.complete and self.terms.has_terms:
            rows += self.terms.surrogate(model, u, self.pilot)
        return rows[self.record_format.layout.q :]

    @property
    def _has_forward_mode(self) -> bool:
        return not jaxprs.contains_primitive(self.terms.jaxpr, "custom_vjp_call")

    def _gradient(self, u: Array, output: Rows) -> PyTree:
        record_format = self.record_format
        prefers_forward = record_format.num_parameters <= output.layout.p or self.terms.needs_forward_mode
        differentiate = jax.jacfwd if prefers_forward and self._has_forward_mode else jax.jacrev
        # The parameters stay a pytree here, since joining a network's arrays into one vector would copy them.
        jacobian = differentiate(lambda x: self._values(self.model._replace(parameters=x), u))(self.model.parameters)
        jacobian = jax.tree.map(lambda part: self._nan_unless_finite(part, output.values), jacobian)
        if not record_format.for_statistic:
            return nest_in_outputs(jacobian, output.layout)
        flat = jnp.concatenate([part.reshape(len(part), -1) for part in jax.tree.leaves(jacobian)], 1)
        return record_format.record([output.values, flat])

    def _hessian(self, u: Array, output: Rows) -> PyTree:
        def values(vector: Array) -> Array:
            return self._values(self.model.with_vector(vector), u)

        inner = jax.jacfwd if self.terms.needs_forward_mode and self._has_forward_mode else jax.jacrev
        outer = jax.jacfwd if self._has_forward_mode else jax.jacrev
        hessian, jacobian = outer(lambda vector: (inner(values)(vector),) * 2, has_aux=True)(self.model.vector)
        return self.record_format.record([output.values, jacobian, self._nan_unless_finite(hessian, output.values)])

    def _nan_unless_finite(self, derivative: Array, values: Array) -> Array:
        """A value that is NaN may have a finite derivative, as the logarithm of a negative number does."""
        if not self.complete:
            return derivative
        return jnp.where(jnp.expand_dims(jnp.isfinite(values), range(1, derivative.ndim)), derivative, jnp.nan)


def measure_pathwise(
    points: IndependentPoints,
    model: ParametricModel,
    terms: ModelDiscontinuities,
    record_format: RecordFormat,
    alpha: Alpha,
) -> Readout:
    """Return the mean of the program's own derivative."""
    recorder = _DerivativeRecorder(model, None, terms, record_format, complete=False)
    return points.measure(recorder, alpha=alpha, joint=record_format.for_statistic)


def measure_unbiased(
    points: IndependentPoints,
    model: ParametricModel,
    terms: ModelDiscontinuities,
    record_format: RecordFormat,
    alpha: Alpha,
) -> Readout:
    """Return the mean of the derivative with its boundary terms, flagged if it lacks any."""
    pilot = None
    if terms.has_terms:
        dim, copies = pointwise.widen(points.sampler, points.dim, points.copies)
        points = dataclasses.replace(points, dim=dim, copies=copies)
        if checks.is_traced(model):  # The boundary terms are right to first order alone.
            obstacles = notices.obstacles_at(terms.tracebacks, Reason.SECOND_DERIVATIVE)
            model = notices.warn_if_differentiated(model, notices.describe(obstacles, model))
        pilot = boundary_sum.run_pilot(terms, points.key, model, points.n)
    recorder = _DerivativeRecorder(model, pilot, terms, record_format, complete=True)
    readout = points.measure(recorder, alpha=alpha, joint=record_format.for_statistic, jumps=not terms.has_terms)

    lacks_terms = boundary_sum.meets_obstacle(terms, points.key, model, points.n, points.sampler, points.mesh)
    layout = dataclasses.replace(readout.layout, places=notices.describe(terms.obstacles, model))
    return dataclasses.replace(readout, layout=layout).flag({Diagnostic.DISCONTINUITY: lacks_terms})
