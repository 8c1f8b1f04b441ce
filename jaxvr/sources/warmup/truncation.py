"""Where the initial transient ends: Welch's curve to look at, and MSER to decide."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings, map_stacked, xp
from jaxvr.numerics import float_dtype, power_of_two
from jaxvr.sources.in_hand.observations import as_array, precisely
from jaxvr.tracing import compiling


def as_runs(series: Any, real_only: bool = True, name: str = "series") -> Any:
    """Output in hand as an array of shape (replications, steps)."""
    runs = as_array(series, name)
    if real_only and np.iscomplexobj(runs):
        raise TypeError(f"`{name}` must hold real numbers here. Take one part at a time.")
    if runs.ndim not in (1, 2) or runs.size == 0:
        raise ValueError(f"`{name}` must have shape (steps,) or (replications, steps), got {runs.shape}.")
    return runs.reshape(-1, runs.shape[-1])


def mean_curve(runs: Array) -> Array:
    """The mean over replications, exact where they agree."""
    runs = runs.astype(float_dtype())
    return runs[0] + (runs - runs[0]).mean(0)


@library_settings()
def welch(series: Any, window: int) -> Array:
    """Welch's (1983) moving average of the mean of the runs, of length steps − window.

    At step j (from 1) it averages steps j − window … j + window, or 1 … 2j − 1 for j ≤ window.
    ``series`` has shape (steps,) or (replications, steps); ``trajectories(average=True)`` gives the
    mean curve without ever holding the runs.
    """
    runs, window = as_runs(series), checks.count("window", window, minimum=0)
    if 2 * window > runs.shape[1]:
        raise ValueError(f"`window` is {window}, but {runs.shape[1]} steps allow at most {runs.shape[1] // 2}.")
    return precisely(functools.partial(_welch, window), runs)


@compiling.jitted(1)
def _welch(window: int, runs: Array) -> Array:
    curve, span = mean_curve(runs), 2 * window + 1
    head = jnp.cumsum(curve[: 2 * window])[::2] / jnp.arange(1, 2 * window, 2)
    # Windows are built from sums of 1, 2, 4, … steps. Differences of one running sum would be quicker,
    # but a wild start or a long run would leave its rounding in every later window.
    count = len(curve) - span + 1
    total, sums, used = jnp.zeros(count, curve.dtype), curve, 0
    for bit in range(span.bit_length() if count else 0):
        if span >> bit & 1:
            total, used = total + sums[used : used + count], used + 2**bit
        sums = sums[: -(2**bit)] + sums[2**bit :]
    return jnp.concatenate([head, total / span])


@library_settings()
def mser(series: Any, batch: int = 5) -> Array:
    """The number of observations to delete by MSER (White 1997), in time linear in the steps.

    On means of ``batch`` steps of the mean of the runs, it takes the d in the first half that
    minimises Σ_{j>d} (x_j − x̄_d)²/(n − d)². Steps past the last whole batch take no part. A result at
    the half-way mark means that the run is too short. NaN or infinity is refused; under ``jit`` it
    gives the full length.
    """
    runs, batch = as_runs(series), checks.count("batch", batch)
    steps = runs.shape[1]
    if steps < 2 * batch:
        raise ValueError(f"`series` has {steps} steps, fewer than two batches of {batch}. Lower `batch`.")
    cut = precisely(functools.partial(_mser, batch), runs)
    if not checks.is_traced(cut) and cut == steps:
        raise ValueError("`series` holds NaN or infinity. Find the cause, or cut the run short of it.")
    return cut


@compiling.jitted(1)
def _mser(batch: int, runs: Array) -> Array:
    curve = mean_curve(runs)
    whole = len(curve) // batch
    means = (curve[: whole * batch] - curve[-1]).reshape(whole, batch).mean(1)
    return jnp.where(jnp.isfinite(curve).all(), batch * jnp.argmin(_scores(means)), len(curve))


def _scores(means: Array, lengths: np.ndarray | None = None) -> Array:
    """MSER's score for each d, for batch means that may stand for unequal ``lengths``."""
    half = len(means) // 2
    weights = xp.ones_like(means) if lengths is None else xp.asarray(lengths / lengths[0], means.dtype)
    # Centre and scale come from the second half, which every candidate keeps, and the sums run from
    # the end. So neither an offset nor a wild start reaches the sums that decide.
    x = means - means[-1]
    x = x - x[half:].mean()
    widest = abs(x[half:]).max()
    x = x / power_of_two(xp.where(widest > 0, widest, xp.where(x == 0, np.inf, abs(x)).min()))
    size, first, square = (xp.cumsum((weights * x**power)[::-1])[::-1][: half + 1] for power in range(3))
    score = xp.maximum(square - first * (first / size), 0) / size**2
    return xp.where(xp.isnan(score), np.inf, score)


def _first_dip(means: Array, lengths: np.ndarray) -> Array:
    """The first d that no cut up to three times as late improves on, and none at all halves.

    MSER's own minimum often lies just past an ordinary excursion in mid-run. Deleting that lowers the
    mean and the variance together, which cost a single queue run 3 to 8 points of coverage.
    """
    score = _scores(means, lengths)
    d = xp.arange(len(score))
    near = xp.where((d >= d[:, None]) & (d <= 3 * d[:, None] + max(len(means) // 64, 2)), score, np.inf).min(1)
    return xp.argmax((score <= near) & (score <= 2 * score.min())).astype(np.int32)


def choose(curve: Array, lengths: np.ndarray, replications: int) -> Array:
    """The segments to delete, given the mean curve of shape (segments, outputs).

    MSER stops where the bias sinks into the noise of the curve. That is too early for an interval,
    and more so the more replications there are: the noise is then a smaller part of the transient.
    So the slowest output's cut is stretched, to double at 64 replications.
    """
    cut = map_stacked(lambda means: _first_dip(means, lengths), curve.T).max()
    stretched = xp.ceil(cut * (1 + math.log2(replications) / 6)).astype(np.int32) + (cut > 0)
    return xp.minimum(stretched, len(curve) // 2)
