"""Calls that stay one equation until it is known where they run: on which mesh, or on which platform."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef

from jaxvr.tracing import shard_types
from jaxvr.tracing.context import BatchAxes, batch_axis_size
from jaxvr.types import PyTree

_ResultTypes: TypeAlias = tuple[ShapedArray, ...]


@dataclasses.dataclass(frozen=True)
class _DeferredCall:
    """``function(*static, operands)`` as a function of the operands' leaves.

    Attributes:
        in_axes: those of each ``vmap`` that has been applied to it, the innermost first.
    """

    function: Callable[..., PyTree]
    static: tuple[object, ...]
    tree: PyTreeDef
    in_axes: tuple[tuple[int | None, ...], ...] = ()

    def __call__(self, *leaves: Array, **options: bool) -> PyTree:
        def unbatched(*leaves: Array) -> PyTree:
            return self.function(*self.static, jax.tree.unflatten(self.tree, leaves), **options)

        return functools.reduce(jax.vmap, self.in_axes, unbatched)(*leaves)

    def vmap(self, axes: Iterable[int | None]) -> "_DeferredCall":
        return dataclasses.replace(self, in_axes=(*self.in_axes, tuple(axes)))

    def result_shapes(self, avals: Iterable[ShapedArray]) -> PyTree:
        return jax.eval_shape(self, *(shard_types.replicated_example(aval, aval.weak_type) for aval in avals))


def call_whole(function: Callable[..., PyTree], static: tuple[object, ...], operands: PyTree) -> PyTree:
    """Return ``function(*static, operands)``, for a jitted function with no side effects.

    JAX cannot batch a program's own constants along an explicit axis of a mesh. If such a ``vmap`` reaches this call,
    the compiler is left to place what is inside.
    """
    leaves, tree = jax.tree.flatten(operands)
    call = _DeferredCall(function, static, tree)
    structure = jax.tree.structure(call.result_shapes(map(jax.typeof, leaves)))
    return jax.tree.unflatten(structure, _whole_p.bind(*leaves, call=call))


def _whole_impl(*operands: Array, call: _DeferredCall) -> list[Array]:
    return jax.tree.leaves(call(*operands))


def _whole_abstract_eval(*avals: ShapedArray, call: _DeferredCall) -> list[ShapedArray]:
    results = jax.tree.leaves(call.result_shapes(avals))
    return [ShapedArray(result.shape, result.dtype, weak_type=result.weak_type) for result in results]


def _whole_jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, call: _DeferredCall
) -> tuple[list[Array], list[Array]]:
    perturbed = [j for j, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def function(*values: Array) -> list[Array]:
        replaced = dict(zip(perturbed, values, strict=True))
        return _whole_impl(*(replaced.get(j, primal) for j, primal in enumerate(primals)), call=call)

    return jax.jvp(function, [primals[j] for j in perturbed], [tangents[j] for j in perturbed])


def _whole_batch(operands: Sequence[Array], axes: BatchAxes, *, call: _DeferredCall) -> tuple[list[Array], BatchAxes]:
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    call = call.vmap(None if axis is None else 0 for axis in axes)
    sharding = next(jax.typeof(x).sharding for x, axis in zip(operands, axes, strict=True) if axis is not None)
    if jax.sharding.AxisType.Explicit in sharding.mesh.axis_types:
        with jax.sharding.use_abstract_mesh(sharding.mesh):
            function = functools.partial(_whole_impl, call=call)
            results = jax.sharding.auto_axes(function, out_sharding=jax.P(sharding.spec[0]))(*operands)
    else:
        results = _whole_p.bind(*operands, call=call)
    return results, [0] * len(results)


_whole_p = Primitive("jaxvr_whole")
_whole_p.multiple_results = True
_whole_p.def_impl(_whole_impl)
_whole_p.def_abstract_eval(_whole_abstract_eval)
mlir.register_lowering(_whole_p, mlir.lower_fun(_whole_impl))
ad.primitive_jvps[_whole_p] = _whole_jvp
batching.primitive_batchers[_whole_p] = _whole_batch


def call_by_platform(
    function: Callable[..., PyTree], static: tuple[object, ...], operands: PyTree, like: PyTree
) -> PyTree:
    """Return ``function(*static, operands, on_cpu=…)``, which is traced only when the program is lowered.

    The result has the structure and the types of ``like``, and has no derivative.
    """
    leaves, tree = jax.tree.flatten(operands)
    examples, structure = jax.tree.flatten(like)
    types = tuple(ShapedArray(jnp.shape(example), jnp.result_type(example)) for example in examples)
    results = _by_platform_p.bind(*leaves, call=_DeferredCall(function, static, tree), types=types)
    return jax.tree.unflatten(structure, results)


def _by_platform_impl(*operands: Array, call: _DeferredCall, types: _ResultTypes, on_cpu: bool) -> list[Array]:
    results = jax.tree.leaves(call(*operands, on_cpu=on_cpu))
    return [jnp.asarray(result, aval.dtype) for result, aval in zip(results, types, strict=True)]


def _by_platform_batch(
    operands: Sequence[Array], axes: BatchAxes, *, call: _DeferredCall, types: _ResultTypes
) -> tuple[list[Array], BatchAxes]:
    size = batch_axis_size(operands, axes)
    types = tuple(ShapedArray((size, *aval.shape), aval.dtype) for aval in types)
    return _by_platform_p.bind(*operands, call=call.vmap(axes), types=types), [0] * len(types)


_on_cpu = functools.partial(_by_platform_impl, on_cpu=True)
_on_accelerator = functools.partial(_by_platform_impl, on_cpu=False)

_by_platform_p = Primitive("jaxvr_by_platform")
_by_platform_p.multiple_results = True
_by_platform_p.def_impl(_on_cpu)
_by_platform_p.def_abstract_eval(lambda *avals, call, types: list(types))
mlir.register_lowering(_by_platform_p, mlir.lower_fun(_on_accelerator))
mlir.register_lowering(_by_platform_p, mlir.lower_fun(_on_cpu), platform="cpu")
batching.primitive_batchers[_by_platform_p] = _by_platform_batch
