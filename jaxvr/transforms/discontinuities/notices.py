"""Telling the user where a derivative lacks what a discontinuity adds to it."""

import enum
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvr.jaxpr import origins
from jaxvr.jaxpr.origins import Traceback
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.tracing.programs import traced_functions
from jaxvr.types import PyTree

T = TypeVar("T")

_MOST_LISTED = 3
_NEGLIGIBLE = 1e-6  # Rounding makes boundaries at the very ends of a uniform's range, which add next to nothing.


class Reason(enum.StrEnum):
    """Why a discontinuity cannot be followed. Each value completes "at file:line, ..."."""

    NO_COORDINATE = "it rests on a draw that has no coordinate of its own, so its place cannot be searched for"
    LATE_IN_LOOP = "it may rest on a draw from late in a while loop, which has no coordinate of its own to search along"
    COARSE_FLOATS = "it rests on floats of under 32 bits, which are too coarse to show where it lies"
    UNKNOWN_OPERATION = "it comes from a sort, a callback or another operation that is not known to be continuous"
    CUSTOM_RULE = "it lies in a function with a derivative rule of its own, to which it is left"
    HIDDEN = "it lies inside an operation that cannot be taken apart"
    NOT_DIFFERENTIABLE = "it rests on a callback, or on something else that has no derivative in the uniforms"
    SIDE_EFFECTS = "the model has side effects or references, and cannot be run again to find it"
    DECIDED_LONG_AGO = (
        "it is decided by a draw made too many steps before, or follows an endless stretch of time; the result is NaN"
    )
    SECOND_DERIVATIVE = "a second derivative cannot follow it; jaxvr.hessian can"
    THIRD_DERIVATIVE = "a third derivative cannot follow it"
    NOT_THE_MEAN = "only the mean's derivative follows it, and not that of a standard error, a gain or α"


class Obstacle(NamedTuple):
    """A discontinuity that cannot be followed."""

    traceback: Traceback | None
    reason: Reason


def obstacles_at(tracebacks: Iterable[Traceback | None], reason: Reason) -> list[Obstacle]:
    return [Obstacle(traceback, reason) for traceback in tracebacks]


def describe(obstacles: Iterable[Obstacle], model: PyTree) -> str:
    """List the obstacles with their lines. ``model`` holds the traced functions that they were found in."""
    functions = traced_functions(model)

    def line_of(traceback: Traceback | None) -> str:
        # Functions that compute the same share one program, and the line must be that of the latest.
        for function in functions:
            traceback = function.program.latest(traceback)
        return origins.line_of(traceback)

    sentences = list(dict.fromkeys(f"at {line_of(traceback)}, {reason}" for traceback, reason in obstacles))
    if len(sentences) > _MOST_LISTED:
        sentences[_MOST_LISTED:] = [f"and {len(sentences) - _MOST_LISTED} more"]
    return "; ".join(sentences)


def warn(places: str) -> None:
    sentence = Diagnostic.DISCONTINUITY.message.format(places=places)
    warnings.warn(f"{sentence} Pass jumps=False to ask for the pathwise derivative alone.", stacklevel=2)


def warn_if_differentiated(tree: T, places: str) -> T:
    """Return the same values as constants. Differentiating them warns, and gives zeros."""

    @jax.custom_jvp
    def identity(tree: T) -> T:
        return tree

    def rule(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
        warn(places)
        return jax.lax.stop_gradient(primals[0]), tangents[0]

    identity.defjvp(rule, symbolic_zeros=True)
    return jax.lax.stop_gradient(identity(tree))


def incomplete_tangent(tangent: Array, boundary_terms: Array, places: str) -> Array:
    """Return a tangent that lacks its boundary terms, so that it cannot be used unawares.

    Reverse mode warns if the tangent is used. Forward mode cannot tell whether it will be, so there it is NaN unless
    ``boundary_terms``, those in the tangent of the mean, are negligible.
    """
    return _incomplete_p.bind(tangent, boundary_terms.sum(), places=places)


def _nan_if_incomplete(tangent: Array, boundary_terms: Array, *, places: str) -> Array:
    return jnp.where(abs(boundary_terms) <= _NEGLIGIBLE * abs(tangent), tangent, jnp.nan)


def _transpose(cotangent: Array, tangent: Array, boundary_terms: Array, *, places: str) -> list[Array | None]:
    if not isinstance(cotangent, ad.Zero):
        warn(places)
    return [cotangent if ad.is_undefined_primal(tangent) else None, None]


def _differentiate(change: Array, tangent: Array, boundary_terms: Array, *, places: str) -> Array:
    return _incomplete_p.bind(change, boundary_terms, places=places)


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, places: str) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    tangent, boundary_terms = (batching.bdim_at_front(operand, axis, size) for operand, axis in pairs)
    boundary_terms = jnp.expand_dims(boundary_terms, range(1, 1 + tangent.ndim - boundary_terms.ndim))
    return _incomplete_p.bind(tangent, boundary_terms, places=places), 0


_incomplete_p = Primitive("jaxvr_incomplete_tangent")
_incomplete_p.def_impl(_nan_if_incomplete)
_incomplete_p.def_abstract_eval(lambda tangent, boundary_terms, places: tangent)
mlir.register_lowering(_incomplete_p, mlir.lower_fun(_nan_if_incomplete, multiple_results=False))
ad.primitive_transposes[_incomplete_p] = _transpose
ad.defjvp(_incomplete_p, _differentiate, None)
batching.primitive_batchers[_incomplete_p] = _batch
