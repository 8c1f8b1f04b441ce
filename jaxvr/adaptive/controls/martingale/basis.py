"""Basis functions of a chain's state, and basis functions of its uniforms whose mean is zero.

Each is a product of simple factors. One definition serves both the fit, on NumPy arrays with the points as a last
axis, and the learned step, on one point.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxvr import ppf
from jaxvr.arrays import on_host, xp
from jaxvr.numerics import float_dtype
from jaxvr.types import NDArray, PyTree

# The quantiles of a feature at which its spline has knots, by the number of pieces.
_KNOT_QUANTILES = {8: (0.15, 0.35, 0.55, 0.7, 0.82, 0.92, 0.97), 4: (0.3, 0.65, 0.9), 2: (0.6,), 0: ()}
_MIN_SHARE_FOR_LINE = 0.02  # of the states, that must lie beyond a knot for a linear piece to be fitted there
_MIN_SHARE_FOR_PARABOLA = 0.06  # and likewise for a quadratic piece
_CLIP_RANGES = 4.0  # a feature is clipped at this many times the pilot's range, so that the basis stays bounded
_MAX_UNIFORM_PRODUCTS = 80


class StateFactor(NamedTuple):
    """A standardised feature of the state or, with a ``knot``, its excess over that knot.

    The feature is one ``entry`` of the flattened state, or with ``minus`` the difference of two.
    """

    entry: int
    minus: int | None
    scaling: int  # its row in ``Basis.scalings``
    knot: int | None = None  # its place in ``Basis.knots``


class UniformFactor(NamedTuple):
    """A Hermite polynomial of one uniform's normal score or, for ``degree`` 0, 1{u < threshold} less its mean."""

    coordinate: int
    degree: int
    threshold: int | None = None  # its place in ``Basis.thresholds``


StateProduct: TypeAlias = tuple[StateFactor, ...]
# The factors are of different coordinates, and so independent. Their product therefore has mean zero too.
UniformProduct: TypeAlias = tuple[UniformFactor, ...]
Factor = TypeVar("Factor", StateFactor, UniformFactor)
# Gives the value of a product. The empty product is the number 1.
ProductValues: TypeAlias = Callable[[tuple[Factor, ...]], NDArray | float]


def flatten_state(state: PyTree) -> Array:
    """Return the numbers in a state as one vector. Keys are left out, and what is not finite counts as 0."""
    parts = [jnp.zeros(0, float_dtype())]
    for leaf in map(jnp.asarray, jax.tree.leaves(state)):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            continue
        real_parts = [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
        parts += [part.astype(float_dtype()).ravel() for part in real_parts]
    entries = jnp.concatenate(parts)
    return jnp.where(abs(entries) < jnp.inf, entries, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Basis:
    """The numbers that the factors refer to. They are kept apart from the factors, which are static."""

    scalings: NDArray  # a row for each feature: its mean, 1 / its standard deviation, and where it is clipped
    knots: NDArray
    thresholds: NDArray

    def at_state(self, entries: NDArray) -> ProductValues[StateFactor]:
        """Return the function that evaluates products at this flattened state."""

        @functools.cache
        def evaluate(factor: StateFactor) -> NDArray:
            if factor.knot is not None:
                return xp.maximum(evaluate(factor._replace(knot=None)) - self.knots[factor.knot], 0)
            centre, inverse_spread, limit = (self.scalings[factor.scaling, j] for j in range(3))
            feature = _feature(entries, factor.entry, factor.minus)
            return xp.minimum(xp.maximum((feature - centre) * inverse_spread, -limit), limit)

        return _product_values(evaluate)

    def at_uniforms(self, u: NDArray) -> ProductValues[UniformFactor]:
        """Return the function that evaluates products at these uniforms."""

        @functools.cache
        def evaluate(factor: UniformFactor) -> NDArray:
            uniform = u[factor.coordinate]
            degree = factor.degree
            if degree == 0:
                threshold = self.thresholds[factor.threshold]
                return (uniform < threshold).astype(uniform.dtype) - threshold
            if degree == 1:
                return special.ndtri(uniform) if on_host(uniform) else ppf.normal(uniform)
            # The recurrence Heₙ(z) = z·Heₙ₋₁(z) − (n − 1)·Heₙ₋₂(z).
            two_below = 1 if degree == 2 else evaluate(factor._replace(degree=degree - 2))
            z = evaluate(factor._replace(degree=1))
            return z * evaluate(factor._replace(degree=degree - 1)) - (degree - 1) * two_below

        return _product_values(evaluate)


def _feature(entries: NDArray, entry: int, minus: int | None) -> NDArray:
    return entries[entry] if minus is None else entries[entry] - entries[minus]


def _product_values(evaluate: Callable[[Factor], NDArray]) -> ProductValues[Factor]:
    @functools.cache
    def multiply(product: tuple[Factor, ...]) -> NDArray | float:
        return functools.reduce(operator.mul, map(evaluate, product)) if product else 1.0

    return multiply


def tabulate(values: ProductValues[Factor], products: Sequence[tuple[Factor, ...]], points: int) -> np.ndarray:
    """Return each product at each of so many points, with shape (products, points)."""
    table = np.empty((len(products), points), float_dtype())
    for row, product in zip(table, products, strict=True):
        row[...] = values(product)
    return table


def choose_state_basis(states: np.ndarray) -> tuple[list[StateProduct], Basis]:
    """Choose quadratic splines in the features of a state. The more features there are, the plainer is each spline.

    Args:
        states: the pilot's flattened states, with shape (entries, steps, chains).
    """
    features = _stationary_features(states)
    pieces = _count_pieces(len(features))
    linear: list[StateFactor] = []
    hinges: list[StateFactor] = []
    squared_hinges: list[StateFactor] = []
    scalings: list[tuple[float, float, float]] = []
    knots: list[float] = []
    for (entry, minus), values in features.items():
        centre = values.mean(dtype=np.float64)
        spread = values.std(dtype=np.float64)
        factor = StateFactor(entry, minus, scaling=len(scalings))
        linear.append(factor)
        scalings.append((centre, 1 / spread, _CLIP_RANGES * abs(values - centre).max() / spread))
        for knot in _place_knots(values, pieces):
            hinge = factor._replace(knot=len(knots))
            knots.append((knot - centre) / spread)
            hinges.append(hinge)
            if np.mean(values > knot) > _MIN_SHARE_FOR_PARABOLA:
                squared_hinges.append(hinge)

    # A difference of two entries adds nothing to the cross products if the entries are features themselves.
    crossed = [factor for factor in linear if factor.minus is None or (factor.entry, None) not in features]
    products: list[StateProduct] = [()]
    products += [(factor,) for factor in linear + hinges]
    products += [(factor, factor) for factor in linear]
    products += itertools.combinations(crossed, 2) if len(crossed) <= 16 else itertools.pairwise(crossed)
    if len(linear) <= 12:
        products += [(hinge, hinge) for hinge in squared_hinges]
    if len(linear) <= 3:
        products += [(line, hinge) for line in crossed for hinge in squared_hinges if line.scaling != hinge.scaling]
    dtype = float_dtype()
    return products, Basis(np.array(scalings, dtype).reshape(-1, 3), np.array(knots, dtype), np.zeros(0, dtype))


def _stationary_features(states: np.ndarray) -> dict[tuple[int, int | None], np.ndarray]:
    """Return a sample of each entry, and for a small state of each difference of two, if it looks stationary.

    The differences serve a state that holds clock times, of which only the differences are stationary.
    """
    size = len(states)
    if not size:
        return {}
    stride = max(states[0].size // 2**16, 1) | 1  # odd, so that a chain of period two shows both its phases
    sample = states[:, ::stride]
    candidates: list[tuple[int, int | None]] = [(entry, None) for entry in range(size)]
    if size <= 6:
        candidates += itertools.combinations(range(size), 2)
    features = {candidate: np.asarray(_feature(sample, *candidate)) for candidate in candidates}
    return {candidate: values for candidate, values in features.items() if _looks_stationary(values)}


def _looks_stationary(values: np.ndarray) -> bool:
    """Whether the first and last quarters of an array of shape (steps, chains) are alike.

    A clock or a running total fails this. It would leave the range in which it was fitted.
    """
    first, *_, last = np.array_split(values.astype(np.float64), 4)
    return bool(abs(last.mean() - first.mean()) < min(first.std(), last.std()) and last.std() < 2 * first.std())


def _count_pieces(features: int) -> int:
    """Return how many pieces each feature's spline has."""
    for max_features, pieces in ((3, 8), (24, 4), (64, 2)):
        if features <= max_features:
            return pieces
    return 0


def _place_knots(values: np.ndarray, pieces: int) -> np.ndarray:
    """Return the knots of a feature's spline, in increasing order."""
    distinct = np.unique(values)
    if len(distinct) <= pieces + 2:
        return distinct[1:-1]
    candidates = list(np.quantile(values, _KNOT_QUANTILES[pieces], method="lower"))
    if pieces and len(distinct) < values.size / 64:
        # The feature is a count, such as a queue's length, and so behaves differently at its bounds.
        candidates += [distinct[1], distinct[-2]]
    inside = np.unique([knot for knot in candidates if distinct[0] < knot < distinct[-1]])
    return np.array([knot for knot in inside if np.mean(values > knot) > _MIN_SHARE_FOR_LINE])


def choose_uniform_basis(dim: int) -> list[UniformProduct]:
    """Choose Hermite polynomials up to degree 4 in each uniform, and as many products of two as there is room for."""
    max_degree = min(max(2 * _MAX_UNIFORM_PRODUCTS // dim, 1), 4)
    products: list[UniformProduct] = [(UniformFactor(j, n),) for n in range(1, max_degree + 1) for j in range(dim)]
    for total_degree in (2, 3, 4):
        if len(products) + (total_degree - 1) * math.comb(dim, 2) > _MAX_UNIFORM_PRODUCTS:
            break
        for i, j in itertools.combinations(range(dim), 2):
            products += [(UniformFactor(i, n), UniformFactor(j, total_degree - n)) for n in range(1, total_degree)]
    return products
