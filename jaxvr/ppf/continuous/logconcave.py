"""Tails and quantiles of a density ∝ exp(−φ(t)), whose *potential* φ is convex and least at φ(0) = 0.

The logarithm of a gamma variate and the logit of a beta variate have such densities for every
shape. One quadrature then serves both, keeps its accuracy in float32 at shapes from 0.05 to 10⁶,
where ``jax.scipy.special.gammainc`` and ``betainc`` lose theirs, and has derivatives in the shapes.

A point is written t = side·s, with a side of ±1 and a distance s ≥ 0 from the mode.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import library_settings
from jaxvr.numerics import float_dtype

Potential: TypeAlias = Callable[..., Array]  # φ(t, *shapes)


class _LogMasses(NamedTuple):
    """The logarithms of the integral of exp(−φ) below the mode, above it, and over the whole line."""

    below: Array
    above: Array
    total: Array


def _exp_remainder(t: Array) -> Array:
    """eᵗ − 1 − t, by its Taylor series near 0, where the formula would cancel."""
    near_zero = abs(t) < 0.5
    x = jnp.where(near_zero, t, 0)
    highest_power = 8 if t.dtype == jnp.float32 else 15
    series = jnp.zeros_like(x)
    for power in range(highest_power, 1, -1):
        series = series * x + 1 / math.factorial(power)
    return jnp.where(near_zero, series * x * x, jnp.exp(t) - 1 - t)


def gamma_potential(t: Array, a: Array) -> Array:
    """The potential of t = log(x/a), where x is a gamma variate of shape a."""
    return a * _exp_remainder(t)


def beta_potential(t: Array, a: Array, b: Array) -> Array:
    """The potential of t = logit(x) − log(a/b), where x is a beta variate: (a + b)·log(q·e⁻ᵖᵗ + p·e^(qt))."""
    p = a / (a + b)
    q = b / (a + b)
    # The form that does not cancel near the mode would overflow far from it.
    is_far = jnp.maximum(-p * t, q * t) > 40
    x = jnp.where(is_far, 0, t)
    near = jnp.log1p(q * _exp_remainder(-p * x) + p * _exp_remainder(q * x))
    far = jnp.logaddexp(jnp.log(q) - p * t, jnp.log(p) + q * t)
    return (a + b) * jnp.where(is_far, far, near)


def _distance_to_height(phi: Potential, side: Array, height: Array, shapes: tuple[Array, ...]) -> Array:
    """An s just beyond where φ(side·s) reaches ``height``, by bisection on log s between −32 and 32."""
    height, shapes = lax.stop_gradient((height, shapes))

    def halve(j: Array, upper_bound: Array) -> Array:
        middle = upper_bound - jnp.ldexp(jnp.ones((), upper_bound.dtype), 5 - j)
        return jnp.where(phi(side * jnp.exp(middle), *shapes) < height, upper_bound, middle)

    shape = jnp.broadcast_shapes(*(jnp.shape(x) for x in (side, height, *shapes)))
    return jnp.exp(lax.fori_loop(0, 15, halve, jnp.full(shape, 32, float_dtype())))


def _negligible_rise() -> float:
    """How far φ must rise before the rest of a tail is below rounding."""
    return 2 - math.log(jnp.finfo(float_dtype()).eps)


def _log_mills_ratio(phi: Potential, side: Array, s: Array, end: Array, shapes: tuple[Array, ...]) -> Array:
    """The log of the mass from s to ``end`` over the density at s, by Gauss–Legendre quadrature.

    That is log ∫ exp(φ(side·s) − φ(side·r)) dr. The nodes crowd towards s on a sinh scale, because a small shape
    has a knee within a few units of the mode, and then a tail hundreds of units long.
    """
    rule = np.polynomial.legendre.leggauss(32 if float_dtype() == np.float32 else 96)
    nodes, weights = (x.astype(float_dtype()) for x in rule)
    span = jnp.arcsinh(lax.stop_gradient(end - s))
    base = phi(side * s, *shapes)

    def add_node(total: Array, node_and_weight: tuple[Array, Array]) -> tuple[Array, None]:
        node, weight = node_and_weight
        expm1 = jnp.expm1(node * span)
        sinh = (expm1 + expm1 / (1 + expm1)) / 2
        cosh = 1 + expm1 - sinh
        return total + weight * cosh * jnp.exp(base - phi(side * (s + sinh), *shapes)), None

    total, _ = lax.scan(add_node, jnp.zeros_like(base + span), ((nodes + 1) / 2, weights / 2))
    return jnp.log(total * span)


def _log_masses(phi: Potential, shapes: tuple[Array, ...]) -> _LogMasses:
    zero = jnp.zeros((), float_dtype())

    def log_mass_of(side: Array) -> Array:
        end = _distance_to_height(phi, side, zero + _negligible_rise(), shapes)
        return _log_mills_ratio(phi, side, zero, end, shapes)

    below, above = jax.vmap(log_mass_of)(jnp.array([-1, 1], float_dtype()))
    return _LogMasses(below, above, jnp.logaddexp(below, above))


def _log_tail(phi: Potential, t: Array, *shapes: Array) -> Array:
    """The log probability of lying beyond t, on the side away from the mode (below it if t < 0)."""
    side = jnp.where(t < 0, -1, 1)
    height = phi(t, *shapes)
    end = _distance_to_height(phi, side, height + _negligible_rise(), shapes)
    return _log_mills_ratio(phi, side, side * t, end, shapes) - height - _log_masses(phi, shapes).total


def _solve(phi: Potential, lower: Array, upper: Array, shapes: tuple[Array, ...]) -> Array:
    """The t with probability ``lower`` below it and ``upper`` above it."""
    masses = _log_masses(phi, shapes)
    below_mode = jnp.log(lower) + masses.total < masses.below
    side = jnp.where(below_mode, -1, 1).astype(float_dtype())
    target = jnp.log(jnp.where(below_mode, lower, upper)) + masses.total
    # A log-concave tail is below exp(−φ) times its side's mass, so this start lies beyond the root.
    # From there Newton's steps on the concave log tail fall to it without overshooting.
    start = _distance_to_height(phi, side, jnp.where(below_mode, masses.below, masses.above) - target, shapes)
    end = _distance_to_height(phi, side, phi(side * start, *shapes) + _negligible_rise(), shapes)

    def newton_step(_: Array, s: Array) -> Array:
        log_ratio = _log_mills_ratio(phi, side, s, end, shapes)
        return s + jnp.exp(log_ratio) * (log_ratio - phi(side * s, *shapes) - target)

    return side * lax.fori_loop(0, 5 if float_dtype() == np.float32 else 7, newton_step, start)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def quantile(phi: Potential, u: Array, *shapes: Array) -> Array:
    """The t with probability u below it.

    A solver's rounding would make neighbouring grid points swap places. So it solves at the two
    nearest probabilities that have few bits, which lie far apart, and draws a line between them.
    """
    u = jnp.broadcast_to(u, jnp.broadcast_shapes(u.shape, *map(jnp.shape, shapes)))
    info = jnp.finfo(u.dtype)
    dropped_bits = info.nmant // 2 + 1
    tail = jnp.minimum(u, 1 - u)
    leading_bits = lax.bitcast_convert_type(tail, f"uint{info.bits}") >> dropped_bits
    knots = lax.bitcast_convert_type(jnp.stack([leading_bits, leading_bits + 1]) << dropped_bits, u.dtype)
    is_lower = u < 0.5
    outer, inner = _solve(phi, jnp.where(is_lower, knots, 1 - knots), jnp.where(is_lower, 1 - knots, knots), shapes)
    t = outer + (tail - knots[0]) / (knots[1] - knots[0]) * (inner - outer)
    # Adding a multiple of the shapes keeps the NaN of an invalid one.
    end = jnp.where(is_lower, -jnp.inf, jnp.inf) + 0 * sum(shapes)
    return jnp.where(tail == 0, end, t)


@quantile.defjvp
@library_settings()
def _quantile_jvp(phi: Potential, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Differentiate F(t, shapes) = u implicitly."""
    t = quantile(phi, *primals)
    shapes = primals[1:]
    log_tail, log_tail_tangent = jax.jvp(functools.partial(_log_tail, phi, t), shapes, tangents[1:])
    minus_log_density = phi(t, *shapes) + _log_masses(phi, shapes).total
    from_u = jnp.exp(minus_log_density) * tangents[0]
    from_shapes = jnp.where(t < 0, -1, 1) * jnp.exp(log_tail + minus_log_density) * log_tail_tangent
    return t, from_u + from_shapes
