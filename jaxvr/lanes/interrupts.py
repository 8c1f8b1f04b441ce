"""Ctrl-C for a compiled program that runs outside ``jit``, such as a call under a plain ``grad`` or ``vmap``.

Python sees a signal only when its main thread is not blocked. So the program's operands and results pass through an
identity that, when it is evaluated at once, waits for them in a way that Ctrl-C can break.
"""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvr.lanes.backends.llvm import ffi, threads
from jaxvr.lanes.calls import Settings


def _wait(*arrays: Any) -> Any:
    pending = [x for x in arrays if isinstance(x, jax.Array) and not x.is_ready()]  # type: ignore[attr-defined]
    if pending and threading.current_thread() is threading.main_thread():
        try:
            threads.share(lambda: jax.block_until_ready(pending), 1, ffi.STOP)
        finally:
            while ffi.STOP.value:  # the program ends within a moment, so a second Ctrl-C has nothing to add
                with contextlib.suppress(KeyboardInterrupt):
                    with contextlib.suppress(jax.errors.JaxRuntimeError):
                        jax.block_until_ready(pending)
                    ffi.STOP.value = 0
    return arrays


def _awaited(values: Any) -> list[Any]:
    """The identity on the arrays among these values."""
    places = [j for j, x in enumerate(values) if isinstance(x, jax.Array) and not isinstance(x, jax.Ref)]
    found = dict(zip(places, _await.bind(*(values[j] for j in places)) if places else [], strict=True))
    return [found.get(j, x) for j, x in enumerate(values)]


_await = Primitive("jaxvr_await")
_await.multiple_results = True
_await.def_impl(_wait)
_await.def_abstract_eval(lambda *avals: avals)
mlir.register_lowering(_await, lambda context, *operands: operands)
ad.primitive_jvps[_await] = lambda primals, tangents: (_awaited(primals), _awaited(tangents))
ad.primitive_transposes[_await] = lambda cotangents, *operands: [
    x if ad.is_undefined_primal(operand) else None for x, operand in zip(_awaited(cotangents), operands, strict=True)
]
batching.primitive_batchers[_await] = lambda operands, axes: (_awaited(operands), axes)


def interruptibly(program: Callable[[Settings, Any], Any], operands: Any) -> Any:
    """``program(settings, operands)``, for a compiled program that applies those settings."""
    settings = Settings.now()
    staged = isinstance(_await.bind(np.int32(0))[0], jax.core.Tracer)
    if staged or not settings.on_cpu or threading.current_thread() is not threading.main_thread():
        return program(settings, operands)

    def awaited(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, _awaited(leaves))

    return awaited(program(settings._replace(stoppable=True), awaited(operands)))
