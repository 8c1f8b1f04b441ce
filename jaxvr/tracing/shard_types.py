"""Calls inside the user's ``shard_map``, where JAX tracks which values differ between devices.

A loop must declare that for all that it carries, and so would every loop in a model. Instead the
operands are retyped as alike on the way in, and the results as differing on the way out. No value
changes, and nothing inside talks to another device.
"""

from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_retype = Primitive("jaxvr_retype")
_retype.def_impl(lambda x, *, old, new: x)
_retype.def_abstract_eval(lambda x, *, old, new: _with_axes(x, new))
mlir.register_lowering(_retype, lambda context, x, *, old, new: [x])
ad.deflinear2(_retype, lambda cotangent, _, *, old, new: [_retype.bind(cotangent, old=new, new=old)])
batching.defvectorized(_retype)


def axes_in(aval: Any) -> frozenset[Any]:
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else frozenset()


def _with_axes(aval: Any, axes: frozenset[Any]) -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    sharding = jax.NamedSharding(mesh, aval.sharding.spec)
    return aval.update(sharding=sharding, manual_axis_type=aval.manual_axis_type.update(varying=axes))


def axes_of(tree: Any) -> frozenset[Any]:
    """The mesh axes along which some leaf differs."""
    return frozenset().union(*(axes_in(jax.typeof(x)) for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)))


def retyped(x: Any, axes: frozenset[Any]) -> Any:
    return x if axes_of(x) == axes else _retype.bind(x, old=axes_of(x), new=axes)


def typed_as(x: Any, aval: Any) -> Any:
    return retyped(x, axes_in(aval))


def hidden(x: Any, axes: frozenset[Any] = frozenset()) -> Any:
    """x, typed as alike on all devices. Its gradient is summed over those of ``axes`` along which it really is."""
    if isinstance(x, jax.core.Tracer) and (missing := axes - axes_of(x)):
        x = lax.pcast(x, tuple(missing), to="varying")
    return retyped(x, frozenset())


def explicitly_sharded(aval: Any) -> bool:
    """Whether its type names a mesh with explicit axes."""
    return jax.sharding.AxisType.Explicit in getattr(
        getattr(getattr(aval, "sharding", None), "mesh", None), "axis_types", ()
    )


def example_of(aval: Any) -> Any:
    """A stand-in of this type, to trace with."""
    options = {"manual_axis_type": aval.manual_axis_type} if axes_in(aval) else {}
    sharding = aval.sharding if options or explicitly_sharded(aval) else None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding, **options)


def varying_examples(examples: Any) -> Any:
    """For a model that captures differing values: stand-ins that differ along every axis, as its inputs may."""
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    return jax.tree.map(lambda x: example_of(_with_axes(jax.core.ShapedArray(x.shape, x.dtype), axes)), examples)


def alike_example(aval: Any, weak_type: bool = False) -> Any:
    """A stand-in of this type that is alike on all devices."""
    sharding = aval.sharding if explicitly_sharded(aval) else None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=weak_type, sharding=sharding)
