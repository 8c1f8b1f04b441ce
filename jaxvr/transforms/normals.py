"""A model from a function of standard normals."""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array

from jaxvr import checks, ppf
from jaxvr.types import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FromNormals:
    """The model ``function(Φ⁻¹(u), *args)``. A search that knows this class calls ``function`` directly."""

    function: Callable[..., PyTree]
    dim: int = dataclasses.field(metadata={"static": True})

    def __call__(self, u: Array, *args: PyTree) -> PyTree:
        return self.function(ppf.normal(u), *args)


def from_normals(f: Callable[..., PyTree], *, dim: int) -> FromNormals:
    """Make a model from a function of independent standard normals, whose mean is E[f(Z, *args)].

    ``adapt`` and ``probability`` then work on z itself, and so reach tails that no float32 uniform can.

    Args:
        f: a function ``f(z, *args)``, where z has shape (dim,). It may return anything that a model may.
        dim: the number of normals.

    Returns:
        A model ``(u, *args)`` with the attribute ``dim``, which calls f at z = Φ⁻¹(u).

    Example:
        >>> import jax, jaxvr as vr
        >>> chi_squared = vr.from_normals(lambda z: z @ z, dim=3)
        >>> print(f"{vr.estimate(jax.random.key(0), chi_squared, n=2**16).mean:.1f}")
        3.0
    """
    return FromNormals(checks.as_pytree(checks.function("f", f)), checks.count("dim", dim))
