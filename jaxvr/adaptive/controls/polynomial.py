"""Control variates for any model: orthogonal polynomials of its uniforms, whose means are zero."""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks, ppf
from jaxvr.arrays import library_settings
from jaxvr.stats.records.outputs import Controlled
from jaxvr.stats.records.rows import flat_controls
from jaxvr.types import Model, PyTree

MAX_TERMS = 1000


def count_terms(dim: int, degree: int, interactions: bool) -> int:
    """Return the number of polynomials up to this total degree, without the constant."""
    return math.comb(dim + degree, degree) - 1 if interactions else dim * degree


@functools.lru_cache(maxsize=16)
def _interaction_indices(dim: int, degree: int) -> np.ndarray:
    """Return where the factors of each product of two or more coordinates are, with shape (factors, products).

    The indices are into a flattened table of shape (degree + 1, dim). A product with fewer factors than the most is
    padded with index 0, where the table holds the constant 1.
    """
    max_factors = min(degree, dim)
    products = []
    for total_degree in range(2, degree + 1):
        for coordinates in itertools.combinations_with_replacement(range(dim), total_degree):
            indices = [coordinates.count(j) * dim + j for j in sorted(set(coordinates))]
            if len(indices) > 1:
                products.append(indices + [0] * (max_factors - len(indices)))
    return np.array(products, np.int32).reshape(-1, max_factors).T


def _orthonormal_polynomials(u: Array, degree: int, basis: str) -> Array:
    """Return pₙ at each coordinate for n = 0 … degree, as a flattened table of shape (degree + 1, dim).

    Both bases obey the recurrence x·pₙ = bₙ₊₁·pₙ₊₁ + bₙ·pₙ₋₁.
    """
    if basis == "hermite":
        x = ppf.normal(u)
        b = [math.sqrt(n) for n in range(degree + 1)]
    else:
        x = 2 * u - 1
        b = [0.0] + [n / math.sqrt(4 * n * n - 1) for n in range(1, degree + 1)]
    rows = [jnp.ones_like(x), x / b[1]]
    for n in range(1, degree):
        rows.append((x * rows[n] - b[n] * rows[n - 1]) / b[n + 1])
    return jnp.concatenate(rows)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _PolynomialControlledModel:
    """A model with polynomials of its uniforms appended to its controls."""

    model: Model
    dim: int = dataclasses.field(metadata={"static": True})
    degree: int = dataclasses.field(metadata={"static": True})
    basis: str = dataclasses.field(metadata={"static": True})
    interactions: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, u: Array, *args: PyTree) -> Controlled:
        output = self.model(u, *args)
        with library_settings():
            terms = self._terms(u)
            zeros = jnp.zeros_like(terms)
            if not isinstance(output, Controlled):
                return Controlled(output, terms, zeros)
            controls, means, _ = flat_controls(output.controls, output.means)
            return Controlled(output.value, jnp.concatenate([controls, terms]), jnp.concatenate([means, zeros]))

    def _terms(self, u: Array) -> Array:
        table = _orthonormal_polynomials(u, self.degree, self.basis)
        single_terms = table[self.dim :]
        if not self.interactions or min(self.dim, self.degree) == 1:
            return single_terms
        factors = [table[indices] for indices in _interaction_indices(self.dim, self.degree)]
        return jnp.concatenate([single_terms, functools.reduce(jnp.multiply, factors)])


def polynomial_controls(
    model: Model, *, degree: int, dim: int | None = None, basis: str = "legendre", interactions: bool = True
) -> Model:
    """Add orthonormal polynomials of the uniforms to a model, as control variates.

    Each control is a product p_n₁(u₁)·…·p_n_d(u_d) with 1 ≤ n₁ + … + n_d ≤ ``degree``, and has mean zero. The
    regression on them removes the part of the variance that a polynomial of that degree explains.

    Args:
        model: maps u of shape (dim,), and any further arguments, to a value or a ``Controlled``.
        degree: the highest total degree. There may be up to 1,000 terms, and n should be well above their number.
        dim: may be left out when the model has a ``dim`` attribute.
        basis: ``"legendre"`` in the uniforms, or ``"hermite"`` in their normal scores, which suits a model that is
            driven by normals.
        interactions: whether to include products of different coordinates.

    Returns:
        A model with the same arguments and a ``dim`` attribute. It returns a ``Controlled``, whose controls are one
        vector: any that the model had, and then the polynomials.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvr as vr
        >>> model = vr.polynomial_controls(lambda u: jnp.exp(u[0] * u[1]), degree=3, dim=2)
        >>> est = vr.estimate(jax.random.key(0), model, n=4096)
        >>> round(float(est.mean), 2), bool(est.variance_reduction > 500)
        (1.32, True)

    References:
        Portier and Segers (2019), Monte Carlo integration with a growing number of control variates. Journal of
        Applied Probability 56(4).
    """
    dim = checks.dimension(dim, checks.function("model", model))
    degree = checks.count("degree", degree)
    if basis not in ("legendre", "hermite"):
        raise ValueError(f'`basis` must be "legendre" or "hermite", got {basis!r}.')
    terms = count_terms(dim, degree, interactions)
    if terms > MAX_TERMS:
        alternative = " or pass interactions=False" if interactions and dim * degree <= MAX_TERMS else ""
        raise ValueError(
            f"degree={degree} in dim={dim} makes {terms:,} terms, past the limit of {MAX_TERMS:,}. "
            f"Lower `degree`{alternative}."
        )
    return _PolynomialControlledModel(model, dim, degree, basis, bool(interactions))
