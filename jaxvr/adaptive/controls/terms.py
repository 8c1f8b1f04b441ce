"""Functions of a chain's state, and functions of its uniforms whose mean is zero, as products of simple factors.

One definition serves the fit, on NumPy arrays with the points as a last axis, and the learned step, on one point.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxvr import ppf
from jaxvr.arrays import on_host, xp
from jaxvr.numerics import float_dtype

_LEVELS = {8: (0.15, 0.35, 0.55, 0.7, 0.82, 0.92, 0.97), 4: (0.3, 0.65, 0.9), 2: (0.6,), 0: ()}  # of the knots
_RARE = 0.02, 0.06  # the share of states that must lie beyond a knot for a line, and for a parabola, to be fitted
_REACH = 4.0  # times the pilot's range, beyond which a factor stays as it is


class Ridge(NamedTuple):
    """A number of the state, or its difference from an ``other``, standardised; or its excess over a ``knot``."""

    own: int
    other: int | None
    scaling: int  # its row in the table of centres, scales and reaches
    knot: int | None = None


class Wave(NamedTuple):
    """A Hermite polynomial of a uniform's normal score; or, of ``degree`` 0, a step less its mean."""

    coordinate: int
    degree: int
    threshold: int | None = None


Product = tuple[Any, ...]  # of ridges, or of waves in different coordinates


def numbers_of(state: Any) -> Array:
    """The numbers in a state as one vector. Keys are left out, and what is not finite counts as 0."""
    leaves = [jnp.asarray(x) for x in jax.tree.leaves(state)]
    leaves = [x for x in leaves if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)]
    parts = [
        part.astype(float_dtype()).ravel()
        for x in leaves
        for part in ([x.real, x.imag] if jnp.iscomplexobj(x) else [x])
    ]
    x = jnp.concatenate([jnp.zeros(0, float_dtype()), *parts])
    return jnp.where(abs(x) < jnp.inf, x, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factors:
    """The numbers that ridges and waves refer to."""

    scalings: Any
    knots: Any
    thresholds: Any

    def of_state(self, x: Any) -> Callable[[Product], Any]:
        @functools.cache
        def ridge(factor: Ridge) -> Any:
            if factor.knot is not None:
                return xp.maximum(ridge(factor._replace(knot=None)) - self.knots[factor.knot], 0)
            centre, shrink, reach = (self.scalings[factor.scaling, j] for j in range(3))
            value = x[factor.own] if factor.other is None else x[factor.own] - x[factor.other]
            return xp.minimum(xp.maximum((value - centre) * shrink, -reach), reach)

        return _products(ridge)

    def of_uniforms(self, u: Any) -> Callable[[Product], Any]:
        @functools.cache
        def wave(factor: Wave) -> Any:
            v, degree = u[factor.coordinate], factor.degree
            if degree == 0:
                return (v < self.thresholds[factor.threshold]).astype(v.dtype) - self.thresholds[factor.threshold]
            if degree == 1:
                return special.ndtri(v) if on_host(v) else ppf.normal(v)
            before = 1 if degree == 2 else wave(factor._replace(degree=degree - 2))
            return wave(factor._replace(degree=1)) * wave(factor._replace(degree=degree - 1)) - (degree - 1) * before

        return _products(wave)


def _products(factor: Callable[[Any], Any]) -> Callable[[Product], Any]:
    return functools.cache(lambda product: functools.reduce(operator.mul, map(factor, product)) if product else 1.0)


def _is_settled(x: np.ndarray) -> bool:
    """For shape (steps, chains). A clock or a running total would leave the range in which it was fitted."""
    first, *_, last = np.array_split(x.astype(np.float64), 4)
    return bool(abs(last.mean() - first.mean()) < min(first.std(), last.std()) and last.std() < 2 * first.std())


def state_products(states: np.ndarray) -> tuple[list[Product], np.ndarray, np.ndarray]:
    """Quadratic splines in each number, fewer and plainer the more numbers there are; and their scalings and knots.

    ``states`` has shape (numbers, steps, chains).
    """
    size, sample = len(states), states[:, :: max(states[0].size // 2**16, 1) | 1] if len(states) else states
    pairs = [(i, None) for i in range(size)] + (list(itertools.combinations(range(size), 2)) if size <= 6 else [])
    values = {(i, j): sample[i] if j is None else sample[i] - sample[j] for i, j in pairs}
    values = {pair: x for pair, x in values.items() if _is_settled(x)}
    count = 8 if len(values) <= 3 else 4 if len(values) <= 24 else 2 if len(values) <= 64 else 0
    lines, hinges, curved, scalings, knots = list[Ridge](), list[Ridge](), list[Ridge](), list[Any](), list[float]()
    for pair, x in values.items():
        centre, spread = x.mean(dtype=np.float64), x.std(dtype=np.float64)
        scalings.append((centre, 1 / spread, _REACH * abs(x - centre).max() / spread))
        lines.append(Ridge(*pair, len(lines)))
        seen = np.unique(x)
        ends: Any = (
            seen[[1, -2]] if count and 2 < len(seen) < x.size / 64 else []
        )  # of a count, where it meets its bounds
        places = seen if len(seen) <= count + 2 else [*np.quantile(x, _LEVELS[count], method="lower"), *ends]
        for place in np.unique([place for place in places if seen[0] < place < seen[-1]]):
            if (beyond := np.mean(x > place)) > _RARE[0] or len(seen) <= count + 2:
                hinges.append(lines[-1]._replace(knot=len(knots)))
                curved += [hinges[-1]] * bool(beyond > _RARE[1])
                knots.append((place - centre) / spread)
    plain = [x for x in lines if x.other is None or (x.own, None) not in values]
    crossed = itertools.combinations(plain, 2) if len(plain) <= 16 else itertools.pairwise(plain)
    products: list[Product] = [(), *((x,) for x in lines + hinges), *((x, x) for x in lines), *crossed]
    products += [(x, x) for x in curved if len(lines) <= 12]
    products += [(x, y) for x in plain for y in curved if len(lines) <= 3 and x.scaling != y.scaling]
    return products, np.array(scalings, float_dtype()).reshape(-1, 3), np.array(knots, float_dtype())


def uniform_products(dim: int, most: int = 80) -> list[Product]:
    """Hermite polynomials up to degree 4, with as many of their products as ``most`` allows."""
    found: list[Product] = [(Wave(j, n),) for n in range(1, min(max(2 * most // dim, 1), 4) + 1) for j in range(dim)]
    for total in (2, 3, 4):
        if len(found) + (total - 1) * math.comb(dim, 2) > most:
            break
        pairs = itertools.combinations(range(dim), 2)
        found += [(Wave(i, n), Wave(j, total - n)) for i, j in pairs for n in range(1, total)]
    return found


def table(function: Callable[[Product], Any], products: Sequence[Product], shape: tuple[int, ...]) -> np.ndarray:
    """Each product at points of this shape."""
    found = np.empty((len(products), *shape), float_dtype())
    for row, product in zip(found, products, strict=True):
        row[...] = function(product)
    return found
