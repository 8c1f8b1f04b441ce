"""Reading a command's file as its flags say."""

from collections.abc import Sequence

import numpy as np

from jaxvr.cli.columns import adaptation, hints
from jaxvr.cli.columns.adaptation import PhaseColumn
from jaxvr.cli.flags import CommandFlags
from jaxvr.cli.messages import InputError, counted
from jaxvr.cli.readers.files import read_table
from jaxvr.cli.readers.names import match_columns
from jaxvr.cli.readers.selection import blank_marks
from jaxvr.cli.readers.table import ReadRequest, Table

_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


def read_input(path: str, outputs: Sequence[str], flags: CommandFlags) -> Table:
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
    )
    return read_table(path, request)


def split_off_phase(table: Table, outputs: Sequence[str], flags: CommandFlags) -> tuple[Table, PhaseColumn | None]:
    """Take out a column that marks adaptation, unless a flag gives it another purpose."""
    names = [*outputs, flags.time, flags.weights, flags.run, *(name for name, _ in flags.where)]
    return adaptation.split_off_phase(table, [j for name in names if name for j in match_columns(name, table.aliases)])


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
