"""Columns that count steps or tell the time, and what it means when one goes back."""

import re

import numpy as np

from jaxvr.cli.tables import Table

# From the surest name for a clock to the least sure: the last may only number the file's rows.
_NAMES = [
    re.compile(rf"(^|[^a-z])({words})([^a-z]|$)")
    for words in ("steps?|ticks?|timestep|time|t", "iter|iteration|frame|cycle", "index|id|row")
]


def name_rank(name: str) -> int | None:
    """How surely the name is a counter's, from 0; None if it is not."""
    return next((j for j, pattern in enumerate(_NAMES) if pattern.search(name.lower())), None)


def usual(gaps: np.ndarray, tolerance: float = 0.02) -> np.ndarray:
    """Which gaps are the usual rise."""
    rises = gaps[gaps > 0]
    return np.isclose(gaps, np.median(rises), rtol=tolerance, atol=0) if len(rises) else np.zeros(len(gaps), bool)


def is_even(gaps: np.ndarray) -> bool:
    return bool(usual(gaps).sum() > 0.9 * (gaps > 0).sum())


def are_rare(flags: np.ndarray) -> bool:
    """Whether they are as few as restarts are."""
    return bool(flags.sum() <= 3 + len(flags) / 50)


def find(table: Table, rows: np.ndarray, taken: list[int]) -> int | None:
    """The likeliest counter of these rows: one that is named so and mostly rises, or a first that rises evenly.

    Of two clocks the steadier is taken. Of two indices it is the one that falls, since the other numbers the rows.
    """
    found: list[tuple[int, float, int]] = []
    for j, column in table.every.items():
        if j in taken or column.dtype.kind != "f" or len(gaps := np.diff(column[rows])) < 4 or not (gaps > 0).any():
            continue
        rank, falls = name_rank(table.names[j]), (gaps < 0).mean()
        first = len(table.every) > 1 and j <= len(taken) + bool(found)
        if rank is not None and 3 * falls < (gaps > 0).mean():
            found.append((rank, falls if rank == 0 else -falls, j))
        elif first and usual(gaps, 1e-3).sum() > 0.8 * (gaps != 0).sum() > 4:
            found.append((len(_NAMES) - 1, -falls, j))
    return min(found)[2] if found else None


def fresh_starts(steps: np.ndarray, even: bool) -> np.ndarray:
    """The places where the counter falls to where it began. Times of events only come near that."""
    near = steps[: 1 if even else min(8, len(steps) // 20) + 1].max()
    return np.flatnonzero((np.diff(steps) < 0) & (steps[1:] <= near)) + 1


def not_replaced(steps: np.ndarray, ties: bool) -> np.ndarray:
    """Which rows no later row replaces. With ``ties``, neighbours may share a value, as events share a time."""
    gaps = np.diff(steps)
    restarts = np.append(np.where(gaps < 0 if ties else gaps <= 0, steps[1:], np.inf), np.inf)
    return steps < np.minimum.accumulate(restarts[::-1])[::-1]


def strays(steps: np.ndarray) -> np.ndarray:
    """Which gaps fall to a row that is merely out of place: the next is past the old mark again, by a leap."""
    gaps = np.diff(steps)
    leaps = (steps[2:] > steps[:-2]) & ~usual(gaps)[1:]
    return (gaps < 0) & np.append(leaps, False)[: len(gaps)]
