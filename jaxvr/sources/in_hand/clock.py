"""Cutting a record of events into stretches of equal time. A value holds until the next event."""

from typing import Any

import numpy as np

from jaxvr import checks
from jaxvr.arrays import on_host, xp
from jaxvr.numerics import float_dtype, power_of_two, safe_divide, safe_sqrt
from jaxvr.ppf.domain import NOT_NEGATIVE, checked


def checked_start(clocks: list[Any], warmup: Any) -> Any:
    """The time to delete, once it and the clocks are known to make sense."""
    start = 0.0 if isinstance(warmup, str) else warmup
    checked("warmup", start, NOT_NEGATIVE)
    for times in clocks:
        if times.ndim != 1 or len(times) < 2:
            raise ValueError("Each run needs at least two `times`, since a value holds until the next.")
        if not checks.is_traced(times, start):
            if not (np.isfinite(times).all() and (np.diff(times) >= 0).all()):
                raise ValueError("`times` must be finite, and must never fall within a run.")
            if start >= times[-1] - times[0]:
                raise ValueError(
                    f"`warmup` is {start:g}, which leaves nothing of a run of length {times[-1] - times[0]:g}."
                )
    return start


def _sums(bins: Any, terms: Any, count: int) -> Any:
    """Shape (count, rows), from terms of shape (rows, pieces)."""
    if on_host(bins, terms):
        return np.stack([np.bincount(bins, row, count) for row in terms], 1)
    return xp.zeros_like(terms, shape=(count, len(terms))).at[bins].add(terms.T)


def segments(runs: list[Any], clocks: list[Any], start: Any, count: int) -> tuple[Any, Any, Any, Any]:
    """Means and spreads, shape (count, rows, 1, runs), over the time that all runs have after ``start``.

    Then each run's mean and length beyond that, and the width of a segment. Each run has shape (rows, events).
    """
    clocks = [(times - times[0]).astype(float_dtype()) for times in clocks]
    width = (xp.stack([times[-1] for times in clocks]).min() - start) / count
    edges, found = start + width * np.arange(count + 1, dtype=float_dtype()), []
    for values, times in zip(runs, clocks, strict=True):
        # Pieces of time in which both the value and the segment stay the same. The first and the last bins lie outside.
        cuts = xp.sort(xp.concatenate([times, edges]))
        bins, durations = xp.searchsorted(edges, cuts[:-1], side="right"), xp.diff(cuts)
        held = xp.take(values, xp.minimum(xp.searchsorted(times, cuts[:-1], side="right"), len(times) - 1) - 1, 1)
        durations = xp.where((xp.diff(times) >= 0).all(), durations, np.nan)
        lengths, centre = _sums(bins, durations[None], count + 2), held[:, -1]
        means = centre + safe_divide(_sums(bins, (held - centre[:, None]) * durations, count + 2), lengths)
        d = held - xp.take(means, bins, 0).T
        scale = power_of_two(abs(d).max(1))
        spreads = scale * safe_sqrt(safe_divide(_sums(bins, (d / scale[:, None]) ** 2 * durations, count + 2), lengths))
        found.append((means[1:-1], spreads[1:-1], means[-1], lengths[-1] / width))
    means, spreads, extra, beyond = (xp.stack(each, -1)[..., None, :] for each in zip(*found, strict=True))
    return means, spreads, (extra, beyond), width
