"""From the jaxpr of a function of one lane to a kernel: the passes, the loop over lanes, and the width of a vector."""

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxvr.lanes.backends.llvm.codegen import loops, memory
from jaxvr.lanes.backends.llvm.codegen.arithmetic import convert, minimum
from jaxvr.lanes.backends.llvm.codegen.code import LANES, Code
from jaxvr.lanes.backends.llvm.codegen.indexing import Index, ravel_index
from jaxvr.lanes.backends.llvm.codegen.loops import ContinueIf
from jaxvr.lanes.backends.llvm.codegen.memory import Buffer
from jaxvr.lanes.backends.llvm.codegen.tensors import UNROLL, RegisterTensor, Tensor, for_indices
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, INDEX, LLVM_TYPES, POINTER, Value, constant, emit
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.passes.fission import split_scans
from jaxvr.lanes.backends.llvm.passes.flattening import flatten
from jaxvr.lanes.backends.llvm.passes.graph import Graph
from jaxvr.lanes.backends.llvm.rules.emitter import Emitter
from jaxvr.lanes.backends.llvm.runtime import machine
from jaxvr.lanes.backends.llvm.runtime.kernel import SCRATCH_ALIGNMENT, ArraySpec, Kernel

MAX_WIDTH = 64  # lanes in a vector
_NUM_COORDINATES = 3  # row, column and first_column
_MAX_SCRATCH_BYTES_PER_THREAD = 2**22  # beyond this, vectors are made narrower so that their arrays stay in the cache


def compile_kernel(closed: ClosedJaxpr, max_width: int = MAX_WIDTH) -> Kernel:
    """Compile ``function(row, column, first_column, *inputs)`` for a grid of lanes, or raise ``Unsupported``.

    A vector holds up to ``max_width`` neighbouring lanes of one row, from ``first_column`` on. What depends only on the
    row, that column and the inputs is computed once for the whole vector.
    """
    cpu = machine.processor()
    graph = split_scans(flatten(closed))
    code = Code()
    try:
        tables = _emit_grid_loop(code, graph)
    except RecursionError:
        raise Unsupported("a body nested this deeply") from None
    width = max(min(_preferred_width(code, cpu), max_width), memory.MIN_WIDTH)
    # Rounded up to whole units of the alignment, with one more so that a thread can align the start.
    scratch_units = -(-code.scratch_bytes_per_lane * width // SCRATCH_ALIGNMENT) + 1
    inputs = graph.inputs[_NUM_COORDINATES:]
    return Kernel(
        machine.MachineFunction(*code.render(width)),
        width=width,
        scratch_bytes=scratch_units * SCRATCH_ALIGNMENT,
        inputs=[ArraySpec(var.shape, var.dtype if var.dtype in LLVM_TYPES else None) for var in inputs],
        outputs=[ArraySpec(var.shape, var.dtype) for var in graph.outputs],
        tables=tables,
    )


def _emit_grid_loop(code: Code, graph: Graph) -> list[np.ndarray]:
    """Emit the loop over vectors of lanes, with the arguments of ``machine.MachineFunction``. Returns its tables."""
    emitter = Emitter(code, len(graph.inputs) - _NUM_COORDINATES)
    inputs = [emitter.kernel_input(j, var) for j, var in enumerate(graph.inputs[_NUM_COORDINATES:])]
    columns = memory.argument(code, "%count", INDEX)
    padded_columns = memory.argument(code, "%padded", INDEX)
    total_lanes = memory.argument(code, "%stride", INDEX)

    def run_next_vector(carry: list[Value], continue_if: ContinueIf) -> list[Value]:
        take_vector = f"atomicrmw add ptr %taken, i32 {LANES} monotonic"
        start = emit(take_vector, (), INDEX, varying=False, within=code.current)
        continue_if((start < total_lanes) & loops.not_stopped(code))
        row = start // padded_columns
        first_column = start % padded_columns
        # The lanes that pad a row repeat its last lane, so that they loop no longer than it does.
        column = minimum(first_column + memory.lane_positions(code), columns - 1)
        coordinates: list[Tensor] = [
            RegisterTensor(graph.inputs[0], x.varying, code.current, [x]) for x in (row, column, first_column)
        ]
        outputs = emitter.emit_graph(graph, [*coordinates, *inputs], active=constant(code, True, BOOL))
        for position, x in enumerate(outputs):
            _store_output(code, x, position, start, total_lanes)
        return carry

    loops.loop(code, [], run_next_vector)
    return emitter.tables


def _store_output(code: Code, x: Tensor, position: int, start: Value, total_lanes: Value) -> None:
    """Store one vector of lanes in an output, which has the lanes as its last axis."""
    element_type = f"i{8 * x.dtype.itemsize}"
    address = memory.element_address(memory.argument(code, "%outputs"), "ptr", position)
    stride = convert(total_lanes, np.int64)  # an output may have more than 2³¹ entries
    first_entry = memory.element_address(memory.load_pointer(address), element_type, start)

    def store(indices: list[Index]) -> None:
        for index in indices:
            offset = convert(memory.offset_value(code, ravel_index(index, x.shape)), np.int64) * stride
            entry = memory.element_address(first_entry, element_type, offset)
            Buffer(entry, x.dtype, True, code.current).store(0, x[index])

    for_indices(code, x.shape, UNROLL, store)


def _preferred_width(code: Code, cpu: machine.Processor) -> int:
    """Lanes in a vector. Several registers for each value hide latency, but make long code spill."""
    vectors = [x for x in code.live_instructions() if isinstance(x, Value) and x.varying]
    if len(vectors) < 2000:
        registers_per_value = 4
    elif len(vectors) < 6000:
        registers_per_value = 2
    else:
        registers_per_value = 1
    num_doubles = sum(x.dtype.itemsize == 8 and x.dtype != POINTER for x in vectors)
    bytes_per_lane = 8 if 4 * num_doubles > len(vectors) else 4
    width = registers_per_value * cpu.vector_bytes // bytes_per_lane
    while width > 8 and width * code.scratch_bytes_per_lane > _MAX_SCRATCH_BYTES_PER_THREAD:
        width //= 2
    return width
