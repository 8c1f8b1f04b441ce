"""Keeping XLA from fusing the generator into the model, so that uniforms reach memory before they are read.

XLA's CPU compiler repeats a fused producer for every slice that reads it, and stops vectorising. It drops optimisation
barriers before it fuses, but it never fuses across a conditional. On other platforms the function is simply called.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvr.sampling.generator import identity
from jaxvr.tracing.context import BatchAxes
from jaxvr.types import PyTree

_Elementwise: TypeAlias = Callable[..., tuple[Array, ...]]


def in_memory(function: _Elementwise, *arrays: Array) -> tuple[Array, ...]:
    """Return ``function(*arrays)``, for a function that broadcasts its operands and works element by element."""
    rank = max(map(jnp.ndim, arrays))
    aligned = [lax.expand_dims(x, range(rank - jnp.ndim(x))) for x in arrays]
    return tuple(_in_memory_p.bind(*aligned, function=function, batch_rank=0))


def _impl(*arrays: Array, function: _Elementwise, batch_rank: int) -> tuple[Array, ...]:
    return function(*arrays)


def _abstract_eval(*avals: ShapedArray, function: _Elementwise, batch_rank: int) -> list[ShapedArray]:
    return list(jax.make_jaxpr(function)(*avals).out_avals)


def _batch(
    arrays: Sequence[Array], axes: BatchAxes, *, function: _Elementwise, batch_rank: int
) -> tuple[list[Array], BatchAxes]:
    """Put the new axis where it runs fastest.

    For the cipher that is last, just before the ``batch_rank`` axes of inner ``vmap``s. Values that are only being
    stored are about to be summed, which is fastest with it first.
    """
    rank = arrays[0].ndim if axes[0] is None else arrays[0].ndim - 1
    position = 0 if function is identity else rank - batch_rank
    moved = [
        jnp.expand_dims(x, position) if axis is None else jnp.moveaxis(x, axis, position)
        for x, axis in zip(arrays, axes, strict=True)
    ]
    results = _in_memory_p.bind(*moved, function=function, batch_rank=batch_rank + 1)
    return results, [position] * len(results)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, function: _Elementwise, batch_rank: int
) -> tuple[Sequence[Array], Sequence[Array]]:
    return jax.jvp(function, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _behind_conditional(*arrays: Array, function: _Elementwise, batch_rank: int) -> tuple[Array, ...]:
    shapes = jax.eval_shape(function, *arrays)
    # A kernel has one output, so two arrays would run the cipher twice. One complex array carries both.
    as_complex = len(shapes) == 2 and shapes[0].dtype == jnp.float32

    def taken() -> PyTree:
        results = function(*arrays)
        return lax.complex(results[0], results[1]) if as_complex else results

    def never_taken() -> PyTree:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(taken))

    # XLA takes a loop of conditionals for small, and puts it on one thread. A sort prevents that.
    always = lax.sort(lax.optimization_barrier(jnp.ones(2, jnp.int32)))[0] > 0
    results = lax.cond(always, taken, never_taken)
    return (results.real, results.imag) if as_complex else results


_in_memory_p = Primitive("jaxvr_in_memory")
_in_memory_p.multiple_results = True
_in_memory_p.def_impl(_impl)
_in_memory_p.def_abstract_eval(_abstract_eval)
batching.primitive_batchers[_in_memory_p] = _batch
ad.primitive_jvps[_in_memory_p] = _jvp
mlir.register_lowering(_in_memory_p, mlir.lower_fun(_impl))
mlir.register_lowering(_in_memory_p, mlir.lower_fun(_behind_conditional), platform="cpu")
