"""What every reader is asked for, and the table that it gives."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jaxvr.cli.messages import InputError
from jaxvr.cli.readers.names import Aliases, display_names, find_column

# Columns by their position in the file, from 0. Each is an array of float64 or of text.
Columns: TypeAlias = dict[int, np.ndarray]

MAX_VALUES = 2 * 10**8
# So many leading columns are read even if no flag names them, since they may hold runs, steps or settings.
CONTEXT_COLUMNS = 64


@dataclasses.dataclass(frozen=True)
class ReadRequest:
    """What to read from a file.

    Attributes:
        outputs: The columns to analyse. If there are none, all that hold numbers are taken.
        time: The column of times, which must hold numbers or dates.
        weights: The column of weights, which must hold numbers.
        where: Pairs of a column and a value. A row is kept if it has one of the values given for each column.
        missing: Marks for no value, which become NaN.
        decimal_mark: "." or ",", if the user has said which.
        section: Which table of a log to read, from 1. The default is the last.
        ragged: Whether a column may end before the others do.
    """

    outputs: Sequence[str] = ()
    time: str | None = None
    weights: str | None = None
    where: Sequence[tuple[str, str]] = ()
    missing: Sequence[str] = ()
    decimal_mark: str | None = None
    section: int | None = None
    ragged: bool = False

    @property
    def auxiliary(self) -> list[str]:
        """The columns besides the outputs that must hold numbers."""
        return [name for name in (self.time, self.weights) if name]

    def numeric_columns(self, aliases: Aliases, default: Sequence[int]) -> list[int]:
        """The positions of the columns that must hold numbers. ``default`` stands in if no output is named."""
        outputs = [find_column(name, aliases) for name in self.outputs] or default
        auxiliary = [find_column(name, aliases) for name in self.auxiliary]
        return list(dict.fromkeys([*outputs, *auxiliary]))

    def conditions(self, aliases: Aliases) -> dict[int, list[str]]:
        """The values that ``where`` allows in each column, by its position."""
        allowed: dict[int, list[str]] = {}
        for name, value in self.where:
            allowed.setdefault(find_column(name, aliases), []).append(value)
        return allowed


@dataclasses.dataclass
class Table:
    """The contents of one file.

    Attributes:
        requested: The columns that were asked for, as numbers and in the order of the request.
        columns: All columns that were read, the requested ones among them.
        aliases: The names of every column of the file, read or not.
        notes: What the reader left out or read in a special way.
        header_count: How many times a header stands above some rows.
    """

    requested: Columns
    columns: Columns
    aliases: Aliases
    notes: list[str]
    header_count: int = 1

    @property
    def names(self) -> list[str]:
        return display_names(self.aliases)

    def find(self, name: str, numeric: bool) -> int:
        """The position of a column that was read, and that holds numbers if ``numeric`` is set."""
        j = find_column(name, self.aliases)
        if j not in self.columns or (numeric and not is_numeric(self.columns[j])):
            content = "a finite number" if numeric else "a finite number or a label"
            raise InputError(f"column {name!r} must have {content} in every row")
        return j


def is_numeric(column: np.ndarray) -> bool:
    return column.dtype.kind == "f"


def check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise InputError(f"there are more than {MAX_VALUES:,} values, which is the limit. Keep fewer columns or rows")
