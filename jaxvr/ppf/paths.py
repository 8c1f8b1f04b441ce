"""Brownian motion from uniforms, in three constructions with the same distribution."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.numerics import dot, float_dtype
from jaxvr.ppf.domain import floats
from jaxvr.ppf.elementary import standard_normal

_DENSE_BRIDGE = 128  # up to this many times, one matrix product beats gathering level by level


@library_settings()
def brownian(u: Any, times: Any, construction: str = "sequential") -> Array:
    """Standard Brownian motion at rising positive ``times``, from u of shape (..., len(times)).

    ``"sequential"`` adds one increment for each uniform. ``"bridge"`` fixes the end first and then
    the midpoints. ``"pca"`` takes the principal components, largest first. The last two put most of
    the variance in the first uniforms, where Sobol points are at their best.
    """
    if construction not in ("sequential", "bridge", "pca"):
        raise ValueError(f'`construction` must be "sequential", "bridge" or "pca", got {construction!r}.')
    xp: Any = jnp if checks.is_traced(times) else np
    z, times = standard_normal(floats(u)), xp.asarray(times, np.float64 if xp is np else float_dtype())
    if times.ndim != 1 or times.size == 0 or z.shape[-1:] != times.shape:
        raise ValueError(f"`u` of shape {z.shape} must end in one uniform for each of `times`, shape {times.shape}.")
    gaps = xp.diff(times, prepend=0.0)
    valid = ((gaps > 0) & xp.isfinite(gaps)).all()
    if xp is np and not valid:
        raise ValueError(f"`times` must be positive and rising, got {times}. Leave out time 0, where the path is 0.")
    if construction == "sequential":
        path = jnp.cumsum(z * floats(xp.sqrt(gaps)), axis=-1)
    elif construction == "pca":
        path = dot(z, floats(_fixed_components(times.tobytes()) if xp is np else _components(times, jnp)))
    elif len(times) <= _DENSE_BRIDGE:
        path = dot(z, floats(_bridge(xp.eye(len(times)), times, xp)))
    else:
        path = _bridge(z, floats(times), jnp)
    return path if xp is np else jnp.where(valid, path, jnp.nan)


def _components(times: Any, xp: Any) -> Any:
    """Row j is the j-th principal component, signed to raise the end of the path."""
    variances, vectors = xp.linalg.eigh(xp.minimum(times[:, None], times))
    return (vectors * xp.where(vectors[-1] < 0, -1, 1) * xp.sqrt(xp.maximum(variances, 0))).T[::-1]


@functools.lru_cache(maxsize=4)
def _fixed_components(times: bytes) -> np.ndarray:
    return _components(np.frombuffer(times), np)


def _bridge(z: Any, times: Any, xp: Any) -> Any:
    """Fill in the path one level of midpoints at a time."""
    clock = xp.concatenate([xp.zeros(1, times.dtype), times])
    known = np.array([0, len(times)])  # positions on the clock, in the order they were filled
    path = xp.concatenate([xp.zeros_like(z[..., :1]), z[..., :1] * xp.sqrt(times[-1])], axis=-1)
    while len(known) < len(clock):
        order = np.argsort(known)
        wide = np.diff(known[order]) > 1
        left, right = order[:-1][wide], order[1:][wide]
        middle = (known[left] + known[right]) // 2
        before, after = clock[middle] - clock[known[left]], clock[known[right]] - clock[middle]
        fresh = z[..., len(known) - 1 : len(known) - 1 + len(middle)]
        mean = (after * path[..., left] + before * path[..., right]) / (before + after)
        path = xp.concatenate([path, mean + xp.sqrt(before * after / (before + after)) * fresh], axis=-1)
        known = np.concatenate([known, middle])
    return path[..., np.argsort(known)[1:]]
