"""Poisson and binomial quantiles for parameters that vary. The first is the second with p → 0.

A narrow law is summed from far out in the nearer tail, so that nothing cancels. A wide one has an asymptotic expansion
(Giles 2016; Giles and Beentjes 2024). Either also gives a *position*, k + (u − P[X < k])/P[X = k], which is continuous
and has k as its whole part. From that, a derivative learns where the count steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxvr.arrays import library_settings
from jaxvr.jaxpr import hints
from jaxvr.numerics import float_dtype, safe_divide, tree_where
from jaxvr.ppf.elementary import standard_normal
from jaxvr.ppf.logconcave import gamma_potential

_FEW = np.arange(1, 17)
_STIRLING = special.gammaln(_FEW + 1) - (_FEW + 0.5) * np.log(_FEW) + _FEW - math.log(2 * math.pi) / 2


class _Law(NamedTuple):
    """With p ≤ ½."""

    mean: Array
    p: Any
    top: Any
    log_mass: Callable[[Array], Array]

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.p)


def _log_poisson(k: Array, mean: Array) -> Array:
    """log P[X = k], with Stirling's formula taken out of the factorial so that no large terms cancel (Loader 2000)."""
    x = jnp.maximum(k, 1)
    r = 1 / (x * x)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x
    listed = 2 if float_dtype() == np.float32 else len(_FEW)
    for j in range(listed):
        series = jnp.where(x == j + 1, float(_STIRLING[j]), series)
    t = jnp.where(mean > x / 2, jnp.log1p((mean - x) / x), jnp.log(mean / x))
    return jnp.where(k == 0, -mean, -gamma_potential(t, x) - series - jnp.log(2 * math.pi * x) / 2)


def _summed(law: _Law, tail: Array, upper: Array, wanted: Array) -> tuple[Array, Array, Array]:
    depth = -jnp.log(tail) - math.log(2 * jnp.finfo(tail.dtype).eps)  # what lies beyond the start is under e^−depth
    spread, reach = jnp.sqrt(law.variance), jnp.sqrt(2 * depth)
    reach = jnp.where(upper, reach, -jnp.minimum(reach, 2.5 * spread + 1))
    start = law.mean + spread * reach + (1 - 2 * law.p) * reach**2 / 6
    sparse = jnp.where(law.mean < 0.5, depth / -jnp.log(law.mean), jnp.inf)
    low = jnp.where(2 * depth > (2.5 * spread + 1) ** 2, 0, jnp.floor(start))
    start = jnp.clip(jnp.where(upper, jnp.ceil(jnp.minimum(start, sparse)), low), 0, law.top)
    odds, falling = law.mean / (1 - law.p), law.p / (1 - law.p)

    def short(k: Array, beyond: Array, mass: Array) -> Array:
        return wanted & (beyond + mass < 1) & (mass > 0) & jnp.where(upper, k > 0, k < law.top)

    def inward(state: Any) -> Any:
        k, beyond, mass, going = state
        lesser = k - upper
        above, below = odds - falling * lesser, lesser + 1
        after = (
            jnp.where(upper, lesser, below),
            beyond + mass,
            mass * jnp.where(upper, below, above) / jnp.where(upper, above, below),
        )
        after = tree_where(going, after, (k, beyond, mass))
        return *after, short(*after)

    first = start, jnp.zeros_like(start), jnp.exp(law.log_mass(start) - jnp.log(tail))  # in units of the tail
    k, beyond, mass, _ = lax.while_loop(lambda state: state[3].any(), inward, (*first, short(*first)))
    part = safe_divide(1 - beyond, mass)
    return k, jnp.where(upper, 1 - part, part), mass * tail


def _expanded(law: _Law, z: Array) -> tuple[Array, Array, Array]:
    p, pq, skew, spread, square = law.p, law.p * (1 - law.p), 1 - 2 * law.p, jnp.sqrt(law.variance), z * z
    third = ((14 * pq - 2) - (1 + 2 * pq) * square) * z / 72
    fourth = skew * (2 + pq) * ((3 * square + 7) * square - 16) / 1620
    whole = jnp.floor(law.mean)
    rest = (law.mean - whole) + spread * z + (2 + 2 * p + skew * square) / 6 + (third + fourth / spread) / spread
    mass = jnp.exp(-square / 2) / math.sqrt(2 * math.pi) / (spread + skew * z / 3 - square / (24 * spread))
    return jnp.clip(whole + jnp.floor(rest), 0, law.top), rest - jnp.floor(rest), mass


def _search(law: _Law, u: Array, mirrored: Any = False) -> tuple[Array, Array, Array]:
    """The count, how far through its step u lies, and its probability. If ``mirrored``, they are for 1 − u."""
    u = jnp.broadcast_to(u, jnp.broadcast_shapes(u.shape, law.mean.shape))
    tail, upper = jnp.minimum(u, 1 - u), (u > 0.5) != mirrored
    wide, uncertain = law.variance > (400 if float_dtype() == np.float32 else 2e6), (tail > 0) & (law.variance > 0)
    z = standard_normal(tail)
    k, part, mass = tree_where(
        wide, _expanded(law, jnp.where(upper, -z, z)), _summed(law, tail, upper, uncertain & ~wide)
    )
    end = jnp.where(tail < 0, jnp.nan, jnp.where(upper & (law.variance > 0), law.top, 0))
    return jnp.where(uncertain, k, end), jnp.where(uncertain, jnp.clip(part, 0, 1), 0), jnp.where(uncertain, mass, 0)


def _poisson(u: Array, mu: Array) -> tuple[Array, Array, Array]:
    return _search(_Law(mu, 0, jnp.inf, lambda k: _log_poisson(k, mu)), u)


def _binomial(u: Array, n: Array, p: Array) -> tuple[Array, Array, Array]:
    mirrored, p = p > 0.5, jnp.minimum(p, 1 - p)

    def log_mass(k: Array) -> Array:
        """Of one Poisson count, given its sum with another."""
        counts, means = (jnp.stack(jnp.broadcast_arrays(*x, k)[:3]) for x in ((k, n - k, n), (n * p, n - n * p, n)))
        own, other, both = _log_poisson(counts, means)
        return own + other - both

    k, part, mass = _search(_Law(n * p, p, n, log_mass), u, mirrored)
    return jnp.where(mirrored, n - k, k), jnp.where(mirrored, 1 - part, part), mass


def _counted(
    search: Callable[..., Any], speed: Callable[..., Array], law: Callable[..., Array]
) -> Callable[..., Array]:
    """The quantile function. ``speed(k, part, *parameters)`` is the position's derivative in the last parameter."""

    def placed(k: Array, part: Array) -> tuple[Array, Array]:
        return k, jnp.minimum(k + part, (k + 1) * (1 - jnp.finfo(k.dtype).eps))

    @jax.custom_jvp
    def both(u: Array, *parameters: Array) -> tuple[Array, Array]:
        return placed(*search(u, *parameters)[:2])

    @both.defjvp
    @library_settings()
    def _(primals: Any, tangents: Any) -> Any:
        k, part, mass = search(*lax.stop_gradient(primals))
        moved = tangents[0] * safe_divide(1, mass) + tangents[-1] * speed(k, part, *primals[1:])
        return placed(k, part), (jnp.zeros_like(k), moved)

    def quantile(u: Array, *parameters: Array) -> Array:
        u = hints.consumed(u)
        k, position = both(u, *parameters)
        k = hints.continuous(hints.stop_gradient(k), u, *parameters)
        position = hints.continuous(position, u, *parameters)
        return law(hints.stair(k, position), u, *parameters)

    return jax.jit(quantile)


poisson = _counted(_poisson, lambda k, part, mu: (1 - part) * safe_divide(k, mu) + part, hints.poisson)
binomial = _counted(
    _binomial, lambda k, part, n, p: (1 - part) * safe_divide(k, p) + part * safe_divide(n - k, 1 - p), hints.binomial
)
