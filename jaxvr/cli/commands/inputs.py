"""Reading a command's file as its flags say."""

from collections.abc import Sequence

import numpy as np

from jaxvr.cli.columns import hints
from jaxvr.cli.columns.adaptation import PhaseColumn, split_off_phase
from jaxvr.cli.flags import CommandFlags
from jaxvr.cli.messages import InputError, counted
from jaxvr.cli.readers.files import read_table
from jaxvr.cli.readers.names import match_columns
from jaxvr.cli.readers.selection import blank_marks
from jaxvr.cli.readers.table import ReadRequest, Table

_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


def read_input(
    path: str, outputs: Sequence[str], flags: CommandFlags, coda_index: str | None = None
) -> tuple[Table, PhaseColumn | None]:
    """The file's table, and apart from it any column that marks adaptation."""
    request = ReadRequest(
        outputs=outputs,
        time=flags.time,
        weights=flags.weights,
        run=flags.run,
        where=flags.where,
        missing=flags.missing,
        decimal_mark=_DECIMAL_MARKS[flags.decimal],
        section=flags.section,
        ragged=flags.wide,
        coda_index=coda_index,
    )
    table = read_table(path, request)
    if flags.time is not None:
        table = _drop_undated_rows(table, table.find(flags.time, numeric=True))
    return split_off_phase(table, [j for name in request.named_columns for j in match_columns(name, table.aliases)])


def _drop_undated_rows(table: Table, time: int) -> Table:
    """These must go before the runs are looked for, or one could hide where the clock starts again."""
    undated = np.isnan(table.columns[time])
    if undated.all():
        raise InputError(f"{table.names[time]!r} has no values but those that --missing names")
    table.notes += note_missing_rows(int(undated.sum()), repr(table.names[time]))
    return table.take(np.flatnonzero(~undated)) if undated.any() else table


def get_weights(table: Table, flags: CommandFlags) -> np.ndarray | None:
    if flags.weights is None:
        return None
    weights = blank_marks(table.columns[table.find(flags.weights, numeric=True)], flags.missing)
    if (weights < 0).any() or not (weights > 0).any():
        raise InputError(f"the weights in {flags.weights!r} must not be negative, nor all zero")
    return weights


def suggest_flags(table: Table, outputs: list[int], flags: CommandFlags) -> list[str]:
    """Notes on values that may be marks, and on columns that may be weights."""
    notes = hints.note_marks(table, outputs)
    if flags.weights is None and flags.time is None:
        notes += hints.note_weights(table, outputs)
    return notes


def note_missing_rows(count: int, place: str) -> list[str]:
    return [f"left out {counted(count, 'row')} with no value in {place}"] if count else []


def format_notes(path: str, notes: list[str]) -> list[str]:
    """The notes on one file as whole sentences, each once."""
    return [f"{path}: {note}." for note in dict.fromkeys(notes)]
