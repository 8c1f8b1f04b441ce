"""A function of the means to first order, whatever the size of the means.

Automatic derivatives can fail where the function itself does not. That of x/y holds 1/y², which float32 loses once y
passes 10¹⁹. So each slope is taken per unit of about its mean's size, which keeps it within range, and is checked
against differences of the function's values.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import to_host, tree_stop_gradient, xp
from jaxvr.numerics import float_dtype, power_of_two, safe_divide
from jaxvr.types import NDArray

_REACH = 2.0  # standard errors, over which the function's slopes should stay much the same
_CHANGE = 4.0  # for a ratio, this much change means a denominator within four standard errors of 0
_SHORT_STEP = 2.0**-9  # units
_LONG_STEP = 2.0**-7
_AGREEMENT = 2.0**-3  # the relative difference within which two slopes are the same


class Expansion(NamedTuple):
    """For p means and m outputs."""

    value: NDArray  # (m,)
    slopes: NDArray  # (m, p), per unit
    units: NDArray  # (p,), each a power of two
    nearly_linear: NDArray  # (m,): whether the slopes keep their size and direction within the error of the means


def expand(function: Callable[[Array], Array], means: NDArray, stderr: NDArray) -> Expansion:
    """Expand a function from a vector to a vector. Its result is on the host unless something is traced."""
    stderr = tree_stop_gradient(stderr)
    units = power_of_two(xp.maximum(xp.abs(tree_stop_gradient(means)), xp.where(xp.isfinite(stderr), stderr, 0)))
    units = xp.where((means == 0) & (stderr == 0), 1, units).astype(float_dtype())

    def jacobian(point: Array) -> Array:
        return jax.vmap(lambda unit: jax.jvp(function, (point,), (unit,))[1], out_axes=1)(jnp.asarray(xp.diag(units)))

    def around(steps: NDArray) -> NDArray:
        """The 2p points with each mean moved up by its step, and then down."""
        return tree_stop_gradient(means) + xp.concatenate([xp.diag(steps), -xp.diag(steps)])

    reach = _REACH * stderr
    centre = jnp.asarray(means)
    at_centre = function(centre), jacobian(centre)
    moved = xp.concatenate([around(steps) for steps in (reach, _SHORT_STEP * units, _LONG_STEP * units)])
    nearby = tree_stop_gradient(
        (jax.vmap(jacobian)(jnp.asarray(around(reach))), jax.vmap(function)(jnp.asarray(moved)))
    )
    if not checks.is_traced(at_centre, nearby, units):
        at_centre, nearby, units, stderr = to_host((at_centre, nearby, units, stderr))
    value, slopes = at_centre
    nearby_slopes, nearby_values = nearby
    at_reach, at_short_step, at_long_step = xp.split(nearby_values, 3)

    constant = tree_stop_gradient(value)
    secants, failed = _check_by_differences(tree_stop_gradient(slopes), constant, at_short_step, at_long_step)
    slopes = xp.where(failed, secants, slopes)
    errors = stderr / units
    nearly_linear = xp.where(
        failed.any(1),
        _has_steady_chords(secants * errors, constant, at_reach),
        _has_steady_slopes(tree_stop_gradient(slopes) * errors, nearby_slopes * errors),
    )
    return Expansion(value, slopes, units, nearly_linear)


def _chords(value: NDArray, around: NDArray) -> tuple[NDArray, NDArray]:
    """The change over each step up and over each step down, shape (m, p), from the values at those 2p points."""
    p = len(around) // 2
    return (around[:p] - value).T, (value - around[p:]).T


def _check_by_differences(
    slopes: NDArray, value: NDArray, at_short_step: NDArray, at_long_step: NDArray
) -> tuple[NDArray, NDArray]:
    """The slopes by differences, and where they are to be believed against the automatic ones.

    That needs a function that is straight over both steps and on both sides, by far more than its rounding. A kink or
    a sharp bend nearby leaves the automatic slope as it is.
    """
    up, down = (chord / _SHORT_STEP for chord in _chords(value, at_short_step))
    secants = (up + down) / 2
    long_secants = xp.add(*_chords(value, at_long_step)) / (2 * _LONG_STEP)

    def agrees(other: NDArray, within: float) -> NDArray:
        return xp.abs(other - secants) <= within * xp.abs(secants)

    rounding = np.finfo(float_dtype()).eps * xp.abs(value)[:, None] / _SHORT_STEP
    straight = agrees(up, _AGREEMENT) & agrees(long_secants, _AGREEMENT / 2) & (xp.abs(secants) > 32 * rounding)
    unaffected = (up == 0) & (down == 0) & (long_secants == 0)  # where an overflow leaves 0·∞
    return secants, (straight & ~agrees(slopes, _AGREEMENT)) | (unaffected & ~xp.isfinite(slopes))


def _has_steady_slopes(here: NDArray, nearby: NDArray) -> NDArray:
    """From the change that each standard error makes: at the means, shape (m, p), and at 2p points nearby."""
    scale = power_of_two(xp.abs(here).max(1, keepdims=True))  # so that the squares stay within range
    here = here / scale
    nearby = nearby / scale
    size = (here * here).sum(1)
    nearby_sizes = (nearby * nearby).sum(2)
    aligned = (here * nearby).sum(2) >= 0
    return ((nearby_sizes <= _CHANGE**2 * size) & (size <= _CHANGE**2 * nearby_sizes) & aligned).all(0)


def _has_steady_chords(here: NDArray, value: NDArray, at_reach: NDArray) -> NDArray:
    """The same from the function's values alone. A chord changes by about the root of what the slope does."""
    expected = _REACH * here
    noise = 4 * np.finfo(float_dtype()).eps * xp.abs(value)[:, None]
    largest = xp.abs(expected).max(1, keepdims=True)
    up, down = (
        safe_divide(xp.maximum(xp.abs(chord - expected) - noise, 0), largest) for chord in _chords(value, at_reach)
    )
    return (xp.maximum(up, down) <= _CHANGE**0.5 - 1).all(1)
