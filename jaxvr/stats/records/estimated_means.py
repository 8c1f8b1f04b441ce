"""Control variates whose means were themselves estimated, from other points.

Such a mean is used like a known one, and its error is kept in the evidence. ``to_rows`` refuses an ``Estimate`` as a
mean, so a source that does not count its error cannot drop it silently.
"""

import functools

import jax
import numpy as np

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.numerics import float_dtype
from jaxvr.stats.readout import MeanErrors
from jaxvr.stats.records.outputs import Controlled
from jaxvr.stats.records.rows import flat_controls
from jaxvr.stats.results.result import Estimate, readout_of
from jaxvr.types import PyTree


def _is_estimate(node: PyTree) -> bool:
    return isinstance(node, Estimate)


def estimates_in(tree: PyTree) -> list[Estimate]:
    return [node for node in jax.tree.leaves(tree, is_leaf=_is_estimate) if _is_estimate(node)]


def plain_means(means: PyTree) -> PyTree:
    """``means``, with each ``Estimate`` replaced by its mean."""
    if not estimates_in(means):
        return means
    return jax.tree.map(lambda node: node.mean if _is_estimate(node) else node, means, is_leaf=_is_estimate)


def with_plain_means(output: PyTree) -> PyTree:
    """A model's output, as ``to_rows`` takes it."""
    return output._replace(means=plain_means(output.means)) if isinstance(output, Controlled) else output


def mean_errors(controls: PyTree, means: PyTree, batch: tuple[int, ...] = ()) -> MeanErrors:
    """The error of each control's mean, which is 0 for one that is given as a number."""

    def error_of(node: PyTree) -> PyTree:
        if not _is_estimate(node):
            return np.zeros(np.shape(node), float_dtype())
        if xp.ndim(node.ok):
            raise ValueError("`means` holds a batch of Estimates. Pass one, or make this call under jax.vmap.")
        readout = readout_of(node)
        return readout.layout.unflatten(readout.error)

    _, errors, _ = flat_controls(controls, jax.tree.map(error_of, means, is_leaf=_is_estimate), batch)
    estimates = estimates_in(means)
    df = functools.reduce(xp.minimum, (estimate.df for estimate in estimates), np.inf)
    ok = functools.reduce(xp.logical_and, (estimate.ok for estimate in estimates), np.True_)
    return tree_stop_gradient(MeanErrors(errors, xp.asarray(df, dtype=float_dtype()), xp.asarray(ok)))
