"""Buffers in the kernel's scratch memory, and in its inputs.

A varying buffer holds one vector for each element. Callers pass only indices that are in range.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxvr.lanes.backends.llvm.codegen.bounds import Bounds
from jaxvr.lanes.backends.llvm.codegen.code import LANES, Code, Scope, innermost
from jaxvr.lanes.backends.llvm.codegen.loops import loop
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, INDEX, POINTER, Value, cast, constant, emit, splat, type_of
from jaxvr.lanes.backends.llvm.errors import Unsupported

Offset = int | Value

FEWEST_LANES = 4
MAX_SCRATCH = 2**21  # bytes for each lane
_BYTE = np.dtype(np.uint8)  # how booleans lie in memory


def argument(code: Code, name: str, dtype: np.dtype = POINTER, varying: bool = False) -> Value:
    """Something that is there when the function starts."""
    return Value(name, "", (), code.root, dtype, varying)


def width(code: Code) -> Value:
    return argument(code, LANES, INDEX)


def positions(code: Code) -> Value:
    """Each lane's place in the vector."""
    return argument(code, "%positions", INDEX, True)


def element(pointer: Value, kind: str, offset: Offset) -> Value:
    """The address of entry ``offset`` in an array of LLVM's type ``kind``."""
    offset = offset if isinstance(offset, Value) else constant(pointer.scope.code, offset, INDEX)
    return emit(f"getelementptr {kind}, {pointer.typed}, {offset.typed}", [pointer, offset], POINTER, offset.varying)


@dataclasses.dataclass(frozen=True, eq=False)
class Buffer:
    """Its contents were written in ``scope``, and stay as they are: a later write makes a new ``Buffer``."""

    pointer: Value
    dtype: np.dtype
    varying: bool
    scope: Scope
    bounds: Bounds | None = None

    @property
    def _stored(self) -> np.dtype:
        return _BYTE if self.dtype == BOOL else self.dtype

    def _address(self, offset: Offset) -> Value:
        code = self.scope.code
        if self.varying and isinstance(offset, Value) and offset.varying:
            return element(self.pointer, type_of(self._stored, False), offset * width(code) + positions(code))
        return element(self.pointer, type_of(self._stored, self.varying), offset)

    def _scattered(self, verb: str) -> str:
        kind = f"{'f' if self.dtype.kind == 'f' else 'i'}{8 * self.dtype.itemsize}"
        return f"@llvm.masked.{verb}.v{LANES}{kind}.v{LANES}p0"

    def load(self, offset: Offset) -> Value:
        address, size = self._address(offset), self.dtype.itemsize
        kind, mask = type_of(self._stored, self.varying or address.varying), type_of(BOOL, True)
        text = f"load {kind}, {address.typed}, align {size}"
        if address.varying:
            callee = f"{kind} {self._scattered('gather')}"
            self.scope.code.declarations.add(f"declare {callee}({address.type}, i32, {mask}, {kind})")
            text = f"call {callee}({address.typed}, i32 {size}, {mask} splat (i1 true), {kind} poison)"
        value = emit(text, [address], self._stored, self.varying or address.varying, self.scope, tag=self)
        return value.ne(0) if self.dtype == BOOL else value.knowing(self.bounds)

    def store(self, offset: Offset, value: Value) -> None:
        code, address, size = self.scope.code, self._address(offset), self.dtype.itemsize
        assert self.varying or not (value.varying or address.varying)
        value = splat(value) if self.varying else value
        value = cast("zext", value, _BYTE) if self.dtype == BOOL else value
        text = f"store {value.typed}, {address.typed}, align {size}"
        if address.varying:
            callee, mask = f"void {self._scattered('scatter')}", type_of(BOOL, True)
            code.declarations.add(f"declare {callee}({value.type}, {address.type}, i32, {mask})")
            text = f"call {callee}({value.typed}, {address.typed}, i32 {size}, {mask} splat (i1 true))"
        code.effect(text, value, address)

    def now(self, bounds: Bounds | None = None) -> "Buffer":
        """The buffer with all that has been stored in it so far."""
        return dataclasses.replace(self, scope=self.scope.code.current, bounds=bounds)


def allocate(code: Code, size: int, dtype: np.dtype, varying: bool) -> Buffer:
    pointer = element(argument(code, "%scratch"), type_of(_BYTE, True), code.scratch)
    needed = max(size, 1) * dtype.itemsize
    code.scratch += -(-needed // (8 if varying else 8 * FEWEST_LANES)) * 8
    if code.scratch > MAX_SCRATCH:
        raise Unsupported(f"arrays of more than {MAX_SCRATCH // 2**20} MB for one lane")
    return Buffer(pointer, dtype, varying, code.current)


def each_lane(function: Callable[[Sequence[Value]], Value], operands: Sequence[Value]) -> Value:
    """A function of scalars, applied to the lanes one after another. Its result has the operands' type."""
    code = operands[0].scope.code
    with code.at(innermost(*(x.scope for x in operands))):
        vectors = [allocate(code, 1, x.dtype, True) for x in operands]
        for vector, x in zip(vectors, operands, strict=True):
            vector.store(0, x)
        scalars = [dataclasses.replace(vector, varying=False) for vector in vectors]

        def step(carry: list[Value], proceed: Callable[[Value], None]) -> list[Value]:
            (lane,) = carry
            proceed(lane < width(code))
            scalars[0].store(lane, function([buffer.load(lane) for buffer in scalars]))
            return [lane + 1]

        loop(code, [constant(code, 0, INDEX)], step)
        return vectors[0].now().load(0)
