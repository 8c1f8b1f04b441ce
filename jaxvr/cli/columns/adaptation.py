"""Deleting the rows that a file marks as a sampler's adaptation, by a comment or by a column.

While a sampler adapts, its draws do not have the target distribution, however steady they look.
"""

import dataclasses
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxvr.cli.columns.counters import are_rare
from jaxvr.cli.messages import InputError, counted
from jaxvr.cli.readers.names import to_words
from jaxvr.cli.readers.selection import to_labels
from jaxvr.cli.readers.table import Table, is_numeric

_ADAPTATION = re.compile(r"(is |in )?(adapt(ation|ing)?|tun(e|ing)|warm ?up|burn ?in)")
_MAX_PHASES = 8


class PhaseColumn(NamedTuple):
    name: str
    is_adaptation: np.ndarray  # for each row


def split_off_phase(table: Table, named: Collection[int]) -> tuple[Table, PhaseColumn | None]:
    """The table without a column that tells adaptation from sampling, and that column. No flag has ``named`` it.

    Left in, the column would pass for an output or for the labels of two runs.
    """
    names = table.names
    for j, column in table.columns.items():
        flags = None if j in named or list(table.requested) == [j] else _read_phase(column, names[j])
        if flags is not None and flags.any() and not flags.all():
            requested = {k: other for k, other in table.requested.items() if k != j}
            columns = {k: other for k, other in table.columns.items() if k != j}
            return dataclasses.replace(table, requested=requested, columns=columns), PhaseColumn(names[j], flags)
    return table, None


def _read_phase(column: np.ndarray, name: str) -> np.ndarray | None:
    """Which rows are adaptation, by a true or false under a name such as 'tune', or by a label such as 'warmup'."""
    if _ADAPTATION.fullmatch(to_words(name)):
        labels = to_labels(column)
        return labels == "1" if np.isin(labels, ["0", "1"]).all() else None
    if is_numeric(column) or len(column) == 0 or not _ADAPTATION.fullmatch(to_words(column[0])):
        return None
    phases = np.unique(column)
    if len(phases) > _MAX_PHASES:
        return None
    return np.isin(column, [phase for phase in phases if _ADAPTATION.fullmatch(to_words(phase))])


def delete_adaptation(
    table: Table, runs: list[np.ndarray], phase: PhaseColumn | None, warmup: int | None, notes: list[str]
) -> list[np.ndarray]:
    """The rows of each run without its adaptation.

    A ``warmup`` that the user gave counts from a run's first row. The rows within it are left for it to delete.
    """
    marked = table.adaptation
    marker = "the file"
    if marked is None and phase is not None:
        if not all(_opens_with_adaptation(phase.is_adaptation[rows]) for rows in runs):
            notes.append(
                f"{phase.name!r} may mark adaptation or a setting, and all rows were kept; choose some with --where"
            )
            return runs
        marked = phase.is_adaptation
        marker = repr(phase.name)
    if marked is None:
        return runs
    if any(marked[rows].all() for rows in runs):
        if warmup is None:
            raise InputError(
                "all rows of a run are marked as adaptation, so it has no draws yet. "
                "To analyse them all the same, use `jaxvr steady` with --warmup N"
            )
        notes.append("all rows of a run are marked as adaptation, but --warmup was given, so it alone deletes rows")
        return runs
    count = sum(int(marked[rows].sum()) for rows in runs)
    counting = "--warmup counts them" if warmup else "any warm-up comes after them"
    notes.append(f"deleted {counted(count, 'row')} that {marker} marks as adaptation; {counting}")
    return [rows[~marked[rows] | (np.arange(len(rows)) < (warmup or 0))] for rows in runs]


def _opens_with_adaptation(flags: np.ndarray) -> bool:
    """Whether adaptation is a first stretch of these rows, or of several chains that follow one another in them."""
    if not flags.any():
        return True
    return bool(flags[0] and not flags.all() and are_rare(flags[1:] & ~flags[:-1]))
