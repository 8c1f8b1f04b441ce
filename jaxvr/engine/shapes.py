"""A pytree without its values, to cache under."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvr.engine import manual
from jaxvr.numerics import real


class Shapes(NamedTuple):
    tree: Any
    types: tuple[Any, ...]
    precision: Any

    @classmethod
    def of(cls, values: Any) -> "Shapes":
        leaves, tree = jax.tree.flatten(values)
        return cls(tree, tuple(map(_type, leaves)), real())

    def examples(self) -> Any:
        """The pytree with stand-ins to trace with."""
        return jax.tree.unflatten(self.tree, [*map(_stand_in, self.types)])


class _Reference:
    """A reference has no stand-in, so it is traced as itself."""

    def __init__(self, ref: Any):
        self.ref = ref

    def __hash__(self) -> int:
        return id(self.ref)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Reference) and self.ref is other.ref


def _type(x: Any) -> Any:
    if isinstance(x, jax.Ref):
        return _Reference(x)
    if isinstance(x, np.ndarray | np.generic | jax.ShapeDtypeStruct) or not manual.explicitly_sharded(jax.typeof(x)):
        return x.shape, x.dtype
    return manual.alike_example(jax.typeof(x))


def _stand_in(kind: Any) -> Any:
    return (
        kind.ref if isinstance(kind, _Reference) else jax.ShapeDtypeStruct(*kind) if isinstance(kind, tuple) else kind
    )
