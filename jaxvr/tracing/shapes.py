"""The types of a pytree without its values, for use as the key of a cache."""

import dataclasses
from typing import TypeAlias

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.numerics import float_dtype
from jaxvr.tracing import shard_types
from jaxvr.tracing.fingerprints import ByIdentity
from jaxvr.types import PyTree

# A shape and a dtype; an example that also names a mesh; or a reference, which has no example and is traced as itself.
_LeafType: TypeAlias = tuple[tuple[int, ...], DTypeLike] | jax.ShapeDtypeStruct | ByIdentity


@dataclasses.dataclass(frozen=True)
class Shapes:
    """The structure of a pytree, the type of each leaf, and JAX's default float when they were taken."""

    tree: PyTreeDef
    types: tuple[_LeafType, ...]
    precision: DTypeLike

    @classmethod
    def of(cls, values: PyTree) -> "Shapes":
        leaves, tree = jax.tree.flatten(values)
        return cls(tree, tuple(map(_type_of, leaves)), float_dtype())

    def examples(self) -> PyTree:
        """Return the pytree with an example to trace with in place of each leaf."""
        return jax.tree.unflatten(self.tree, [_example_of(leaf_type) for leaf_type in self.types])


def _type_of(leaf: Operand) -> _LeafType:
    if isinstance(leaf, np.ndarray | np.generic | jax.ShapeDtypeStruct):
        return leaf.shape, leaf.dtype
    if isinstance(leaf, jax.Ref):
        return ByIdentity(leaf)
    aval = jax.typeof(leaf)
    if shard_types.explicitly_sharded(aval):
        return shard_types.replicated_example(aval)
    return aval.shape, aval.dtype


def _example_of(leaf_type: _LeafType) -> Operand:
    if isinstance(leaf_type, ByIdentity):
        return leaf_type.value
    if isinstance(leaf_type, tuple):
        return jax.ShapeDtypeStruct(*leaf_type)
    return leaf_type
