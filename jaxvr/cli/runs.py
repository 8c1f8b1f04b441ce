"""Telling apart the runs in one table, and the rows that a restart wrote twice."""

import re
from typing import NamedTuple

import numpy as np

from jaxvr.cli import counters
from jaxvr.cli.tables import Table, listed
from jaxvr.cli.text import InputError

_RUN_NAME = re.compile(
    r"\W*(run|rep|replica|replicate|replication|repetition|seed|chain|sim|simulation|trial|walker|trajectory|"
    r"reali[sz]ation)[\W_]*(id|no|nr|num|number|index)?\W*",
    re.IGNORECASE,
)
_SHORTEST = 8  # rows in a run that nothing names as one
_ADVICE = "Name the runs' column with --run, or pass --run none if the rows are one run as they stand"


class Runs(NamedTuple):
    rows: list[np.ndarray]  # of each run, in order
    used: list[int]  # the columns that number or describe the runs, and so are no output
    notes: list[str]


def as_they_stand(table: Table, time: int | None) -> Runs:
    return Runs([np.arange(max(map(len, table.columns.values())))], [] if time is None else [time], [])


def arrange(table: Table, outputs: list[int], run: int | None, time: int | None) -> Runs:
    """``run`` and ``time`` are the columns that the user has named for those."""
    found = as_they_stand(table, None)
    if run is None and (run := _run_column(table, outputs)) is not None and len(np.unique(table.every[run])) > 1:
        found.notes.append(f"took {table.names[run]!r} for the run number; choose another column with --run")
    if run is not None:
        found = Runs(_by_label(table.every[run]), [run], found.notes)
    counter = time if time is not None else counters.find(table, max(found.rows, key=len), outputs + found.used)
    if counter is not None:
        found = _along(table, counter, _once_a_step(table, counter, outputs, found), timed=time is not None)
    if run is None and len(found.rows) == 1:
        clocked = counter is not None and (time is not None or counters.name_rank(table.names[counter]) == 0)
        found.notes.extend(_other_labels(table, outputs + found.used, clocked, bool(outputs)))
        if counter is None and table.headers > 1:
            found.notes.append(
                f"read the rows under {table.headers:,} headers as one run; if they are several, give each its own file"
            )
    else:
        found.notes.extend(mixed_labels(table, found))
    return _with_settings(table, outputs, found)


def _by_label(labels: np.ndarray) -> list[np.ndarray]:
    """In the order in which they first appear."""
    _, firsts, codes = np.unique(labels, return_index=True, return_inverse=True)
    order = np.argsort(firsts[codes], kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _run_column(table: Table, outputs: list[int]) -> int | None:
    """The column that is plainly a run number, if there is one."""
    named = [j for j in table.every if j not in outputs and _RUN_NAME.fullmatch(table.names[j])]
    splits = {j: _by_label(table.every[j]) for j in named if 2 * len(np.unique(table.every[j])) <= len(table.every[j])}
    if len({tuple((rows[0], len(rows)) for rows in split) for split in splits.values() if len(split) > 1}) > 1:
        raise InputError(f"any of {listed([table.names[j] for j in splits])} may number the runs. Choose with --run")
    return max(splits, key=lambda j: len(splits[j]), default=None)


def _once_a_step(table: Table, counter: int, outputs: list[int], found: Runs) -> Runs:
    """Where each agent has a row, a figure of the whole model stands in all the rows of its step."""
    repeats = [np.diff(table.every[counter][rows]) == 0 for rows in found.rows]
    pairs = [(rows[:-1][same], rows[1:][same]) for rows, same in zip(found.rows, repeats, strict=True)]
    columns = [table.every[j] for j in outputs]
    alike = all(np.array_equal(x[a], x[b], equal_nan=True) for x in columns for a, b in pairs)
    if not (outputs and alike and (count := sum(map(np.sum, repeats))) > sum(map(len, repeats)) / 4):
        return found
    own = [j for j, x in table.every.items() if j not in outputs and any((x[a] != x[b]).any() for a, b in pairs)]
    note = f"each value of {table.names[counter]!r} has several rows with the same output, so {count:,} were left out"
    return Runs(
        [rows[np.append(True, ~same)] for rows, same in zip(found.rows, repeats, strict=True)],
        found.used + own,
        [*found.notes, note],
    )


def _along(table: Table, counter: int, found: Runs, timed: bool) -> Runs:
    """The runs, split where the counter starts again, and without the rows that a restart replaced."""
    steps, name, notes = table.every[counter], table.names[counter], list(found.notes)
    gaps = np.concatenate([np.diff(steps[rows]) for rows in found.rows])
    even = not timed and counters.is_even(gaps)
    if even and (gaps == 0).mean() > 0.25:
        advice = "" if found.used else f". {_ADVICE}"
        raise InputError(
            f"{name!r} repeats its values, so several runs or series seem to be mixed. Keep one with --where{advice}"
        )
    pieces = [piece for rows in found.rows for piece in np.split(rows, counters.fresh_starts(steps[rows], even))]
    gaps = np.concatenate([np.diff(steps[rows]) for rows in pieces])
    disordered = not counters.are_rare(gaps < 0) or any(counters.strays(steps[rows]).any() for rows in pieces)
    if disordered and not timed and all(len(np.unique(steps[rows])) == len(rows) for rows in found.rows):
        # Records of customers come in the order in which they left. No step is there twice, so nothing restarted.
        notes.append(f"the rows are not in the order of {name!r}; if several runs are mixed, pass --run")
        return Runs(found.rows, [*found.used, counter], notes)
    if disordered:
        raise InputError(f"{name!r} goes back and forth, so rows are out of order or runs are mixed. {_ADVICE}")
    if len(pieces) > len(found.rows):
        if found.used or min(map(len, pieces)) < 2 or len(pieces) > max(4 * max(map(len, pieces)), _SHORTEST):
            raise InputError(f"{name!r} starts again, but it is unclear where the runs are. {_ADVICE}")
        notes.append(f"{name!r} starts again, so {len(pieces)} runs were read; if that is wrong, pass --run")
    ties = not even or not counters.are_rare(gaps == 0)  # a clock may be printed with too few digits
    runs = [rows[counters.not_replaced(steps[rows], ties)] for rows in pieces]
    if replaced := sum(map(len, found.rows)) - sum(map(len, runs)):
        notes.append(f"{name!r} goes back, as at a restart, so later rows replaced {replaced:,} earlier")
    if not timed and not even and counters.name_rank(name) == 0:
        notes.append(f"{name!r} moves unevenly, but each row counts once. For a time average, pass --time")
    return Runs(runs, [*found.used, counter], notes)


def _other_labels(table: Table, taken: list[int], clocked: bool, chosen: bool) -> list[str]:
    """Notes on columns that may tell runs apart. One that is laid out just as runs are needs the user's word,
    unless a clock runs through all the rows."""
    notes = []
    for j, column in table.every.items():
        textual = column.dtype.kind != "f"
        if j in taken or not (textual or (chosen and (column == column.round()).all())):
            continue
        if not 1 < (count := len(np.unique(column))) <= len(column) / _SHORTEST:
            continue
        stacked = (column[1:] != column[:-1]).sum() == count - 1 and min(map(len, _by_label(column))) >= _SHORTEST
        in_turn = (column[count:] == column[:-count])[: len(column) // 2].all()
        if (stacked or in_turn) and not clocked:
            raise InputError(f"{table.names[j]!r} may tell {count} runs apart. {_ADVICE}")
        if stacked or in_turn or textual:
            notes.append(f"read all {count} values of {table.names[j]!r} as one run; if they are several, pass --run")
    return notes


def mixed_labels(table: Table, found: Runs) -> list[str]:
    """Notes on labels that change within a run, as those of several resources do in one log."""
    texts = {j: x for j, x in table.every.items() if x.dtype.kind != "f" and j not in found.used}
    return [
        f"pooled the rows of {count} values of {table.names[j]!r}; if they are different series, keep one with --where"
        for j, x in texts.items()
        if 1 < (count := max(len(np.unique(x[rows])) for rows in found.rows)) <= max(map(len, found.rows)) / _SHORTEST
    ]


def _with_settings(table: Table, outputs: list[int], found: Runs) -> Runs:
    """A column that is constant within each of several runs is a setting."""
    runs, names = found.rows, table.names
    others = {j: x for j, x in table.every.items() if len(runs) > 1 and j not in found.used + outputs}
    settings = [j for j, x in others.items() if all((x[rows] == x[rows[0]]).all() for rows in runs)]
    differing = [names[j] for j in settings if (others[j] != others[j][0]).any() and not _RUN_NAME.fullmatch(names[j])]
    notes = [f"the runs differ in {listed(differing)}, so they may be of different settings"] if differing else []
    return Runs(runs, found.used + settings, found.notes + notes)
