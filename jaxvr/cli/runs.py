"""Telling apart the runs in one table, and the rows that a restart wrote twice."""

import re
from typing import NamedTuple

import numpy as np

from jaxvr.cli.columns import INDEX_NAME
from jaxvr.cli.tables import Table, listed
from jaxvr.cli.text import InputError

RUN_NAME = re.compile(
    r"\W*(run|rep|replica|replicate|replication|repetition|seed|chain)[\W_]*(id|no|nr|num|number|index)?\W*", re.I
)


class Runs(NamedTuple):
    rows: list[np.ndarray]  # of each run, in order
    used: list[int]  # the columns that number or describe the runs, and so are no output
    notes: list[str]


def _by_label(labels: np.ndarray) -> list[np.ndarray]:
    """In the order in which they first appear."""
    _, firsts, codes = np.unique(labels, return_index=True, return_inverse=True)
    order = np.argsort(firsts[codes], kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _run_column(table: Table, outputs: list[int]) -> int | None:
    """The column that is plainly a run number, if there is one."""
    named = [j for j in table.every if j not in outputs and RUN_NAME.fullmatch(table.names[j])]
    splits = {j: _by_label(table.every[j]) for j in named}
    useful = [j for j in named if len(splits[j]) <= len(table.every[j]) / 2]
    if len({tuple((rows[0], len(rows)) for rows in splits[j]) for j in useful if len(splits[j]) > 1}) > 1:
        raise InputError(f"any of {listed([table.names[j] for j in useful])} may number the runs. Choose with --run")
    return max(useful, key=lambda j: len(splits[j]), default=None)


def _counter(table: Table, rows: np.ndarray, taken: list[int]) -> int | None:
    """A column of steps or times: one with such a name that mostly rises, or a first that mostly rises evenly."""
    for j, column in table.every.items():
        if j in taken or column.dtype.kind != "f" or len(gaps := np.diff(column[rows])) < 4 or not (gaps > 0).any():
            continue
        even = np.isclose(gaps, np.median(gaps[gaps > 0]), rtol=1e-3, atol=0).sum() > 0.8 * (gaps != 0).sum() > 4
        if (INDEX_NAME.search(table.names[j].lower()) and (gaps < 0).mean() < 0.25) or (
            even and len(table.every) > 1 and j <= len(taken)
        ):
            return j
    return None


def _without_repeats(steps: np.ndarray, even: bool) -> np.ndarray:
    """Which rows no later row replaces. Events may share a time, but steps do not."""
    later = np.append(np.minimum.accumulate(steps[::-1])[::-1][1:], np.inf)
    if even:
        return steps < later
    restarts = np.append(np.where(np.diff(steps) < 0, steps[1:], np.inf), np.inf)
    return steps < np.minimum.accumulate(restarts[::-1])[::-1]


def arrange(table: Table, outputs: list[int], run: int | None, time: int | None) -> Runs:
    """``run`` and ``time`` are the columns that the user has named for those."""
    names, notes, count = table.names, [], len(next(iter(table.columns.values())))
    if run is None and (run := _run_column(table, outputs)) is not None and len(np.unique(table.every[run])) > 1:
        notes.append(f"took {names[run]!r} for the run number; choose another column with --run")
    runs, used = [np.arange(count)] if run is None else _by_label(table.every[run]), [] if run is None else [run]
    counter = time if time is not None else _counter(table, max(runs, key=len), outputs + used)
    if counter is not None:
        steps, name = table.every[counter], names[counter]
        gaps = np.concatenate([np.diff(steps[rows]) for rows in runs])
        rises = gaps[gaps > 0]
        even = time is None and len(rises) > 0 and np.isclose(rises, np.median(rises), rtol=0.02, atol=0).mean() > 0.9
        if even and (gaps == 0).mean() > 0.25:
            raise InputError(
                f"{name!r} repeats its values, so several runs seem to be mixed. Name their column with --run"
            )
        pieces = [piece for rows in runs for piece in _started_afresh(rows, steps[rows])]
        if len(pieces) > len(runs):
            if run is not None or min(map(len, pieces)) < 2:
                raise InputError(
                    f"{name!r} starts again within a run, so the runs are unclear. Name their column with --run"
                )
            notes.append(f"{name!r} starts again, so {len(pieces)} runs were read; if that is wrong, pass --run")
        runs = [rows[_without_repeats(steps[rows], even)] for rows in pieces]
        if (replaced := count - sum(map(len, runs))) > 0:
            if (gaps < 0).sum() > 2 + len(pieces) + count / 20:
                raise InputError(
                    f"{name!r} keeps going back, so several runs seem to be mixed. Name their column with --run"
                )
            notes.append(f"{name!r} goes back, as at a restart, so later rows replaced {replaced:,} earlier")
        if time is None and not even and len(rises):
            notes.append(f"{name!r} moves unevenly, but each row counts once. For a time average, pass --time")
        used.append(counter)
    settings = [
        j for j, column in table.every.items()
        if len(runs) > 1 and j not in used + outputs and all((column[rows] == column[rows[0]]).all() for rows in runs)
    ]  # fmt: skip
    differing = [j for j in settings if len(np.unique(table.every[j])) > 1 and not RUN_NAME.fullmatch(names[j])]
    if differing:
        notes.append(
            f"the runs differ in {listed([names[j] for j in differing])}, so they may be of different settings"
        )
    return Runs(runs, used + settings, notes)


def _started_afresh(rows: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    """Split where the counter falls to where it began. Times of events only come near that."""
    near = (
        steps[min(8, len(steps) // 20)] if len(steps) and len(np.unique(np.diff(steps[:20]).round(9))) > 3 else steps[0]
    )
    return np.split(rows, np.flatnonzero((np.diff(steps) < 0) & (steps[1:] <= max(near, steps[0]))) + 1)
