"""LLVM, through llvmlite: from the text of a function to machine code for this processor."""

import contextlib
import ctypes
import functools
import hashlib
import re
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from jaxvr.lanes.backends.llvm.errors import Unsupported

if TYPE_CHECKING:
    from llvmlite.binding import ExecutionEngine
    from llvmlite.binding.context import ContextRef

_lock = threading.RLock()

_SIGNATURE = "ptr %inputs, ptr %outputs, ptr %scratch, ptr %stop, ptr %taken, i32 %count, i32 %padded, i32 %stride"
_PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5, *[ctypes.c_int32] * 3)


class _FlushMode(NamedTuple):
    """Instructions that make the processor treat subnormal numbers as zero during a kernel, as XLA has it do.

    The generated code relies on this: its interval arithmetic and its logarithm take a subnormal number for zero.
    """

    declarations: str
    enter: str
    leave: str


# 32832 is the bits "flush to zero" and "denormals are zero" of the register MXCSR.
_X86_FLUSH_MODE = _FlushMode(
    declarations="declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
    enter="""%mode = alloca i32
call void @llvm.x86.sse.stmxcsr(ptr %mode)
%usual = load i32, ptr %mode
%flushing = or i32 %usual, 32832
store i32 %flushing, ptr %mode
call void @llvm.x86.sse.ldmxcsr(ptr %mode)""",
    leave="store i32 %usual, ptr %mode\ncall void @llvm.x86.sse.ldmxcsr(ptr %mode)",
)
# 16777216 is the bit "flush to zero" of the register FPCR, which covers operands as well as results.
_ARM_FLUSH_MODE = _FlushMode(
    declarations="declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
    enter="""%usual = call i64 @llvm.aarch64.get.fpcr()
%flushing = or i64 %usual, 16777216
call void @llvm.aarch64.set.fpcr(i64 %flushing)""",
    leave="call void @llvm.aarch64.set.fpcr(i64 %usual)",
)


class Processor(NamedTuple):
    name: str
    features: str
    vector_bytes: int
    flush_mode: _FlushMode


@functools.cache
def _llvm() -> ModuleType:
    try:
        import llvmlite.binding as llvm  # only now, so that a program that never compiles does not wait for it

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsupported(f"for this machine, where llvmlite does not load ({error})") from error
    return llvm


@functools.cache
def processor() -> Processor:
    """The processor that this program runs on. Raises ``Unsupported`` if kernels cannot be made for it."""
    llvm = _llvm()
    family = llvm.get_process_triple().split("-")[0]
    name = llvm.get_host_cpu_name()
    if family in ("aarch64", "arm64"):
        return Processor(name, "", 16, _ARM_FLUSH_MODE)
    if family == "x86_64":
        try:
            features = llvm.get_host_cpu_features()
        except RuntimeError as error:
            raise Unsupported(f"for this processor, whose features LLVM cannot read ({error})") from error
        if features.get("avx2") and features.get("fma"):
            return Processor(name, features.flatten(), 64 if features.get("avx512f") else 32, _X86_FLUSH_MODE)
    raise Unsupported(f"for this processor ({family} {name}): it needs x86-64 with AVX2 and FMA, or 64-bit Arm")


class LoadedModule(NamedTuple):
    """Machine code in memory, and the context that holds its types and constants."""

    engine: "ExecutionEngine"
    context: "ContextRef"

    def address_of(self, function_name: str) -> int:
        with _lock:
            return self.engine.get_function_address(function_name)


@contextlib.contextmanager
def _using_llvm() -> Iterator[ModuleType]:
    """LLVM, for one thread at a time. llvmlite reports a failure as one of two exceptions, which become obstacles."""
    llvm = _llvm()
    with _lock:
        try:
            yield llvm
        except Unsupported:  # which is itself a RuntimeError
            raise
        except (OSError, RuntimeError) as error:
            raise Unsupported(f"this program, on which LLVM fails ({error})") from error


def load(text: str) -> LoadedModule:
    """Compile a module of LLVM's assembly language, or raise ``Unsupported``."""
    check(text)
    return _load_checked(text)


def check(text: str) -> None:
    """Raise ``Unsupported`` if ``load`` would. This is quick, since it generates no machine code."""
    _start_engine()
    # On a missing function LLVM would abort the process. On Windows it adds calls of one that probes a large stack.
    implicit_functions = ["__chkstk"] if sys.platform == "win32" else []
    for name in [*re.findall(r"^declare \w+ @(\w+)\(", text, re.MULTILINE), *implicit_functions]:
        if c_function_address(name) is None:
            raise Unsupported(f"a call of the C function `{name}`, which this process lacks")
    with _using_llvm() as llvm, llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.verify()


def _load_checked(text: str) -> LoadedModule:
    cpu = processor()
    with _using_llvm() as llvm:
        target = llvm.Target.from_triple(llvm.get_process_triple())
        target_machine = target.create_target_machine(cpu=cpu.name, features=cpu.features, opt=2, jit=True)
        # The global context would keep the types and constants of every module for good.
        context = llvm.create_context()
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, context), target_machine)
        engine.finalize_object()
    return LoadedModule(engine, context)


def _free(engine: "ExecutionEngine", context: "ContextRef") -> None:
    """The engine must go before the context that its module lives in."""
    engine.close()
    context.close()


@functools.cache
def _start_engine() -> LoadedModule:
    """Compile an empty module. That shows that LLVM works here, and only then does it see the process's symbols."""
    with _using_llvm() as llvm:
        llvm.check_jit_execution()  # a hardened system may forbid executable memory
    return _load_checked("")


def c_function_address(name: str) -> int | None:
    _start_engine()
    return _llvm().address_of_symbol(name)


class MachineFunction:
    """A kernel's function, which is compiled on first use and freed with this object.

    Its arguments are:

    - ``inputs`` and ``outputs``: arrays of the addresses of arrays;
    - ``scratch``: the calling thread's own memory, aligned;
    - ``stop``: the address of a flag on which every loop of unknown or great length ends;
    - ``taken``: the address of the count of lanes that the threads have taken;
    - ``count``, ``padded`` and ``stride``: the lanes in a row, in a padded row, and in all padded rows.
    """

    def __init__(self, declarations: str, body: str):
        self.declarations = declarations
        self.body = body
        self.digest = hashlib.sha256(body.encode()).hexdigest()
        self._entry_point: Callable[..., None] | None = None
        self._address = 0
        self._lock = threading.Lock()
        check(self.module_text(processor()))  # now, while the caller can still choose another back end

    def __reduce__(self) -> tuple[type["MachineFunction"], tuple[str, str]]:
        """It is pickled as text, and compiled again for the processor that loads it."""
        return MachineFunction, (self.declarations, self.body)

    def module_text(self, cpu: Processor) -> str:
        return f"""{self.declarations}
{cpu.flush_mode.declarations}
define void @kernel({_SIGNATURE}) nounwind "prefer-vector-width"="{8 * cpu.vector_bytes}" {{
{cpu.flush_mode.enter}
br label %entry
{self.body}
{cpu.flush_mode.leave}
ret void
}}"""

    def entry_point(self) -> Callable[..., None]:
        """The function for ctypes, which keeps the machine code alive. Any thread may be the first to ask."""
        with self._lock:
            if self._entry_point is None:
                module = _load_checked(self.module_text(processor()))
                self._address = module.address_of("kernel")
                self._entry_point = _PROTOTYPE(self._address)
                finalizer = weakref.finalize(self._entry_point, _free, *module)
                finalizer.atexit = False  # at exit, a thread may still be running the code
            return self._entry_point

    def address(self) -> int:
        """The address of the machine code, which is valid while this object lives."""
        self.entry_point()
        return self._address
