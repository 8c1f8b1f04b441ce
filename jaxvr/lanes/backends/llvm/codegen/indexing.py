"""Indices into arrays. Each component is a Python integer if it is known while compiling, and otherwise a ``Value``."""

import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias, TypeVar

from jaxvr.lanes.backends.llvm.codegen.arithmetic import clamp, convert
from jaxvr.lanes.backends.llvm.codegen.memory import Offset
from jaxvr.lanes.backends.llvm.codegen.values import INDEX, Value

Index: TypeAlias = tuple[Offset, ...]
T = TypeVar("T")


def fold_offset(offset: Offset) -> Offset:
    """The offset as a Python integer, if it is a constant."""
    if isinstance(offset, Value) and offset.constant is not None:
        return int(offset.constant.item())
    return offset


def ravel_index(index: Sequence[Offset], shape: Sequence[int]) -> Offset:
    """The offset of an entry in row-major order."""
    offset: Offset = 0
    for i, size in zip(index, shape, strict=True):
        offset = offset * size + i
    return fold_offset(offset)


def unravel_index(offset: Offset, shape: Sequence[int]) -> Index:
    return tuple(offset // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape))


def add_indices(first: Iterable[Offset], second: Iterable[Offset]) -> Index:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def drop_axes(index: Sequence[T], axes: Sequence[int]) -> list[T]:
    return [i for axis, i in enumerate(index) if axis not in axes]


def insert_axes(index: Sequence[T], axes: Sequence[int], inserted: Sequence[T]) -> list[T]:
    """A longer index, with ``inserted`` at ``axes`` and the components of ``index`` in the positions between."""
    by_axis = dict(zip(axes, inserted, strict=True))
    remaining = iter(index)
    return [by_axis[axis] if axis in by_axis else next(remaining) for axis in range(len(index) + len(axes))]


def clamp_start(start: Value, highest: int) -> tuple[Value, Value]:
    """A start index clamped to 0 … ``highest``, and whether it was in that range already."""
    if start.dtype.itemsize < INDEX.itemsize:  # a narrow type might not hold the limit
        start = convert(start, INDEX)
    clamped = convert(clamp(0, start, highest), INDEX)
    return clamped, (start >= 0) & (start <= highest)
