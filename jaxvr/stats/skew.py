"""Widening a Student interval when the means of a few nets are skewed.

More points make most group means normal, but not a net's: with a heavy tail, its error comes from the
one point in the last cell, at every n. So 32 nets of a lognormal covered 90% of the time, not 95%.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvr.numerics import dot, power_of_two, ratio

MAX_NETS = 512  # beyond this many, their mean is near enough to normal
# A sample that misses the tail also understates its skewness. This factor was set by simulation, to
# bring lognormal, squared exponential and option payoffs to about 94%; normal ones stay at 95%.
_UNDERSTATED = 3


def skewness(nets: Array, alpha: Array) -> Array:
    """For each output, the skewness of the controlled means, less its standard error and over √m.

    ``nets`` has the group means, shape (rows, m), and ``alpha`` shape (q, p).
    """
    (q, p), m = alpha.shape, nets.shape[1]
    x = nets - nets[:, :1]
    x = x - x.mean(1, keepdims=True)
    v = x[q : q + p] + dot(alpha.T, x[:q])
    v = v / power_of_two(abs(v).max(1, keepdims=True))
    g = ratio((v**3).mean(1), (v**2).mean(1) ** 1.5)
    return jnp.sign(g) * jnp.maximum(abs(g) - (6 / m) ** 0.5, 0) / m**0.5


def widened(t: Any, skew: Any) -> Any:
    """The quantile on the side that ``skew`` is positive towards: t and its Edgeworth term (Johnson 1978)."""
    return t + _UNDERSTATED * (skew + abs(skew)) / 2 * (2 * t * t + 1) / 6
