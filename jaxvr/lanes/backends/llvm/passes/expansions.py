"""Operations that have no rule for emitting code, and are rewritten in JAX in terms of ones that have.

An expansion takes an equation, and returns a function of its operands; or None, if the equation is to stay as it is.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvr.jaxpr import interpreter, jaxprs, primitives
from jaxvr.jaxpr.control_flow import Cond, While
from jaxvr.lanes.backends.llvm.passes import linear_algebra
from jaxvr.lanes.backends.llvm.passes.sorting import sort_vectors
from jaxvr.types import PyTree

Expansion: TypeAlias = Callable[..., PyTree]

# Beyond these sizes the operation is left to XLA, and so the model to the portable back end.
_MAX_SORT_LENGTH = 2**12
_MAX_MATRIX_SIDE = 32


def _map_leading_axes(function: Expansion, rank: int) -> Expansion:
    """Extend a function of arrays of this rank to operands with more leading axes, which it takes in a loop."""

    def mapped(*operands: Array) -> PyTree:
        batch = operands[0].shape[: operands[0].ndim - rank]
        if not batch:
            return function(*operands)
        flattened = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
        results = lax.map(lambda members: function(*members), flattened)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    return mapped


def _sort_along(operands: Sequence[Array], axis: int, num_keys: int) -> list[Array]:
    sort_last_axis = _map_leading_axes(functools.partial(sort_vectors, num_keys=num_keys), rank=1)
    ordered = sort_last_axis(*(jnp.moveaxis(x, axis, -1) for x in operands))
    return [jnp.moveaxis(x, -1, axis) for x in ordered]


def _can_sort(eqn: JaxprEqn, axis: int) -> bool:
    aval = jaxprs.in_avals(eqn)[0]
    return aval.size > 0 and aval.shape[axis] <= _MAX_SORT_LENGTH


def _sort(eqn: JaxprEqn) -> Expansion | None:
    axis = eqn.params["dimension"]
    if not _can_sort(eqn, axis):
        return None
    return lambda *operands: _sort_along(operands, axis, eqn.params["num_keys"])


def _top_k(eqn: JaxprEqn) -> Expansion | None:
    axis = eqn.params.get("axis", -1) % jaxprs.in_avals(eqn)[0].ndim

    def top_k(x: Array) -> list[Array]:
        rank = x
        if x.dtype.kind == "f":  # an integer in the total order, which tells −0 from 0 and has NaN at both ends
            bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
            rank = jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
        _, *descending = _sort_along([~rank, x, lax.broadcasted_iota(np.int32, x.shape, axis)], axis, num_keys=1)
        return [lax.slice_in_dim(y, 0, eqn.params["k"], axis=axis) for y in descending]

    return top_k if _can_sort(eqn, axis) else None


def _for_small_matrices(function: Expansion, eqn: JaxprEqn) -> Expansion | None:
    aval = jaxprs.in_avals(eqn)[0]
    if aval.dtype.kind != "f" or aval.size == 0 or max(aval.shape[-2:]) > _MAX_MATRIX_SIDE:
        return None
    return _map_leading_axes(function, rank=2)


def _triangular_solve(eqn: JaxprEqn) -> Expansion | None:
    options = {name: eqn.params[name] for name in ("left_side", "lower", "transpose_a", "unit_diagonal")}
    return _for_small_matrices(functools.partial(linear_algebra.triangular_solve, **options), eqn)


def _custom_linear_solve(eqn: JaxprEqn) -> Expansion:
    """The operands are the constants of four functions, of which the third solves, and then the right-hand sides."""
    _, start, stop, right_sides = itertools.accumulate(eqn.params["const_lengths"])
    solve = eqn.params["jaxprs"].solve
    return lambda *operands: jaxprs.evaluate(solve, *operands[start:stop], *operands[right_sides:])


def _cumlogsumexp(eqn: JaxprEqn) -> Expansion:
    axis = eqn.params["axis"]

    def accumulate(total: Array, term: Array) -> tuple[Array, Array]:
        total = jnp.logaddexp(total, term)
        return total, total

    def cumlogsumexp(x: Array) -> Array:
        x = jnp.moveaxis(x, axis, 0)
        _, totals = lax.scan(accumulate, jnp.full(x.shape[1:], -jnp.inf, x.dtype), x, reverse=eqn.params["reverse"])
        return jnp.moveaxis(totals, 0, axis)

    return cumlogsumexp


def _choose_cpu_branch(eqn: JaxprEqn) -> Expansion | None:
    """For ``lax.platform_dependent``."""
    branch = Cond.of(eqn).branch_for("cpu")
    if branch is None:
        return None
    return lambda _, *operands: jaxprs.evaluate(branch, *operands)


def _unbatch_while_test(eqn: JaxprEqn) -> Expansion | None:
    """A while loop under ``vmap`` has a test for each member. It is rebuilt with one test for all."""
    if not While.of(eqn).is_batched:
        return None
    return lambda *operands: interpreter.rebuild(eqn, operands)


def _zeros(eqn: JaxprEqn) -> Expansion:
    """For an uninitialised array, which a differentiated branch gives in place of another branch's residuals."""
    (aval,) = jaxprs.out_avals(eqn)
    return lambda *_: lax.full(aval.shape, 0, aval.dtype)


def _lower_high_level_primitive(eqn: JaxprEqn) -> Expansion:
    """Newer versions of JAX wrap functions such as ``searchsorted`` and ``einsum`` in a primitive."""
    return functools.partial(eqn.primitive.to_lojax, **eqn.params)


_EXPANSIONS: dict[str, Callable[[JaxprEqn], Expansion | None]] = {
    "sort": _sort,
    "top_k": _top_k,
    "cholesky": functools.partial(_for_small_matrices, linear_algebra.cholesky),
    "lu": functools.partial(_for_small_matrices, linear_algebra.lu),
    "triangular_solve": _triangular_solve,
    "custom_linear_solve": _custom_linear_solve,
    "cumlogsumexp": _cumlogsumexp,
    "cond": _choose_cpu_branch,
    "while": _unbatch_while_test,
    "empty": _zeros,
    "empty2": _zeros,
    "call_hi_primitive": _lower_high_level_primitive,
}


def _trace_implementation(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """Another library's primitive means what its rule of evaluation does, if that rule is written in JAX."""
    implementation = eqn.primitive.impl
    module = getattr(getattr(implementation, "func", implementation), "__module__", "jax")
    if module.partition(".")[0] in ("jax", "jaxvr"):  # these rules compile and run the primitive itself
        return None
    try:
        closed = jax.make_jaxpr(functools.partial(implementation, **eqn.params))(*jaxprs.in_avals(eqn))
    except Exception:  # the rule needs concrete arrays, and may say so with any exception
        return None
    traced_types = [(aval.shape, aval.dtype) for aval in closed.out_avals]
    declared_types = [(aval.shape, aval.dtype) for aval in jaxprs.out_avals(eqn)]
    is_recursive = any(inner.primitive is eqn.primitive for inner in jaxprs.all_equations(closed))
    return closed if traced_types == declared_types and not is_recursive else None


def expand(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """A jaxpr that does the equation's work in other operations, or None."""
    name = primitives.name_of(eqn)
    if eqn.effects and name not in ("cond", "while"):
        return None
    if not name:
        return _trace_implementation(eqn)
    expansion = _EXPANSIONS[name](eqn) if name in _EXPANSIONS else None
    return None if expansion is None else jax.make_jaxpr(expansion)(*jaxprs.in_avals(eqn))
