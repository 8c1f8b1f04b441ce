"""Brownian motion from uniforms, in three constructions with the same distribution.

Times that are concrete stay in NumPy and in float64, so that all that depends on them alone is computed while tracing.
"""

import functools
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.numerics import dot
from jaxvr.ppf.continuous.closed_form import standard_normal
from jaxvr.ppf.domain import Numbers, as_float
from jaxvr.types import NDArray

# Up to this many times, one matrix product is faster than filling in the bridge level by level.
_MAX_DENSE_BRIDGE = 128


@library_settings()
def brownian(u: Numbers, times: Numbers, construction: str = "sequential") -> Array:
    """Standard Brownian motion W at the given times: a normal vector with mean 0 and Cov[W(s), W(t)] = min(s, t).

    Args:
        u: uniforms of shape (..., len(times)).
        times: positive and rising. Leave out time 0, where the path is 0.
        construction: ``"sequential"`` adds one increment for each uniform. ``"bridge"`` fixes the end first and
            then the midpoints. ``"pca"`` takes the principal components, largest first. The last two put most
            of the variance in the first uniforms, where Sobol points are at their best.

    Returns:
        The paths, with the shape of u.

    Example:
        With a bridge, the first uniform alone decides the end of the path.

        >>> from jaxvr import ppf
        >>> path = ppf.brownian([0.975, 0.5], times=[0.5, 1.0], construction="bridge")
        >>> [round(w, 2) for w in path.tolist()]
        [0.98, 1.96]

    References:
        Glasserman (2004), Monte Carlo Methods in Financial Engineering, section 3.1.
    """
    if construction not in ("sequential", "bridge", "pca"):
        raise ValueError(f'`construction` must be "sequential", "bridge" or "pca", got {construction!r}.')
    is_traced = checks.is_traced(times)
    xp: ModuleType = jnp if is_traced else np
    z = standard_normal(as_float(u))
    times = as_float(times) if is_traced else np.asarray(times, np.float64)
    if times.ndim != 1 or times.size == 0 or z.shape[-1:] != times.shape:
        raise ValueError(f"`u` of shape {z.shape} must end in one uniform for each of `times`, shape {times.shape}.")
    gaps = xp.diff(times, prepend=0.0)
    is_valid = ((gaps > 0) & xp.isfinite(gaps)).all()
    if not is_traced and not is_valid:
        raise ValueError(f"`times` must be positive and rising, got {times}. Leave out time 0, where the path is 0.")

    if construction == "sequential":
        path = jnp.cumsum(z * as_float(xp.sqrt(gaps)), axis=-1)
    elif construction == "pca":
        components = _principal_components(times, jnp) if is_traced else _cached_components(times.tobytes())
        path = dot(z, as_float(components))
    elif len(times) <= _MAX_DENSE_BRIDGE:
        path = dot(z, as_float(_bridge(xp.eye(len(times)), times, xp)))
    else:
        path = as_float(_bridge(z, as_float(times), jnp))
    return jnp.where(is_valid, path, jnp.nan) if is_traced else path


def _principal_components(times: NDArray, xp: ModuleType) -> NDArray:
    """Row j is the j-th principal component, scaled by its standard deviation and signed to raise the path's end."""
    variances, vectors = xp.linalg.eigh(xp.minimum(times[:, None], times))
    signs = xp.where(vectors[-1] < 0, -1, 1)
    return (vectors * signs * xp.sqrt(xp.maximum(variances, 0))).T[::-1]


@functools.lru_cache(maxsize=4)
def _cached_components(times: bytes) -> NDArray:
    return _principal_components(np.frombuffer(times), np)


def _bridge(z: NDArray, times: NDArray, xp: ModuleType) -> NDArray:
    """The path for the normals z, filled in one level of midpoints at a time."""
    clock = xp.concatenate([xp.zeros(1, times.dtype), times])
    # The positions on the clock that have been filled, in the order in which ``path`` holds them.
    filled = np.array([0, len(times)])
    path = xp.concatenate([xp.zeros_like(z[..., :1]), z[..., :1] * xp.sqrt(times[-1])], axis=-1)
    while len(filled) < len(clock):
        order = np.argsort(filled)
        has_room = np.diff(filled[order]) > 1
        left = order[:-1][has_room]
        right = order[1:][has_room]
        middle = (filled[left] + filled[right]) // 2
        before = clock[middle] - clock[filled[left]]
        after = clock[filled[right]] - clock[middle]
        normals = z[..., len(filled) - 1 : len(filled) - 1 + len(middle)]
        mean = (after * path[..., left] + before * path[..., right]) / (before + after)
        path = xp.concatenate([path, mean + xp.sqrt(before * after / (before + after)) * normals], axis=-1)
        filled = np.concatenate([filled, middle])
    return path[..., np.argsort(filled)[1:]]
