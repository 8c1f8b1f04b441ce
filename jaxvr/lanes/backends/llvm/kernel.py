"""A compiled function of one lane, and calling it on many."""

import ctypes
import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxvr.lanes.backends.llvm.codegen import loops, memory
from jaxvr.lanes.backends.llvm.codegen.arithmetic import convert, minimum
from jaxvr.lanes.backends.llvm.codegen.code import LANES, Code
from jaxvr.lanes.backends.llvm.codegen.memory import Buffer, argument
from jaxvr.lanes.backends.llvm.codegen.tensors import Held, Index, Tensor, flat, index_value, nest
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, ELEMENTS, INDEX, POINTER, Value, constant, emit
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.passes.fission import split_scans
from jaxvr.lanes.backends.llvm.passes.graph import Graph, graph_of
from jaxvr.lanes.backends.llvm.rules.emitter import Emitter
from jaxvr.lanes.backends.llvm.runtime import machine, threads

_CACHE = 2**22  # bytes of scratch memory for each thread, beyond which vectors are made narrower
_PLACE = 3  # inputs that the kernel supplies


class Kernel:
    """``function(row, lane, first, *inputs)`` over a grid, from its jaxpr. Raises ``Unsupported`` if it cannot.

    A vector holds lanes of one row, from the ``first``. What depends on those two alone is worked out once for all
    of them. ``widest`` limits the lanes in a vector. Each thread that calls the code takes vectors from a shared
    counter until none is left, so results do not depend on the threads. ``name`` is a digest of the code.
    """

    def __init__(self, closed: Any, widest: int = 64):
        cpu, graph, code = machine.processor(), split_scans(graph_of(closed)), Code()
        self.inputs, self.outputs = graph.inputs[_PLACE:], graph.outputs
        try:
            self.tables = _write(code, graph)
        except RecursionError:
            raise Unsupported("a body nested this deeply") from None
        self.width = max(min(_width(code, cpu), widest), memory.FEWEST_LANES)
        self.scratch = (code.scratch * self.width + 127) // 64 * 64  # bytes for each thread, with room to align them
        positions = ", ".join(f"i32 {j}" for j in range(self.width))
        parts = "\n".join(sorted(code.declarations)), code.body().replace("%positions", f"<{positions}>")
        declarations, body = (part.replace(LANES, str(self.width)) for part in parts)
        machine.require(declarations)
        self.name, self._text = hashlib.sha256(body.encode()).hexdigest(), (declarations, body)
        self._function, self._lock = None, threading.Lock()

    def function(self) -> Any:
        """The machine code. It is made on first use, which may be on another thread."""
        with self._lock:
            if self._function is None:
                self._function, self._text = machine.assemble(*self._text), ("", "")
            return self._function

    def extent(self, grid: tuple[int, int]) -> tuple[int, int, int]:
        """The lanes in a row once it is padded to whole vectors, those in all rows, and the threads that can help."""
        padded = -(-grid[1] // self.width) * self.width
        if not 0 < grid[0] * padded < 2**31 - 2**20:
            raise ValueError(f"A grid of {grid[0]:,} by {grid[1]:,} lanes is empty, or too large for one call.")
        return padded, grid[0] * padded, min(threads.cores(), grid[0] * padded // self.width)

    def __call__(self, grid: tuple[int, int], inputs: Sequence[Any]) -> list[np.ndarray]:
        """The results, with the grid's rows and lanes as two last axes."""
        arrays = [
            np.asarray(x, var.dtype if var.dtype in ELEMENTS else None, order="C")
            for x, var in zip(inputs, self.inputs, strict=True)
        ]
        if [x.shape for x in arrays] != [var.shape for var in self.inputs]:
            raise ValueError("The kernel was compiled for inputs of other shapes.")
        (rows, count), (padded, stride, workers) = grid, self.extent(grid)
        results = [np.empty((*var.shape, rows, padded), var.dtype) for var in self.outputs]
        function, stop, taken = self.function(), ctypes.c_int32(0), ctypes.c_int32(0)
        held = [(_pointers(group), group) for group in ([*arrays, *self.tables], results)]

        def work() -> None:
            scratch = np.empty(self.scratch, np.uint8)
            shared = held[0][0], held[1][0], scratch.ctypes.data + 63 & -64, *map(ctypes.addressof, (stop, taken))
            function(*shared, count, padded, stride)

        threads.share(work, workers, stop)
        return [result[..., :count] for result in results]


def _pointers(arrays: Sequence[np.ndarray]) -> Any:
    return (ctypes.c_void_p * len(arrays))(*(x.ctypes.data for x in arrays))


def _write(code: Code, graph: Graph) -> list[np.ndarray]:
    """The loop over vectors of lanes. Returns the constant arrays that it reads."""
    emitter = Emitter(code, len(graph.inputs) - _PLACE)
    inputs = [emitter.input(j, var) for j, var in enumerate(graph.inputs[_PLACE:])]
    count, padded, stride = (argument(code, f"%{name}", INDEX) for name in ("count", "padded", "stride"))

    def vector(carry: list[Value], proceed: Callable[[Value], None]) -> list[Value]:
        start = emit(f"atomicrmw add ptr %taken, i32 {LANES} monotonic", (), INDEX, False, code.current)
        proceed((start < stride) & loops.running(code))
        # Lanes past the end repeat the last, so they can loop no longer than it does.
        place = start // padded, minimum(start % padded + memory.positions(code), count - 1), start % padded
        own: list[Tensor] = [Held(graph.inputs[0], x.varying, code.current, [x]) for x in place]
        for j, x in enumerate(emitter.run(graph, [*own, *inputs], constant(code, True, BOOL))):
            _put(code, x, j, start)
        return carry

    loops.loop(code, [], vector)
    return emitter.tables


def _put(code: Code, x: Tensor, position: int, start: Value) -> None:
    """Store a vector of lanes in the output at ``position``, whose rows are ``stride`` apart."""
    slot = memory.element(argument(code, "%outputs"), "ptr", position)
    kind, stride = f"i{8 * x.dtype.itemsize}", convert(argument(code, "%stride", INDEX), np.int64)
    corner = memory.element(emit(f"load ptr, {slot.typed}", [slot], POINTER, False), kind, start)

    def write(indices: list[Index], carry: list[Value]) -> list[Value]:
        for index in indices:
            row = memory.element(corner, kind, convert(index_value(code, flat(index, x.shape)), np.int64) * stride)
            Buffer(row, x.dtype, True, code.current).store(0, x[index])
        return carry

    nest(code, x.shape, 4, [], write)


def _width(code: Code, cpu: machine.Processor) -> int:
    """Lanes in a vector. Several registers for each value hide latency, until they spill or compile slowly."""
    live = [x for x in code.live() if isinstance(x, Value) and x.varying]
    doubles = sum(x.dtype.itemsize == 8 and x.dtype != POINTER for x in live)
    registers = 4 if len(live) < 2000 else 2 if len(live) < 6000 else 1
    width = registers * cpu.vector_bytes // (8 if 4 * doubles > len(live) else 4)
    while width > 8 and width * code.scratch > _CACHE:
        width //= 2
    return width
