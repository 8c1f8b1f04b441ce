"""Keeping a kernel within XLA's limit on its operands and results, among which each distinct constant counts."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal, Var

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.passes.scalarize.cost import MAX_ENTRIES, SPECIAL_FUNCTIONS
from jaxvr.lanes.backends.fused.bottleneck import Scalars, variables_among
from jaxvr.numerics import float_dtype
from jaxvr.types import PyTree

LIMIT = 96

_COEFFICIENTS = 24  # Of the polynomials that a special function becomes.

LaneFunction = Callable[[PyTree], Scalars]


def join_captured_floats(lane: LaneFunction, example: PyTree) -> tuple[LaneFunction, float]:
    """Make a function read all the floats that it captures from one array, which is then one operand.

    Returns:
        The new function, and an estimate of its last kernel's operands.
    """
    closed, shapes = jax.make_jaxpr(lane, return_shape=True)(example)
    jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
    captured = dict(zip(jaxpr.constvars, consts, strict=True))
    floats = [var for var in captured if var.aval.dtype == float_dtype() and var.aval.size <= MAX_ENTRIES]
    if floats:
        joined = lax.optimization_barrier(jnp.concatenate([jnp.ravel(captured[var]) for var in floats]))
        pieces = jnp.split(joined, np.cumsum([var.aval.size for var in floats])[:-1])
        captured |= {var: piece.reshape(var.aval.shape) for var, piece in zip(floats, pieces, strict=True)}

    def with_joined_floats(arguments: PyTree) -> Scalars:
        results = jax.core.eval_jaxpr(jaxpr, list(captured.values()), *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return with_joined_floats, _count_operands(jaxpr, floats)


def _count_operands(jaxpr: Jaxpr, joined: list[Var]) -> float:
    """Walk back from the results to the barriers. The count is infinite if there is a loop, which is never fused."""
    arrays = set(variables_among(jaxpr.outvars))
    constants = set()
    names = []
    for eqn in reversed(jaxpr.eqns):
        if primitives.is_control_flow(eqn):
            return math.inf
        name = primitives.name_of(eqn)
        if name == "optimization_barrier" or arrays.isdisjoint(eqn.outvars):
            continue
        arrays.difference_update(eqn.outvars)
        arrays.update(variables_among(eqn.invars))
        constants |= {(str(x.aval), np.asarray(x.val).tobytes()) for x in eqn.invars if isinstance(x, Literal)}
        names.append(name)
    coefficients = _COEFFICIENTS * len(SPECIAL_FUNCTIONS.intersection(names))
    # Each uniform is cast from a word of the cipher, which is an operand until XLA has fused the cipher too.
    cipher_words = names.count("bitcast_convert_type")
    joined_array = 1
    return len(arrays.difference(joined)) + joined_array + len(constants) + coefficients + cipher_words
