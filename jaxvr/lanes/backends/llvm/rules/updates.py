"""The table of operations that write into an array."""

import operator
from collections.abc import Callable

import numpy as np
from jax import lax

from jaxvr.lanes.backends.llvm.codegen import bounds, memory
from jaxvr.lanes.backends.llvm.codegen.arithmetic import maximum, minimum
from jaxvr.lanes.backends.llvm.codegen.code import Code
from jaxvr.lanes.backends.llvm.codegen.memory import Offset
from jaxvr.lanes.backends.llvm.codegen.tensors import (
    SMALL,
    Held,
    Index,
    Stored,
    Tensor,
    copy,
    flat,
    index_value,
    nest,
    stored,
)
from jaxvr.lanes.backends.llvm.codegen.values import Value, select
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.passes.graph import Op
from jaxvr.lanes.backends.llvm.rules.views import everywhere, spread, start_within, window_corner, without

Target = Callable[[Index], tuple[Offset, Value]]  # where an update goes, and whether it is made

_COMBINE: dict[str, Callable[[Value, Value], Value]] = {
    "dynamic_update_slice": lambda old, new: new,
    "scatter": lambda old, new: new,
    "scatter-add": operator.add,
    "scatter-sub": operator.sub,
    "scatter-mul": operator.mul,
    "scatter-min": minimum,
    "scatter-max": maximum,
}
UPDATES = tuple(_COMBINE)


def _slice_target(op: Op, x: Tensor, new: Tensor, *starts: Tensor) -> tuple[Tensor, Target]:
    corner = [start_within(s[()], n - m)[0] for s, n, m in zip(starts, x.shape, new.shape, strict=True)]
    return new, lambda index: (flat([*map(operator.add, corner, index)], x.shape), everywhere(x.scope.code, []))


def _scatter_target(op: Op, x: Tensor, indices: Tensor, new: Tensor) -> tuple[Tensor, Target]:
    numbers = op.params["dimension_numbers"]
    window, dropped = numbers.update_window_dims, [*numbers.inserted_window_dims, *numbers.operand_batching_dims]
    sizes = [int(size) for size in spread([new.shape[axis] for axis in window], dropped, [1] * len(dropped))]  # type: ignore[arg-type]
    axes = numbers.scatter_dims_to_operand_dims, numbers.operand_batching_dims, numbers.scatter_indices_batching_dims

    def target(index: Index) -> tuple[Offset, Value]:
        corner, inside = window_corner(x, indices, without(index, window), sizes, *axes)
        offsets = spread([index[axis] for axis in window], dropped, [0] * len(dropped))
        clips = op.params["mode"] == lax.GatherScatterMode.CLIP
        return flat([*map(operator.add, corner, offsets)], x.shape), inside | clips

    return new, target


def update(code: Code, op: Op, inputs: list[Tensor], in_place: bool) -> Tensor:
    """The updated array. ``in_place`` says that nothing will read the old one again."""
    x, combine, varying = inputs[0], _COMBINE[op.name], any(tensor.varying for tensor in inputs)
    if op.name == "scatter" and op.params["update_jaxpr"] is not None:
        raise Unsupported("`.at[].apply`")
    new, target = (_slice_target if op.name == "dynamic_update_slice" else _scatter_target)(op, *inputs)
    if x.size <= SMALL and (new.size <= SMALL or x.size == 0):
        values = x.entries()
        for index in np.ndindex(new.shape) if values else ():
            offset, made = target(index)
            hits = [made & index_value(code, offset).eq(j) for j in range(x.size)]
            values = [select(hit, combine(old, new[index]), old) for hit, old in zip(hits, values, strict=True)]
        return Held(x, varying, code.current, values)
    reusable = in_place and isinstance(x, Stored) and x.scope is code.current and x.varying == varying
    buffer = x.buffer if reusable and isinstance(x, Stored) else stored(x, varying).buffer

    def write(indices: list[Index], carry: list[Value]) -> list[Value]:
        for index in indices:
            offset, made = target(index)
            old = buffer.now().load(offset)
            buffer.store(offset, select(made, combine(old, new[index]), old))
        return carry

    nest(code, new.shape, 4, [], write)
    return Stored(x.shape, buffer.now())


def joined(code: Code, op: Op, parts: list[Tensor]) -> Tensor:
    """A concatenation or a stack, with each part written by a loop of its own."""
    result, stacked = op.result, op.name == "stack"
    axis = op.params["axis" if stacked else "dimension"]
    buffer = memory.allocate(code, result.size, result.dtype, any(part.varying for part in parts))
    seen, start = [], 0

    def place(index: Index) -> Offset:
        along, after = (start, index[axis:]) if stacked else (index[axis] + start, index[axis + 1 :])
        return flat((*index[:axis], along, *after), result.shape)

    for part in parts:
        seen += copy(part, buffer, place)
        start += 1 if stacked else part.shape[axis]
    return Stored(result.shape, buffer.now(bounds.union(value.bounds for value in seen)))
