"""The portable back end's one trick: uniforms reach memory before a model reads them.

XLA's CPU compiler repeats a fused producer for every slice that reads it, and stops vectorising. It
drops optimisation barriers before it fuses, but never fuses across a conditional. docs/architecture.md
has the measurement. On other platforms the function is simply called.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvr.sampling.generator import as_it_is


def in_memory(function: Callable[..., tuple[Any, ...]], *arrays: Any) -> tuple[Any, ...]:
    """``function(*arrays)``, for a function that broadcasts its operands and works element by element."""
    rank = max(map(jnp.ndim, arrays))
    aligned = [lax.expand_dims(x, range(rank - jnp.ndim(x))) for x in arrays]
    return tuple(_in_memory.bind(*aligned, function=function, lanes=0))


def _batched(arrays: Any, axes: Any, *, function: Any, lanes: int) -> Any:
    """The cipher wants its lanes last, just before those of inner ``vmap``s. A model's sums want them first."""
    place = 0 if function is as_it_is else arrays[0].ndim - (axes[0] is not None) - lanes
    moved = [
        jnp.expand_dims(x, place) if a is None else jnp.moveaxis(x, a, place) for x, a in zip(arrays, axes, strict=True)
    ]
    results = _in_memory.bind(*moved, function=function, lanes=lanes + 1)
    return results, [place] * len(results)


def _plainly(*arrays: Any, function: Any, lanes: int) -> Any:
    return function(*arrays)


def _types(*avals: Any, function: Any, lanes: int) -> list[Any]:
    return list(jax.make_jaxpr(function)(*avals).out_avals)


def _on_cpu(*arrays: Any, function: Any, lanes: int) -> Any:
    shapes = jax.eval_shape(function, *arrays)
    # A kernel has one output, so two arrays would run the cipher twice. One complex array carries both.
    paired = len(shapes) == 2 and shapes[0].dtype == jnp.float32

    def computed() -> Any:
        results = function(*arrays)
        return lax.complex(results[0], results[1]) if paired else results

    def never() -> Any:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(computed))

    # XLA takes a loop of conditionals for small, and puts it on one thread. A sort prevents that.
    whole = lax.cond(lax.sort(lax.optimization_barrier(jnp.ones(2, jnp.int32)))[0] > 0, computed, never)
    return (whole.real, whole.imag) if paired else whole


_in_memory = Primitive("jaxvr_in_memory")
_in_memory.multiple_results = True
_in_memory.def_impl(_plainly)
_in_memory.def_abstract_eval(_types)
batching.primitive_batchers[_in_memory] = _batched
ad.primitive_jvps[_in_memory] = lambda primals, tangents, *, function, lanes: jax.jvp(
    function, tuple(primals), tuple(map(ad.instantiate_zeros, tangents))
)
mlir.register_lowering(_in_memory, mlir.lower_fun(_plainly))
mlir.register_lowering(_in_memory, mlir.lower_fun(_on_cpu), platform="cpu")
