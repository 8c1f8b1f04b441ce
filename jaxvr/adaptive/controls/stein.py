"""Control variates for samples from a density whose gradient is known."""

import collections
import itertools
import math
from typing import TypeAlias

import jax
import numpy as np

from jaxvr import checks
from jaxvr.adaptive.controls.polynomial import MAX_TERMS
from jaxvr.arrays import library_settings, tree_stop_gradient, xp
from jaxvr.sources.in_hand.data import as_array
from jaxvr.stats.records.layout import same_structure
from jaxvr.types import NDArray, PyTree

# The coordinates that are multiplied, each as often as its power: (0, 0, 2) is x₀²·x₂.
Monomial: TypeAlias = tuple[int, ...]


@library_settings()
def stein_controls(samples: PyTree, scores: PyTree, *, degree: int = 2) -> NDArray:
    """Make control variates of mean zero for samples from a density p, from its gradient.

    There is one control Δq + ∇q·∇log p for each monomial q up to ``degree``. Its mean is zero by integration by parts,
    provided that p dies away at the edges of its support. So give bounded parameters in their unconstrained form.

    Args:
        samples: an array of shape (samples, d) or (chains, samples, d), or a pytree of arrays with such leading axes.
            Two leading axes of which the second is the longer are always read as (chains, samples).
        scores: ∇log p at each sample, with the same structure and shapes.
        degree: the highest degree, at most 8. If there would be over 1,000 controls, or more than half as many as
            samples, the products of different coordinates are left out, from the highest degree down.

    Returns:
        An array with the samples' leading axes and then an axis of controls, the lowest degrees first. Pass it to
        ``steady_state`` or ``summarize`` as ``controls``, with ``means=0``.

    Example:
        >>> import numpy as np, jaxvr as vr
        >>> x = np.random.default_rng(0).normal(size=(2000, 1))
        >>> controls = vr.stein_controls(x, -x, degree=3)
        >>> controls.shape
        (2000, 3)
        >>> est = vr.summarize(np.exp(x[:, 0] / 2), controls=controls, means=0)
        >>> round(float(est.mean), 2)  # the truth is exp(1/8)
        1.13

    References:
        Mira, Solgi and Imparato (2013), Zero variance Markov chain Monte Carlo for Bayesian estimators. Statistics
        and Computing 23(5).
    """
    degree = checks.count("degree", degree, maximum=8)
    samples = _as_arrays(samples, "samples")
    scores = _as_arrays(scores, "scores")
    _check_alike(samples, scores)
    sample_shape = _sample_shape(samples, degree)
    count = math.prod(sample_shape)
    x = _as_matrix(samples, count)
    score = _as_matrix(scores, count)
    dim = x.shape[1]
    if dim * degree > MAX_TERMS and degree > 1:
        raise ValueError(f"degree={degree} in {dim} dimensions makes over {MAX_TERMS:,} controls. Lower `degree`.")

    # All the monomials up to a degree span the same controls in any units. Standardised ones are better conditioned.
    centre = tree_stop_gradient(x.mean(0))
    spread = tree_stop_gradient(xp.where(x.std(0) > 0, x.std(0), 1))
    x = ((x - centre) / spread).T
    score = (score * spread).T
    controls = [_apply_stein_operator(monomial, x, score) for monomial in _list_monomials(dim, degree, count)]
    return xp.stack(controls, -1).reshape(*sample_shape, -1)


def _as_arrays(tree: PyTree, name: str) -> PyTree:
    """Convert each leaf to an array. A list holds the rows of one array."""
    return jax.tree.map(lambda leaf: as_array(leaf, name), tree, is_leaf=lambda node: isinstance(node, list))


def _shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


def _check_alike(samples: PyTree, scores: PyTree) -> None:
    if not _shapes(samples) or not same_structure(samples, scores) or _shapes(samples) != _shapes(scores):
        raise ValueError(
            f"`samples` and `scores` must have one structure and shape, got {_shapes(samples)} and {_shapes(scores)}."
        )
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves((samples, scores))):
        raise TypeError("`samples` and `scores` must be real. Give complex parameters as their two parts.")


def _sample_shape(samples: PyTree, degree: int) -> tuple[int, ...]:
    """Return the leading axes that count samples: (samples,) or (chains, samples).

    The first two axes count samples in one array of three or more axes. They also do if the second is the longer,
    since controls are of no use with more dimensions than samples.
    """
    shapes = _shapes(samples)
    first = shapes[0]
    if all(len(shape) >= 2 and shape[:2] == first[:2] for shape in shapes):
        if first[1] > first[0] or (len(first) > 2 and jax.tree_util.all_leaves([samples])):
            return first[:2]
        dim = sum(math.prod(shape[1:]) for shape in shapes)
        if first[1] > 1 and dim * degree >= first[0]:
            raise ValueError(
                f"`samples` of shape {shapes} would be {first[0]} samples in {dim} dimensions, which make more "
                f"controls than there are samples. If they are {first[0]} chains, give one array of shape (chains, "
                "samples, d), such as samples[..., None] for a scalar. Otherwise lower `degree`, or draw more samples."
            )
    if any(shape[:1] != first[:1] or not shape for shape in shapes):
        raise ValueError(f"`samples` must have a row for each sample, got shapes {shapes}.")
    return first[:1]


def _as_matrix(tree: PyTree, count: int) -> NDArray:
    """Return all the coordinates as floats, with shape (count, d)."""
    return xp.concatenate([1.0 * leaf.reshape(count, -1) for leaf in jax.tree.leaves(tree)], 1)


def _list_monomials(dim: int, degree: int, count: int) -> list[Monomial]:
    """List the monomials for ``count`` samples: all of them up to a degree that leaves few enough, then pure powers."""
    limit = min(MAX_TERMS, count // 2)
    full_degree = max(n for n in range(1, degree + 1) if n == 1 or math.comb(dim + n, n) <= limit)
    monomials: list[Monomial] = []
    for n in range(1, full_degree + 1):
        monomials += itertools.combinations_with_replacement(range(dim), n)
    for n in range(full_degree + 1, degree + 1):
        monomials += [(j,) * n for j in range(dim)]
    return sorted(monomials, key=lambda monomial: (len(monomial), len(set(monomial))))


def _apply_stein_operator(monomial: Monomial, x: NDArray, score: NDArray) -> NDArray:
    """Return Δq + ∇q·score at each sample. Both ``x`` and ``score`` have shape (d, samples)."""
    powers = collections.Counter(monomial)
    terms = []
    for j, n in powers.items():
        term = n * x[j] ** (n - 1) * score[j]
        if n > 1:
            term = term + n * (n - 1) * x[j] ** (n - 2)
        for other, power in powers.items():
            if other != j:
                term = term * x[other] ** power
        terms.append(term)
    return sum(terms[1:], terms[0])
