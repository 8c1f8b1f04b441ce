"""An array for each lane, as a function from an index to a ``Value``.

Small arrays are held in registers. Large ones are formulas until something needs them in memory, so a
chain of elementwise operations becomes one loop. Loops run over the long axes and unroll the short
ones, where an index is a plain ``int`` and equal work is shared.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxvr.lanes.backends.llvm.codegen import bounds, loops, memory
from jaxvr.lanes.backends.llvm.codegen.code import Code, Scope
from jaxvr.lanes.backends.llvm.codegen.memory import Buffer, Offset
from jaxvr.lanes.backends.llvm.codegen.values import INDEX, Value, constant, select

Index = tuple[Offset, ...]
Shape = tuple[int, ...]

SMALL = 4  # elements that are held in registers
CHEAP = 6  # operations that are better repeated than stored


def plain(offset: Offset) -> Offset:
    """An ``int`` if it is known."""
    return int(offset.constant) if isinstance(offset, Value) and offset.constant is not None else offset


def flat(index: Sequence[Offset], shape: Sequence[int]) -> Offset:
    """The place in row-major order."""
    offset: Offset = 0
    for i, size in zip(index, shape, strict=True):
        offset = offset * size + i
    return plain(offset)


def unflat(offset: Offset, shape: Sequence[int]) -> Index:
    return tuple(offset // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape))


class Tensor:
    """``scope`` is the innermost loop that it depends on, and ``cost`` the operations that one entry takes."""

    cost = 0

    def __init__(self, shape: Shape, dtype: np.dtype, varying: bool, scope: Scope):
        self.shape, self.dtype, self.varying, self.scope = shape, dtype, varying, scope
        self.size = math.prod(shape)

    def __getitem__(self, index: Iterable[Offset]) -> Value:
        if self.size == 0:  # only code that never runs, or whose result is thrown away, asks
            return constant(self.scope.code, 0, self.dtype)
        return self._at(tuple(0 if size == 1 else plain(i) for i, size in zip(index, self.shape, strict=True)))

    def _at(self, index: Index) -> Value:
        raise NotImplementedError

    def entries(self) -> list[Value]:
        return [self[index] for index in np.ndindex(self.shape)]


class Formula(Tensor):
    def __init__(self, like: Any, varying: bool, scope: Scope, cost: int, function: Callable[[Index], Value]):
        super().__init__(like.shape, like.dtype, varying, scope)
        self.cost, self.function = cost, function
        self.known: dict[Index, Value] = {}

    def _at(self, index: Index) -> Value:
        if index not in self.known:
            self.known[index] = self.function(index)
        return self.known[index]


class Stored(Tensor):
    def __init__(self, shape: Shape, buffer: Buffer):
        super().__init__(shape, buffer.dtype, buffer.varying, buffer.scope)
        self.buffer = buffer

    def _at(self, index: Index) -> Value:
        return self.buffer.load(flat(index, self.shape))


class Held(Tensor):
    def __init__(self, like: Any, varying: bool, scope: Scope, values: Sequence[Value]):
        super().__init__(like.shape, like.dtype, varying, scope)
        self.values = list(values)

    def _at(self, index: Index) -> Value:
        offset = flat(index, self.shape)
        if not isinstance(offset, Value):
            return self.values[offset]
        if not offset.varying and len(set(self.values)) > 2:
            return self._spilled[index]
        found = self.values[0]
        for j, value in enumerate(self.values[1:], 1):
            found = select(offset.eq(j), value, found)
        return found

    @functools.cached_property
    def _spilled(self) -> Stored:
        with self.scope.code.at(self.scope):
            return stored(self)


def nest(
    code: Code,
    shape: Sequence[int],
    unroll: int,
    carry: list[Value],
    body: Callable[[list[Index], list[Value]], list[Value]],
    split: bool = False,
) -> list[Value]:
    """``carry = body(indices, carry)`` over every index of ``shape``, up to ``unroll`` of them at a time.

    The shortest axes are unrolled whole. With ``split``, so is a part of the next, if a part divides it.
    """
    if 0 in shape:
        return carry
    steps = [1] * len(shape)
    for axis in sorted(range(len(shape)), key=shape.__getitem__):
        room = unroll // math.prod(steps)
        if shape[axis] <= room or split:
            steps[axis] = max(step for step in range(1, room + 1) if shape[axis] % step == 0)

    def over(starts: list[Offset], carry: list[Value]) -> list[Value]:
        if (axis := len(starts)) == len(shape):
            offsets = itertools.product(*map(range, steps))
            return body([tuple(a + b for a, b in zip(starts, offset, strict=True)) for offset in offsets], carry)
        if steps[axis] == shape[axis]:
            return over([*starts, 0], carry)
        return loops.counted(code, shape[axis] // steps[axis], carry, lambda i, c: over([*starts, i * steps[axis]], c))

    return over([], carry)


def unroll_for(*tensors: Tensor) -> int:
    """How many entries to work out in one pass of a loop: more if each is little work."""
    return 16 if sum(tensor.cost for tensor in tensors) <= CHEAP else 4


def copy(source: Tensor, buffer: Buffer, place: Callable[[Index], Offset] | None = None) -> list[Value]:
    """Store each entry at ``place(index)``, or in order. Returns the values that stand for all entries."""
    seen: list[Value] = []

    def write(indices: list[Index], carry: list[Value]) -> list[Value]:
        for index in indices:
            seen.append(source[index])
            buffer.store(flat(index, source.shape) if place is None else place(index), seen[-1])
        return carry

    nest(buffer.scope.code, source.shape, unroll_for(source), [], write)
    return seen


def stored(source: Tensor, varying: bool = False) -> Stored:
    """A copy in a buffer of its own."""
    buffer = memory.allocate(source.scope.code, source.size, source.dtype, varying or source.varying)
    return Stored(source.shape, buffer.now(bounds.union(x.bounds for x in copy(source, buffer))))


def tabulate(
    code: Code, like: Any, varying: bool, compute: Callable[[list[Index]], list[Value]], split: bool = False
) -> Tensor:
    """The array whose entries ``compute`` gives, a few at a time so that they can share its loops."""
    if math.prod(like.shape) <= SMALL:
        return Held(like, varying, code.current, compute(list(np.ndindex(like.shape))))
    buffer = memory.allocate(code, math.prod(like.shape), like.dtype, varying)

    def write(indices: list[Index], carry: list[Value]) -> list[Value]:
        for index, value in zip(indices, compute(indices), strict=True):
            buffer.store(flat(index, like.shape), value)
        return carry

    nest(code, like.shape, 4, [], write, split)
    return Stored(like.shape, buffer.now())


def index_value(code: Code, offset: Offset) -> Value:
    return offset if isinstance(offset, Value) else constant(code, offset, INDEX)
