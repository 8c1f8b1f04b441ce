"""Columns that count steps or tell the time, and what it means when one goes back.

A *gap* is the difference between a counter's values in two consecutive rows.
"""

from collections.abc import Collection

import numpy as np

from jaxvr.cli.readers.names import CLOCK_RANK, INDEX_RANK, counter_rank
from jaxvr.cli.readers.table import Table, is_numeric

_MIN_GAPS = 4


def is_usual_gap(gaps: np.ndarray, tolerance: float = 0.02) -> np.ndarray:
    """Which gaps equal the median rise, within a relative tolerance."""
    rises = gaps[gaps > 0]
    if len(rises) == 0:
        return np.zeros(len(gaps), bool)
    return np.isclose(gaps, np.median(rises), rtol=tolerance, atol=0)


def rises_evenly(gaps: np.ndarray) -> bool:
    return bool(is_usual_gap(gaps).sum() > 0.9 * (gaps > 0).sum())


def are_rare(flags: np.ndarray) -> bool:
    """Whether the flagged gaps are few enough to be restarts from a checkpoint."""
    return bool(flags.sum() <= 3 + len(flags) / 50)


def find_counter(table: Table, rows: np.ndarray, excluded: Collection[int]) -> int | None:
    """The likeliest counter of these rows: a column that is named so and mostly rises, or a first that rises evenly.

    Of two clocks the one that falls less often is taken. Of two indices it is the one that falls more often,
    since the other only numbers the file's rows.
    """
    names = table.names
    priorities: dict[int, tuple[int, float]] = {}
    for j, column in table.columns.items():
        if j in excluded or not is_numeric(column):
            continue
        gaps = np.diff(column[rows])
        if len(gaps) < _MIN_GAPS or not (gaps > 0).any():
            continue
        rank = counter_rank(names[j])
        fall_rate = (gaps < 0).mean()
        stands_first = len(table.columns) > 1 and j <= len(excluded) + bool(priorities)
        if rank is not None and 3 * fall_rate < (gaps > 0).mean():
            priorities[j] = (rank, fall_rate if rank == CLOCK_RANK else -fall_rate)
        elif stands_first and is_usual_gap(gaps, 1e-3).sum() > 0.8 * (gaps != 0).sum() > _MIN_GAPS:
            priorities[j] = (INDEX_RANK, -fall_rate)
    return min(sorted(priorities), key=priorities.__getitem__, default=None)


def find_run_starts(counter: np.ndarray, even: bool) -> np.ndarray:
    """The places where the counter falls to where it began. Times of events only come near that."""
    opening_rows = 1 if even else min(8, len(counter) // 20) + 1
    beginning = counter[:opening_rows].max()
    return np.flatnonzero((np.diff(counter) < 0) & (counter[1:] <= beginning)) + 1


def survives_restarts(counter: np.ndarray, allow_ties: bool) -> np.ndarray:
    """Which rows no later row replaces. With ``allow_ties``, neighbours may share a value, as events share a time."""
    gaps = np.diff(counter)
    restarts = gaps < 0 if allow_ties else gaps <= 0
    resumes_at = np.append(np.where(restarts, counter[1:], np.inf), np.inf)
    lowest_later_restart = np.minimum.accumulate(resumes_at[::-1])[::-1]
    return counter < lowest_later_restart


def has_stray_row(counter: np.ndarray) -> bool:
    """Whether the counter falls for one row, and then leaps past where it was. No restart does that."""
    gaps = np.diff(counter)
    leaps_back = (counter[2:] > counter[:-2]) & ~is_usual_gap(gaps)[1:]
    return bool(((gaps[:-1] < 0) & leaps_back).any())
