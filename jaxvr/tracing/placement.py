"""Calls that stay whole until it is known where they run."""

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

    def __call__(self, *leaves: Any, **options: Any) -> Any:
        def function(*leaves: Any) -> Any:
            return self.function(*self.static, jax.tree.unflatten(self.tree, leaves), **options)

        return functools.reduce(jax.vmap, self.axes, function)(*leaves)

    def shapes(self, avals: Any) -> Any:
        return jax.eval_shape(self, *(shard_types.alike_example(x, x.weak_type) for x in avals))


def whole(function: Callable[..., Any], static: tuple[Any, ...], operands: Any) -> Any:
    """``function(*static, operands)``, for a jitted function with no side effects.

    JAX cannot batch a program's own constants along an explicit axis of a mesh. If such a ``vmap`` reaches this call,
    the compiler is left to place what is inside.
    """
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


def by_platform(function: Callable[..., Any], static: tuple[Any, ...], operands: Any, like: Any) -> Any:
    """``function(*static, operands, on_cpu=…)``, traced only when it is lowered. It has no derivative.

    Its result has the structure and the types of ``like``.
    """
    (leaves, tree), (examples, structure) = jax.tree.flatten(operands), jax.tree.flatten(like)
    types = tuple((jnp.shape(x), jnp.result_type(x)) for x in examples)
    return jax.tree.unflatten(structure, _late.bind(*leaves, call=_Call(function, static, tree), types=types))


def _traced_late(*operands: Any, call: _Call, types: Any, on_cpu: bool) -> list[Any]:
    found = jax.tree.leaves(call(*operands, on_cpu=on_cpu))
    return [jnp.asarray(x, dtype) for x, (_, dtype) in zip(found, types, strict=True)]


def _batch_late(operands: Any, axes: Any, *, call: _Call, types: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    call, types = dataclasses.replace(call, axes=(*call.axes, tuple(axes))), tuple(((size, *x), y) for x, y in types)
    return _late.bind(*operands, call=call, types=types), [0] * len(types)


_late = Primitive("jaxvr_by_platform")
_late.multiple_results = True
_late.def_impl(functools.partial(_traced_late, on_cpu=True))
_late.def_abstract_eval(lambda *avals, call, types: [jax.core.ShapedArray(*kind) for kind in types])
mlir.register_lowering(_late, mlir.lower_fun(functools.partial(_traced_late, on_cpu=False)))
mlir.register_lowering(_late, mlir.lower_fun(functools.partial(_traced_late, on_cpu=True)), platform="cpu")
batching.primitive_batchers[_late] = _batch_late
