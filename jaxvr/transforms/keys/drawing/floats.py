"""Recognising how ``jax.random`` makes a float from a draw.

It shifts the bits right until they fit a float's fraction, sets the exponent of 1, and reads the word as a float
between 1 and 2.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.sampling.grid import half_cell


def count_unread_bits(jaxpr: Jaxpr, draw: JaxprEqn) -> int:
    """How many low bits of a draw are shifted away by every equation that reads it."""
    (bits,) = draw.outvars
    if any(atom is bits for atom in jaxpr.outvars):
        return 0
    shifts = []
    for eqn in jaxpr.eqns:
        if any(atom is bits for atom in eqn.invars):
            shift = eqn.invars[-1]
            if primitives.name_of(eqn) != "shift_right_logical" or not isinstance(shift, Literal):
                return 0
            shifts.append(int(shift.val))
    return min(shifts, default=0)


def find_floats(jaxpr: Jaxpr, draw: JaxprEqn) -> list[Var]:
    """The variables in which a draw's leading bits have become the fraction of a float between 1 and 2."""
    width = draw.params["bit_width"]
    if width < 32:
        return []
    dtype = np.dtype(f"float{width}")
    shift = width - np.finfo(dtype).nmant
    exponent_of_one = int(np.ones((), dtype).view(f"uint{width}"))
    fractions = _results_with_literal(jaxpr, draw.outvars, "shift_right_logical", shift)
    words = _results_with_literal(jaxpr, fractions, "or", exponent_of_one)
    casts = _readers(jaxpr, words, "bitcast_convert_type")
    return [eqn.outvars[0] for eqn in casts if jaxprs.out_avals(eqn)[0].dtype == dtype]


def _readers(jaxpr: Jaxpr, variables: list[Var], primitive: str) -> list[JaxprEqn]:
    """The equations of this primitive whose first operand is one of the variables."""
    equations = [eqn for eqn in jaxpr.eqns if primitives.name_of(eqn) == primitive]
    return [eqn for eqn in equations if any(eqn.invars[0] is var for var in variables)]


def _results_with_literal(jaxpr: Jaxpr, variables: list[Var], primitive: str, number: int) -> list[Var]:
    """The results of ``primitive(variable, number)``."""
    return [
        eqn.outvars[0]
        for eqn in _readers(jaxpr, variables, primitive)
        if isinstance(eqn.invars[1], Literal) and np.all(eqn.invars[1].val == number)
    ]


def float_from_uniform(u: Array, dtype: np.dtype) -> Array:
    """The float between 1 and 2 that a coordinate's bits make, as a differentiable function of the coordinate."""
    return jnp.minimum((1 + (u - half_cell())).astype(dtype), 2 - np.finfo(dtype).eps)
