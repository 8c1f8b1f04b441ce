"""The tolerances of a call that runs until its confidence interval is narrow enough."""

import jax
import numpy as np

from jaxvr import checks
from jaxvr.arrays import xp
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import Domain, check_domain
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.types import NDArray, PyTree

_ABOVE_ZERO = Domain("positive", lambda x: x > 0)  # infinity leaves an output free


def check_tolerances(atol: PyTree, rtol: PyTree, level: float) -> None:
    """What can be checked before the model's outputs are known."""
    if atol is None and rtol is None:
        raise TypeError("Pass `atol`, `rtol` or both: the half-width at which to stop.")
    if checks.is_traced(level):
        raise TypeError("`level` is traced. Pass a Python number; under jit, close over it.")
    checks.level(level)


def tolerance(name: str, given: PyTree, layout: OutputLayout) -> NDArray:
    """One for each output, from one number or from a pytree like the value, whose leaves broadcast. None gives 0."""
    if given is None:
        return np.zeros(layout.p, float_dtype())
    like_value = layout.tree.unflatten([np.empty(shape, bool) for shape in layout.shapes])
    try:
        if jax.tree_util.treedef_is_leaf(layout.tree):
            leaves = [given]  # so that a list stands for an array
        else:
            leaves = jax.tree.leaves(jax.tree.broadcast(given, like_value))
        for leaf, shape in zip(leaves, layout.shapes, strict=True):
            np.broadcast_to(np.empty(np.shape(leaf), bool), shape)
    except ValueError:
        structure = jax.tree.map(np.shape, like_value)
        raise ValueError(
            f"`{name}` must be a number, or have the value's structure {structure}; got {given}."
        ) from None
    by_leaf = [
        xp.broadcast_to(check_domain(name, leaf, _ABOVE_ZERO), (2 if is_complex else 1, *shape)).ravel()
        for leaf, shape, is_complex in zip(leaves, layout.shapes, layout.complex, strict=True)
    ]
    return xp.concatenate(by_leaf)
