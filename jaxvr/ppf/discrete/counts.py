"""Poisson and binomial quantiles for parameters that vary. The first is the second with p → 0.

A narrow law is summed from far out in the nearer tail, so that nothing cancels. A wide one has an asymptotic expansion
(Giles 2016; Giles and Beentjes 2024). Either also gives a *position*, k + (u − P[X < k])/P[X = k], which is continuous
and has k as its whole part. The derivative of a mean finds the count's discontinuities from that.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxvr.arrays import library_settings
from jaxvr.jaxpr import hints
from jaxvr.numerics import float_dtype, safe_divide, tree_where
from jaxvr.ppf.continuous.closed_form import standard_normal
from jaxvr.ppf.continuous.logconcave import gamma_potential

# The error of Stirling's formula for log k!, at the small counts where its series is not accurate enough.
_SMALL_COUNTS = np.arange(1, 17)
_STIRLING_ERRORS = (
    special.gammaln(_SMALL_COUNTS + 1)
    - (_SMALL_COUNTS + 0.5) * np.log(_SMALL_COUNTS)
    + _SMALL_COUNTS
    - math.log(2 * math.pi) / 2
)


class _CountLaw(NamedTuple):
    """A binomial law with p ≤ ½, or a Poisson law, which has p = 0 and no largest count."""

    mean: Array
    p: Array | float
    largest: Array | float
    log_mass: Callable[[Array], Array]

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.p)


class _CountQuantile(NamedTuple):
    """A count k, the fraction (u − P[X < k])/P[X = k], and the mass P[X = k]."""

    k: Array
    fraction: Array
    mass: Array


class _PartialSum(NamedTuple):
    """A sum from the tail inward that has come to the count k. Probabilities are in units of the tail sought."""

    k: Array
    beyond: Array  # the probability of the counts further out than k
    mass: Array  # the probability of k


def log_poisson_mass(k: Array, mean: Array) -> Array:
    """log P[X = k], with Stirling's formula taken out of the factorial so that no large terms cancel (Loader 2000)."""
    x = jnp.maximum(k, 1)
    r = 1 / (x * x)
    stirling_error = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x
    tabulated = 2 if float_dtype() == np.float32 else len(_SMALL_COUNTS)
    for j in range(tabulated):
        stirling_error = jnp.where(x == j + 1, float(_STIRLING_ERRORS[j]), stirling_error)
    log_ratio = jnp.where(mean > x / 2, jnp.log1p((mean - x) / x), jnp.log(mean / x))
    return jnp.where(k == 0, -mean, -gamma_potential(log_ratio, x) - stirling_error - jnp.log(2 * math.pi * x) / 2)


def log_binomial_mass(k: Array, n: Array, p: Array) -> Array:
    """log P[X = k], as the law of one Poisson count given its sum with another."""
    k, n, p = jnp.broadcast_arrays(k, n, p)
    counts = jnp.stack([k, n - k, n])
    means = jnp.stack([n * p, n - n * p, n])
    successes, failures, trials = log_poisson_mass(counts, means)
    return successes + failures - trials


def _first_count(law: _CountLaw, tail: Array, upper: Array) -> Array:
    """A count so far out in the tail that the probability beyond it is lost in the rounding of ``tail``."""
    # What lies beyond must be under exp(−depth).
    depth = -jnp.log(tail) - math.log(2 * jnp.finfo(tail.dtype).eps)
    sd = jnp.sqrt(law.variance)
    z = jnp.sqrt(2 * depth)
    z = jnp.where(upper, z, -jnp.minimum(z, 2.5 * sd + 1))
    cornish_fisher = law.mean + sd * z + (1 - 2 * law.p) * z**2 / 6
    # With a small mean, P[X ≥ k] ≤ meanᵏ gives a nearer start.
    geometric_bound = jnp.where(law.mean < 0.5, depth / -jnp.log(law.mean), jnp.inf)
    high = jnp.ceil(jnp.minimum(cornish_fisher, geometric_bound))
    low = jnp.where(2 * depth > (2.5 * sd + 1) ** 2, 0, jnp.floor(cornish_fisher))
    return jnp.clip(jnp.where(upper, high, low), 0, law.largest)


def _quantile_by_summation(law: _CountLaw, tail: Array, upper: Array, needed: Array) -> _CountQuantile:
    """Add masses inward until they reach ``tail``. The loop does not wait for entries that are not ``needed``."""
    start = _first_count(law, tail, upper)
    # P[X = j + 1]/P[X = j] = (intercept − slope·j)/(j + 1).
    intercept = law.mean / (1 - law.p)
    slope = law.p / (1 - law.p)

    def falls_short(total: _PartialSum) -> Array:
        has_next = jnp.where(upper, total.k > 0, total.k < law.largest)
        return needed & (total.beyond + total.mass < 1) & (total.mass > 0) & has_next

    def step_inward(state: tuple[_PartialSum, Array]) -> tuple[_PartialSum, Array]:
        total, unfinished = state
        j = total.k - upper
        numerator = intercept - slope * j
        denominator = j + 1
        advanced = _PartialSum(
            k=jnp.where(upper, j, denominator),
            beyond=total.beyond + total.mass,
            mass=total.mass * jnp.where(upper, denominator, numerator) / jnp.where(upper, numerator, denominator),
        )
        total = tree_where(unfinished, advanced, total)
        return total, falls_short(total)

    first = _PartialSum(start, jnp.zeros_like(start), jnp.exp(law.log_mass(start) - jnp.log(tail)))
    total, _ = lax.while_loop(lambda state: state[1].any(), step_inward, (first, falls_short(first)))
    fraction = safe_divide(1 - total.beyond, total.mass)
    return _CountQuantile(total.k, jnp.where(upper, 1 - fraction, fraction), total.mass * tail)


def _quantile_by_expansion(law: _CountLaw, z: Array) -> _CountQuantile:
    """The normal asymptotic expansion in powers of 1/sd, at the normal score z."""
    p = law.p
    pq = p * (1 - p)
    skew = 1 - 2 * p
    sd = jnp.sqrt(law.variance)
    square = z * z
    second = (2 + 2 * p + skew * square) / 6
    third = ((14 * pq - 2) - (1 + 2 * pq) * square) * z / 72
    fourth = skew * (2 + pq) * ((3 * square + 7) * square - 16) / 1620
    # The mean's whole part is kept out of the sum, whose fraction would otherwise be rounded away.
    whole = jnp.floor(law.mean)
    offset = (law.mean - whole) + sd * z + second + (third + fourth / sd) / sd
    mass = jnp.exp(-square / 2) / math.sqrt(2 * math.pi) / (sd + skew * z / 3 - square / (24 * sd))
    return _CountQuantile(jnp.clip(whole + jnp.floor(offset), 0, law.largest), offset - jnp.floor(offset), mass)


def _invert(law: _CountLaw, u: Array, mirrored: Array | bool = False) -> _CountQuantile:
    """The quantile at u or, where ``mirrored``, at 1 − u."""
    u = jnp.broadcast_to(u, jnp.broadcast_shapes(u.shape, law.mean.shape))
    tail = jnp.minimum(u, 1 - u)
    upper = (u > 0.5) != mirrored
    is_wide = law.variance > (400 if float_dtype() == np.float32 else 2e6)
    is_interior = (tail > 0) & (law.variance > 0)
    z = standard_normal(tail)
    interior = tree_where(
        is_wide,
        _quantile_by_expansion(law, jnp.where(upper, -z, z)),
        _quantile_by_summation(law, tail, upper, is_interior & ~is_wide),
    )
    end = jnp.where(upper & (law.variance > 0), law.largest, 0)
    end = jnp.where(tail < 0, jnp.nan, end)
    return _CountQuantile(
        k=jnp.where(is_interior, interior.k, end),
        fraction=jnp.where(is_interior, jnp.clip(interior.fraction, 0, 1), 0),
        mass=jnp.where(is_interior, interior.mass, 0),
    )


def _invert_poisson(u: Array, mu: Array) -> _CountQuantile:
    return _invert(_CountLaw(mu, 0, jnp.inf, lambda k: log_poisson_mass(k, mu)), u)


def _poisson_position_slope(quantile: _CountQuantile, mu: Array) -> Array:
    """The position's derivative in mu."""
    k, fraction, _ = quantile
    return (1 - fraction) * safe_divide(k, mu) + fraction


def _invert_binomial(u: Array, n: Array, p: Array) -> _CountQuantile:
    # For p above ½, count the failures instead.
    mirrored = p > 0.5
    rarer = jnp.minimum(p, 1 - p)
    k, fraction, mass = _invert(_CountLaw(n * rarer, rarer, n, lambda k: log_binomial_mass(k, n, rarer)), u, mirrored)
    return _CountQuantile(jnp.where(mirrored, n - k, k), jnp.where(mirrored, 1 - fraction, fraction), mass)


def _binomial_position_slope(quantile: _CountQuantile, n: Array, p: Array) -> Array:
    """The position's derivative in p."""
    k, fraction, _ = quantile
    return (1 - fraction) * safe_divide(k, p) + fraction * safe_divide(n - k, 1 - p)


def _count_and_position(quantile: _CountQuantile) -> tuple[Array, Array]:
    """The position is kept below k + 1, which rounding might reach."""
    k = quantile.k
    return k, jnp.minimum(k + quantile.fraction, (k + 1) * (1 - jnp.finfo(k.dtype).eps))


def _quantile_function(
    invert: Callable[..., _CountQuantile], position_slope: Callable[..., Array], declare_law: Callable[..., Array]
) -> Callable[..., Array]:
    """The function ``(u, *parameters) -> count``, whose position has derivatives in u and the last parameter."""

    @jax.custom_jvp
    def locate(u: Array, *parameters: Array) -> tuple[Array, Array]:
        return _count_and_position(invert(u, *parameters))

    @locate.defjvp
    @library_settings()
    def locate_jvp(
        primals: tuple[Array, ...], tangents: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        fixed = [hints.stop_gradient(x) for x in primals]
        quantile = invert(*fixed)
        slope_in_u = jnp.nan_to_num(safe_divide(1, quantile.mass))
        slope_in_parameter = jnp.nan_to_num(position_slope(quantile, *fixed[1:]))

        def position_change(changes: Sequence[Array]) -> Array:
            return changes[0] * slope_in_u + changes[-1] * slope_in_parameter

        k, position = _count_and_position(quantile)
        # This adds zero, but keeps the position's derivative for an outer differentiation.
        position += position_change([x - x_fixed for x, x_fixed in zip(primals, fixed, strict=True)])
        return (k, position), (jnp.zeros_like(k), position_change(tangents))

    def count_quantile(u: Array, *parameters: Array) -> Array:
        u = hints.consumed(u)
        k, position = locate(u, *parameters)
        # The search's own branches are no discontinuities of the model. The stair below accounts for the count's.
        k = hints.continuous(hints.stop_gradient(k), u, *parameters)
        position = hints.continuous(position, u, *parameters)
        return declare_law(hints.stair(k, position), u, *parameters)

    return jax.jit(count_quantile)


poisson = _quantile_function(_invert_poisson, _poisson_position_slope, hints.poisson)
binomial = _quantile_function(_invert_binomial, _binomial_position_slope, hints.binomial)
