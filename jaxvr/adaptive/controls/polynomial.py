"""Controls for any model: orthogonal polynomials of its uniforms, whose means are zero."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks, ppf
from jaxvr.arrays import library_settings
from jaxvr.stats.layout import Controlled, flat_controls

MAX_TERMS = 1000


def term_count(dim: int, degree: int, interactions: bool) -> int:
    return math.comb(dim + degree, degree) - 1 if interactions else dim * degree


@functools.lru_cache(maxsize=16)
def _factors(dim: int, degree: int) -> np.ndarray:
    """For each product of two or more coordinates, its factors' places in a (degree + 1, dim) table."""
    terms = []
    for total in range(2, degree + 1):
        for picks in itertools.combinations_with_replacement(range(dim), total):
            places = [picks.count(j) * dim + j for j in sorted(set(picks))]
            if len(places) > 1:
                terms.append(places + [0] * (min(degree, dim) - len(places)))
    return np.array(terms, np.int32).reshape(-1, min(degree, dim)).T


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _WithPolynomials:
    model: Any
    dim: int = dataclasses.field(metadata={"static": True})
    degree: int = dataclasses.field(metadata={"static": True})
    basis: str = dataclasses.field(metadata={"static": True})
    interactions: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, u: Array, *args: Any) -> Controlled:
        output = self.model(u, *args)
        with library_settings():
            return self._controlled(output, u)

    def _controlled(self, output: Any, u: Array) -> Controlled:
        # Both are orthonormal: x·pₙ = bₙ₊₁·pₙ₊₁ + bₙ·pₙ₋₁.
        hermite = self.basis == "hermite"
        x = ppf.normal(u) if hermite else 2 * u - 1
        b = [0.0] + [math.sqrt(n) if hermite else n / math.sqrt(4 * n * n - 1) for n in range(1, self.degree + 1)]
        rows = [jnp.ones_like(x), x / b[1]]
        for n in range(1, self.degree):
            rows.append((x * rows[n] - b[n] * rows[n - 1]) / b[n + 1])
        table = jnp.concatenate(rows)
        terms = table[self.dim :]
        if self.interactions and min(self.dim, self.degree) > 1:
            products = functools.reduce(jnp.multiply, [table[places] for places in _factors(self.dim, self.degree)])
            terms = jnp.concatenate([terms, products])
        zeros = jnp.zeros_like(terms)
        if not isinstance(output, Controlled):
            return Controlled(output, terms, zeros)
        controls, means, _ = flat_controls(output.controls, output.means)
        return Controlled(output.value, jnp.concatenate([controls, terms]), jnp.concatenate([means, zeros]))


def polynomial_controls(
    model: Any, *, degree: int, dim: int | None = None, basis: str = "legendre", interactions: bool = True
) -> Any:
    """The model, with polynomials up to total ``degree`` added after any controls of its own.

    ``basis`` is ``"legendre"`` in the uniforms, or ``"hermite"`` in their normal scores, which suits a
    model driven by normals. ``interactions=False`` leaves out products of coordinates. There may be
    up to 1,000 terms, and n should be well above their number.
    """
    dim, degree = checks.dimension(dim, checks.function("model", model)), checks.count("degree", degree)
    if basis not in ("legendre", "hermite"):
        raise ValueError(f'`basis` must be "legendre" or "hermite", got {basis!r}.')
    if (terms := term_count(dim, degree, interactions)) > MAX_TERMS:
        advice = " or pass interactions=False" if interactions and dim * degree <= MAX_TERMS else ""
        raise ValueError(
            f"degree={degree} in dim={dim} makes {terms:,} terms, past the limit of {MAX_TERMS:,}. "
            f"Lower `degree`{advice}."
        )
    return _WithPolynomials(model, dim, degree, basis, bool(interactions))
