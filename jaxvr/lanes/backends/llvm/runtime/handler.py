"""Compiling the handler in ``handler.ll``, and registering it with XLA."""

import ctypes
import string
from importlib import resources

import jax

from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.runtime import machine

# The version of XLA's interface whose structures handler.ll declares. XLA refuses a handler whose version it has
# dropped. Never report XLA's own version instead: the structures might differ from those declared.
_API_VERSION = (0, 3)


class _TypeInfo(ctypes.Structure):
    """``XLA_FFI_TypeInfo``, which tells XLA how to destroy the state that a handler keeps."""

    _fields_ = (
        ("struct_size", ctypes.c_size_t),
        ("extension_start", ctypes.c_void_p),
        ("deleter", ctypes.c_void_p),
        ("later_fields", ctypes.c_void_p * 5),  # null, for versions of XLA whose structure is longer
    )


def keep_for_good(*objects: object) -> None:
    """Leak objects that XLA may use until the process ends, which is after Python has cleared its modules."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(objects))


def _pointer_constant(address: int) -> str:
    return f"inttoptr (i64 {address} to ptr)"


def _first_c_function(names: tuple[str, ...], otherwise: str) -> str:
    """The first of these functions that the process has, or else one of the handler's own."""
    for name in names:
        address = machine.c_function_address(name)
        if address is not None:
            return _pointer_constant(address)
    return otherwise


def _capsule(address: int) -> object:
    return jax.ffi.pycapsule(ctypes.c_void_p(address))


def register(target: str, find_launch_address: int) -> None:
    """Make the handler serve custom calls to ``target``, or raise ``Unsupported``."""
    type_id = ctypes.c_int64(0)  # XLA fills it in
    template = string.Template(resources.files(__package__).joinpath("handler.ll").read_text("utf-8"))
    text = template.substitute(
        major=_API_VERSION[0],
        minor=_API_VERSION[1],
        type=_pointer_constant(ctypes.addressof(type_id)),
        find=_pointer_constant(find_launch_address),
        # The shortest sleep on Windows can last 15 ms, so there a waiting thread only yields.
        yield_thread=_first_c_function(("sched_yield", "SwitchToThread"), otherwise="@do_nothing"),
        sleep=_first_c_function(("usleep",), otherwise="@yield_instead"),
    )
    module = machine.load(text)
    type_info = _TypeInfo(struct_size=_TypeInfo.later_fields.offset, deleter=module.address_of("release"))
    keep_for_good(module, type_id, type_info)

    try:
        jax.devices("cpu")  # until the back end has started, JAX only queues a registration, and reports no refusal
        state_type = {
            "type_id": _capsule(ctypes.addressof(type_id)),
            "type_info": _capsule(ctypes.addressof(type_info)),
        }
        jax.ffi.register_ffi_type(target, state_type, platform="cpu")  # type: ignore[arg-type]
        handler = _capsule(module.address_of("handler"))
        jax.ffi.register_ffi_target(target, {"instantiate": handler, "execute": handler}, platform="cpu")
    except Exception as error:  # another version of JAX may refuse with any exception
        raise Unsupported(f"a call inside a JAX program, since this JAX refuses its handler ({error})") from error
