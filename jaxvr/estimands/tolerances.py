"""A tolerance for each output."""

from typing import Any

import jax
import numpy as np

from jaxvr.arrays import xp
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import Domain, checked
from jaxvr.stats.layout import OutputLayout

_ABOVE_ZERO = Domain("positive", lambda x: x > 0)  # infinity leaves an output free


def tolerance(name: str, given: Any, layout: OutputLayout) -> Any:
    """A vector, from one number or from a pytree like the value, whose leaves broadcast. None gives 0."""
    if given is None:
        return np.zeros(layout.p, float_dtype())
    shapes = layout.tree.unflatten([np.empty(shape, bool) for shape in layout.shapes])
    try:
        leaves = (
            [given]
            if jax.tree_util.treedef_is_leaf(layout.tree)
            else jax.tree.leaves(jax.tree.broadcast(given, shapes))
        )
        for leaf, shape in zip(leaves, layout.shapes, strict=True):
            np.broadcast_to(np.empty(np.shape(leaf), bool), shape)
    except ValueError:
        raise ValueError(
            f"`{name}` must be a number, or have the value's structure {jax.tree.map(np.shape, shapes)}; got {given}."
        ) from None
    each = zip(leaves, layout.shapes, layout.complex, strict=True)
    return xp.concatenate(
        [xp.broadcast_to(checked(name, x, _ABOVE_ZERO), (1 + both, *shape)).ravel() for x, shape, both in each]
    )
