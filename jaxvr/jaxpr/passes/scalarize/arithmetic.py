"""Elementwise operations, reductions and small matrix products on separate entries."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxvr.jaxpr import jaxprs, numpy_rules, primitives
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.passes.scalarize.cost import MAX_ENTRIES
from jaxvr.jaxpr.passes.scalarize.entries import Entries, from_scalars, is_known, tabulate

_MAX_PRODUCTS = 2 * MAX_ENTRIES

# The functions for the names in ``PrimitiveInfo.reduces`` and ``PrimitiveInfo.accumulates``.
COMBINERS: dict[str | None, Callable[[Operand, Operand], Operand]] = {
    "add": lax.add,
    "mul": lax.mul,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
}


def bind_on_scalars(eqn: JaxprEqn, scalars: Sequence[Operand]) -> Operand:
    """Apply an elementwise equation to one entry of each operand."""
    if primitives.name_of(eqn) == "select_n" and is_known(scalars[0]):
        return scalars[1 + int(scalars[0])]
    return jaxprs.bind(eqn, scalars)[0]


def elementwise(eqn: JaxprEqn, *operands: Entries) -> Entries:
    shape = jaxprs.out_avals(eqn)[0].shape
    broadcast = [np.broadcast_to(operand, shape) for operand in operands]
    return tabulate(shape, lambda index: bind_on_scalars(eqn, [operand[index] for operand in broadcast]))


def reduced_rows(eqn: JaxprEqn, operand: np.ndarray) -> np.ndarray:
    """Return a matrix with a row for each entry of a reduction's result, which holds the entries that it combines."""
    axes = eqn.params["axes"]
    return np.moveaxis(operand, axes, range(-len(axes), 0)).reshape(jaxprs.out_avals(eqn)[0].size, -1)


class _Contender(NamedTuple):
    """An entry that competes in ``argmin`` or ``argmax``."""

    value: Operand
    position: Operand


def _first_extreme(eqn: JaxprEqn, earlier: _Contender, later: _Contender) -> _Contender:
    """Return the winner of two. As in JAX, NaN beats every number, and the earlier one wins a tie."""
    no_better = lax.ge if primitives.name_of(eqn) == "argmin" else lax.le
    keeps = no_better(later.value, earlier.value)
    if jnp.issubdtype(earlier.value.dtype, np.floating):
        keeps |= lax.ne(earlier.value, earlier.value)
    return _Contender(*(lax.select(keeps, old, new) for old, new in zip(earlier, later, strict=True)))


def reduce_row(eqn: JaxprEqn, row: Sequence[Operand]) -> Operand:
    """Return one entry of a reduction, an ``argmin`` or an ``argmax``."""
    combiner = primitives.info_of(eqn).reduces
    if combiner is not None:
        return numpy_rules.reduce_pairwise(COMBINERS[combiner], row)
    index_type = jaxprs.out_avals(eqn)[0].dtype.type
    candidates = [_Contender(value, index_type(position)) for position, value in enumerate(row)]
    return numpy_rules.reduce_pairwise(functools.partial(_first_extreme, eqn), candidates).position


def reduction(eqn: JaxprEqn, operand: Entries) -> Entries:
    totals = [reduce_row(eqn, list(row)) for row in reduced_rows(eqn, operand)]
    return from_scalars(totals, jaxprs.out_avals(eqn)[0].shape)


def cumulative_reduction(eqn: JaxprEqn, operand: Entries) -> Entries:
    combine = COMBINERS[primitives.info_of(eqn).accumulates]
    result = operand.copy()
    rows = np.moveaxis(result, eqn.params["axis"], -1)  # This is a view, so writing to it fills the result.
    if eqn.params["reverse"]:
        rows = rows[..., ::-1]
    for index in np.ndindex(rows.shape[:-1]):
        rows[index] = from_scalars(itertools.accumulate(rows[index], combine), rows.shape[-1:])
    return result


def is_small_product(eqn: JaxprEqn) -> bool:
    """Whether a ``dot_general`` is worth writing out, and has one type throughout."""
    left, right = jaxprs.in_avals(eqn)
    (result,) = jaxprs.out_avals(eqn)
    (contracted_axes, _), _ = eqn.params["dimension_numbers"]
    products = result.size * math.prod(left.shape[axis] for axis in contracted_axes)
    return products <= _MAX_PRODUCTS and left.dtype == right.dtype == result.dtype != np.bool_


def as_batched_matrices(eqn: JaxprEqn, operand: Operand, side: int) -> Operand:
    """Give the left (0) or right (1) operand of a ``dot_general`` the three axes (batch, free, contracted)."""
    contracted, batch = (axes[side] for axes in eqn.params["dimension_numbers"])
    free = [axis for axis in range(operand.ndim) if axis not in (*contracted, *batch)]
    sizes = [math.prod(operand.shape[axis] for axis in axes) for axes in (batch, free, contracted)]
    return operand.transpose(*batch, *free, *contracted).reshape(sizes)


def matrix_product(eqn: JaxprEqn, left: Entries, right: Entries) -> Entries:
    left = as_batched_matrices(eqn, left, 0)
    right = as_batched_matrices(eqn, right, 1)
    sums = [
        numpy_rules.reduce_pairwise(lax.add, list(map(lax.mul, row, column)))
        for rows, columns in zip(left, right, strict=True)
        for row in rows
        for column in columns
    ]
    return from_scalars(sums, jaxprs.out_avals(eqn)[0].shape)
