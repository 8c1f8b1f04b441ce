"""Continuous distributions whose quantile is a short formula."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr.arrays import library_settings
from jaxvr.jaxpr import hints
from jaxvr.ppf.domain import NOT_NEGATIVE, POSITIVE, PROBABILITY, floats, parameter, placed

# With w = −log(4u(1 − u)), Φ⁻¹(u) = (2u − 1)(√(π/2) + w·P(w)/Q(w)). These are our minimax fit over
# 0 ≤ w ≤ 87, all of float32, with relative error 7e-8; highest power first.
_P = (8.76789906e-10, 9.983905e-07, 8.84646065e-05, 0.00105049693, 0.0110529861, 0.0536164879, 0.328118426)
_Q = (3.25912062e-08, 9.30575632e-06, 0.000348419072, 0.00303717391, 0.0380510338, 0.113652545, 1.0)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule on the even and the odd powers apart, which halves the chain of dependent steps."""
    square = x * x
    even, odd = (functools.reduce(lambda total, c: total * square + c, list[Any](coefficients[j::2])) for j in (0, 1))
    return even + x * odd


@jax.custom_jvp
def _standard_normal(u: Array) -> Array:
    if u.dtype == jnp.float64:
        return jax.scipy.special.ndtri(u)
    w = -jnp.log(4 * (u * (1 - u)))  # the same for u and 1 − u, so that a pair can share all that follows
    p, q = _polynomial(_P, w), _polynomial(_Q, w)
    return (2 * u - 1) * jnp.where(w == jnp.inf, w, math.sqrt(math.pi / 2) + w * p / q)


@_standard_normal.defjvp
def _standard_normal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = _standard_normal(*primals)
    return z, math.sqrt(2 * math.pi) * jnp.exp(z * z / 2) * tangents[0]


@jax.jit
def standard_normal(u: Array) -> Array:
    """Φ⁻¹(u)."""
    return hints.continuous(_standard_normal(u), u)


@jax.jit
def _standard_exponential(u: Array) -> Array:
    """−log(1 − u). The second term is zero on the samplers' grid, and restores what 1 − u rounds off
    elsewhere, with one ``log`` and no ``log1p``."""
    rest = 1 - u
    return hints.continuous(jax.lax.stop_gradient(u - jnp.maximum(1 - jnp.abs(rest), 0)) - jnp.log(rest), u)


def standard_exponential(u: Any) -> Array:
    return _standard_exponential(floats(u))


def uniform(u: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """Uniform from ``loc`` to ``loc + scale``."""
    return placed(floats(u), loc, scale)


def normal(u: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """Normal with mean ``loc`` and standard deviation ``scale``."""
    return placed(standard_normal(floats(u)), loc, scale)


@library_settings()
def lognormal(u: Any, s: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """loc + scale·exp(s·Z): the logarithm has mean log(scale) and standard deviation s."""
    return placed(jnp.exp(parameter("s", s, NOT_NEGATIVE) * standard_normal(floats(u))), loc, scale)


def exponential(u: Any, scale: Any = 1) -> Array:
    """Exponential with mean ``scale``, which is 1/rate."""
    return placed(standard_exponential(u), 0, scale)


@library_settings()
def weibull(u: Any, c: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """Weibull with shape c, as ``scipy.stats.weibull_min``."""
    return placed(standard_exponential(u) ** (1 / parameter("c", c, POSITIVE)), loc, scale)


@library_settings()
def triangular(u: Any, c: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """Triangular from ``loc`` to ``loc + scale``, with its mode at ``loc + c·scale``."""
    u, c = floats(u), parameter("c", c, PROBABILITY)
    rising = u < c
    side = jnp.sqrt(jnp.where(rising, u * c, (1 - u) * (1 - c)))
    # 1 − side, in a form that does not cancel when u and c are small
    falling = (c + u * (1 - c)) / (1 + side)
    return placed(hints.continuous(jnp.where(rising, side, falling), u, c), loc, scale)


@library_settings()
def pareto(u: Any, b: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """Pareto with tail index b, starting at ``loc + scale``."""
    return placed(jnp.exp(standard_exponential(u) / parameter("b", b, POSITIVE)), loc, scale)


@library_settings()
def logistic(u: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """Logistic: loc + scale·log(u/(1 − u))."""
    u = floats(u)
    upper = u > 0.5
    sign = jnp.where(upper, 1, -1)
    return placed(hints.continuous(sign * jnp.log1p(sign * (2 * u - 1) / jnp.where(upper, 1 - u, u)), u), loc, scale)
