"""Continuous distributions whose quantile is a short formula."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr.arrays import library_settings
from jaxvr.jaxpr import hints
from jaxvr.ppf.domain import NOT_NEGATIVE, POSITIVE, PROBABILITY, Numbers, as_float, as_parameter, shift_and_scale

# With w = −log(4u(1 − u)), Φ⁻¹(u) = (2u − 1)(√(π/2) + w·P(w)/Q(w)). These are the coefficients, highest power first,
# of our minimax fit over 0 ≤ w ≤ 87, which is all of float32. Its relative error is 7e-8.
_P = (8.76789906e-10, 9.983905e-07, 8.84646065e-05, 0.00105049693, 0.0110529861, 0.0536164879, 0.328118426)
_Q = (3.25912062e-08, 9.30575632e-06, 0.000348419072, 0.00303717391, 0.0380510338, 0.113652545, 1.0)


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """A polynomial of even degree. Taking even and odd powers apart halves the chain of dependent steps."""
    square = x * x
    even = _horner(coefficients[0::2], square)
    odd = _horner(coefficients[1::2], square)
    return even + x * odd


@jax.custom_jvp
def _standard_normal(u: Array) -> Array:
    if u.dtype == jnp.float64:
        return jax.scipy.special.ndtri(u)
    # This is the same for u and 1 − u, so that an antithetic pair can share all that follows.
    w = -jnp.log(4 * (u * (1 - u)))
    p = _polynomial(_P, w)
    q = _polynomial(_Q, w)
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
def standard_exponential(u: Array) -> Array:
    """−log(1 − u), by one ``log``, which is faster than ``log1p``."""
    complement = 1 - u
    # This is what 1 − u has rounded off, which is nothing on the samplers' grid.
    rounding = hints.stop_gradient(u - jnp.maximum(1 - jnp.abs(complement), 0))
    return hints.continuous(rounding - jnp.log(complement), u)


def uniform(u: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> Array:
    """The uniform distribution's quantile, loc + scale·u.

    Args:
        u: uniforms in [0, 1].
        loc: the lower end.
        scale: the width.

    Returns:
        The variates, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> float(ppf.uniform(0.25, loc=10, scale=4))
        11.0
    """
    return shift_and_scale(as_float(u), loc, scale)


def normal(u: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> Array:
    """The normal distribution's quantile, loc + scale·Φ⁻¹(u).

    Args:
        u: uniforms in [0, 1].
        loc: the mean.
        scale: the standard deviation.

    Returns:
        The variates, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> print(f"{ppf.normal(0.975):.3f}")
        1.960
    """
    return shift_and_scale(standard_normal(as_float(u)), loc, scale)


@library_settings()
def lognormal(u: Numbers, s: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> Array:
    """The lognormal distribution's quantile, loc + scale·exp(s·Φ⁻¹(u)).

    Args:
        u: uniforms in [0, 1].
        s: the standard deviation of log(x − loc).
        loc: the lower end.
        scale: the median of x − loc, which is the exponential of the logarithm's mean.

    Returns:
        The variates, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> print(f"{ppf.lognormal(0.975, s=0.5):.3f}")
        2.664
    """
    s = as_parameter("s", s, NOT_NEGATIVE)
    return shift_and_scale(jnp.exp(s * standard_normal(as_float(u))), loc, scale)


def exponential(u: Numbers, scale: Numbers = 1) -> Array:
    """The exponential distribution's quantile, −scale·log(1 − u).

    Args:
        u: uniforms in [0, 1].
        scale: the mean, which is 1/rate.

    Returns:
        The variates, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> print(f"{ppf.exponential(0.5, scale=2):.3f}")
        1.386
    """
    return shift_and_scale(standard_exponential(as_float(u)), 0, scale)


@library_settings()
def weibull(u: Numbers, c: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> Array:
    """The Weibull distribution's quantile, loc + scale·(−log(1 − u))^(1/c), as in ``scipy.stats.weibull_min``.

    Args:
        u: uniforms in [0, 1].
        c: the shape, which is positive.
        loc: the lower end.
        scale: the scale.

    Returns:
        The variates, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> print(f"{ppf.weibull(0.5, c=2):.3f}")
        0.833
    """
    c = as_parameter("c", c, POSITIVE)
    return shift_and_scale(standard_exponential(as_float(u)) ** (1 / c), loc, scale)


@library_settings()
def triangular(u: Numbers, c: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> Array:
    """The triangular distribution's quantile: loc + scale·x, with x = √(uc) for u < c, else 1 − √((1 − u)(1 − c)).

    Args:
        u: uniforms in [0, 1].
        c: the mode's place, as a fraction of the width.
        loc: the lower end.
        scale: the width.

    Returns:
        The variates, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> print(f"{ppf.triangular(0.125, c=0.5, scale=8):.3f}")
        2.000
    """
    u = as_float(u)
    c = as_parameter("c", c, PROBABILITY)
    below_mode = u < c
    root = jnp.sqrt(jnp.where(below_mode, u * c, (1 - u) * (1 - c)))
    # This is 1 − root, in a form that does not cancel when u and c are small.
    above_mode = (c + u * (1 - c)) / (1 + root)
    x = hints.continuous(jnp.where(below_mode, root, above_mode), u, c)
    return shift_and_scale(x, loc, scale)


@library_settings()
def pareto(u: Numbers, b: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> Array:
    """The Pareto distribution's quantile, loc + scale·(1 − u)^(−1/b).

    Args:
        u: uniforms in [0, 1].
        b: the tail index. Only moments of lower order are finite.
        loc: the shift.
        scale: the scale. The least value is loc + scale.

    Returns:
        The variates, with the broadcast shape of the arguments. One beyond the floating-point range is infinite.

    Example:
        >>> from jaxvr import ppf
        >>> print(f"{ppf.pareto(0.75, b=2):.3f}")
        2.000
    """
    b = as_parameter("b", b, POSITIVE)
    return shift_and_scale(jnp.exp(standard_exponential(as_float(u)) / b), loc, scale)


@library_settings()
def logistic(u: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> Array:
    """The logistic distribution's quantile, loc + scale·log(u/(1 − u)).

    Args:
        u: uniforms in [0, 1].
        loc: the mean.
        scale: the scale. The standard deviation is scale·π/√3.

    Returns:
        The variates, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> print(f"{ppf.logistic(0.75):.3f}")
        1.099
    """
    u = as_float(u)
    upper = u > 0.5
    sign = jnp.where(upper, 1, -1)
    # The odds against the nearer tail, less 1, keep their relative accuracy near the median.
    excess_odds = sign * (2 * u - 1) / jnp.where(upper, 1 - u, u)
    return shift_and_scale(hints.continuous(sign * jnp.log1p(excess_odds), u), loc, scale)
