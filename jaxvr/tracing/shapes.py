"""A pytree without its values, to cache under."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvr.numerics import float_dtype
from jaxvr.tracing import shard_types
from jaxvr.tracing.fingerprints import ByIdentity


class Shapes(NamedTuple):
    tree: Any
    types: tuple[Any, ...]
    precision: Any

    @classmethod
    def of(cls, values: Any) -> "Shapes":
        leaves, tree = jax.tree.flatten(values)
        return cls(tree, tuple(map(_type, leaves)), float_dtype())

    def examples(self) -> Any:
        """The pytree with stand-ins to trace with."""
        return jax.tree.unflatten(self.tree, [*map(_stand_in, self.types)])


def _type(x: Any) -> Any:
    if isinstance(x, jax.Ref):
        return ByIdentity(x)  # it has no stand-in, so it is traced as itself
    if isinstance(x, np.ndarray | np.generic | jax.ShapeDtypeStruct) or not shard_types.explicitly_sharded(
        jax.typeof(x)
    ):
        return np.shape(x), x.dtype if hasattr(x, "dtype") else jax.dtypes.canonicalize_dtype(type(x))
    return shard_types.alike_example(jax.typeof(x))


def _stand_in(kind: Any) -> Any:
    return (
        kind.value if isinstance(kind, ByIdentity) else jax.ShapeDtypeStruct(*kind) if isinstance(kind, tuple) else kind
    )
