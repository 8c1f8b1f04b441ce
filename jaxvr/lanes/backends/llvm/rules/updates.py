"""Rules for operations that write into an array: scatters, dynamic updates and large concatenations."""

import functools
import operator
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jax import lax

from jaxvr.lanes.backends.llvm.codegen import bounds, memory
from jaxvr.lanes.backends.llvm.codegen.arithmetic import maximum, minimum
from jaxvr.lanes.backends.llvm.codegen.code import Code
from jaxvr.lanes.backends.llvm.codegen.indexing import Index, add_indices, insert_axes, ravel_index
from jaxvr.lanes.backends.llvm.codegen.memory import Offset, offset_value
from jaxvr.lanes.backends.llvm.codegen.tensors import (
    MAX_REGISTER_ENTRIES,
    UNROLL,
    RegisterTensor,
    StoredTensor,
    Tensor,
    copy_into,
    for_indices,
    materialize,
)
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, Value, constant, select
from jaxvr.lanes.backends.llvm.passes.graph import Op
from jaxvr.lanes.backends.llvm.rules.views import IndexedWindows, join_axis, slice_corner

# From the index of an update: the offset that it goes to, and whether it is applied.
Destination: TypeAlias = Callable[[Index], tuple[Offset, Value]]

# For each operation, the new entry from the old one and the update.
COMBINERS: dict[str, Callable[[Value, Value], Value]] = {
    "dynamic_update_slice": lambda old, new: new,
    "scatter": lambda old, new: new,
    "scatter-add": operator.add,
    "scatter-sub": operator.sub,
    "scatter-mul": operator.mul,
    "scatter-min": minimum,
    "scatter-max": maximum,
}


def _slice_updates(x: Tensor, updates: Tensor, *starts: Tensor) -> tuple[Tensor, Destination]:
    corner = slice_corner(x, starts, updates.shape)
    return updates, lambda index: (ravel_index(add_indices(corner, index), x.shape), constant(x.code, True, BOOL))


def _scatter_updates(op: Op, x: Tensor, indices: Tensor, updates: Tensor) -> tuple[Tensor, Destination]:
    numbers = op.params["dimension_numbers"]
    collapsed_axes = [*numbers.inserted_window_dims, *numbers.operand_batching_dims]
    window_shape = [updates.shape[axis] for axis in numbers.update_window_dims]
    windows = IndexedWindows(
        x,
        indices,
        sizes=insert_axes(window_shape, collapsed_axes, [1] * len(collapsed_axes)),
        window_axes=numbers.update_window_dims,
        collapsed_axes=collapsed_axes,
        indexed_axes=numbers.scatter_dims_to_operand_dims,
        operand_batching_axes=numbers.operand_batching_dims,
        indices_batching_axes=numbers.scatter_indices_batching_dims,
    )
    clips = op.params["mode"] == lax.GatherScatterMode.CLIP

    def destination(index: Index) -> tuple[Offset, Value]:
        target_index, in_range = windows.locate(index)
        return ravel_index(target_index, x.shape), in_range | clips

    return updates, destination


def update(code: Code, op: Op, operands: list[Tensor], in_place: bool) -> Tensor:
    """The updated array. ``in_place`` says that nothing will read the old one again."""
    x = operands[0]
    combine = COMBINERS[op.name]
    varying = any(operand.varying for operand in operands)
    if op.name == "dynamic_update_slice":
        updates, destination = _slice_updates(*operands)
    else:
        updates, destination = _scatter_updates(op, *operands)

    if x.size == 0:
        return RegisterTensor(x, varying, code.current, [])
    if max(x.size, updates.size) <= MAX_REGISTER_ENTRIES:
        entries = x.entries()
        for index in np.ndindex(updates.shape):
            offset, applied = destination(index)
            hits = [applied & offset_value(code, offset).eq(j) for j in range(x.size)]
            entries = [select(hit, combine(old, updates[index]), old) for hit, old in zip(hits, entries, strict=True)]
        return RegisterTensor(x, varying, code.current, entries)

    # An array from outside the current loop is needed again by the next iteration.
    if in_place and isinstance(x, StoredTensor) and x.scope is code.current and x.varying == varying:
        buffer = x.buffer
    else:
        buffer = materialize(x, varying).buffer

    def store(indices: list[Index]) -> None:
        for index in indices:
            offset, applied = destination(index)
            old = buffer.snapshot().load(offset)
            buffer.store(offset, select(applied, combine(old, updates[index]), old))

    for_indices(code, updates.shape, UNROLL, store)
    return StoredTensor(x.shape, buffer.snapshot())


def join_in_memory(code: Code, op: Op, parts: list[Tensor]) -> Tensor:
    """A concatenation or a stack, with each part written by a loop of its own."""
    result = op.result
    stacks = op.name == "stack"
    axis = join_axis(op)
    buffer = memory.allocate(code, result.size, result.dtype, any(part.varying for part in parts))

    def offset_of(start: int, index: Index) -> Offset:
        if stacks:
            return ravel_index((*index[:axis], start, *index[axis:]), result.shape)
        return ravel_index((*index[:axis], index[axis] + start, *index[axis + 1 :]), result.shape)

    stored_values = []
    start = 0
    for part in parts:
        stored_values += copy_into(part, buffer, functools.partial(offset_of, start))
        start += 1 if stacks else part.shape[axis]
    return StoredTensor(result.shape, buffer.snapshot(bounds.union(value.bounds for value in stored_values)))
