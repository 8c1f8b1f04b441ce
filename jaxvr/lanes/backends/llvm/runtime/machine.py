"""LLVM, through llvmlite: from the text of a function to machine code for this processor."""

import ctypes
import functools
import re
import threading
import weakref
from typing import Any, NamedTuple

from jaxvr.lanes.backends.llvm.errors import Unsupported

_lock = threading.RLock()
_SIGNATURE = "ptr %inputs, ptr %outputs, ptr %scratch, ptr %stop, ptr %taken, i32 %count, i32 %padded, i32 %stride"
_PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5, *[ctypes.c_int32] * 3)

# XLA flushes numbers below the normal range to zero. On x86 these lines do the same for the length of a call.
_FLUSH = """%mode = alloca i32
call void @llvm.x86.sse.stmxcsr(ptr %mode)
%usual = load i32, ptr %mode
%flushing = or i32 %usual, 32832
store i32 %flushing, ptr %mode
call void @llvm.x86.sse.ldmxcsr(ptr %mode)"""
_RESTORE = "store i32 %usual, ptr %mode\ncall void @llvm.x86.sse.ldmxcsr(ptr %mode)"
_MODE_CALLS = "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)"


class Processor(NamedTuple):
    llvm: Any
    name: str
    features: str
    x86: bool
    vector_bytes: int
    registers: int


@functools.cache
def processor() -> Processor:
    try:
        import llvmlite.binding as llvm  # a twentieth of a second, which a program that never compiles is spared

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        family, name = llvm.get_process_triple().split("-")[0], llvm.get_host_cpu_name()
        features: Any = llvm.get_host_cpu_features() if family == "x86_64" else {}
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsupported(f"this machine, where llvmlite does not load ({error})") from error
    if family in ("aarch64", "arm64"):
        return Processor(llvm, name, "", False, 16, 32)
    if not (features.get("avx2") and features.get("fma")):
        raise Unsupported(f"this processor ({family} {name}): it needs x86-64 with AVX2 and FMA, or 64-bit Arm")
    wide = bool(features.get("avx512f"))
    return Processor(llvm, name, features.flatten(), True, 64 if wide else 32, 32 if wide else 16)


def assemble(declarations: str, body: str) -> Any:
    """A kernel's function. Its code is freed with it."""
    cpu = processor()
    before, after, extra = (_FLUSH, _RESTORE, _MODE_CALLS) if cpu.x86 else ("", "", "")
    text = f"""{declarations}
{extra}
define void @kernel({_SIGNATURE}) nounwind "prefer-vector-width"="{8 * cpu.vector_bytes}" {{
{before}
br label %entry
{body}
{after}
ret void
}}"""
    engine, context = load(text)
    with _lock:
        function = _PROTOTYPE(engine.get_function_address("kernel"))
    weakref.finalize(function, _free, engine, context).atexit = False
    return function


def require(declarations: str) -> None:
    """Raise ``Unsupported`` unless this process has each C function that is declared."""
    names = re.findall(r"^declare \w+ @(\w+)\(", declarations, re.MULTILINE)
    if names:
        _empty_engine()
    for name in names:
        if not processor().llvm.address_of_symbol(name):
            raise Unsupported(f"the C function `{name}`, which this process lacks")


@functools.cache
def _empty_engine() -> Any:
    """LLVM sees the process's own symbols only once it has made an engine."""
    return load("")


def load(text: str) -> tuple[Any, Any]:
    """An engine that holds the module as machine code, and the context that it needs."""
    llvm, cpu = processor().llvm, processor()
    with _lock:
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(cpu=cpu.name, features=cpu.features, opt=2, jit=True)
        # A context of its own takes the kernel's types and constants with it when it goes.
        context = llvm.create_context()
        module = llvm.parse_assembly(text, context)
        module.verify()
        engine = llvm.create_mcjit_compiler(module, machine)
        require(text)
        engine.finalize_object()
    return engine, context


def _free(engine: Any, context: Any) -> None:
    """The engine must go before the context that its module lives in."""
    engine.close()
    context.close()
