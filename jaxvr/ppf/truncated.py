"""The truncated normal, worked in the logarithms of its tails so that it holds however far out it lies."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.jaxpr import hints
from jaxvr.ppf.domain import floats, placed
from jaxvr.ppf.elementary import standard_normal


@library_settings()
def truncnorm(u: Any, a: Any, b: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """loc + scale·Z, for a standard normal Z kept between a and b, as in SciPy. Either may be infinite."""
    if not checks.is_traced(a, b) and not np.all(np.less(a, b)):
        raise ValueError(f"`a` must be below `b`, got {a} and {b}.")
    return placed(_standard(floats(u), floats(a), floats(b)), loc, scale)


def _log_below(x: Array) -> Array:
    """log Φ(x), with a gradient of 0 at infinity."""
    return jnp.where(jnp.isinf(x), jnp.minimum(x, 0), log_ndtr(jnp.where(jnp.isinf(x), 0, x)))


def _depth(log_tail: Array) -> Array:
    """The x ≥ 0 whose upper tail has this logarithm. Where the tail underflows, Newton's method on its series."""
    limit = math.log(jnp.finfo(log_tail.dtype).tiny) + 10
    far = jnp.minimum(log_tail, limit)
    x = jnp.sqrt(-2 * far - jnp.log(-4 * math.pi * far))
    for _ in range(3):
        r = 1 / (x * x)
        series = 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r))))
        x += (jnp.log(series / (x * math.sqrt(2 * math.pi))) - x * x / 2 - far) * series / x
    return jnp.where(log_tail < limit, x, -standard_normal(jnp.exp(jnp.maximum(log_tail, limit))))


@jax.jit
def _standard(u: Array, a: Array, b: Array) -> Array:
    # The probability on either side of x is a mixture of those at the two ends.
    lower, upper = (jnp.logaddexp(_log_below(s * a) + jnp.log1p(-u), _log_below(s * b) + jnp.log(u)) for s in (1, -1))
    x = jnp.where(lower < upper, -1, 1) * _depth(jnp.minimum(lower, upper))
    x = jnp.where(u == 0, a, jnp.where(u == 1, b, x))
    x = jnp.where(a < b, x + jax.lax.stop_gradient(jnp.nan_to_num(jnp.clip(x, a, b) - x)), jnp.nan)
    return hints.continuous(x, u, a, b)
