"""The sums over a block of lanes, in the form in which XLA puts a model and its reduction into one kernel."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.lanes.backends.fused import kernel_operands
from jaxvr.lanes.backends.fused.bottleneck import Bottleneck, Scalars
from jaxvr.numerics import tree_where
from jaxvr.types import PyTree

ROW_LENGTH = 4096  # The terms that one reduction adds. Adding in stages keeps the rounding small on any device.

Combine = Callable[[Scalars, Scalars], Scalars]


def reduce_in_stages(terms: Scalars, combine: Combine) -> Scalars:
    """Reduce each entry over all the axes of the lanes. Zero must be neutral for ``combine``."""
    while True:
        leaves = jax.tree.leaves(terms)
        if not leaves or leaves[0].ndim == 0:
            return terms
        if leaves[0].ndim == 1 and len(leaves[0]) > ROW_LENGTH:
            terms = jax.tree.map(_in_rows, terms)
        else:
            terms = lax.reduce(terms, _scalar_zeros(terms), combine, [leaves[0].ndim - 1])


def _in_rows(vector: Array) -> Array:
    return jnp.pad(vector, (0, -len(vector) % ROW_LENGTH)).reshape(-1, ROW_LENGTH)


def _scalar_zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: np.zeros((), x.dtype), tree)


class _Item(NamedTuple):
    """What the reducer combines: either one lane's numbers at the bottleneck, or the total of several lanes' terms.

    A reducer's operands and result must have one type, so an item has room for both.
    """

    is_lane: Array | np.bool_
    expensive: Array  # These are packed into one word, so that XLA sees one operand that depends on the model.
    cheap: Scalars
    total: Scalars


def reduce_through_bottleneck(
    bottleneck: Bottleneck,
    head_results: Scalars,
    head_operands: float,
    arrange: Callable[[Scalars], Scalars],
    combine: Combine,
) -> Scalars:
    """Reduce the terms along the last axis of the lanes, computing them inside the reducer.

    The reducer asks of both its arguments whether they are lanes. The running total never is, so the compiled loop
    computes the terms once for each lane.

    Args:
        head_results: the results of ``bottleneck.head`` for a block of lanes.
        head_operands: how many operands the head's kernel takes.
        arrange: puts the results of ``bottleneck.tail`` in the order that ``combine`` takes.
    """
    pairs = list(zip(head_results, bottleneck.expensive, strict=True))
    expensive, expensive_tree = jax.tree.flatten([x if is_expensive else [] for x, is_expensive in pairs])
    cheap = [[] if is_expensive else x for x, is_expensive in pairs]
    shape = expensive[0].shape

    def terms_of(expensive: list[Array], cheap: Scalars) -> Scalars:
        # Each of the head's results is in one of these lists, and has an empty list in its place in the other.
        merged = [a + b for a, b in zip(jax.tree.unflatten(expensive_tree, expensive), cheap, strict=True)]
        return arrange(bottleneck.tail(merged))

    def total_of(item: _Item) -> Scalars:
        return tree_where(item.is_lane, terms_of(_unpack(item.expensive, len(expensive)), item.cheap), item.total)

    def reducer(first: _Item, second: _Item) -> _Item:
        return _Item(np.False_, first.expensive, _scalar_zeros(cheap), combine(total_of(first), total_of(second)))

    term_shapes = jax.eval_shape(terms_of, _scalar_zeros(expensive), _scalar_zeros(cheap))
    no_totals = jax.tree.map(lambda x: jnp.zeros(shape, x.dtype), term_shapes)
    lanes = _Item(jnp.ones(shape, bool), _pack(expensive), cheap, no_totals)
    if head_operands + len(jax.tree.leaves(lanes)) > kernel_operands.LIMIT:
        # The kernel must be split. XLA would split it at the uniforms, which are many more bytes.
        lanes = lanes._replace(expensive=lax.optimization_barrier(lanes.expensive))
    packed_zero = _pack([jnp.zeros((), x.dtype) for x in expensive])
    neutral = _Item(np.False_, packed_zero, _scalar_zeros(cheap), _scalar_zeros(no_totals))
    return lax.reduce(lanes, neutral, reducer, [len(shape) - 1]).total


def _as_uint64(word: Array | int, like: Array) -> Array:
    """JAX would narrow a 64-bit constant again, so even a constant is converted from a 32-bit array."""
    return lax.convert_element_type(jnp.broadcast_to(jnp.asarray(word, np.uint32), like.shape), np.uint64)


def _pack(numbers: list[Array]) -> Array:
    """Return one number as it is, or the bits of two float32s in one word."""
    if len(numbers) == 1:
        return numbers[0]
    with jax.enable_x64(True):
        high, low = (_as_uint64(x.view(np.uint32), x) for x in numbers)
        return lax.bitwise_or(lax.shift_left(high, _as_uint64(32, high)), low)


def _unpack(packed: Array, count: int) -> list[Array]:
    if count == 1:
        return [packed]
    with jax.enable_x64(True):
        high = lax.shift_right_logical(packed, _as_uint64(32, packed))
        return [lax.convert_element_type(word, np.uint32).view(np.float32) for word in (high, packed)]
