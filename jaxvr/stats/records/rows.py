"""From what a model returns (a pytree, with or without controls and weights) to the rows that a source averages.

A ``batch`` is the shape that every array starts with when outputs come stacked. It becomes the rows' last axis.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.arrays import xp
from jaxvr.jaxpr import hints
from jaxvr.numerics import float_dtype
from jaxvr.stats.records.layout import OutputLayout, complex_parts, same_structure
from jaxvr.stats.records.outputs import Controlled, Unnormalized, Weighted
from jaxvr.stats.results.result import Estimate
from jaxvr.types import NDArray, PyTree


class Rows(NamedTuple):
    """A model's output as a column of numbers."""

    z: Array  # the controls less their means, the value, and any auxiliary rows
    subtracted: Array  # the size of the mean that was taken from each row, whose rounding the row inherits
    layout: OutputLayout

    @property
    def values(self) -> Array:
        return self.z[self.layout.value_rows]


def to_rows(output: PyTree, batch: tuple[int, ...] = (), weights: bool = False) -> Rows:
    """The rows of one output, or of a batch. ``weights`` adds the rows that judge the weights of a ``Weighted``."""
    if not isinstance(output, Controlled):
        return _value_rows(output, batch, weights, controls=None)
    controls, means, shape = flat_controls(output.controls, output.means, batch)
    z, subtracted, layout = _value_rows(output.value, batch, weights, controls=shape)
    return Rows(xp.concatenate([(controls.T - means).T, z]), xp.concatenate([xp.abs(means), subtracted]), layout)


def _value_rows(value: PyTree, batch: tuple[int, ...], weights: bool, controls: tuple[int, ...] | None) -> Rows:
    if isinstance(value, Unnormalized):
        raise TypeError(
            "This call does not take an Unnormalized. `estimate`, `estimate_until`, `quantile` and `shortfall` do. "
            "If the weights are likelihood ratios, whose mean is 1, return a Weighted."
        )
    weighted = isinstance(value, Weighted)
    auxiliary = []
    if weighted and weights:
        times_root_of_weight = _weigh(value._replace(log_weight=value.log_weight / 2), batch)
        weight = _weigh(value._replace(value=np.ones(batch, float_dtype())), batch)
        auxiliary = hold_constant([*_arrays(times_root_of_weight, "value"), weight])
    if weighted:
        value = _weigh(value, batch)
    refuse_wrapped_parts(value)
    leaves = _arrays(value, "value")
    if not any(leaf.size for leaf in leaves):
        raise TypeError(f"The value is {value!r}, which holds no numbers. Is a `return` missing?")
    z = _flatten(leaves + auxiliary, batch)
    layout = OutputLayout(
        tree=jax.tree.structure(value),
        shapes=tuple(leaf.shape[len(batch) :] for leaf in leaves),
        discrete=tuple(not jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves),
        complex=tuple(map(np.iscomplexobj, leaves)),
        controls=controls,
        weighted=weighted,
        weights=bool(auxiliary),
    )
    return Rows(z, xp.zeros(len(z), float_dtype()), layout)


def hold_constant(tree: PyTree) -> PyTree:
    """A recorder's ``stop_gradient``. A plain one would be taken for the user's own, and cost the boundary terms."""
    return jax.tree.map(lambda x: hints.stop_gradient(jnp.asarray(x)) if isinstance(x, jax.core.Tracer) else x, tree)


def refuse_wrapped_parts(value: PyTree) -> None:
    """They are named tuples, and would otherwise be averaged field by field."""

    def is_wrapper(node: PyTree) -> bool:
        return isinstance(node, Controlled | Weighted | Unnormalized)

    if any(map(is_wrapper, jax.tree.leaves(value, is_leaf=is_wrapper))):
        raise TypeError("Controlled, Weighted and Unnormalized must wrap the whole value. Put the pytree inside them.")


def scalar_log_weight(log_weight: PyTree, batch: tuple[int, ...] = ()) -> Array:
    """One for each output of the batch, in the working precision."""
    array = xp.asarray(log_weight, dtype=float_dtype())
    if array.shape != batch:
        shape = array.shape[len(batch) :]
        raise ValueError(f"`log_weight` must be a scalar, got shape {shape}. Sum it over coordinates.")
    return array


def _weigh(output: Weighted, batch: tuple[int, ...]) -> PyTree:
    log_weight = scalar_log_weight(output.log_weight, batch)
    _arrays(output.value, "value")
    return jax.tree.map(lambda leaf: (xp.asarray(leaf).T * xp.exp(log_weight)).T, output.value)


def flat_controls(controls: PyTree, means: PyTree, batch: tuple[int, ...] = ()) -> tuple[Array, Array, tuple[int, ...]]:
    """The controls and their means as vectors, and the shape that α takes from them."""
    if means is None:
        raise TypeError("`means` is missing. A control helps only through its known mean.")
    if any(isinstance(node, Estimate) for node in jax.tree.leaves(means, is_leaf=lambda x: isinstance(x, Estimate))):
        raise TypeError(
            "This call cannot count the error of an Estimate in `means`. Pass its `.mean` if that error is negligible."
        )
    leaves = _arrays(controls, "controls")
    mean_leaves = _arrays(means, "`means`")
    flat = _flatten(leaves, batch)
    shapes = [leaf.shape[len(batch) :] for leaf in leaves]
    matched = same_structure(controls, means)
    if any(map(np.iscomplexobj, mean_leaves + leaves)):
        pairs = zip(leaves, mean_leaves, strict=False)
        if not (matched and all(np.iscomplexobj(control) or np.isrealobj(mean) for control, mean in pairs)):
            raise ValueError(
                "With complex numbers, `means` must have the controls' own structure, and be real where they are."
            )
    if matched:
        flat_means = _means_by_leaf(leaves, shapes, mean_leaves)
    else:
        flat_means = _means_in_order(controls, means, mean_leaves, len(flat))
    if flat_means is None:
        raise ValueError(
            f"`means` has shape {jax.tree.map(jnp.shape, means)}, but the controls have shape "
            f"{jax.tree.unflatten(jax.tree.structure(controls), shapes)}. Give one mean for each control, in the same "
            "structure."
        )
    one_real_array = jax.tree_util.all_leaves([controls]) and not np.iscomplexobj(leaves[0])
    return flat, flat_means, shapes[0] if one_real_array else flat.shape[:1]


def _means_by_leaf(controls: list[NDArray], shapes: list[tuple[int, ...]], means: list[NDArray]) -> Array | None:
    """From means in the controls' structure, each a number or of its control's shape. None if one does not fit."""
    parts = []
    for control, shape, mean in zip(controls, shapes, means, strict=True):
        if not (mean.shape in ((), shape) or mean.size == math.prod(shape) == 1):
            return None
        parts.append(xp.broadcast_to(mean.ravel() + (0j if np.iscomplexobj(control) else 0), (math.prod(shape),)))
    return _flatten(parts)


def _means_in_order(controls: PyTree, means: PyTree, mean_leaves: list[NDArray], q: int) -> Array | None:
    """From one number for all, or from as many as there are controls. None if they are neither."""
    if isinstance(means, dict):
        return None
    flat = _flatten(mean_leaves)
    # Dicts flatten in sorted order, so a plain list could be matched to the wrong names.
    one_each = flat.size == q and not isinstance(controls, dict)
    one_for_all = len(mean_leaves) == 1 and mean_leaves[0].ndim == 0 and not isinstance(means, list | tuple)
    return xp.broadcast_to(flat, (q,)) if one_each or one_for_all else None


def _arrays(tree: PyTree, name: str) -> list[NDArray]:
    leaves = jax.tree.leaves(tree)
    for leaf in leaves:
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_ | int | float | complex):
            raise TypeError(f"The {name} must be numbers, got {leaf!r}. Return labels as the keys of a dict.")
    return [xp.asarray(leaf) for leaf in leaves]


def _flatten(leaves: list[NDArray], batch: tuple[int, ...] = ()) -> Array:
    """Their entries along one first axis, with the batch's axes moved to the end."""
    parts = [part for leaf in leaves if leaf.size for part in complex_parts(leaf)]
    rows = [xp.asarray(part).astype(float_dtype()).reshape(*batch, -1).T for part in parts]
    if len(rows) == 1:
        return rows[0]
    return xp.concatenate(rows or [np.zeros((0, *batch), float_dtype())])
