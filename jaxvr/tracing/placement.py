"""A call that ``vmap`` can map along an explicit axis of a mesh.

JAX cannot batch a program's own constants along such an axis. So the call stays whole until it is differentiated or
lowered, and if such a ``vmap`` reaches it, the compiler is left to place what is inside.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvr.tracing import shard_types


@dataclasses.dataclass(frozen=True)
class _Call:
    """``axes`` are those of each ``vmap``, innermost first."""

    function: Callable[..., Any]
    static: tuple[Any, ...]
    tree: Any
    axes: tuple[tuple[int | None, ...], ...] = ()

    def __call__(self, *leaves: Any) -> Any:
        def function(*leaves: Any) -> Any:
            return self.function(*self.static, jax.tree.unflatten(self.tree, leaves))

        return functools.reduce(jax.vmap, self.axes, function)(*leaves)

    def shapes(self, avals: Any) -> Any:
        return jax.eval_shape(self, *(shard_types.alike_example(x, x.weak_type) for x in avals))


def whole(function: Callable[..., Any], static: tuple[Any, ...], operands: Any) -> Any:
    """``function(*static, operands)``, for a jitted function with no side effects."""
    leaves, tree = jax.tree.flatten(operands)
    call = _Call(function, static, tree)
    return jax.tree.unflatten(jax.tree.structure(call.shapes(map(jax.typeof, leaves))), _whole.bind(*leaves, call=call))


def _evaluate(*operands: Any, call: _Call) -> list[Any]:
    return jax.tree.leaves(call(*operands))


def _types(*avals: Any, call: _Call) -> list[Any]:
    return [jax.core.ShapedArray(x.shape, x.dtype, weak_type=x.weak_type) for x in jax.tree.leaves(call.shapes(avals))]


def _differentiate(primals: Any, tangents: Any, *, call: _Call) -> Any:
    moving = [j for j, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def function(*varied: Any) -> list[Any]:
        given = dict(zip(moving, varied, strict=True))
        return _evaluate(*(given.get(j, x) for j, x in enumerate(primals)), call=call)

    return jax.jvp(function, [primals[j] for j in moving], [tangents[j] for j in moving])


def _batch(operands: Any, axes: Any, *, call: _Call) -> Any:
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    call = dataclasses.replace(call, axes=(*call.axes, tuple(None if axis is None else 0 for axis in axes)))
    lead = next(jax.typeof(x).sharding for x, axis in zip(operands, axes, strict=True) if axis is not None)
    if jax.sharding.AxisType.Explicit in lead.mesh.axis_types:
        with jax.sharding.use_abstract_mesh(lead.mesh):
            function = functools.partial(_evaluate, call=call)
            results = jax.sharding.auto_axes(function, out_sharding=jax.P(lead.spec[0]))(*operands)
    else:
        results = _whole.bind(*operands, call=call)
    return results, [0] * len(results)


_whole = Primitive("jaxvr_whole")
_whole.multiple_results = True
_whole.def_impl(_evaluate)
_whole.def_abstract_eval(_types)
mlir.register_lowering(_whole, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_whole] = _differentiate
batching.primitive_batchers[_whole] = _batch
