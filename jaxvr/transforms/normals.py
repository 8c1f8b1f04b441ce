"""A model from a function of standard normals."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxvr import checks, ppf


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FromNormals:
    function: Any
    dim: int = dataclasses.field(metadata={"static": True})

    def __call__(self, u: Array, *args: Any) -> Any:
        return self.function(ppf.normal(u), *args)


def from_normals(f: Any, *, dim: int) -> Any:
    """A model from ``f(z, *args)``, where z has ``dim`` independent standard normals.

    ``adapt`` and ``probability`` then work on z itself, and so reach tails that no float32 uniform can.
    """
    return FromNormals(checks.as_pytree(checks.function("f", f)), checks.count("dim", dim))
