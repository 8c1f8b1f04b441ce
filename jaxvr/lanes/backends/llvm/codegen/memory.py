"""Buffers in the kernel's scratch memory, in its inputs and in its outputs.

A buffer that varies between lanes holds one vector for each entry. Nothing here checks an offset: callers pass only
offsets that are in range, in every lane, whether or not that lane is active.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from jaxvr.lanes.backends.llvm.codegen.bounds import Bounds
from jaxvr.lanes.backends.llvm.codegen.code import LANE_POSITIONS, LANES, Code, Scope, innermost
from jaxvr.lanes.backends.llvm.codegen.loops import ContinueIf, loop
from jaxvr.lanes.backends.llvm.codegen.values import (
    BOOL,
    INDEX,
    POINTER,
    Value,
    cast,
    constant,
    emit,
    intrinsic_suffix,
    llvm_type,
    splat,
)
from jaxvr.lanes.backends.llvm.errors import Unsupported

Offset: TypeAlias = int | Value

MIN_WIDTH = 4  # lanes in a vector
_MAX_SCRATCH_BYTES_PER_LANE = 2**21
_BYTE = np.dtype(np.uint8)
_MASK_TYPE = llvm_type(BOOL, varying=True)
_ALL_LANES = f"{_MASK_TYPE} splat (i1 true)"


def argument(code: Code, name: str, dtype: np.dtype = POINTER, varying: bool = False) -> Value:
    """A value that exists when the function starts."""
    return Value(name, "", (), code.root, dtype, varying)


def vector_width(code: Code) -> Value:
    return argument(code, LANES, INDEX)


def lane_positions(code: Code) -> Value:
    """Each lane's position in the vector."""
    return argument(code, LANE_POSITIONS, INDEX, varying=True)


def offset_value(code: Code, offset: Offset) -> Value:
    return offset if isinstance(offset, Value) else constant(code, offset, INDEX)


def element_address(pointer: Value, element_type: str, offset: Offset) -> Value:
    """The address of entry ``offset`` in an array of LLVM's type ``element_type``."""
    offset = offset_value(pointer.code, offset)
    text = f"getelementptr {element_type}, {pointer.typed}, {offset.typed}"
    return emit(text, [pointer, offset], POINTER, offset.varying)


def load_pointer(address: Value) -> Value:
    """Read an address from memory that the kernel never writes."""
    return emit(f"load ptr, {address.typed}", [address], POINTER, varying=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Buffer:
    """One version of an array in memory.

    Loads from one ``Buffer`` are shared, and may be moved outward as far as ``scope``, where its contents were written.
    So what has been stored must be read through a new version, from ``snapshot``.
    """

    pointer: Value
    dtype: np.dtype
    varying: bool
    scope: Scope
    bounds: Bounds | None = None

    @property
    def _storage_type(self) -> np.dtype:
        return _BYTE if self.dtype == BOOL else self.dtype

    def _address(self, offset: Offset) -> Value:
        code = self.scope.code
        if self.varying and isinstance(offset, Value) and offset.varying:  # each lane reads its part of another vector
            scalar_offset = offset * vector_width(code) + lane_positions(code)
            return element_address(self.pointer, llvm_type(self._storage_type, varying=False), scalar_offset)
        return element_address(self.pointer, llvm_type(self._storage_type, self.varying), offset)

    def _masked_intrinsic(self, name: str) -> str:
        return f"@llvm.masked.{name}.{intrinsic_suffix(self.dtype, varying=True)}.v{LANES}p0"

    def load(self, offset: Offset) -> Value:
        address = self._address(offset)
        alignment = self.dtype.itemsize
        varying = self.varying or address.varying
        result_type = llvm_type(self._storage_type, varying)
        if address.varying:
            callee = f"{result_type} {self._masked_intrinsic('gather')}"
            self.scope.code.declarations.add(f"declare {callee}({address.type}, i32, {_MASK_TYPE}, {result_type})")
            text = f"call {callee}({address.typed}, i32 {alignment}, {_ALL_LANES}, {result_type} poison)"
        else:
            text = f"load {result_type}, {address.typed}, align {alignment}"
        value = emit(text, [address], self._storage_type, varying, within=self.scope, tag=self)
        return value.ne(0) if self.dtype == BOOL else value.narrow(self.bounds)

    def store(self, offset: Offset, value: Value) -> None:
        code = self.scope.code
        address = self._address(offset)
        alignment = self.dtype.itemsize
        assert self.varying or not (value.varying or address.varying)
        if self.varying:
            value = splat(value)
        if self.dtype == BOOL:
            value = cast("zext", value, _BYTE)
        if address.varying:
            callee = f"void {self._masked_intrinsic('scatter')}"
            code.declarations.add(f"declare {callee}({value.type}, {address.type}, i32, {_MASK_TYPE})")
            text = f"call {callee}({value.typed}, {address.typed}, i32 {alignment}, {_ALL_LANES})"
        else:
            text = f"store {value.typed}, {address.typed}, align {alignment}"
        code.add_effect(text, value, address)

    def snapshot(self, bounds: Bounds | None = None) -> "Buffer":
        """The version that has all that was stored so far. ``bounds`` are those of its entries."""
        return dataclasses.replace(self, scope=self.scope.code.current, bounds=bounds)


def allocate(code: Code, size: int, dtype: np.dtype, varying: bool) -> Buffer:
    """A buffer of ``size`` entries in the scratch memory of the thread that runs the kernel."""
    # The width is not yet chosen, so scratch memory is counted in vectors of bytes, eight at a time for alignment.
    # A buffer that the lanes share is spread over those vectors, and must fit even if they are the narrowest.
    pointer = element_address(argument(code, "%scratch"), llvm_type(_BYTE, varying=True), code.scratch_bytes_per_lane)
    needed_bytes = max(size, 1) * dtype.itemsize
    bytes_in_eight_vectors = 8 if varying else 8 * MIN_WIDTH
    code.scratch_bytes_per_lane += 8 * -(-needed_bytes // bytes_in_eight_vectors)
    if code.scratch_bytes_per_lane > _MAX_SCRATCH_BYTES_PER_LANE:
        raise Unsupported(f"arrays of more than {_MAX_SCRATCH_BYTES_PER_LANE // 2**20} MB for one lane")
    return Buffer(pointer, dtype, varying, code.current)


def map_lanes(function: Callable[[Sequence[Value]], Value], operands: Sequence[Value]) -> Value:
    """Apply a function of scalars to the lanes one after another. Its result has the type of the first operand."""
    code = operands[0].code
    with code.inside(innermost(*(x.scope for x in operands))):
        vectors = [allocate(code, 1, x.dtype, varying=True) for x in operands]
        for vector, x in zip(vectors, operands, strict=True):
            vector.store(0, x)
        # The same memory, seen as arrays with a scalar for each lane. The results overwrite the first operand.
        arrays = [dataclasses.replace(vector, varying=False) for vector in vectors]

        def apply_to_lane(carry: list[Value], continue_if: ContinueIf) -> list[Value]:
            (lane,) = carry
            continue_if(lane < vector_width(code))
            arrays[0].store(lane, function([array.load(lane) for array in arrays]))
            return [lane + 1]

        loop(code, [constant(code, 0, INDEX)], apply_to_lane)
        return vectors[0].snapshot().load(0)
