"""A model as a function of the parameters that are differentiated, with all its other arguments fixed."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxvr import checks
from jaxvr.arrays import library_settings, xp
from jaxvr.numerics import float_dtype
from jaxvr.stats.records.estimated_means import with_plain_means
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.tracing.programs import Traced, trace, uniforms_spec
from jaxvr.types import Arguments, Model, NDArray, PyTree


class ParametricModel(NamedTuple):
    """A recorder whose last leaves are the parameters."""

    function: Traced
    parameters: PyTree

    def rows(self, u: Array) -> Rows:
        return to_rows(with_plain_means(self.function(self.parameters, u)))

    @property
    def moving(self) -> tuple[bool, ...]:
        """For each leaf, whether it is a parameter."""
        return (False,) * len(self.function.bound) + (True,) * len(jax.tree.leaves(self.parameters))

    @property
    def vector(self) -> NDArray:
        """All the parameters as one vector."""
        return xp.concatenate([xp.ravel(leaf).astype(float_dtype()) for leaf in jax.tree.leaves(self.parameters)])

    @property
    def precision(self) -> float:
        """The relative spacing of floats in the least precise parameter."""
        dtypes = [float_dtype(), *(leaf.dtype for leaf in jax.tree.leaves(self.parameters))]
        return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)

    def with_vector(self, vector: Array) -> "ParametricModel":
        """Return the model at other parameters, which are given as one vector."""
        parameters = split_axis(vector, 0, jax.tree.structure(self.parameters), shapes_of(self.parameters))
        return self._replace(
            parameters=jax.tree.map(lambda new, old: new.astype(old.dtype), parameters, self.parameters)
        )


def shapes_of(parameters: PyTree) -> tuple[tuple[int, ...], ...]:
    return tuple(leaf.shape for leaf in jax.tree.leaves(parameters))


def split_axis(array: NDArray, axis: int, tree: PyTreeDef, shapes: Sequence[tuple[int, ...]]) -> PyTree:
    """Turn an axis that runs over the vector of parameters into their pytree, with each leaf's axes in its place."""
    axis %= array.ndim
    leaves = []
    start = 0
    for shape in shapes:
        end = start + int(np.prod(shape))
        part = array[(slice(None),) * axis + (slice(start, end),)]
        leaves.append(part.reshape(array.shape[:axis] + shape + array.shape[axis + 1 :]))
        start = end
    return jax.tree.unflatten(tree, leaves)


def trace_parametric(model: Model, args: Arguments, argnums: int | Sequence[int], dim: int) -> ParametricModel:
    """Trace ``model(u, *args)`` as a function of ``args[argnums]`` and u."""
    several = isinstance(argnums, tuple | list)
    positions = _check_argnums(argnums, len(args))
    chosen = tuple(args[position] for position in positions)
    _require_floats(chosen)
    parameters = jax.tree.map(lambda leaf: leaf if _is_float(leaf) else None, chosen)
    constants = [None if _is_float(leaf) else leaf for leaf in jax.tree.leaves(chosen)]
    with library_settings():
        parameters = jax.tree.map(lambda leaf: xp.asarray(leaf, dtype=jnp.result_type(leaf)), parameters)
    parameters = parameters if several else parameters[0]

    examples = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), parameters)
    others = tuple(None if position in positions else arg for position, arg in enumerate(args))
    call = functools.partial(_call_model, positions, jax.tree.structure(chosen))
    # The constants go with the model, where integers stay Python's own, since in a module they fix shapes.
    function = trace(call, (model, constants), others, examples, uniforms_spec(dim), derivatives=True)
    return ParametricModel(function, parameters)


def _call_model(
    positions: tuple[int, ...],
    tree: PyTreeDef,
    model_and_constants: tuple[Model, list[PyTree]],
    others: Arguments,
    parameters: PyTree,
    u: Array,
) -> PyTree:
    model, constants = model_and_constants
    floats = iter(jax.tree.leaves(parameters))
    leaves = [next(floats) if constant is None else constant for constant in constants]
    chosen = dict(zip(positions, jax.tree.unflatten(tree, leaves), strict=True))
    return model(u, *(chosen.get(position, arg) for position, arg in enumerate(others)))


def _check_argnums(argnums: int | Sequence[int], count: int) -> tuple[int, ...]:
    given = argnums if isinstance(argnums, tuple | list) else [argnums]
    numbers = [checks.count("argnums", number, minimum=-(2**31)) for number in given]
    if not numbers or not all(-count <= number < count for number in numbers):
        raise ValueError(f"`argnums` is {argnums}, but `args` holds {count}. Pass the parameters in `args`.")
    positions = tuple(number % count for number in numbers)
    if len(set(positions)) < len(positions):
        raise ValueError(f"`argnums` names an argument twice: {argnums}.")
    return positions


def _is_float(leaf: PyTree) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float)


def _is_module(node: PyTree) -> bool:
    """Whether a node is a dataclass that holds arrays of floats, as an Equinox module is."""
    if not dataclasses.is_dataclass(node):
        return False
    return any(_is_float(leaf) and not isinstance(leaf, float) for leaf in jax.tree.leaves(node))


def _require_floats(chosen: PyTree) -> None:
    """A module may also hold activation functions, sizes and keys. Elsewhere such a leaf is taken for a mistake."""
    outside_modules = [node for node in jax.tree.leaves(chosen, is_leaf=_is_module) if not _is_module(node)]
    for leaf in outside_modules + [leaf for leaf in jax.tree.leaves(chosen) if _is_complex(leaf)]:
        if not _is_float(leaf):
            shown = getattr(leaf, "dtype", type(leaf).__name__)
            raise TypeError(f"The parameters to differentiate must be real floats, got {shown}. Write 3.0 for 3.")
    if not sum(np.size(leaf) for leaf in jax.tree.leaves(chosen) if _is_float(leaf)):
        raise ValueError("The argument to differentiate holds no numbers.")


def _is_complex(leaf: PyTree) -> bool:
    return isinstance(leaf, complex) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.complexfloating))
