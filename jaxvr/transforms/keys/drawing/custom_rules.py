"""Calls with a ``custom_jvp`` or a ``custom_vjp`` rule that take the simulator's key.

The rule may draw from the key too, and must then see the same numbers as the function. So the call becomes a new one
with a rule of its own, which traces the user's rule and answers its draws from the same point.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero, custom_vjp_primal_tree_values
from jax.extend.core import JaxprEqn

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Atom, Operand
from jaxvr.transforms.keys.drawing.bits import PointBits
from jaxvr.transforms.keys.flow import VARIABLE, KeyEscapeError, KeyFlow, follow_key

# ``answer(jaxpr, flow, point, arguments)`` runs a jaxpr with its draws answered from a point.
AnswerDraws: TypeAlias = Callable[[AnyJaxpr, KeyFlow, PointBits, Sequence[Operand]], list[Operand]]
# ``differentiate(function, primals, directions)`` gives a function's tangents, or its arguments' cotangents.
_Differentiate: TypeAlias = Callable[[Callable[..., list[Array]], list[Array], list[Array]], Sequence[Array]]
# The positions of the operands that are differentiated, as a pytree without leaves, which JAX keeps static.
_Positions: TypeAlias = dict[int, None]
_Residuals: TypeAlias = tuple[PointBits, list[Operand], _Positions]


@dataclasses.dataclass(frozen=True)
class CallWithRule:
    """One such call.

    Attributes:
        flow: the key's flow inside the function.
        answer_function: runs the function.
        answer_rule: runs its derivative, whose draws need not be in the table.
    """

    eqn: JaxprEqn
    flow: KeyFlow
    answer_function: AnswerDraws
    answer_rule: AnswerDraws

    def with_jvp(self, point: PointBits, operands: list[Operand]) -> list[Operand]:
        """The results of a ``custom_jvp`` call."""

        def jvp(
            primals: tuple[PointBits, list[Operand]], tangents: tuple[PointBits, list[Operand]]
        ) -> tuple[list[Operand], list[Operand]]:
            point, operands = primals
            _, operand_tangents = tangents
            moving = [j for j in _inexact(self.eqn.invars) if not isinstance(operand_tangents[j], SymbolicZero)]
            derivatives = self._derivative(
                _push_forward, point, operands, moving, [operand_tangents[j] for j in moving]
            )
            by_result = dict(zip(_inexact(self.eqn.outvars), derivatives, strict=True))
            results = self._function(point, operands)
            return results, [by_result.get(j, np.zeros(np.shape(x), jax.dtypes.float0)) for j, x in enumerate(results)]

        function = jax.custom_jvp(lambda point, operands: self._function(point, operands))
        function.defjvp(jvp, symbolic_zeros=True)
        return function(point, operands)

    def with_vjp(self, point: PointBits, operands: list[Operand]) -> list[Operand]:
        """The results of a ``custom_vjp`` call."""

        def forward(point: PointBits, primals: list[CustomVJPPrimal]) -> tuple[list[Operand], _Residuals]:
            moving = dict.fromkeys(j for j in _inexact(self.eqn.invars) if primals[j].perturbed)
            point, operands = custom_vjp_primal_tree_values((point, primals))
            return self._function(point, operands), (point, operands, moving)

        def backward(residuals: _Residuals, cotangents: list[Operand]) -> tuple[None, list[Array | None]]:
            point, operands, moving = residuals
            directions = [_instantiate(cotangents[j]) for j in _inexact(self.eqn.outvars)]
            derivatives = self._derivative(_pull_back, point, operands, list(moving), directions)
            by_operand = dict(zip(moving, derivatives, strict=True))
            return None, [by_operand.get(j) for j in range(len(operands))]

        function = jax.custom_vjp(lambda point, operands: self._function(point, operands))
        function.defvjp(forward, backward, symbolic_zeros=True)
        return function(point, operands)

    def _function(self, point: PointBits, operands: list[Operand]) -> list[Operand]:
        return self.answer_function(jaxprs.callee(self.eqn), self.flow, point, operands)

    def _derivative(
        self,
        differentiate: _Differentiate,
        point: PointBits,
        operands: list[Operand],
        moving: list[int],
        directions: list[Array],
    ) -> list[Array]:
        """Apply the user's rule for the operands at the positions ``moving``, with its draws answered."""

        def apply_rule(operands: list[Operand], directions: list[Array]) -> Sequence[Array]:
            def inexact_results(*moved: Array) -> list[Array]:
                by_position = dict(zip(moving, moved, strict=True))
                results = jaxprs.bind(self.eqn, [by_position.get(j, x) for j, x in enumerate(operands)])
                return [results[j] for j in _inexact(self.eqn.outvars)]

            return differentiate(inexact_results, [operands[j] for j in moving], directions)

        jaxpr = jax.make_jaxpr(apply_rule)(operands, directions)
        try:
            flow = follow_key(jaxpr, [*self.flow.inputs, *[VARIABLE] * len(directions)])
        except KeyEscapeError as escape:
            raise NotImplementedError(f"The simulator's custom derivative cannot be followed: {escape}.") from None
        return self.answer_rule(jaxpr, flow, point, [*operands, *directions])


def _push_forward(function: Callable[..., list[Array]], primals: list[Array], tangents: list[Array]) -> list[Array]:
    return jax.jvp(function, primals, tangents)[1]


def _pull_back(function: Callable[..., list[Array]], primals: list[Array], cotangents: list[Array]) -> Sequence[Array]:
    return jax.vjp(function, *primals)[1](cotangents)


def _inexact(atoms: Sequence[Atom]) -> list[int]:
    """The positions of the variables that can have derivatives."""
    return [j for j, atom in enumerate(atoms) if jnp.issubdtype(jaxprs.aval_of(atom).dtype, jnp.inexact)]


def _instantiate(cotangent: Array | SymbolicZero) -> Array:
    return jnp.zeros(cotangent.shape, cotangent.dtype) if isinstance(cotangent, SymbolicZero) else cotangent
