"""What JAX's own second derivative of a mean lacks, for a model with kinks and discrete draws.

Without other discontinuities, the first derivative is the mean of the *slope model*

    ∂f/∂θ + (f − baseline) · ∂ log p/∂θ,

with p the probability of the draws, some of which may be flipped instead. That is a model like any other, in which each
kink has become a discontinuity. The second derivative is its pathwise derivative plus its boundary terms. Of all that,
JAX finds only ∂²f/∂θ².
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.interpreter import Evaluator, rule
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.numerics import float_dtype
from jaxvr.tracing import compiling
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.transforms.discontinuities.detection import library
from jaxvr.transforms.discontinuities.detection.markers import is_float
from jaxvr.transforms.discontinuities.draws import estimators
from jaxvr.transforms.discontinuities.draws.estimators import DrawPilot, SlopeTerm
from jaxvr.transforms.discontinuities.pointwise import ModelDiscontinuities
from jaxvr.types import PyTree

_EXTREMA = ("reduce_max", "reduce_min")


class SlopeModel:
    """The slope model of a model whose only moved discontinuities are known draws.

    Its leaves are the model's, and then the baseline of each row. Its rows are the flattened Jacobian of the model's.

    Attributes:
        choices: the uniforms that it takes after the model's own, for a flip. The search may pick any coordinate, so
            idle ones would add noise.
        discontinuities: its own, for the parameters of the second derivative.
    """

    def __init__(self, model: ModelDiscontinuities, first: Sequence[bool], second: Sequence[bool]):
        """``first`` and ``second`` say which leaves are the parameters of each of the two derivatives."""
        self.model = model
        self.choices = 0 if model.draws is None else estimators.CHOICES
        self._parameters = [position for position, flag in enumerate(first) if flag]
        *leaves, _ = model.jaxpr.in_avals
        inputs = [*leaves, *model.jaxpr.out_avals, uniforms_spec(model.dim + self.choices)]
        self._rewritten = jax.make_jaxpr(self._rows_and_terms)(*inputs)
        jaxpr = jax.make_jaxpr(lambda *inputs: sum(self._parts(inputs)))(*inputs)
        self.discontinuities = ModelDiscontinuities(jaxpr, [*second, False])

    def _rows_and_terms(self, *inputs: Operand) -> tuple[Array, list[SlopeTerm]]:
        *leaves, baseline, u = inputs
        arguments = [*leaves, u[: self.model.dim]]
        if self.model.draws is None:
            return jaxprs.evaluate(self.model.jaxpr, *arguments)[0], []
        return self.model.draws.slope_terms(arguments, u[self.model.dim :], baseline)

    def _parts(self, inputs: Sequence[Operand]) -> tuple[Array, Array]:
        """Return the pathwise part, and that of the draws."""

        def run(*parameters: Array) -> tuple[list[Array], list[Array]]:
            varied = dict(zip(self._parameters, parameters, strict=True))
            arguments = [varied.get(position, x) for position, x in enumerate(inputs)]
            rows, *terms = _ExplicitExtrema(None).run(self._rewritten, arguments)
            return [rows, *terms[1::2]], terms[::2]

        can_go_forward = not jaxprs.contains_primitive(self.model.jaxpr, "custom_vjp_call")
        jacobian = (jax.jacfwd if can_go_forward else jax.jacrev)(run, range(len(self._parameters)), has_aux=True)
        derivatives, factors = jacobian(*(inputs[position] for position in self._parameters))
        pathwise, *slopes = (
            jnp.concatenate([x.reshape(len(x), -1) for x in by_parameter], 1).astype(float_dtype())
            for by_parameter in derivatives
        )
        of_draws = jnp.zeros_like(pathwise)
        for factor, slope in zip(factors, slopes, strict=True):
            of_draws += factor[:, None] * slope
        return pathwise.ravel(), of_draws.ravel()

    def surrogate(self, model: PyTree, u: Array, pilot: DrawPilot | None = None) -> Array:
        """Return a zero for each entry of the Jacobian, whose derivative estimates what the second derivative lacks."""
        total = self.discontinuities.surrogate(model, u, pilot)
        if self.model.draws is not None:
            of_draws = self._parts([*jax.tree.leaves(model), u[: self.discontinuities.dim]])[1]
            total += of_draws - jax.lax.stop_gradient(of_draws)
        return total


slope_model = functools.lru_cache(maxsize=compiling.CAPACITY)(SlopeModel)


class _ExplicitExtrema(Evaluator[None]):
    """Writes the maximum along an axis as the entry at its argmax.

    JAX's own derivative divides by the number of entries that equal the maximum. While the search passes the lead
    from one entry to another, that number may be 0.
    """

    def __init__(self, state: None):
        super().__init__(state)
        self._dataflows: dict[Jaxpr, library.Dataflow] = {}

    def enters(self, eqn: JaxprEqn) -> bool:
        has_extrema = any(jaxprs.contains_primitive(inner, *_EXTREMA) for inner in jaxprs.inner_jaxprs(eqn))
        return has_extrema and not library.is_continuous(eqn, self.enclosing)

    def opaque(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return jaxprs.bind(eqn, operands)

    @rule(*_EXTREMA)
    def extremum(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        if self.jaxpr not in self._dataflows:
            self._dataflows[self.jaxpr] = library.Dataflow(self.jaxpr)
        x = jnp.asarray(operands[0])
        if not is_float(x) or not x.size or library.is_stopped(eqn.outvars[0], self._dataflows[self.jaxpr]):
            return None
        axes = eqn.params["axes"]
        x = jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(*jaxprs.out_avals(eqn)[0].shape, -1)
        best = jnp.argmax(x, -1) if eqn.primitive is jax.lax.reduce_max_p else jnp.argmin(x, -1)
        return [jnp.where(best[..., None] == np.arange(x.shape[-1], dtype=best.dtype), x, 0).sum(-1)]
