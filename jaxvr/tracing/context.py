"""Finding out which of JAX's transformations a call is under."""

import contextvars
import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
from jax import Array
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir

from jaxvr.types import PyTree

# In a batching rule: the axis of each array that ``vmap`` maps over, or None if it maps over none.
BatchAxes: TypeAlias = Sequence[int | None]


def at_top_level() -> bool:
    """Whether operations run at once, under no transformation."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


def require_top_level(name: str) -> None:
    """Raise an error if the public function of this name is being traced."""
    if not at_top_level():
        raise TypeError(
            f"`{name}` chooses its runs on the host as it goes, so it cannot be traced. Call it outside jit."
        )


def batch_axis_size(operands: Sequence[Array], axes: BatchAxes) -> int:
    """In a batching rule, return the length of the mapped axis."""
    return next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)


def batch_size(*operands: PyTree) -> int:
    """Return how many copies of a call the ``vmap``s directly around it make. One outside a ``jit`` is not seen."""
    tracers = [x for x in jax.tree.leaves(operands) if isinstance(x, jax.core.Tracer) and not isinstance(x, jax.Ref)]
    sizes: list[int] = []
    token = _batch_sizes.set(sizes)
    try:
        _probe_p.bind(*tracers)
    finally:
        _batch_sizes.reset(token)
    return max(math.prod(sizes), 1)


def _probe_batch(operands: Sequence[Array], axes: BatchAxes) -> tuple[list[Array], BatchAxes]:
    _batch_sizes.get([]).append(batch_axis_size(operands, axes))
    return _probe_p.bind(*operands), []


_batch_sizes = contextvars.ContextVar[list[int]]("batch sizes")

# A primitive with no results. Each ``vmap`` that it passes through records its size in ``_batch_sizes``.
_probe_p = Primitive("jaxvr_probe")
_probe_p.multiple_results = True
_probe_p.def_impl(lambda *operands: [])
_probe_p.def_abstract_eval(lambda *avals: [])
mlir.register_lowering(_probe_p, lambda context, *operands: [])
ad.primitive_jvps[_probe_p] = lambda primals, tangents: (_probe_p.bind(*primals), [])
batching.primitive_batchers[_probe_p] = _probe_batch
