"""The table of operations that only pick entries: for each, a function from an index of the result to its value."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxvr.lanes.backends.llvm.codegen.arithmetic import clamp, convert
from jaxvr.lanes.backends.llvm.codegen.code import Code
from jaxvr.lanes.backends.llvm.codegen.memory import Offset
from jaxvr.lanes.backends.llvm.codegen.tensors import Index, Tensor, flat, index_value, unflat
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, INDEX, Value, constant, select
from jaxvr.lanes.backends.llvm.passes.graph import Op

Pick = Callable[[Index], Value]


def start_within(start: Value, most: int) -> tuple[Value, Value]:
    """A start index clamped to 0 … ``most``, and whether it was there already."""
    start = convert(start, INDEX) if start.dtype.itemsize < INDEX.itemsize else start
    return convert(clamp(0, start, most), INDEX), (start >= 0) & (start <= most)


def everywhere(code: Code, flags: Sequence[Value]) -> Value:
    return functools.reduce(operator.and_, flags, constant(code, True, BOOL))


def without(index: Sequence[Any], axes: Sequence[int]) -> list[Any]:
    return [i for axis, i in enumerate(index) if axis not in axes]


def spread(index: Sequence[Offset], axes: Sequence[int], others: Sequence[Offset]) -> list[Offset]:
    """``others`` at ``axes``, with ``index`` filling the places between."""
    rest, given = iter(index), dict(zip(axes, others, strict=True))
    return [given[axis] if axis in given else next(rest) for axis in range(len(index) + len(axes))]


def keeps_order(op: Op) -> bool:
    """Whether a reshape only adds or drops axes of length 1."""
    return [n for n in op.inputs[0].shape if n != 1] == [n for n in op.result.shape if n != 1]


def _reshape(op: Op, x: Tensor) -> Pick:
    order = op.params.get("dimensions") if op.name == "reshape" else None
    if order is not None:
        turned = [x.shape[axis] for axis in order]
        return lambda index: x[spread([], order, unflat(flat(index, op.result.shape), turned))]
    if not keeps_order(op):
        return lambda index: x[unflat(flat(index, op.result.shape), x.shape)]
    old, new = ([axis for axis, n in enumerate(shape) if n == 1] for shape in (x.shape, op.result.shape))
    return lambda index: x[spread(without(index, new), old, [0] * len(old))]


def _slice(op: Op, x: Tensor) -> Pick:
    starts, strides = op.params["start_indices"], op.params["strides"] or [1] * len(x.shape)
    return lambda index: x[(i * int(b) + int(a) for i, a, b in zip(index, starts, strides, strict=True))]


def _split(op: Op, x: Tensor) -> list[Pick]:
    axis, starts = op.params["axis"], np.cumsum([0, *op.params["sizes"][:-1]]).tolist()
    return [lambda index, a=a: x[(*index[:axis], index[axis] + a, *index[axis + 1 :])] for a in starts]  # type: ignore[misc]


def _unstack(op: Op, x: Tensor) -> list[Pick]:
    return [lambda index, j=j: x[spread(index, [op.params["axis"]], [j])] for j in range(len(op.outputs))]  # type: ignore[misc]


def _pad(op: Op, x: Tensor, padding: Tensor) -> Pick:
    code = x.scope.code

    def pick(index: Index) -> Value:
        places, inside = [], []
        for i, size, (low, _, gap) in zip(index, x.shape, op.params["padding_config"], strict=True):
            place, within = start_within(index_value(code, i - int(low)), (size - 1) * (int(gap) + 1))
            places.append(place // (int(gap) + 1))
            inside += [within, (place % (int(gap) + 1)).eq(0)]
        return select(everywhere(code, inside), x[places], padding[()])

    return pick if x.size else lambda index: padding[()]


def _dynamic_slice(op: Op, x: Tensor, *starts: Tensor) -> Pick:
    corner = [start_within(s[()], n - m)[0] for s, n, m in zip(starts, x.shape, op.result.shape, strict=True)]
    return lambda index: x[map(operator.add, corner, index)]


def window_corner(
    x: Tensor, indices: Tensor, batch: Sequence[Offset], sizes: Sequence[int], axes: Any, own: Any, theirs: Any
) -> tuple[list[Offset], Value]:
    """Where the window of a gather or a scatter starts, and whether it lay inside x before it was clamped.

    ``indices[batch]`` gives the start on ``axes``. The axes ``own`` of x go along with ``theirs`` of the indices.
    """
    corner: list[Offset] = [0] * len(x.shape)
    inside = []
    for j, axis in enumerate(axes):
        corner[axis], within = start_within(indices[(*batch, j)], x.shape[axis] - sizes[axis])
        inside.append(within)
    for axis, other in zip(own, theirs, strict=True):
        corner[axis] = batch[other]
    return corner, everywhere(x.scope.code, inside)


def _gather(op: Op, x: Tensor, indices: Tensor) -> Pick:
    numbers, sizes = op.params["dimension_numbers"], op.params["slice_sizes"]
    dropped = [*numbers.collapsed_slice_dims, *numbers.operand_batching_dims]
    axes = numbers.start_index_map, numbers.operand_batching_dims, numbers.start_indices_batching_dims

    def pick(index: Index) -> Value:
        corner, inside = window_corner(x, indices, without(index, numbers.offset_dims), sizes, *axes)
        offsets = spread([index[axis] for axis in numbers.offset_dims], dropped, [0] * len(dropped))
        value = x[map(operator.add, corner, offsets)]
        if op.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP or inside.constant is np.True_:
            return value
        fill = np.asarray(op.params["fill_value"])
        return select(inside, value, convert(constant(x.scope.code, fill, fill.dtype), value.dtype))

    return pick


def _joined(op: Op, *parts: Tensor) -> Pick:
    stacked = op.name == "stack"
    axis = op.params["axis" if stacked else "dimension"]

    def pick(index: Index) -> Value:
        found, i = None, index_value(parts[0].scope.code, index[axis])
        for part in parts:
            length = 1 if stacked else part.shape[axis]
            if length:
                place, within = start_within(i, length - 1)
                if within.constant is not np.False_:
                    value = part[(*index[:axis], *[place] * (not stacked), *index[axis + 1 :])]
                    found = value if found is None else select(within, value, found)
            i = i - length
        assert found is not None
        return found

    return pick


VIEWS: dict[str, Callable[..., Pick | list[Pick]]] = {
    "broadcast_in_dim": lambda op, x: lambda index: x[(index[axis] for axis in op.params["broadcast_dimensions"])],
    "transpose": lambda op, x: lambda index: x[spread([], op.params["permutation"], index)],
    "rev": lambda op, x: (
        lambda index: x[(x.shape[a] - 1 - i if a in op.params["dimensions"] else i for a, i in enumerate(index))]
    ),
    "tile": lambda op, x: lambda index: x[map(operator.mod, index, x.shape)],
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "concatenate": _joined,
    "stack": _joined,
}
