"""A standard error from one long run, by its cosine components.

The run's ν slowest cosine components are nearly independent, and each has the variance of the run's mean. So they give
a Student interval with ν degrees of freedom (Müller 2007; Lazarus, Lewis, Stock and Watson 2018). They are batch means
with smooth edges, and have less bias than batch means for the same ν.

Here and in the rest of this folder, a *curve* holds the mean of each segment of a run, with shape (segments, outputs),
and ``kept_steps`` holds the length of each segment, or 0 for one that is deleted.
"""

import numpy as np

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.numerics import dot, power_of_two, safe_divide
from jaxvr.types import NDArray

_COMPONENT_COUNTS = (4, 8, 16, 32, 64)  # the choices for ν
_MAX_COMPONENTS = _COMPONENT_COUNTS[-1]
_ESS_PER_COMPONENT = 6  # for an AR(1) run, this keeps the estimated variance within 3% of the true one
MIN_ESS = _ESS_PER_COMPONENT * _COMPONENT_COUNTS[0]


def _frequencies(curve: NDArray) -> NDArray:
    return xp.arange(1, _MAX_COMPONENTS + 1, dtype=curve.dtype)[:, None]


def _offset_and_components(curve: NDArray, kept_steps: NDArray) -> tuple[NDArray, NDArray]:
    """The kept mean less the last segment's mean, and the cosine components."""
    share = kept_steps / kept_steps.sum()
    # Measuring from the last segment keeps a large offset out of the sums.
    deviations = xp.where(kept_steps[:, None] > 0, curve - curve[-1], 0)
    offset = dot(share, deviations)
    midpoints = xp.cumsum(share) - share / 2
    basis = 2**0.5 * share * xp.cos(np.pi * _frequencies(curve) * midpoints)
    return offset, dot(basis, deviations - offset)


def cosine_components(curve: NDArray, kept_steps: NDArray) -> NDArray:
    """The slowest components of the kept segments, shape (64, outputs). Each has the variance of their mean."""
    return _offset_and_components(curve, kept_steps)[1]


def choose_component_count(components: NDArray, spread: NDArray, segments: NDArray) -> NDArray:
    """The largest ν whose components are all slow next to the run's memory, and agree with the slower ones.

    ``spread`` is the standard deviation of one observation of each output.
    """
    counts = np.array(_COMPONENT_COUNTS)
    scale = power_of_two(spread)
    variance = xp.cumsum((components / scale) ** 2, 0)[counts - 1] / counts[:, None]
    ess = safe_divide((spread / scale) ** 2, variance)
    slow = ess >= _ESS_PER_COMPONENT * counts[:, None]

    # A slow drift under much fast noise passes the test above, but shows as more power at the lowest frequencies.
    slack = 1 + 2 * np.sqrt(2 * np.maximum(1 / counts[:, None] - 1 / counts, 0))
    not_slower = (counts[:, None] >= counts)[..., None]
    agree = (variance[:, None] <= slack[..., None] * variance) | not_slower

    usable = ((slow & agree.all(0)) | (variance == 0)).all(1)
    largest = xp.take(counts, xp.cumprod(usable[1:]).sum())
    return xp.minimum(largest, segments - 1)


def pseudo_groups(curve: NDArray, kept_steps: NDArray, spread: NDArray, values: slice) -> tuple[NDArray, NDArray]:
    """Columns that stand in for independent groups, and how many of them count.

    The outputs are the curve's ``values``, and the rest are controls. The first ν + 1 columns have the run's mean,
    and the scatter that its ν components imply, so the ordinary regression and Student interval apply to them.
    """
    offset, components = _offset_and_components(curve, kept_steps)
    segments = (kept_steps > 0).sum()
    count = choose_component_count(tree_stop_gradient(components[:, values]), tree_stop_gradient(spread), segments)
    frequencies = _frequencies(curve)
    positions = (xp.arange(_MAX_COMPONENTS + 1, dtype=curve.dtype) + 0.5) / (count + 1)
    basis = xp.where(frequencies <= count, 2**0.5 * xp.cos(np.pi * frequencies * positions), 0)
    columns = curve[-1][:, None] + (offset[:, None] + dot(components.T, basis))
    return columns, count + 1
