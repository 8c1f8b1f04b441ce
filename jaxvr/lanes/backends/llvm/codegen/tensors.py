"""An array for each lane, as a function from an index to a ``Value``.

Small arrays are held in registers. Large ones are lazy until something needs them in memory, so that a chain of
elementwise operations becomes one loop. Loops run over the long axes and unroll the short ones, where an index is a
Python integer and equal work is shared.
"""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, TypeAlias

import numpy as np

from jaxvr.lanes.backends.llvm.codegen import bounds, loops, memory
from jaxvr.lanes.backends.llvm.codegen.code import Code, Scope
from jaxvr.lanes.backends.llvm.codegen.indexing import Index, add_indices, fold_offset, ravel_index
from jaxvr.lanes.backends.llvm.codegen.memory import Buffer, Offset
from jaxvr.lanes.backends.llvm.codegen.values import Value, constant, select

EntryFunction: TypeAlias = Callable[[Index], Value]

MAX_REGISTER_ENTRIES = 4  # an array of up to this size is held in registers
MAX_RECOMPUTED_COST = 6  # an entry of up to so many operations is better computed again than stored
UNROLL = 4  # entries that one iteration of a loop handles, unless there is a reason for another number


class HasShapeAndDtype(Protocol):
    shape: tuple[int, ...]
    dtype: np.dtype


class Tensor(abc.ABC):
    """An array whose entries are read by indexing, which emits the code for them.

    Attributes:
        varying: Whether its entries may differ between lanes.
        scope: The innermost loop that it depends on.
        cost: About how many operations it takes to compute one entry.
    """

    cost = 0

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, varying: bool, scope: Scope):
        self.shape = shape
        self.dtype = dtype
        self.varying = varying
        self.scope = scope
        self.size = math.prod(shape)

    @property
    def code(self) -> Code:
        return self.scope.code

    def __getitem__(self, index: Iterable[Offset]) -> Value:
        if self.size == 0:  # only code that never runs, or whose result is thrown away, reads an empty array
            return constant(self.code, 0, self.dtype)
        # An axis of length 1 broadcasts.
        return self._entry(tuple(0 if size == 1 else fold_offset(i) for i, size in zip(index, self.shape, strict=True)))

    @abc.abstractmethod
    def _entry(self, index: Index) -> Value: ...

    def entries(self) -> list[Value]:
        """All entries in row-major order, with no loop."""
        return [self[index] for index in np.ndindex(self.shape)]


class LazyTensor(Tensor):
    """An array whose entries are computed where they are read."""

    def __init__(self, like: HasShapeAndDtype, varying: bool, scope: Scope, cost: int, function: EntryFunction):
        super().__init__(like.shape, like.dtype, varying, scope)
        self.cost = cost
        self._function = function
        self._computed: dict[Index, Value] = {}

    def _entry(self, index: Index) -> Value:
        if index not in self._computed:
            self._computed[index] = self._function(index)
        return self._computed[index]


class StoredTensor(Tensor):
    """An array in memory, in row-major order."""

    def __init__(self, shape: tuple[int, ...], buffer: Buffer):
        super().__init__(shape, buffer.dtype, buffer.varying, buffer.scope)
        self.buffer = buffer

    def _entry(self, index: Index) -> Value:
        return self.buffer.load(ravel_index(index, self.shape))


class RegisterTensor(Tensor):
    """A small array, as one value for each entry."""

    def __init__(self, like: HasShapeAndDtype, varying: bool, scope: Scope, values: Sequence[Value]):
        super().__init__(like.shape, like.dtype, varying, scope)
        self._values = list(values)

    def _entry(self, index: Index) -> Value:
        offset = ravel_index(index, self.shape)
        if not isinstance(offset, Value):
            return self._values[offset]
        # One load beats several selections, unless the lanes have different offsets and the load would be a gather.
        if not offset.varying and len(set(self._values)) > 2:
            return self._spilled[index]
        entry = self._values[0]
        for j, value in enumerate(self._values[1:], 1):
            entry = select(offset.eq(j), value, entry)
        return entry

    @functools.cached_property
    def _spilled(self) -> StoredTensor:
        with self.code.inside(self.scope):
            return materialize(self)


def _unroll_factors(shape: Sequence[int], unroll: int, split_axes: bool) -> list[int]:
    """How many indices of each axis one iteration handles. Their product is at most ``unroll``."""
    factors = [1] * len(shape)
    for axis in sorted(range(len(shape)), key=shape.__getitem__):
        room = unroll // math.prod(factors)
        if shape[axis] <= room or split_axes:
            factors[axis] = max(factor for factor in range(1, room + 1) if shape[axis] % factor == 0)
    return factors


def fold_indices(
    code: Code,
    shape: Sequence[int],
    unroll: int,
    init: list[Value],
    body: Callable[[list[Index], list[Value]], list[Value]],
    split_axes: bool = False,
) -> list[Value]:
    """Nested loops of ``carry = body(indices, carry)`` over every index of ``shape``, up to ``unroll`` at a time.

    The shortest axes are unrolled whole. With ``split_axes``, longer ones are unrolled by a factor that divides them.
    """
    if 0 in shape:
        return init
    factors = _unroll_factors(shape, unroll, split_axes)

    def loop_over_next_axis(starts: list[Offset], carry: list[Value]) -> list[Value]:
        axis = len(starts)
        if axis == len(shape):
            return body([add_indices(starts, offsets) for offsets in itertools.product(*map(range, factors))], carry)
        if factors[axis] == shape[axis]:
            return loop_over_next_axis([*starts, 0], carry)

        def iterate(i: Value, carry: list[Value]) -> list[Value]:
            return loop_over_next_axis([*starts, i * factors[axis]], carry)

        return loops.for_range(code, shape[axis] // factors[axis], carry, iterate)

    return loop_over_next_axis([], init)


def for_indices(
    code: Code, shape: Sequence[int], unroll: int, body: Callable[[list[Index]], None], split_axes: bool = False
) -> None:
    """``fold_indices`` for a body that only stores, and carries nothing."""

    def iterate(indices: list[Index], carry: list[Value]) -> list[Value]:
        body(indices)
        return carry

    fold_indices(code, shape, unroll, [], iterate, split_axes)


def unroll_for(*tensors: Tensor) -> int:
    """How many entries of these arrays to read in one iteration of a loop: more if each is little work."""
    return 4 * UNROLL if sum(tensor.cost for tensor in tensors) <= MAX_RECOMPUTED_COST else UNROLL


def copy_into(source: Tensor, buffer: Buffer, offset_of: Callable[[Index], Offset] | None = None) -> list[Value]:
    """Store each entry at ``offset_of(index)``, or in row-major order.

    Returns the values that the loop stores, whose bounds together cover all the entries.
    """
    stored_values = []

    def store(indices: list[Index]) -> None:
        for index in indices:
            value = source[index]
            buffer.store(ravel_index(index, source.shape) if offset_of is None else offset_of(index), value)
            stored_values.append(value)

    for_indices(source.code, source.shape, unroll_for(source), store)
    return stored_values


def materialize(source: Tensor, varying: bool = False) -> StoredTensor:
    """A copy in a new buffer. With ``varying``, each lane gets a copy even of an array that they share."""
    buffer = memory.allocate(source.code, source.size, source.dtype, varying or source.varying)
    stored_values = copy_into(source, buffer)
    return StoredTensor(source.shape, buffer.snapshot(bounds.union(value.bounds for value in stored_values)))


def tabulate(
    code: Code,
    like: HasShapeAndDtype,
    varying: bool,
    compute: Callable[[list[Index]], list[Value]],
    split_axes: bool = False,
) -> Tensor:
    """The array whose entries ``compute`` gives, a few at a time so that they can share its loops."""
    size = math.prod(like.shape)
    if size <= MAX_REGISTER_ENTRIES:
        return RegisterTensor(like, varying, code.current, compute(list(np.ndindex(like.shape))))
    buffer = memory.allocate(code, size, like.dtype, varying)

    def store(indices: list[Index]) -> None:
        for index, value in zip(indices, compute(indices), strict=True):
            buffer.store(ravel_index(index, like.shape), value)

    for_indices(code, like.shape, UNROLL, store, split_axes)
    return StoredTensor(like.shape, buffer.snapshot())
