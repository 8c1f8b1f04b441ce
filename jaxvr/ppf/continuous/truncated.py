"""The truncated normal, computed from the logarithms of its tails so that it is accurate however far out it lies."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.jaxpr import hints
from jaxvr.ppf.continuous.closed_form import standard_normal
from jaxvr.ppf.domain import Numbers, as_float, shift_and_scale


@library_settings()
def truncnorm(u: Numbers, a: Numbers, b: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> Array:
    """The truncated normal distribution's quantile, loc + scale·Φ⁻¹((1 − u)·Φ(a) + u·Φ(b)).

    As in SciPy, the ends are in standard units. They may lie hundreds of standard deviations out.

    Args:
        u: uniforms in [0, 1].
        a: the lower end, which may be −∞.
        b: the upper end, which may be ∞. It must lie above a.
        loc: the mean of the normal before truncation.
        scale: its standard deviation.

    Returns:
        The variates, from loc + a·scale to loc + b·scale, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> print(f"{ppf.truncnorm(0.5, a=0, b=float('inf')):.3f}")
        0.674
    """
    if not checks.is_traced(a, b) and not np.all(np.less(a, b)):
        raise ValueError(f"`a` must be below `b`, got {a} and {b}.")
    return shift_and_scale(_standard_truncnorm(as_float(u), as_float(a), as_float(b)), loc, scale)


def _log_cdf(x: Array) -> Array:
    """log Φ(x), with a gradient of 0 at infinity."""
    return jnp.where(jnp.isinf(x), jnp.minimum(x, 0), log_ndtr(jnp.where(jnp.isinf(x), 0, x)))


def _invert_log_tail(log_tail: Array) -> Array:
    """The x ≥ 0 whose upper tail has this logarithm."""
    underflow = math.log(jnp.finfo(log_tail.dtype).tiny) + 10
    # Where the tail itself would underflow, use Newton's method on its asymptotic series.
    far_log_tail = jnp.minimum(log_tail, underflow)
    x = jnp.sqrt(-2 * far_log_tail - jnp.log(-4 * math.pi * far_log_tail))
    for _ in range(3):
        r = 1 / (x * x)
        series = 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r))))
        x += (jnp.log(series / (x * math.sqrt(2 * math.pi))) - x * x / 2 - far_log_tail) * series / x
    return jnp.where(log_tail < underflow, x, -standard_normal(jnp.exp(jnp.maximum(log_tail, underflow))))


@jax.jit
def _standard_truncnorm(u: Array, a: Array, b: Array) -> Array:
    def log_tail(sign: int) -> Array:
        """log Φ(sign·x), which is a mixture of the same at the two ends."""
        return jnp.logaddexp(_log_cdf(sign * a) + jnp.log1p(-u), _log_cdf(sign * b) + jnp.log(u))

    lower = log_tail(1)
    upper = log_tail(-1)
    x = jnp.where(lower < upper, -1, 1) * _invert_log_tail(jnp.minimum(lower, upper))
    x = jnp.where(u == 1, b, x)
    x = jnp.where(u == 0, a, x)
    # Rounding may leave x just outside its ends. A plain clip would also change its derivative there.
    correction = hints.stop_gradient(jnp.nan_to_num(jnp.clip(x, a, b) - x))
    return hints.continuous(jnp.where(a < b, x + correction, jnp.nan), u, a, b)
