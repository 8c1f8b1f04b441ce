"""What transformations a call is under."""

import contextvars
import math
from typing import Any

import jax
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir


def at_top_level() -> bool:
    """Whether operations run at once, under no transformation."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def require_top_level(name: str) -> None:
    if not at_top_level():
        raise TypeError(
            f"`{name}` chooses its runs on the host as it goes, so it cannot be traced. Call it outside jit."
        )


def batch_size(*operands: Any) -> int:
    """How many copies of a call the ``vmap``s directly around it make. One outside a ``jit`` goes unseen."""
    token = _sizes.set(sizes := [1])
    try:
        leaves = [x for x in jax.tree.leaves(operands) if isinstance(x, jax.core.Tracer) and not isinstance(x, jax.Ref)]
        _probe.bind(*leaves)
    finally:
        _sizes.reset(token)
    return max(math.prod(sizes), 1)


def _note(leaves: Any, axes: Any) -> tuple[list[Any], list[Any]]:
    _sizes.get([]).append(next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None))
    return _probe.bind(*leaves), []


_sizes = contextvars.ContextVar[list[int]]("batch sizes")
_probe = Primitive("jaxvr_probe")
_probe.multiple_results = True
_probe.def_impl(lambda *leaves: [])
_probe.def_abstract_eval(lambda *avals: [])
mlir.register_lowering(_probe, lambda context, *leaves: [])
ad.primitive_jvps[_probe] = lambda primals, tangents: (_probe.bind(*primals), [])
batching.primitive_batchers[_probe] = _note
