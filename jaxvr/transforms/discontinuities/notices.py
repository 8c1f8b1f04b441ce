"""Saying so, where a derivative lacks what a jump adds."""

import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvr.jaxpr import origins
from jaxvr.stats.problems import SENTENCES
from jaxvr.tracing.programs import Traced

SECOND = "a second derivative cannot follow it"
SPREAD = "only the mean's derivative follows it, and not that of a standard error, a gain or α"
_LISTED = 3


def described(obstacles: Iterable[tuple[Any, str]], model: Any) -> str:
    """For pairs of a traceback and a cause, in a pytree that holds traced functions."""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Traced))
    programs = [node.program for node in nodes if isinstance(node, Traced)]

    def line(traceback: Any) -> str:
        for program in programs:
            traceback = program.latest(traceback)
        return origins.line_of(traceback)

    found = list(dict.fromkeys(f"at {line(traceback)}, {cause}" for traceback, cause in obstacles))
    return "; ".join(found[:_LISTED] + [f"and {len(found) - _LISTED} more"] * (len(found) > _LISTED))


def warn(places: str) -> None:
    sentence = SENTENCES["jump"].format(places=places)
    warnings.warn(f"{sentence} Pass jumps=False to ask for the pathwise derivative alone.", stacklevel=2)


def first_order(tree: Any, places: str) -> Any:
    """The same values. Differentiating them warns, and gives zeros."""

    @jax.custom_jvp
    def same(tree: Any) -> Any:
        return tree

    def rule(primals: Any, tangents: Any) -> Any:
        warn(places)
        return jax.lax.stop_gradient(primals[0]), tangents[0]

    same.defjvp(rule, symbolic_zeros=True)
    return jax.lax.stop_gradient(same(tree))


def pathwise_only(tangent: Array, jumps: Array, places: str) -> Array:
    """A tangent that lacks its jumps. Reverse mode warns if it is used. Forward mode cannot tell whether it will be, so
    there it is NaN if ``jumps``, their part in the mean's tangent, is not all zero."""
    return _lacking.bind(tangent, jumps.sum(), places=places)


def _spoiled(tangent: Array, jumps: Array, *, places: str) -> Array:
    return jnp.where(jumps == 0, tangent, jnp.nan)


def _transposed(cotangent: Any, tangent: Any, jumps: Any, *, places: str) -> list[Any]:
    if not isinstance(cotangent, ad.Zero):
        warn(places)
    return [cotangent if ad.is_undefined_primal(tangent) else None, None]


def _batched(operands: Any, axes: Any, *, places: str) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    tangent, jumps = (batching.bdim_at_front(x, axis, size) for x, axis in zip(operands, axes, strict=True))
    return _lacking.bind(
        tangent, jumps.reshape(size, *[1] * (tangent.ndim - jumps.ndim), *jumps.shape[1:]), places=places
    ), 0


_lacking = Primitive("jaxvr_lacking_jumps")
_lacking.def_impl(_spoiled)
_lacking.def_abstract_eval(lambda tangent, jumps, places: tangent)
mlir.register_lowering(_lacking, mlir.lower_fun(_spoiled, multiple_results=False))
ad.primitive_transposes[_lacking] = _transposed
ad.defjvp(_lacking, lambda change, tangent, jumps, places: _lacking.bind(change, jumps, places=places), None)
batching.primitive_batchers[_lacking] = _batched
