"""The portable back end's one trick: on a CPU, uniforms reach memory before a model reads them.

XLA's CPU compiler repeats a fused producer for every slice that reads it, and stops vectorising. It
drops optimisation barriers before it fuses, but never fuses into a loop. docs/architecture.md has the
measurement. On other platforms this does nothing.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def in_memory(*arrays: Any) -> tuple[Any, ...]:
    """The same arrays, of one shape. Under ``vmap`` they come back with the lanes along their last axis."""
    return tuple(_in_memory.bind(*arrays, lanes=0))


def _batched(arrays: Any, axes: Any, *, lanes: int) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    stacks = [batching.bdim_at_front(x, axis, size) for x, axis in zip(arrays, axes, strict=True)]
    place = stacks[0].ndim - 1 - lanes
    return _in_memory.bind(*(jnp.moveaxis(x, 0, place) for x in stacks), lanes=lanes + 1), [place] * len(arrays)


def _on_cpu(*arrays: Any, lanes: int) -> Any:
    # A kernel has one output, so two arrays would run the cipher twice. One complex array carries both.
    paired = len(arrays) == 2 and arrays[0].dtype == jnp.float32
    whole: Any = lax.complex(*arrays) if paired else arrays
    whole = lax.while_loop(
        lambda carry: carry[0], lambda carry: (False, _touched(carry[1])), (lax.optimization_barrier(False), whole)
    )[1]
    return (whole.real, whole.imag) if paired else whole


def _touched(whole: Any) -> Any:
    import jax

    return jax.tree.map(lambda x: x + x, whole)


_in_memory = Primitive("jaxvr_in_memory")
_in_memory.multiple_results = True
_in_memory.def_impl(lambda *arrays, lanes: arrays)
_in_memory.def_abstract_eval(lambda *arrays, lanes: arrays)
batching.primitive_batchers[_in_memory] = _batched
ad.primitive_jvps[_in_memory] = lambda primals, tangents, *, lanes: (_in_memory.bind(*primals, lanes=lanes), tangents)
mlir.register_lowering(_in_memory, lambda context, *arrays, lanes: arrays)
mlir.register_lowering(_in_memory, mlir.lower_fun(_on_cpu), platform="cpu")
