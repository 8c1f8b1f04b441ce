"""The draws of ``jax.random`` that loop or scramble their bits, as rising functions of a uniform with the same law.

Each takes a key, JAX's parameters, and the type of the result. If the key has axes, they are the result's first.
"""

import enum
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.core import ShapedArray
from numpy.polynomial import chebyshev
from scipy import special

from jaxvr import ppf
from jaxvr.jaxpr import hints
from jaxvr.numerics import dot
from jaxvr.ppf.continuous import logconcave
from jaxvr.ppf.discrete import counts
from jaxvr.sampling.counters import multiply_add, multiply_high
from jaxvr.sampling.grid import cell_of, half_cell, uniform_grid

# Up to this many integers, a span times a cell of the float32 grid fits a word.
MAX_SMALL_SPAN = 512

_MAX_NORMAL_SCORE = 5.3  # that a float32 uniform reaches
# The degrees of the gamma's Chebyshev series, in the normal score and in 1/√shape.
_SCORE_DEGREE = 28
_SHAPE_DEGREE = 14


class _Family(enum.IntEnum):
    """The number that each family of draws folds into its key.

    JAX's own algorithms split their key, so a careless simulator that also draws a normal from that key, or a variate
    of another family, gets numbers that are all but independent. Inverting one uniform would make them rise together.
    """

    POISSON = 0xD1CE0100
    BINOMIAL = 0xD1CE0101
    RANDINT = 0xD1CE0102
    GAMMA = 0xD1CE0103


def _draw_uniforms(key: Array, family: _Family, shape: tuple[int, ...]) -> Array:
    """Uniforms on the samplers' grid. JAX's own lie at the left ends of its cells."""

    def draw(key: Array) -> Array:
        if key.ndim:
            return jax.vmap(draw)(key)
        return random.uniform(random.fold_in(key, np.uint32(family)), own_shape)

    own_shape = shape[key.ndim :]
    return draw(key) + half_cell()


def poisson(key: Array, mean: Array, *, result: ShapedArray) -> Array:
    """As in JAX, the mean is taken in float32, and one that is negative or NaN gives −1, which wraps if unsigned."""
    u = _draw_uniforms(key, _Family.POISSON, result.shape)
    mean = mean.astype(np.float32).astype(u.dtype)
    count = counts.poisson(u, jnp.maximum(mean, 0))
    return jnp.where(mean >= 0, count.astype(result.dtype), np.array(-1).astype(result.dtype))


def binomial(key: Array, trials: Array, probability: Array, *, result: ShapedArray) -> Array:
    """As in JAX, the trials are rounded down, infinitely many give infinity, and invalid parameters give NaN."""
    u = _draw_uniforms(key, _Family.BINOMIAL, result.shape)
    n = jnp.floor(trials.astype(u.dtype))
    p = probability.astype(u.dtype)
    count = counts.binomial(u, jnp.clip(n, 0, np.finfo(u.dtype).max), jnp.clip(p, 0, 1))
    count = jnp.where(n < jnp.inf, count, n)
    is_valid = (n >= 0) & (p >= 0) & (p <= 1)
    return jnp.where(is_valid, count, jnp.nan).astype(result.dtype)


def small_randint(key: Array, *_bounds: Array, least: int, span: int, result: ShapedArray) -> Array:
    """One of ``span`` ≤ ``MAX_SMALL_SPAN`` integers from ``least`` on. No probability is off by more than one cell.

    The bounds are constants, and are given as Python's integers, which cannot overflow as their own types could.
    """
    cell_width, _ = uniform_grid()
    cell = cell_of(_draw_uniforms(key, _Family.RANDINT, result.shape))
    offset = (cell * cell.dtype.type(span)) >> cell_width
    return offset.astype(result.dtype) + result.dtype.type(least)


def randint(key: Array, low: Array, high: Array, *, result: ShapedArray) -> Array:
    """A 32-bit integer, as low + ⌊span·x⌋ for a fraction x of 46 bits from two uniforms."""
    cell_width, _ = uniform_grid()
    cells = (cell_of(_draw_uniforms(key, _Family.RANDINT, (*result.shape, 2))) >> (cell_width - 23)).astype(np.uint32)
    leading_word = (cells[..., 0] << 9) | (cells[..., 1] >> 14)
    trailing_word = cells[..., 1] << 18
    span = jnp.where(high > low, high.astype(np.uint32) - low.astype(np.uint32), 1)
    offset, _ = multiply_add((np.uint32(0), leading_word), span, multiply_high(trailing_word, span))
    return (low.astype(np.uint32) + offset).astype(result.dtype)


def gamma(key: Array, a: Array, *, result: ShapedArray, log_space: bool) -> Array:
    """A gamma variate of shape a, or its logarithm, from two uniforms."""
    u = _draw_uniforms(key, _Family.GAMMA, (*result.shape, 2))
    log_variate = log_gamma_variate(u[..., 0], u[..., 1], jnp.where(a >= 0, a, jnp.nan).astype(u.dtype))
    return (log_variate if log_space else jnp.exp(log_variate)).astype(result.dtype)


@jax.jit
def log_gamma_variate(u: Array, v: Array, a: Array) -> Array:
    """The logarithm of a gamma variate of shape a. It is the quantile of u, except for a < 1 in float32."""
    if u.dtype == np.float64:
        # The shapes 0 and ∞ have all their mass at a.
        is_degenerate = (a == 0) | (a == jnp.inf)
        log_ratio = logconcave.quantile(logconcave.gamma_potential, u, jnp.where(is_degenerate, 1, a))
        return hints.continuous(jnp.log(a) + log_ratio, u, v, a)
    # A variate of shape a is one of shape a + 1 times v^(1/a) (Stuart 1962).
    is_small = hints.stop_gradient(a) < 1
    log_variate = _log_gamma_quantile(u, a + is_small)
    log_factor = jnp.where(is_small, jnp.log(v) / jnp.where(is_small, a, 1), 0)
    return hints.continuous(log_variate + log_factor, u, v, a)


def _log_gamma_quantile(u: Array, a: Array) -> Array:
    """For a ≥ 1 in float32, by a Chebyshev series in two variables."""
    spread = lax.rsqrt(a)
    polynomials = [jnp.ones_like(spread), 2 * spread - 1]
    while len(polynomials) <= _SHAPE_DEGREE:
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    coefficients = dot(jnp.stack(polynomials, -1), _gamma_coefficients().T)

    # Clenshaw's recurrence sums the series in the normal score.
    t = ppf.normal(u) / _MAX_NORMAL_SCORE
    current = previous = jnp.zeros_like(t)
    for j in range(_SCORE_DEGREE, 0, -1):
        current, previous = coefficients[..., j] + 2 * t * current - previous, current
    return spread * (coefficients[..., 0] + t * current - previous) + jnp.log(a)


@functools.cache
def _gamma_coefficients() -> np.ndarray:
    """The Chebyshev coefficients of √a·log(x/a), where x is the quantile of a gamma with a shape a ≥ 1."""
    score_nodes = chebyshev.chebpts1(_SCORE_DEGREE + 1)
    shape_nodes = chebyshev.chebpts1(_SHAPE_DEGREE + 1)
    z = _MAX_NORMAL_SCORE * score_nodes[:, None]
    a = (2 / (shape_nodes + 1)) ** 2
    x = np.where(z < 0, special.gammaincinv(a, special.ndtr(z)), special.gammainccinv(a, special.ndtr(-z)))
    score_transform = np.linalg.inv(chebyshev.chebvander(score_nodes, _SCORE_DEGREE))
    shape_transform = np.linalg.inv(chebyshev.chebvander(shape_nodes, _SHAPE_DEGREE))
    return (score_transform @ (np.sqrt(a) * np.log(x / a)) @ shape_transform.T).astype(np.float32)
