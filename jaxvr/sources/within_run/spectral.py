"""An error bar from one long run.

The run's ν slowest cosine components are nearly independent, each with the long-run variance, so
they give a Student interval with ν degrees of freedom (Müller 2007; Lazarus, Lewis, Stock and Watson
2018). They are batch means with smooth edges, and have less bias than those for the same ν.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.numerics import dot, power_of_two, safe_divide

_CHOICES = (4, 8, 16, 32, 64)  # for ν
_PER_COMPONENT = 6  # effective observations; for an AR(1) run this keeps the variance within 3%
LEAST_ESS = _PER_COMPONENT * _CHOICES[0]


def components(curve: Array, weights: Any) -> tuple[Array, Array]:
    """The mean of the kept segments less the last one; and their slowest components, each with that mean's variance."""
    share = weights / weights.sum()
    x = xp.where(weights[:, None] > 0, curve - curve[-1], 0)
    offset, middles = dot(share, x), xp.cumsum(share) - share / 2
    order = xp.arange(1, _CHOICES[-1] + 1, dtype=curve.dtype)[:, None]
    return offset, dot(2**0.5 * share * xp.cos(np.pi * order * middles), x - offset)


def pseudo_groups(curve: Array, weights: Array, spread: Array, q: int) -> tuple[Array, Array]:
    """Columns that stand in for independent groups, and how many of them there are.

    ``curve`` has the segment means, shape (segments, q + p), ``weights`` the steps kept of each, and
    ``spread`` the standard deviation of one observation of each output. The ν + 1 columns have the
    run's mean, and the scatter that its components imply.
    """
    (offset, parts), order = components(curve, weights), xp.arange(1, _CHOICES[-1] + 1, dtype=curve.dtype)[:, None]
    nu = components_to_use(tree_stop_gradient(parts[:, q:]), tree_stop_gradient(spread), (weights > 0).sum())
    positions = (xp.arange(_CHOICES[-1] + 1, dtype=curve.dtype) + 0.5) / (nu + 1)
    waves = xp.where(order <= nu, 2**0.5 * xp.cos(np.pi * order * positions), 0)
    return curve[-1][:, None] + (offset[:, None] + dot(parts.T, waves)), nu + 1


def components_to_use(components: Array, spread: Array, segments: Array) -> Array:
    """The most that are still slow next to the run's memory, and agree with all slower ones."""
    choices = np.array(_CHOICES)
    scale = power_of_two(spread)
    variance = xp.cumsum((components / scale) ** 2, 0)[choices - 1] / choices[:, None]
    slow = safe_divide((spread / scale) ** 2, variance) >= _PER_COMPONENT * choices[:, None]
    # A slow drift under much fast noise passes the test above, but shows as more power at the low end.
    slack = 1 + 2 * np.sqrt(2 * np.maximum(1 / choices[:, None] - 1 / choices, 0))
    agree = (variance[:, None] <= slack[..., None] * variance) | (choices[:, None] >= choices)[..., None]
    usable = ((slow & agree.all(0)) | (variance == 0)).all(1)
    return xp.minimum(xp.take(choices, xp.cumprod(usable[1:]).sum()), segments - 1)
