"""Calling a kernel from a compiled JAX program, through XLA's foreign function interface.

The program holds no address, only a digest of the code and the grid. So it stays valid in JAX's persistent cache:
whoever reads it from there has lowered it first, which made the same kernel. No Python runs in a call.
"""

import contextlib
import ctypes
import functools
import hashlib
import string
import threading
import weakref
from collections.abc import Sequence
from importlib import resources
from typing import Any

import jax
import numpy as np

from jaxvr.lanes.backends.llvm.kernel import Kernel
from jaxvr.lanes.backends.llvm.passes.graph import KEY
from jaxvr.lanes.backends.llvm.runtime import machine

_TARGET = "jaxvr_kernel"
_NEVER = ctypes.c_int32(0)
STOP = ctypes.c_int32(0)  # while it is set, every stoppable launch ends at once, and fails its program


class _State(ctypes.Structure):
    """``%Launch`` in handler.ll."""

    _fields_ = (
        ("alive", ctypes.c_int64),
        *((name, ctypes.c_void_p) for name in ("kernel", "stop")),
        ("scratch", ctypes.c_int64),
        *((name, ctypes.c_int32) for name in ("threads", "count", "padded", "stride")),
    )


_launches: weakref.WeakValueDictionary[int, "Launch"] = weakref.WeakValueDictionary()
_in_use: list[tuple[_State, "Launch"]] = []  # by compiled programs, which may still run after Python has let go
_lock = threading.RLock()


class Launch:
    """A kernel on a grid. Make it with ``of``, and keep it alive until the program that calls it is compiled."""

    def __init__(self, kernel: Kernel, grid: tuple[int, int], stoppable: bool):
        self.kernel, self.grid, self.stoppable = kernel, grid, stoppable
        self.padded, self.stride, self.threads = kernel.extent(grid)
        whole = repr((kernel.name, kernel.scratch, grid, self.threads, stoppable)).encode()
        self.name = int.from_bytes(hashlib.sha256(whole).digest()[:8], signed=True)

    @classmethod
    def of(cls, kernel: Kernel, grid: tuple[int, int], stoppable: bool = False) -> "Launch":
        with _lock:
            _handler()
            sweep()
            with contextlib.suppress(RuntimeError):  # LLVM works while XLA does, if there is a thread for it
                threading.Thread(target=kernel.function, name="jaxvr", daemon=False).start()
            launch = cls(kernel, grid, stoppable)
            return _launches.setdefault(launch.name, launch)

    def call(self, kernel: Kernel, inputs: Sequence[Any]) -> list[Any]:
        """As ``kernel(grid, inputs)``, on JAX arrays. Kernels of one name may differ in their tables."""
        rows, count = self.grid
        types = [jax.ShapeDtypeStruct((*var.shape, rows, self.padded), var.dtype) for var in kernel.outputs]
        scratch = jax.ShapeDtypeStruct((self.threads, kernel.scratch), np.uint8)
        operands = [*map(_in_words, (*inputs, *kernel.tables))]
        results = jax.ffi.ffi_call(_TARGET, [scratch, *types])(*operands, launch=np.int64(self.name))
        return [result[..., :count] for result in results[1:]]

    def state(self) -> _State:
        function, stop = ctypes.cast(self.kernel.function(), ctypes.c_void_p), STOP if self.stoppable else _NEVER
        sizes = self.kernel.scratch, self.threads, self.grid[1], self.padded, self.stride
        return _State(1, function.value, ctypes.addressof(stop), *sizes)


def _in_words(x: Any) -> Any:
    """Keys, and tables that JAX would narrow, as the bytes that a kernel reads."""
    if isinstance(x, np.ndarray) and x.dtype.itemsize == KEY.itemsize:
        return x.reshape(-1).view(np.uint32)
    return jax.random.key_data(x)[..., ::-1] if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x


def sweep() -> None:
    """Let go of the kernels of programs that XLA has destroyed."""
    with _lock:
        _in_use[:] = [(state, launch) for state, launch in _in_use if state.alive]


@ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.POINTER(ctypes.c_void_p))
def _find(name: int, found: Any) -> None:
    if (launch := _launches.get(name)) is not None:
        state = launch.state()
        with _lock:
            _in_use.append((state, launch))
        found[0] = ctypes.addressof(state)


@functools.cache
def _handler() -> None:
    """Compile and register the handler. XLA may call it until the process ends, so nothing of it is ever freed."""
    type_id, type_info = ctypes.c_int64(0), (ctypes.c_uint64 * 8)()
    addresses = {"type": ctypes.addressof(type_id), "find": ctypes.cast(_find, ctypes.c_void_p).value}
    text = string.Template(resources.files(__package__).joinpath("handler.ll").read_text("utf-8"))
    engine, context = machine.load(text.substitute({k: f"inttoptr (i64 {v} to ptr)" for k, v in addresses.items()}))
    type_info[:3] = [24, 0, engine.get_function_address("release")]  # its size, no extension, the deleter
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((engine, context, type_id, type_info, _in_use, STOP, _NEVER)))

    def capsule(address: int) -> Any:
        return jax.ffi.pycapsule(ctypes.c_void_p(address))

    jax.devices("cpu")  # until the back end has started, JAX only queues what is registered
    kind: Any = {"type_id": capsule(ctypes.addressof(type_id)), "type_info": capsule(ctypes.addressof(type_info))}
    jax.ffi.register_ffi_type(_TARGET, kind, platform="cpu")
    handler = capsule(engine.get_function_address("handler"))
    jax.ffi.register_ffi_target(_TARGET, {"instantiate": handler, "execute": handler}, platform="cpu")
