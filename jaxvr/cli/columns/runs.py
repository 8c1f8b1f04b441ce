"""Telling apart the runs in one table, and leaving out the rows that a restart wrote twice."""

from typing import NamedTuple

import numpy as np

from jaxvr.cli.columns import counters
from jaxvr.cli.columns.hints import uneven_clock_note
from jaxvr.cli.messages import InputError, quoted
from jaxvr.cli.readers.names import CLOCK_RANK, counter_rank, suggests_run
from jaxvr.cli.readers.table import Table, is_numeric

_MIN_RUN_ROWS = 8  # for a run that no column's name announces
_ADVICE = "Name the runs' column with --run, or pass --run none if the rows are one run as they stand"


class RunSplit(NamedTuple):
    """How the rows of a table make up runs.

    Attributes:
        runs: For each run, the places of its rows in order.
        descriptors: The columns that number or describe runs and steps, and so are not output.
    """

    runs: list[np.ndarray]
    descriptors: list[int]


def single_run(table: Table, time: int | None = None) -> RunSplit:
    """All rows as they stand."""
    row_count = max(map(len, table.requested.values()))
    return RunSplit([np.arange(row_count)], [] if time is None else [time])


def split_runs(table: Table, outputs: list[int], label: int | None, time: int | None, notes: list[str]) -> RunSplit:
    """Find the runs by their labels, and by where a counter starts again.

    ``outputs``, ``label`` and ``time`` are the columns that the user has named, if any.
    """
    names = table.names
    if label is None:
        label = _find_run_labels(table, outputs)
        if label is not None and _count_distinct(table.get_labels(label)) > 1:
            notes.append(f"took {names[label]!r} for the run number; choose another column with --run")
    split = single_run(table) if label is None else RunSplit(_group_rows(table.get_labels(label)), [label])

    counter = time
    if counter is None:
        counter = counters.find_counter(table, max(split.runs, key=len), outputs + split.descriptors)
    if counter is not None:
        split = _keep_one_row_a_step(table, split, counter, outputs, notes)
        split = _follow_counter(table.columns[counter], names[counter], split, time is not None, notes)
        split = RunSplit(split.runs, [*split.descriptors, counter])

    if label is None and len(split.runs) == 1:
        has_clock = time is not None or (counter is not None and counter_rank(names[counter]) == CLOCK_RANK)
        notes += _check_possible_labels(table, outputs, split, has_clock)
        if counter is None and table.header_count > 1:
            notes.append(
                f"read the rows under {table.header_count:,} headers as one run; "
                "if they are several, give each its own file"
            )
        return split
    notes += note_mixed_series(table, split)
    return _set_aside_settings(table, split, outputs, notes)


def _count_distinct(column: np.ndarray) -> int:
    return len(np.unique(column))


def _group_rows(labels: np.ndarray) -> list[np.ndarray]:
    """The rows of each label, with the labels in the order in which they first appear."""
    _, first_rows, codes = np.unique(labels, return_index=True, return_inverse=True)
    order = np.argsort(first_rows[codes], kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _find_run_labels(table: Table, outputs: list[int]) -> int | None:
    """The column that is plainly a run number, if there is one."""
    names = table.names
    named = {j: table.get_labels(j) for j in table.columns if j not in outputs and suggests_run(names[j])}
    groupings = {j: _group_rows(labels) for j, labels in named.items() if 2 * _count_distinct(labels) <= len(labels)}
    # Columns such as 'run' and 'seed' may well divide the rows in the same way.
    divisions = {tuple((rows[0], len(rows)) for rows in runs) for runs in groupings.values() if len(runs) > 1}
    if len(divisions) > 1:
        raise InputError(f"any of {quoted(*(names[j] for j in groupings))} may number the runs. Choose with --run")
    return max(groupings, key=lambda j: len(groupings[j]), default=None)


def _keep_one_row_a_step(table: Table, split: RunSplit, counter: int, outputs: list[int], notes: list[str]) -> RunSplit:
    """Where each agent has a row, an output of the whole model is repeated in all the rows of its step."""
    repeats = [np.diff(table.columns[counter][rows]) == 0 for rows in split.runs]
    earlier = np.concatenate([rows[:-1][same] for rows, same in zip(split.runs, repeats, strict=True)])
    later = np.concatenate([rows[1:][same] for rows, same in zip(split.runs, repeats, strict=True)])
    if not outputs or len(later) <= sum(map(len, repeats)) / 4:
        return split
    if not all(np.array_equal(table.requested[j][earlier], table.requested[j][later], equal_nan=True) for j in outputs):
        return split
    notes.append(
        f"each value of {table.names[counter]!r} has several rows with the same output, so {len(later):,} were left out"
    )
    runs = [rows[np.append(True, ~same)] for rows, same in zip(split.runs, repeats, strict=True)]
    per_agent = [
        j for j, column in table.columns.items() if j not in outputs and (column[earlier] != column[later]).any()
    ]
    return RunSplit(runs, split.descriptors + per_agent)


def _gaps_within(counter: np.ndarray, runs: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.diff(counter[rows]) for rows in runs])


def _follow_counter(counter: np.ndarray, name: str, split: RunSplit, timed: bool, notes: list[str]) -> RunSplit:
    """Split the runs where the counter starts again, and leave out the rows that a restart replaced."""
    gaps = _gaps_within(counter, split.runs)
    even = not timed and counters.rises_evenly(gaps)
    if even and (gaps == 0).mean() > 0.25:
        advice = "" if split.descriptors else f". {_ADVICE}"
        raise InputError(
            f"{name!r} repeats its values, so several runs or series seem to be mixed. Keep one with --where{advice}"
        )

    runs = [run for rows in split.runs for run in np.split(rows, counters.find_run_starts(counter[rows], even))]
    gaps = _gaps_within(counter, runs)
    if not counters.are_rare(gaps < 0) or any(counters.has_stray_row(counter[rows]) for rows in runs):
        if timed or any(_count_distinct(counter[rows]) < len(rows) for rows in split.runs):
            raise InputError(f"{name!r} goes back and forth, so rows are out of order or runs are mixed. {_ADVICE}")
        # No step is there twice, so nothing restarted. Records of customers come so, in the order in which they left.
        notes.append(f"the rows are not in the order of {name!r}; if several runs are mixed, pass --run")
        return split
    if len(runs) > len(split.runs):
        lengths = [len(rows) for rows in runs]
        too_many = len(runs) > max(4 * max(lengths), _MIN_RUN_ROWS)
        if split.descriptors or min(lengths) < 2 or too_many:
            raise InputError(f"{name!r} starts again, but it is unclear where the runs are. {_ADVICE}")
        notes.append(f"{name!r} starts again, so {len(runs)} runs were read; if that is wrong, pass --run")

    allow_ties = not even or not counters.are_rare(gaps == 0)  # An even clock may be printed with too few digits.
    runs = [rows[counters.survives_restarts(counter[rows], allow_ties)] for rows in runs]
    replaced = sum(map(len, split.runs)) - sum(map(len, runs))
    if replaced:
        notes.append(f"{name!r} goes back, as at a restart, so later rows replaced {replaced:,} earlier")
    if not timed and not even and counter_rank(name) == CLOCK_RANK:
        notes.append(uneven_clock_note(name))
    return RunSplit(runs, split.descriptors)


def _check_possible_labels(table: Table, outputs: list[int], split: RunSplit, has_clock: bool) -> list[str]:
    """Notes on columns that may tell runs apart, in a table that was read as one run.

    A column that is laid out just as runs are is refused, unless a clock runs through all the rows.
    """
    names = table.names
    notes = []
    for j, column in table.columns.items():
        if j in outputs or j in split.descriptors:
            continue
        # Until the user names an output, a column of whole numbers may be that.
        if is_numeric(column) and not (outputs and (column == column.round()).all()):
            continue
        labels = table.get_labels(j)
        count = _count_distinct(labels)
        if not 1 < count <= len(column) / _MIN_RUN_ROWS:
            continue
        resembles_runs = _are_stacked(labels, count) or _are_interleaved(labels, count)
        if resembles_runs and not has_clock:
            raise InputError(f"{names[j]!r} may tell {count} runs apart. {_ADVICE}")
        if resembles_runs or not is_numeric(column):
            notes.append(f"read all {count} values of {names[j]!r} as one run; if they are several, pass --run")
    return notes


def _are_stacked(labels: np.ndarray, count: int) -> bool:
    changes = (labels[1:] != labels[:-1]).sum()
    return changes == count - 1 and min(map(len, _group_rows(labels))) >= _MIN_RUN_ROWS


def _are_interleaved(labels: np.ndarray, count: int) -> bool:
    """Only the first half is compared, since some runs may end before others."""
    return bool((labels[count:] == labels[:-count])[: len(labels) // 2].all())


def note_mixed_series(table: Table, split: RunSplit) -> list[str]:
    """Notes on labels that change within a run, as those of several resources do in one log."""
    names = table.names
    notes = []
    for j, column in table.columns.items():
        if is_numeric(column) or j in split.descriptors:
            continue
        count = max(_count_distinct(column[rows]) for rows in split.runs)
        if 1 < count <= max(map(len, split.runs)) / _MIN_RUN_ROWS:
            notes.append(
                f"pooled the rows of {count} values of {names[j]!r}; "
                "if they are different series, keep one with --where"
            )
    return notes


def _set_aside_settings(table: Table, split: RunSplit, outputs: list[int], notes: list[str]) -> RunSplit:
    """A column that is constant within each of several runs is a setting."""
    if len(split.runs) == 1:
        return split
    names = table.names
    settings = [
        j
        for j, column in table.columns.items()
        if j not in split.descriptors + outputs and all((column[rows] == column[rows[0]]).all() for rows in split.runs)
    ]
    differing = [names[j] for j in settings if _count_distinct(table.columns[j]) > 1 and not suggests_run(names[j])]
    if differing:
        notes.append(f"the runs differ in {quoted(*differing)}, so they may be of different settings")
    return RunSplit(split.runs, split.descriptors + settings)
