"""Ctrl-C for a compiled program that runs outside ``jit``, such as a call under a plain ``grad`` or ``vmap``.

Python sees a signal only when its main thread is not blocked. So the program's operands and results pass through an
identity that, when it is evaluated eagerly, waits for them in a way that Ctrl-C can break.
"""

import contextlib
import threading
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.lanes.backends.llvm.runtime import ffi, threads
from jaxvr.lanes.settings import Settings
from jaxvr.types import PyTree


def interruptibly(program: Callable[[Settings, PyTree], PyTree], operands: PyTree) -> PyTree:
    """Return ``program(settings, operands)``, for a compiled program that applies those settings."""
    settings = Settings.now()
    # Only a trace that records equations, such as that of jit, makes a tracer of a primitive on a constant.
    is_staged = isinstance(_await_p.bind(np.int32(0))[0], jax.core.Tracer)
    if is_staged or not settings.on_cpu or not _on_main_thread():
        return program(settings, operands)
    return _await_tree(program(settings._replace(stoppable=True), _await_tree(operands)))


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _await_tree(tree: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _await_arrays(leaves))


def _await_arrays(values: Sequence[Operand]) -> list[Operand]:
    """Pass the JAX arrays among some values through the identity, and leave the others as they are."""
    arrays = {j: x for j, x in enumerate(values) if isinstance(x, jax.Array) and not isinstance(x, jax.Ref)}
    awaited = dict(zip(arrays, _await_p.bind(*arrays.values()), strict=True)) if arrays else {}
    return [awaited.get(j, value) for j, value in enumerate(values)]


def _await_impl(*arrays: Operand) -> Sequence[Operand]:
    pending = [x for x in arrays if isinstance(x, jax.Array) and not x.is_ready()]  # type: ignore[attr-defined]
    if pending and _on_main_thread():
        try:
            threads.share(lambda: jax.block_until_ready(pending), 1, ffi.STOP)
        finally:
            _clear_stop_flag(pending)
    return arrays


def _clear_stop_flag(pending: list[Array]) -> None:
    """If the program was told to stop, wait for it to end, so that the flag does not stop the next one too."""
    while ffi.STOP.value:
        with contextlib.suppress(KeyboardInterrupt):  # It ends within a moment, so a second Ctrl-C adds nothing.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                jax.block_until_ready(pending)
            ffi.STOP.value = 0


def _await_transpose(cotangents: Sequence[Operand], *operands: Operand) -> list[Operand]:
    pairs = zip(_await_arrays(cotangents), operands, strict=True)
    return [cotangent if ad.is_undefined_primal(operand) else None for cotangent, operand in pairs]


_await_p = Primitive("jaxvr_await")
_await_p.multiple_results = True
_await_p.def_impl(_await_impl)
_await_p.def_abstract_eval(lambda *avals: avals)
mlir.register_lowering(_await_p, lambda context, *operands: operands)
ad.primitive_jvps[_await_p] = lambda primals, tangents: (_await_arrays(primals), _await_arrays(tangents))
ad.primitive_transposes[_await_p] = _await_transpose
batching.primitive_batchers[_await_p] = lambda operands, axes: (_await_arrays(operands), axes)
