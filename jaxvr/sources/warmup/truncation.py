"""Where the initial transient ends: Welch's curve to look at, and MSER to decide."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings, map_stacked, xp
from jaxvr.numerics import float_dtype, power_of_two
from jaxvr.sources.in_hand.data import as_runs, call_at_data_precision
from jaxvr.tracing import compiling
from jaxvr.types import NDArray, PyTree


def mean_curve(runs: NDArray) -> NDArray:
    """The mean over replications, which is exact where they agree."""
    runs = runs.astype(float_dtype())
    return runs[0] + (runs - runs[0]).mean(0)


@library_settings()
def welch(series: PyTree, window: int) -> NDArray:
    """Welch's moving average of the mean of the runs, on which to see where the warm-up ends.

    With x̄ⱼ the mean over the runs at step j (from 1) and w the window, entry j is the average of x̄ over steps
    j − w … j + w, or over steps 1 … 2j − 1 where j ≤ w.

    Args:
        series: shape (steps,) or (replications, steps). ``trajectories(..., average=True)`` gives the mean curve
            without ever holding the runs.
        window: the half-width w, at most half the steps. 0 gives the mean curve itself.

    Returns:
        An array of length steps − window. NumPy float64 data give a NumPy float64 array.

    Example:
        >>> import jaxvr as vr
        >>> vr.welch([[0, 2, 4, 6, 4], [0, 4, 8, 6, 8]], window=1).tolist()
        [0.0, 3.0, 5.0, 6.0]

    References:
        Welch (1983), The statistical analysis of simulation results, in Computer Performance Modeling Handbook.
    """
    runs = as_runs(series)
    window = checks.count("window", window, minimum=0)
    steps = runs.shape[1]
    if 2 * window > steps:
        raise ValueError(f"`window` is {window}, but {steps} steps allow at most {steps // 2}.")
    return call_at_data_precision(functools.partial(_welch, window), runs)


@compiling.jitted(1)
def _welch(window: int, runs: Array) -> Array:
    curve = mean_curve(runs)
    head = jnp.cumsum(curve[: 2 * window])[::2] / jnp.arange(1, 2 * window, 2)
    span = 2 * window + 1
    windows = len(curve) - span + 1
    # Windows are built from sums of 1, 2, 4, … steps. Differences of one running sum would be quicker, but a wild start
    # or a long run would leave its rounding in every later window.
    totals = jnp.zeros(windows, curve.dtype)
    sums = curve
    covered = 0
    for bit in range(span.bit_length() if windows else 0):
        length = 2**bit
        if span & length:
            totals = totals + sums[covered : covered + windows]
            covered += length
        sums = sums[:-length] + sums[length:]
    return jnp.concatenate([head, totals / span])


@library_settings()
def mser(series: PyTree, batch: int = 5) -> NDArray:
    """The warm-up (burn-in) by the marginal standard error rule, in time linear in the steps.

    With x₁ … xₙ the batch means of the mean of the runs, and x̄_d the mean of those after the first d, it takes the
    d ≤ n/2 that minimises Σ_{j>d} (xⱼ − x̄_d)²/(n − d)².

    Args:
        series: shape (steps,) or (replications, steps). NaN or infinity is refused; under ``jit`` it gives the full
            length.
        batch: the steps in a batch. Steps past the last whole batch take no part.

    Returns:
        The number of observations to delete, d × batch, as an integer scalar. A result at the half-way mark means that
        the run is too short.

    Example:
        >>> import jaxvr as vr
        >>> int(vr.mser([9, 5, 1, 2, 1, 2, 1, 2, 1, 2], batch=1))
        2

    References:
        White (1997), An effective truncation heuristic for bias reduction in simulation output, Simulation 69(6).
    """
    runs = as_runs(series)
    batch = checks.count("batch", batch)
    steps = runs.shape[1]
    if steps < 2 * batch:
        raise ValueError(f"`series` has {steps} steps, fewer than two batches of {batch}. Lower `batch`.")
    warmup = call_at_data_precision(functools.partial(_mser, batch), runs)
    if not checks.is_traced(warmup) and warmup == steps:
        raise ValueError("`series` holds NaN or infinity. Find the cause, or cut the run short of it.")
    return warmup


@compiling.jitted(1)
def _mser(batch: int, runs: Array) -> Array:
    curve = mean_curve(runs)
    batches = len(curve) // batch
    means = (curve[: batches * batch] - curve[-1]).reshape(batches, batch).mean(1)
    return jnp.where(jnp.isfinite(curve).all(), batch * jnp.argmin(_mser_scores(means)), len(curve))


def _mser_scores(means: NDArray, lengths: np.ndarray | None = None) -> NDArray:
    """MSER's score for each cut in the first half, for batch means that may stand for unequal ``lengths``."""
    half = len(means) // 2
    weights = xp.ones_like(means) if lengths is None else xp.asarray(lengths / lengths[0], means.dtype)
    # The centre and the scale come from the second half, which every cut keeps, and the sums run from the end. So
    # neither an offset nor a wild start reaches the sums that decide.
    x = means - means[-1]
    x = x - x[half:].mean()
    largest = abs(x[half:]).max()
    smallest_nonzero = xp.where(x == 0, np.inf, abs(x)).min()
    x = x / power_of_two(xp.where(largest > 0, largest, smallest_nonzero))

    def sums_from_each_cut(power: int) -> NDArray:
        return xp.cumsum((weights * x**power)[::-1])[::-1][: half + 1]

    size, total, square = map(sums_from_each_cut, range(3))
    scores = xp.maximum(square - total * (total / size), 0) / size**2
    return xp.where(xp.isnan(scores), np.inf, scores)


def _first_clear_minimum(means: NDArray, lengths: np.ndarray) -> NDArray:
    """The first cut whose score no cut up to three times as late improves on, and no cut at all halves.

    MSER's own minimum often lies just past an ordinary excursion in mid-run. Deleting that lowers the mean and the
    variance together, which costs a single run of a queue 3 to 8 points of coverage.
    """
    scores = _mser_scores(means, lengths)
    cuts = xp.arange(len(scores))
    nearby = (cuts >= cuts[:, None]) & (cuts <= 3 * cuts[:, None] + max(len(means) // 64, 2))
    best_nearby = xp.where(nearby, scores, np.inf).min(1)
    return xp.argmax((scores <= best_nearby) & (scores <= 2 * scores.min())).astype(np.int32)


def choose_cut(curve: NDArray, lengths: np.ndarray, replications: int) -> NDArray:
    """The number of segments to delete, given the mean curve of shape (segments, outputs).

    MSER stops where the bias sinks into the noise of the curve. That is too early for a confidence interval, and more
    so the more replications there are. So the slowest output's cut is stretched, to double at 64 replications.
    """
    cut = map_stacked(lambda means: _first_clear_minimum(means, lengths), curve.T).max()
    stretched = xp.ceil(cut * (1 + math.log2(replications) / 6)).astype(np.int32) + (cut > 0)
    return xp.minimum(stretched, len(curve) // 2)
