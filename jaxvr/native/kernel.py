"""A compiled function of one lane, and calling it on many."""

import ctypes
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxvr.native import loops, machine, memory, threads
from jaxvr.native.arithmetic import convert, minimum
from jaxvr.native.code import LANES, Code, Unsupported
from jaxvr.native.emitter import Emitter
from jaxvr.native.graph import Graph, graph_of
from jaxvr.native.memory import Buffer, argument
from jaxvr.native.tensors import Held, Index, Tensor, flat, index_value, nest
from jaxvr.native.values import BOOL, ELEMENTS, INDEX, POINTER, Value, constant, emit

_BRIEF = 3e-4  # seconds of work that are not worth waking a thread for
_TASK = 1e-3  # seconds; each task works out again what all lanes share
_TASKS = 16  # for each core, so that a slow core holds up little
_CACHE = 2**22  # bytes of scratch memory for each thread, beyond which vectors are made narrower


class Kernel:
    """``function(row, lane, *inputs)`` over a grid, from its jaxpr. Raises ``Unsupported`` if it cannot.

    A vector holds lanes of one row, so what depends on the row alone is worked out once for all of them.
    ``widest`` limits the lanes in a vector. A lane's results depend on nothing but its place and the
    inputs, so they are the same for any width and any number of threads.
    """

    def __init__(self, closed: Any, widest: int = 64):
        cpu, graph, code = machine.processor(), graph_of(closed), Code()
        # Only a waiting thread can see Ctrl-C, so a loop inside a loop, whose end may hang on data, always gets one.
        self.open_ended = any(op.open_ended for outer in graph.ops for inner in outer.graphs for op in inner.ops)
        self.inputs, self.outputs = graph.inputs[2:], graph.outputs
        try:
            self.tables = _write(code, graph)
        except RecursionError:
            raise Unsupported("a body nested this deeply") from None
        self.scratch, self.width = code.scratch, max(min(_width(code, cpu), widest), memory.FEWEST_LANES)
        positions = ", ".join(f"i32 {j}" for j in range(self.width))
        parts = "\n".join(sorted(code.declarations)), code.body().replace("%positions", f"<{positions}>")
        self._function = machine.assemble(*(part.replace(LANES, str(self.width)) for part in parts))
        self._pace = math.inf  # seconds for each vector and unit of effort, in the last call

    def __call__(self, grid: tuple[int, int], inputs: Sequence[Any], effort: int = 1) -> list[np.ndarray]:
        """The results, with the grid's rows and lanes as two last axes.

        ``effort`` is how much a lane does in this call, in any unit. It tells when threads would not pay.
        """
        arrays = [
            np.asarray(x, var.dtype if var.dtype in ELEMENTS else None, order="C")
            for x, var in zip(inputs, self.inputs, strict=True)
        ]
        (rows, count), stop = grid, ctypes.c_int32(0)
        padded = -(-count // self.width) * self.width
        stride, vectors = rows * padded, rows * padded // self.width
        if [x.shape for x in arrays] != [var.shape for var in self.inputs] or not 0 < stride < 2**31:
            raise ValueError("The kernel was compiled for inputs of other shapes, or the grid is too large.")
        results = [np.empty((*var.shape, rows, padded), var.dtype) for var in self.outputs]
        pointers, seconds = (_pointers([*arrays, *self.tables]), _pointers(results)), []

        def worker() -> Callable[[tuple[int, int]], None]:
            scratch = np.empty(self.scratch * self.width + 64, np.uint8)

            def do(span: tuple[int, int]) -> None:
                aligned, began = scratch.ctypes.data + 63 & -64, time.perf_counter()
                self._function(*pointers, aligned, ctypes.addressof(stop), *span, count, padded, stride)
                seconds.append(time.perf_counter() - began)

            return do

        if (expected := self._pace * vectors * effort) < _BRIEF and not self.open_ended:
            worker()((0, stride))
        else:
            tasks = threads.cores() * int(min(expected / threads.cores() / _TASK + 1, _TASKS))
            step = -(-vectors // tasks) * self.width
            threads.share([(a, min(a + step, stride)) for a in range(0, stride, step)], worker, stop)
        self._pace = sum(seconds) / (vectors * effort)
        return [result[..., :count] for result in results]


def _pointers(arrays: Sequence[np.ndarray]) -> Any:
    return (ctypes.c_void_p * len(arrays))(*(x.ctypes.data for x in arrays))


def _write(code: Code, graph: Graph) -> list[np.ndarray]:
    """The loop over vectors of lanes. Returns the constant arrays that it reads."""
    emitter = Emitter(code, len(graph.inputs) - 2)
    inputs = [emitter.input(j, var) for j, var in enumerate(graph.inputs[2:])]
    first, last, count, padded = (argument(code, f"%{name}", INDEX) for name in ("first", "last", "count", "padded"))

    def vector(carry: list[Value], proceed: Callable[[Value], None]) -> list[Value]:
        (start,) = carry
        proceed((start < last) & loops.running(code))
        # Lanes past the end repeat the last, so they can loop no longer than it does.
        place = start // padded, minimum(start % padded + memory.positions(code), count - 1)
        own: list[Tensor] = [Held(graph.inputs[0], x.varying, code.current, [x]) for x in place]
        for j, x in enumerate(emitter.run(graph, [*own, *inputs], constant(code, True, BOOL))):
            _put(code, x, j, start)
        return [start + memory.width(code)]

    loops.loop(code, [first], vector)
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
