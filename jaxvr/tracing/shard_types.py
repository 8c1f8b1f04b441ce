"""Calls inside the user's ``shard_map``, where JAX's types say which values vary between devices.

A loop must declare the varying axes of all that it carries, and so would every loop in a model. Instead, the operands
of a call are retyped as replicated on the way in, and its results as varying on the way out. This is sound because no
value changes, and nothing inside communicates with another device.
"""

from collections.abc import Hashable, Sequence
from typing import TypeAlias

import jax
from jax import lax
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.interpreter import rule
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Operand
from jaxvr.jaxpr.taint import TaintAnalysis
from jaxvr.types import PyTree

AxisNames: TypeAlias = frozenset[Hashable]

# The identity, from a type that varies along the axes ``old`` to one that varies along ``new``.
retype_p = Primitive("jaxvr_retype")
retype_p.def_impl(lambda x, *, old, new: x)
retype_p.def_abstract_eval(lambda x, *, old, new: _varying_type(x, new))
mlir.register_lowering(retype_p, lambda context, x, *, old, new: [x])
ad.deflinear2(retype_p, lambda cotangent, _, *, old, new: [retype_p.bind(cotangent, old=new, new=old)])
batching.defvectorized(retype_p)


def _varying_type(aval: ShapedArray, axes: AxisNames) -> ShapedArray:
    sharding = jax.NamedSharding(jax.sharding.get_abstract_mesh(), aval.sharding.spec)
    return aval.update(sharding=sharding, manual_axis_type=aval.manual_axis_type.update(varying=axes))


def varying_axes_of_type(aval: AbstractValue) -> AxisNames:
    """Return the mesh axes along which a value of this type varies."""
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else frozenset()


def varying_axes(tree: PyTree) -> AxisNames:
    """Return the mesh axes along which any leaf varies."""
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(varying_axes_of_type(jax.typeof(tracer)) for tracer in tracers))


def with_varying_axes(x: Operand, axes: AxisNames) -> Operand:
    """Return x, typed as varying along exactly these axes."""
    old = varying_axes(x)
    return x if old == axes else retype_p.bind(x, old=old, new=axes)


def as_replicated(x: Operand, axes: AxisNames = frozenset()) -> Operand:
    """Return x, typed as replicated. Its gradient is summed over those of ``axes`` along which it truly is."""
    replicated_axes = axes - varying_axes(x)
    if isinstance(x, jax.core.Tracer) and replicated_axes:
        x = lax.pcast(x, tuple(replicated_axes), to="varying")  # The transpose of this cast is the sum.
    return with_varying_axes(x, frozenset())


def casts_to_varying(jaxpr: AnyJaxpr, inputs: Sequence[bool]) -> bool:
    """Whether a value that depends on the marked inputs is cast from replicated to varying inside a jaxpr.

    That happens in a model that has captured both kinds of value. The transpose of the cast is a sum over devices.
    """
    if not jaxprs.contains_primitive(jaxpr, "pvary"):
        return False
    finder = _CastFinder()
    finder.solve(jaxpr, inputs)
    return finder.has_found_cast


class _CastFinder(TaintAnalysis):
    has_found_cast = False

    @rule("pvary")
    def cast(self, eqn: JaxprEqn, operands: list[bool]) -> None:
        self.has_found_cast |= any(operands)


def explicitly_sharded(aval: AbstractValue) -> bool:
    """Whether a type names a mesh with explicit axes."""
    mesh = getattr(getattr(aval, "sharding", None), "mesh", None)
    return jax.sharding.AxisType.Explicit in getattr(mesh, "axis_types", ())


def example_of(aval: ShapedArray) -> jax.ShapeDtypeStruct:
    """Return an example of this type to trace with."""
    if not varying_axes_of_type(aval):
        return replicated_example(aval)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=aval.sharding, manual_axis_type=aval.manual_axis_type)


def replicated_example(aval: ShapedArray, weak_type: bool = False) -> jax.ShapeDtypeStruct:
    """Return an example of this type that does not vary between the devices of a ``shard_map``."""
    sharding = aval.sharding if explicitly_sharded(aval) else None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=weak_type, sharding=sharding)


def varying_examples(examples: PyTree) -> PyTree:
    """Return examples that vary along every manual axis, for a model that has captured varying values."""
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    return jax.tree.map(lambda x: example_of(_varying_type(ShapedArray(x.shape, x.dtype), axes)), examples)
