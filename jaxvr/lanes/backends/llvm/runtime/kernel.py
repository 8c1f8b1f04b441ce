"""A compiled function of one lane, and calling it on a grid of lanes from Python."""

import ctypes
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxvr.lanes.backends.llvm.runtime import threads
from jaxvr.lanes.backends.llvm.runtime.machine import MachineFunction

SCRATCH_ALIGNMENT = 64  # bytes; handler.ll has the same number
# Each thread adds a vector to the 32-bit count of lanes taken after the last one has gone, and that must not overflow.
_MAX_LANES = 2**31 - 2**20


class ArraySpec(NamedTuple):
    """The type of an array in one lane. ``dtype`` is None for an input that the kernel cannot and does not read."""

    shape: tuple[int, ...]
    dtype: np.dtype | None


class GridLayout(NamedTuple):
    """A grid with each row padded to whole vectors, and the threads that share it."""

    rows: int
    columns: int
    padded_columns: int
    num_threads: int

    @property
    def total_lanes(self) -> int:
        return self.rows * self.padded_columns

    def padded_shape(self, output: ArraySpec) -> tuple[int, ...]:
        return *output.shape, self.rows, self.padded_columns


@dataclasses.dataclass(eq=False)
class Kernel:
    """Machine code that computes a function for every lane of a grid.

    Each thread that calls the code takes vectors of lanes from a shared counter until none is left. A lane writes only
    its own results, so these do not depend on the number of threads or on their timing.

    Attributes:
        width: The lanes in a vector.
        scratch_bytes: The memory that each thread needs, with room to align it.
        tables: Constant arrays, which are passed after the inputs.
    """

    function: MachineFunction
    width: int
    scratch_bytes: int
    inputs: Sequence[ArraySpec]
    outputs: Sequence[ArraySpec]
    tables: Sequence[np.ndarray]

    def layout(self, grid: tuple[int, int]) -> GridLayout:
        rows, columns = grid
        vectors_per_row = -(-columns // self.width)
        if not 0 < rows * vectors_per_row * self.width < _MAX_LANES:
            raise ValueError(f"A grid of {rows:,} by {columns:,} lanes is empty, or too large for one call.")
        return GridLayout(rows, columns, vectors_per_row * self.width, min(threads.cores(), rows * vectors_per_row))

    def __call__(self, grid: tuple[int, int], inputs: Sequence[ArrayLike]) -> list[np.ndarray]:
        """The results, with the grid's rows and columns as their last two axes."""
        arrays = [np.asarray(x, spec.dtype, order="C") for x, spec in zip(inputs, self.inputs, strict=True)]
        if [x.shape for x in arrays] != [spec.shape for spec in self.inputs]:
            raise ValueError("The kernel was compiled for inputs of other shapes.")
        layout = self.layout(grid)
        results = [np.empty(layout.padded_shape(spec), spec.dtype) for spec in self.outputs]
        entry_point = self.function.entry_point()
        input_list = _ArrayList([*arrays, *self.tables])
        output_list = _ArrayList(results)
        stop = ctypes.c_int32(0)
        lanes_taken = ctypes.c_int32(0)

        def work() -> None:
            scratch = np.empty(self.scratch_bytes, np.uint8)
            entry_point(
                input_list.addresses,
                output_list.addresses,
                (scratch.ctypes.data + SCRATCH_ALIGNMENT - 1) & -SCRATCH_ALIGNMENT,
                ctypes.addressof(stop),
                ctypes.addressof(lanes_taken),
                layout.columns,
                layout.padded_columns,
                layout.total_lanes,
            )

        threads.share(work, layout.num_threads, stop)
        return [result[..., : layout.columns] for result in results]


class _ArrayList:
    """The addresses of some arrays. It keeps them alive for a thread that runs on after Ctrl-C."""

    def __init__(self, arrays: Sequence[np.ndarray]):
        self._arrays = arrays
        self.addresses = (ctypes.c_void_p * len(arrays))(*(x.ctypes.data for x in arrays))
