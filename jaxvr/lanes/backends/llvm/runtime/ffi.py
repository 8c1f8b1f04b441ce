"""Calling a kernel from a compiled JAX program, through XLA's foreign function interface (FFI).

One handler, in ``handler.ll``, serves every kernel. A program names its kernel by a digest of the code and the grid,
and holds no address. So it stays valid in JAX's persistent cache: whoever reads it from there has lowered it first,
which made the same kernel. The handler looks the name up once, when the program is loaded. No Python runs in a call.
"""

import contextlib
import ctypes
import functools
import hashlib
import threading
import weakref
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.runtime import handler, serialization
from jaxvr.lanes.backends.llvm.runtime.kernel import GridLayout, Kernel
from jaxvr.types import NDArray

_TARGET = "jaxvr_kernel"

STOP = ctypes.c_int32(0)  # while it is set, every stoppable launch ends at once, and its program fails
_NEVER_STOP = ctypes.c_int32(0)


class _LaunchRecord(ctypes.Structure):
    """What the handler knows of a launch: ``%Launch`` in handler.ll. XLA clears ``alive`` with the program."""

    _fields_ = (
        ("alive", ctypes.c_int64),
        ("kernel", ctypes.c_void_p),
        ("stop", ctypes.c_void_p),
        ("scratch_bytes", ctypes.c_int64),
        ("num_threads", ctypes.c_int32),
        ("columns", ctypes.c_int32),
        ("padded_columns", ctypes.c_int32),
        ("total_lanes", ctypes.c_int32),
    )


_lock = threading.RLock()
_launches_by_name: weakref.WeakValueDictionary[int, "Launch"] = weakref.WeakValueDictionary()
# The launches of loaded programs. Such a program may still run after Python has dropped its last reference to it.
_loaded_launches: list[tuple[_LaunchRecord, "Launch"]] = []


class Launch(serialization.Prerequisite):
    """A kernel on a grid. Make it with ``of``, and keep it alive until the program that calls it is compiled."""

    def __init__(self, kernel: Kernel, layout: GridLayout, stoppable: bool):
        self.kernel = kernel
        self.layout = layout
        self.stoppable = stoppable
        description = repr((kernel.function.digest, kernel.scratch_bytes, tuple(layout), stoppable))
        self.name = int.from_bytes(hashlib.sha256(description.encode()).digest()[:8], signed=True)

    @classmethod
    def of(cls, kernel: Kernel, grid: tuple[int, int], stoppable: bool = False) -> "Launch":
        return cls._registered(kernel, kernel.layout(grid), stoppable)

    @classmethod
    def _registered(cls, kernel: Kernel, layout: GridLayout, stoppable: bool) -> "Launch":
        with _lock:
            require_handler()
            release_unused_launches()
            # LLVM works while XLA compiles the rest of the program, if a thread can be started for it.
            with contextlib.suppress(RuntimeError):
                threading.Thread(target=kernel.function.entry_point, name="jaxvr", daemon=False).start()
            launch = cls(kernel, layout, stoppable)
            return _launches_by_name.setdefault(launch.name, launch)

    def recipe(self) -> serialization.Recipe:
        """The layout is kept as it is, since the program has memory for just that many threads."""
        return serialization.Recipe(Launch._registered, (self.kernel, self.layout, self.stoppable))

    def call(self, kernel: Kernel, inputs: Sequence[NDArray | np.generic]) -> list[Array]:
        """As ``kernel(grid, inputs)``, in a JAX program.

        The kernel is passed again because kernels with the same code share a launch, but may differ in their tables.
        """
        layout = self.layout
        scratch_type = jax.ShapeDtypeStruct((layout.num_threads, kernel.scratch_bytes), np.uint8)
        result_types = [jax.ShapeDtypeStruct(layout.padded_shape(spec), spec.dtype) for spec in kernel.outputs]
        operands = [_as_operand(x) for x in (*inputs, *kernel.tables)]
        _, *results = jax.ffi.ffi_call(_TARGET, [scratch_type, *result_types])(*operands, launch=np.int64(self.name))
        return [result[..., : layout.columns] for result in results]

    def record(self) -> _LaunchRecord:
        return _LaunchRecord(
            alive=1,
            kernel=self.kernel.function.address(),
            stop=ctypes.addressof(STOP if self.stoppable else _NEVER_STOP),
            scratch_bytes=self.kernel.scratch_bytes,
            num_threads=self.layout.num_threads,
            columns=self.layout.columns,
            padded_columns=self.layout.padded_columns,
            total_lanes=self.layout.total_lanes,
        )


def _as_operand(x: NDArray | np.generic) -> NDArray | np.generic:
    """An array that has the bytes which the kernel expects."""
    if isinstance(x, np.ndarray) and x.dtype.itemsize == 8:  # without x64, JAX would narrow it
        return x.reshape(-1).view(np.uint32)
    if isinstance(x, Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(x)[..., ::-1]  # a key is read as one little-endian number, its first word on top
    return x


def release_unused_launches() -> None:
    """Drop the kernels of programs that XLA has destroyed."""
    with _lock:
        _loaded_launches[:] = [(record, launch) for record, launch in _loaded_launches if record.alive]


@ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.POINTER(ctypes.c_void_p))
def _find_launch(name: int, record_address: "ctypes._Pointer[ctypes.c_void_p]") -> None:
    """The handler calls this when a program is loaded. For an unknown name, the address stays null."""
    launch = _launches_by_name.get(name)
    if launch is not None:
        record = launch.record()
        with _lock:
            _loaded_launches.append((record, launch))
        record_address[0] = ctypes.addressof(record)


@functools.cache
def _register_handler() -> str | None:
    """Register the handler once. Returns the obstacle, if there is one."""
    handler.keep_for_good(_loaded_launches, STOP, _NEVER_STOP)
    try:
        handler.register(_TARGET, ctypes.cast(_find_launch, ctypes.c_void_p).value or 0)
    except Unsupported as obstacle:
        return str(obstacle)
    serialization.register()
    return None


def require_handler() -> None:
    """Raise ``Unsupported`` unless compiled programs can call kernels in this process."""
    with _lock:
        obstacle = _register_handler()
    if obstacle is not None:
        raise Unsupported(obstacle)
