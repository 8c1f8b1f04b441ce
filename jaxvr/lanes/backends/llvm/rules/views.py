"""Rules for operations that only rearrange entries, and so copy nothing.

A rule takes the operation and its operands. For each result it returns a function from an index to that entry.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import lax

from jaxvr.lanes.backends.llvm.codegen.arithmetic import convert
from jaxvr.lanes.backends.llvm.codegen.indexing import (
    Index,
    add_indices,
    clamp_start,
    drop_axes,
    insert_axes,
    ravel_index,
    unravel_index,
)
from jaxvr.lanes.backends.llvm.codegen.memory import Offset, offset_value
from jaxvr.lanes.backends.llvm.codegen.tensors import EntryFunction, Tensor
from jaxvr.lanes.backends.llvm.codegen.values import Value, all_of, constant, select
from jaxvr.lanes.backends.llvm.passes.graph import Op

LazyRule: TypeAlias = Callable[..., EntryFunction | list[EntryFunction]]

JOINS = ("concatenate", "stack")


def join_axis(op: Op) -> int:
    return op.params["axis" if op.name == "stack" else "dimension"]


def only_changes_unit_axes(op: Op) -> bool:
    """Whether a reshape only adds or drops axes of length 1."""
    return [n for n in op.inputs[0].shape if n != 1] == [n for n in op.result.shape if n != 1]


def _unpermute(index: Index, permutation: Sequence[int]) -> list[Offset]:
    """The index into an array, from the index into its transpose."""
    return insert_axes([], permutation, index)


def _broadcast_in_dim(op: Op, x: Tensor) -> EntryFunction:
    return lambda index: x[(index[axis] for axis in op.params["broadcast_dimensions"])]


def _transpose(op: Op, x: Tensor) -> EntryFunction:
    return lambda index: x[_unpermute(index, op.params["permutation"])]


def _reverse(op: Op, x: Tensor) -> EntryFunction:
    axes = op.params["dimensions"]
    return lambda index: x[(x.shape[axis] - 1 - i if axis in axes else i for axis, i in enumerate(index))]


def _tile(op: Op, x: Tensor) -> EntryFunction:
    return lambda index: x[(i % size for i, size in zip(index, x.shape, strict=True))]


def _reshape(op: Op, x: Tensor) -> EntryFunction:
    shape = op.result.shape
    permutation = op.params.get("dimensions") if op.name == "reshape" else None
    if permutation is not None:
        permuted_shape = [x.shape[axis] for axis in permutation]
        return lambda index: x[_unpermute(unravel_index(ravel_index(index, shape), permuted_shape), permutation)]
    if not only_changes_unit_axes(op):
        return lambda index: x[unravel_index(ravel_index(index, shape), x.shape)]
    dropped = [axis for axis, n in enumerate(x.shape) if n == 1]
    added = [axis for axis, n in enumerate(shape) if n == 1]
    return lambda index: x[insert_axes(drop_axes(index, added), dropped, [0] * len(dropped))]


def _slice(op: Op, x: Tensor) -> EntryFunction:
    starts = [int(start) for start in op.params["start_indices"]]
    strides = [int(stride) for stride in op.params["strides"] or [1] * len(x.shape)]
    return lambda index: x[(i * stride + start for i, start, stride in zip(index, starts, strides, strict=True))]


def _split(op: Op, x: Tensor) -> list[EntryFunction]:
    axis = op.params["axis"]

    def entry(start: int, index: Index) -> Value:
        return x[(*index[:axis], index[axis] + start, *index[axis + 1 :])]

    starts = itertools.accumulate(op.params["sizes"][:-1], initial=0)
    return [functools.partial(entry, int(start)) for start in starts]


def _unstack(op: Op, x: Tensor) -> list[EntryFunction]:
    def entry(position: int, index: Index) -> Value:
        return x[insert_axes(index, [op.params["axis"]], [position])]

    return [functools.partial(entry, position) for position in range(len(op.outputs))]


def _pad(op: Op, x: Tensor, padding: Tensor) -> EntryFunction:
    if x.size == 0:
        return lambda index: padding[()]

    def entry(index: Index) -> Value:
        source_index = []
        conditions = []
        for i, size, (low, _, interior) in zip(index, x.shape, op.params["padding_config"], strict=True):
            spacing = int(interior) + 1
            position, in_range = clamp_start(offset_value(x.code, i - int(low)), (size - 1) * spacing)
            source_index.append(position // spacing)
            conditions += [in_range, (position % spacing).eq(0)]
        return select(all_of(x.code, conditions), x[source_index], padding[()])

    return entry


def slice_corner(x: Tensor, starts: Sequence[Tensor], sizes: Sequence[int]) -> list[Value]:
    """Where a dynamic slice starts. As in XLA, it is moved until it lies inside x."""
    return [clamp_start(start[()], n - size)[0] for start, n, size in zip(starts, x.shape, sizes, strict=True)]


def _dynamic_slice(op: Op, x: Tensor, *starts: Tensor) -> EntryFunction:
    corner = slice_corner(x, starts, op.result.shape)
    return lambda index: x[add_indices(corner, index)]


class IndexedWindows(NamedTuple):
    """The windows of an array that a gather reads or a scatter writes. The terms are those of XLA's semantics.

    Attributes:
        sizes: A window's size along each axis of ``operand``.
        window_axes: The axes of the gathered result, or of the updates, that run within a window.
        collapsed_axes: The axes of ``operand`` along which a window has size 1, and which it therefore lacks.
        indexed_axes: The axes of ``operand`` for which the last axis of ``indices`` holds a start.
        operand_batching_axes: The axes of ``operand`` that go along with ``indices_batching_axes``.
    """

    operand: Tensor
    indices: Tensor
    sizes: Sequence[int]
    window_axes: Sequence[int]
    collapsed_axes: Sequence[int]
    indexed_axes: Sequence[int]
    operand_batching_axes: Sequence[int]
    indices_batching_axes: Sequence[int]

    def corner(self, index: Index) -> tuple[list[Offset], Value]:
        """Where the window of this entry starts once it is clamped, and whether it lay inside the operand before."""
        batch = drop_axes(index, self.window_axes)
        corner: list[Offset] = [0] * len(self.operand.shape)
        conditions = []
        for j, axis in enumerate(self.indexed_axes):
            corner[axis], in_range = clamp_start(self.indices[(*batch, j)], self.operand.shape[axis] - self.sizes[axis])
            conditions.append(in_range)
        for axis, indices_axis in zip(self.operand_batching_axes, self.indices_batching_axes, strict=True):
            corner[axis] = batch[indices_axis]
        return corner, all_of(self.operand.code, conditions)

    def locate(self, index: Index) -> tuple[Index, Value]:
        """The index into the operand for this entry, and whether its window was in range."""
        corner, in_range = self.corner(index)
        within_window = [index[axis] for axis in self.window_axes]
        offsets = insert_axes(within_window, self.collapsed_axes, [0] * len(self.collapsed_axes))
        return add_indices(corner, offsets), in_range


def _gather(op: Op, x: Tensor, indices: Tensor) -> EntryFunction:
    numbers = op.params["dimension_numbers"]
    windows = IndexedWindows(
        x,
        indices,
        sizes=op.params["slice_sizes"],
        window_axes=numbers.offset_dims,
        collapsed_axes=[*numbers.collapsed_slice_dims, *numbers.operand_batching_dims],
        indexed_axes=numbers.start_index_map,
        operand_batching_axes=numbers.operand_batching_dims,
        indices_batching_axes=numbers.start_indices_batching_dims,
    )

    def entry(index: Index) -> Value:
        source_index, in_range = windows.locate(index)
        value = x[source_index]
        if op.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP or in_range.constant is np.True_:
            return value
        fill_value = np.asarray(op.params["fill_value"])
        return select(in_range, value, convert(constant(x.code, fill_value, fill_value.dtype), value.dtype))

    return entry


def _join(op: Op, *parts: Tensor) -> EntryFunction:
    """A concatenation or a stack, as a choice among the parts. ``updates.join_in_memory`` is for large ones."""
    stacks = op.name == "stack"
    axis = join_axis(op)

    def entry(index: Index) -> Value:
        selected = None
        position = offset_value(parts[0].code, index[axis])  # counted from the start of the next part
        for part in parts:
            length = 1 if stacks else part.shape[axis]
            if length:
                clamped, in_part = clamp_start(position, length - 1)
                if in_part.constant is not np.False_:
                    along_axis = () if stacks else (clamped,)
                    value = part[(*index[:axis], *along_axis, *index[axis + 1 :])]
                    selected = value if selected is None else select(in_part, value, selected)
            position -= length
        assert selected is not None
        return selected

    return entry


RULES: dict[str, LazyRule] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "transpose": _transpose,
    "rev": _reverse,
    "tile": _tile,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "concatenate": _join,
    "stack": _join,
}

# What each adds to ``Tensor.cost``.
COSTS = dict.fromkeys(RULES, 0) | {"gather": 1, "pad": 1}
