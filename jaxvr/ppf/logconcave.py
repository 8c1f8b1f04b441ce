"""Tails and quantiles of a density ∝ exp(−φ(t)), with φ convex and least at φ(0) = 0.

The logarithm of a gamma variate and the logit of a beta variate have such densities for every
shape. One quadrature then serves both, keeps its accuracy in float32 at shapes from 0.05 to 10⁶,
where ``jax.scipy.special.gammainc`` and ``betainc`` lose theirs, and has derivatives in the shapes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import library_settings
from jaxvr.numerics import float_dtype

Potential = Callable[..., Array]  # φ(t, *shapes)


def _excess(t: Array) -> Array:
    """eᵗ − 1 − t, without cancellation near 0."""
    near = abs(t) < 0.5
    x = jnp.where(near, t, 0)
    powers = range(8 if t.dtype == jnp.float32 else 15, 1, -1)
    series = functools.reduce(lambda total, j: total * x + 1 / math.factorial(j), powers, jnp.zeros_like(x))
    return jnp.where(near, series * x * x, jnp.exp(t) - 1 - t)


def gamma_potential(t: Array, a: Array) -> Array:
    """For t = log(x/a), with x a gamma variate of shape a."""
    return a * _excess(t)


def beta_potential(t: Array, a: Array, b: Array) -> Array:
    """For t = logit(x) − log(a/b), with x a beta variate."""
    p, q = a / (a + b), b / (a + b)
    far = jnp.maximum(-p * t, q * t) > 40
    x = jnp.where(far, 0, t)
    near = jnp.log1p(q * _excess(-p * x) + p * _excess(q * x))
    return (a + b) * jnp.where(far, jnp.logaddexp(jnp.log(q) - p * t, jnp.log(p) + q * t), near)


def _reach(phi: Potential, side: Any, height: Array, shapes: tuple[Array, ...]) -> Array:
    """An s > 0 just beyond where φ(side·s) reaches ``height``, by bisection on log s."""
    height, shapes = lax.stop_gradient((height, shapes))

    def halve(j: Array, top: Array) -> Array:
        lower = top - jnp.ldexp(jnp.ones((), top.dtype), 5 - j)
        return jnp.where(phi(side * jnp.exp(lower), *shapes) < height, top, lower)

    shape = jnp.broadcast_shapes(jnp.shape(side), *map(jnp.shape, (height, *shapes)))
    return jnp.exp(lax.fori_loop(0, 15, halve, jnp.full(shape, 32, float_dtype())))


def _depth() -> float:
    """How far φ must rise before the rest of a tail is below rounding."""
    return 2 - math.log(jnp.finfo(float_dtype()).eps)


def _log_mass(phi: Potential, side: Any, s: Array, end: Array, shapes: tuple[Array, ...]) -> Array:
    """log ∫ exp(φ(side·s) − φ(side·r)) dr from s to ``end``, by Gauss–Legendre.

    The nodes crowd towards s on a sinh scale: a small shape has a knee within a few units of the
    mode, and then a tail hundreds of units long.
    """
    nodes, weights = (
        x.astype(float_dtype()) for x in np.polynomial.legendre.leggauss(32 if float_dtype() == np.float32 else 96)
    )
    span = jnp.arcsinh(lax.stop_gradient(end - s))
    base = phi(side * s, *shapes)

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        grown = jnp.expm1(node[0] * span)
        sinh = (grown + grown / (1 + grown)) / 2
        return total + node[1] * (1 + grown - sinh) * jnp.exp(base - phi(side * (s + sinh), *shapes)), None

    total, _ = lax.scan(add, jnp.zeros_like(base + span), ((nodes + 1) / 2, weights / 2))
    return jnp.log(total * span)


def _halves(phi: Potential, shapes: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """The logarithms of the mass below the mode, above it, and in all."""
    zero = jnp.zeros((), float_dtype())

    def half(side: Array) -> Array:
        return _log_mass(phi, side, zero, _reach(phi, side, zero + _depth(), shapes), shapes)

    below, above = jax.vmap(half)(jnp.array([-1, 1], float_dtype()))
    return below, above, jnp.logaddexp(below, above)


def log_tail(phi: Potential, t: Array, *shapes: Array) -> Array:
    """The log probability of lying beyond t, on the side away from the mode (below it if t < 0)."""
    side = jnp.where(t < 0, -1, 1)
    height = phi(t, *shapes)
    end = _reach(phi, side, height + _depth(), shapes)
    return _log_mass(phi, side, side * t, end, shapes) - height - _halves(phi, shapes)[2]


def _solve(phi: Potential, lower: Array, upper: Array, shapes: tuple[Array, ...]) -> Array:
    """The t with probability ``lower`` below it and ``upper`` above it."""
    below, above, whole = _halves(phi, shapes)
    left = jnp.log(lower) + whole < below
    side = jnp.where(left, -1, 1).astype(float_dtype())
    target = jnp.log(jnp.where(left, lower, upper)) + whole
    # A log-concave tail is below exp(−φ) times its half's mass, so this start lies beyond the root,
    # and from there Newton's steps on the concave log tail fall to it without overshooting.
    start = _reach(phi, side, jnp.where(left, below, above) - target, shapes)
    end = _reach(phi, side, phi(side * start, *shapes) + _depth(), shapes)

    def newton(_: Array, s: Array) -> Array:
        mass = _log_mass(phi, side, s, end, shapes)
        return s + jnp.exp(mass) * (mass - phi(side * s, *shapes) - target)

    return side * lax.fori_loop(0, 5 if float_dtype() == np.float32 else 7, newton, start)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def quantile(phi: Potential, u: Array, *shapes: Array) -> Array:
    """The t with probability u below it.

    A solver's rounding would make neighbouring grid points swap places. So it solves at the two
    nearest probabilities that have few bits, which lie far apart, and draws a line between them.
    """
    u = jnp.broadcast_to(u, jnp.broadcast_shapes(u.shape, *map(jnp.shape, shapes)))
    info = jnp.finfo(u.dtype)
    dropped, word = info.nmant // 2 + 1, f"uint{info.bits}"
    tail = jnp.minimum(u, 1 - u)
    floor = lax.bitcast_convert_type(tail, word) >> dropped
    knots = lax.bitcast_convert_type(jnp.stack([floor, floor + 1]) << dropped, u.dtype)
    low = u < 0.5
    outer, inner = _solve(phi, jnp.where(low, knots, 1 - knots), jnp.where(low, 1 - knots, knots), shapes)
    t = outer + (tail - knots[0]) / (knots[1] - knots[0]) * (inner - outer)
    return jnp.where(tail == 0, jnp.where(low, -jnp.inf, jnp.inf) + 0 * sum(shapes), t)


@quantile.defjvp
@library_settings()
def _quantile_jvp(phi: Potential, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Differentiate tail(t) = u implicitly."""
    t = quantile(phi, *primals)
    shapes = primals[1:]
    tail, moved = jax.jvp(functools.partial(log_tail, phi, t), shapes, tangents[1:])
    rarity = phi(t, *shapes) + _halves(phi, shapes)[2]  # −log density
    return t, jnp.exp(rarity) * tangents[0] + jnp.where(t < 0, -1, 1) * jnp.exp(tail + rarity) * moved
