"""The user's parameters as arrays of floats, apart from the leaves that cannot be tuned."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.arrays import xp
from jaxvr.numerics import float_dtype
from jaxvr.types import PyTree


@dataclasses.dataclass(frozen=True)
class ParameterStructure:
    """What is left of a pytree of parameters when its numbers are taken out."""

    tree: jax.tree_util.PyTreeDef
    fixed_leaves: list[object | None]  # None stands for a leaf that is tuned

    def fill(self, arrays: list[Array]) -> PyTree:
        """Return the parameters with these arrays as their tuned leaves."""
        remaining = iter(arrays)
        return jax.tree.unflatten(self.tree, [next(remaining) if leaf is None else leaf for leaf in self.fixed_leaves])

    def fill_tuned_only(self, arrays: list[Array]) -> PyTree:
        """Do as ``fill`` does, but with None in place of every other leaf."""
        remaining = iter(arrays)
        return jax.tree.unflatten(self.tree, [next(remaining) if leaf is None else None for leaf in self.fixed_leaves])


def split_parameters(params: PyTree) -> tuple[list[Array], ParameterStructure]:
    """Return the numbers in ``params`` as floats, and the structure that holds its other leaves."""
    leaves, tree = jax.tree.flatten(params)
    if any(np.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError("`params` must be real. Give a complex parameter as its real and imaginary parts.")
    arrays = [xp.asarray(leaf, dtype=float_dtype()) for leaf in leaves if _is_tunable(leaf)]
    if not any(array.size for array in arrays):
        raise ValueError(f"`params` holds no numbers to tune, got {params!r}.")
    return arrays, ParameterStructure(tree, [None if _is_tunable(leaf) else leaf for leaf in leaves])


def _is_tunable(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | int | float) and jnp.result_type(leaf) != np.bool_
