"""A pytree without its values, to cache under."""

from typing import Any, NamedTuple

import jax

from jaxvr.engine import manual
from jaxvr.numerics import real


class Shapes(NamedTuple):
    tree: Any
    types: tuple[Any, ...]
    precision: Any

    @classmethod
    def of(cls, values: Any) -> "Shapes":
        leaves, tree = jax.tree.flatten(values)
        return cls(tree, tuple(map(_stand_in, leaves)), real())

    def examples(self) -> Any:
        return jax.tree.unflatten(self.tree, [x.ref if isinstance(x, _Reference) else x for x in self.types])


class _Reference:
    """A reference has no stand-in, so it is traced as itself."""

    def __init__(self, ref: Any):
        self.ref = ref

    def __hash__(self) -> int:
        return id(self.ref)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Reference) and self.ref is other.ref


def _stand_in(x: Any) -> Any:
    if isinstance(x, jax.Ref):
        return _Reference(x)
    return x if isinstance(x, jax.ShapeDtypeStruct) else manual.alike_example(jax.typeof(x))
