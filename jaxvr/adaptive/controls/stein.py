"""Controls for samples from a density whose gradient is known (Mira, Solgi and Imparato 2013)."""

import itertools
import math
from typing import Any

import jax
import numpy as np

from jaxvr import checks
from jaxvr.arrays import library_settings, tree_stop_gradient, xp
from jaxvr.sources.in_hand.observations import as_array
from jaxvr.stats.layout import same_structure

MAX_TERMS = 1000


def _leading(shapes: list[tuple[int, ...]], bare: bool) -> tuple[int, ...]:
    """(samples,), or (chains, samples) if the second axis is far the longer, or if one array has three."""
    first = shapes[0]
    if all(len(shape) >= 2 and shape[:2] == first[:2] for shape in shapes):
        deep = min(map(len, shapes)) > 2
        if (bare and deep) or first[1] > (1 if deep else 8) * first[0]:
            return first[:2]
    if any(shape[:1] != first[:1] or not shape for shape in shapes):
        raise ValueError(f"`samples` must have a row for each sample, got shapes {shapes}.")
    return first[:1]


@library_settings()
def stein_controls(samples: Any, scores: Any, *, degree: int = 2) -> Any:
    """Controls of mean zero, Δq + ∇q·∇log p for each monomial q up to ``degree``, with the lowest degrees first.

    ``samples`` has the shape (samples, d) or (chains, samples, d), or is a pytree of arrays with such leading axes.
    ``scores`` is ∇log p at each, in the same form. The result has those leading axes and then one of the controls, and
    is for ``steady_state`` or ``summarize`` with ``means=0``. The density must die away at the edges of its support, so
    give bounded parameters in their unconstrained form.

    If there would be over 1,000 controls, or more than half the samples, the products of different coordinates are
    left out, from the highest degree down.
    """
    degree = checks.count("degree", degree, maximum=8)
    trees = [
        jax.tree.map(lambda x, name=name: as_array(x, name), tree, is_leaf=lambda x: isinstance(x, list))
        for name, tree in (("samples", samples), ("scores", scores))
    ]
    shapes = [[x.shape for x in jax.tree.leaves(tree)] for tree in trees]
    if not shapes[0] or not same_structure(*trees) or shapes[0] != shapes[1]:
        raise ValueError(f"`samples` and `scores` must have one structure and shape, got {shapes[0]} and {shapes[1]}.")
    if any(np.iscomplexobj(x) for x in jax.tree.leaves(trees)):
        raise TypeError("`samples` and `scores` must be real. Give complex parameters as their two parts.")
    lead = _leading(shapes[0], jax.tree_util.all_leaves(trees))
    x, s = (
        xp.concatenate([1.0 * leaf.reshape(math.prod(lead), -1) for leaf in jax.tree.leaves(tree)], 1) for tree in trees
    )
    (count, d), centre = x.shape, tree_stop_gradient(x.mean(0))
    if d * degree > MAX_TERMS and degree > 1:
        raise ValueError(f"degree={degree} in {d} dimensions makes over {MAX_TERMS:,} controls. Lower `degree`.")
    # Whole sets of monomials span the same controls in any units, and standard ones keep them apart.
    spread = tree_stop_gradient(xp.where(x.std(0) > 0, x.std(0), 1))
    x, s = ((x - centre) / spread).T, (s * spread).T
    mixed = max(n for n in range(1, degree + 1) if n == 1 or math.comb(d + n, n) <= min(MAX_TERMS, count // 2))

    def control(picks: tuple[int, ...]) -> Any:
        powers = {j: picks.count(j) for j in picks}

        def part(j: int, n: int) -> Any:
            own = n * x[j] ** (n - 1) * s[j] + (n * (n - 1) * x[j] ** (n - 2) if n > 1 else 0)
            return math.prod((x[i] ** m for i, m in powers.items() if i != j), start=own)

        return sum(itertools.starmap(part, powers.items()))

    monomials = [picks for n in range(1, mixed + 1) for picks in itertools.combinations_with_replacement(range(d), n)]
    monomials += [(j,) * n for n in range(mixed + 1, degree + 1) for j in range(d)]
    monomials.sort(key=lambda picks: (len(picks), len(set(picks))))
    return xp.stack([*map(control, monomials)], -1).reshape(*lead, -1)
