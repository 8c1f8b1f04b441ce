"""What every reader is asked for, and the table that it gives."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jaxvr.cli.messages import InputError
from jaxvr.cli.readers.names import Aliases, display_names, find_column, match_columns, suggests_run, suggests_weights

# Columns by their position in the file, from 0. Each is an array of float64 or of text.
Columns: TypeAlias = dict[int, np.ndarray]

MAX_VALUES = 2 * 10**8
# So many leading columns are read even if no flag names them, since they may hold runs, steps or settings.
_CONTEXT_COLUMNS = 64
# From here on, not every whole number has a float of its own.
EXACT_INTEGERS = 2**53


@dataclasses.dataclass(frozen=True)
class ReadRequest:
    """What to read from a file.

    Attributes:
        outputs: The columns to analyse. If there are none, all that hold numbers are taken.
        time: The column of times, which must hold numbers or dates.
        weights: The column of weights, which must hold numbers.
        run: The column that labels the runs.
        where: Pairs of a column and a value. A row is kept if it has one of the values given for each column.
        missing: Marks for no value, which become NaN.
        decimal_mark: "." or ",", if the user has said which.
        section: Which table of a log to read, from 1. The default is the last.
        ragged: Whether a column may end before the others do.
        coda_index: The index of a CODA chain, if the user has named it.
    """

    outputs: Sequence[str] = ()
    time: str | None = None
    weights: str | None = None
    run: str | None = None
    where: Sequence[tuple[str, str]] = ()
    missing: Sequence[str] = ()
    decimal_mark: str | None = None
    section: int | None = None
    ragged: bool = False
    coda_index: str | None = None

    @property
    def auxiliary(self) -> list[str]:
        """The columns besides the outputs that must hold numbers."""
        return [name for name in (self.time, self.weights) if name]

    @property
    def named_columns(self) -> list[str]:
        """All columns that a flag names."""
        labels = [self.run] if self.run else []
        return [*self.outputs, *self.auxiliary, *labels, *(name for name, _ in self.where)]

    def numeric_columns(self, aliases: Aliases, default: Sequence[int]) -> list[int]:
        """The positions of the columns that must hold numbers. ``default`` stands in if no output is named."""
        outputs = [find_column(name, aliases) for name in self.outputs] or default
        auxiliary = [find_column(name, aliases) for name in self.auxiliary]
        return list(dict.fromkeys([*outputs, *auxiliary]))

    def context_columns(self, aliases: Aliases) -> list[int]:
        """The positions of the columns to read besides, whatever they hold."""
        names = display_names(aliases)
        runs = self._run_columns(aliases)
        return [j for j, name in enumerate(names) if j < _CONTEXT_COLUMNS or j in runs or suggests_weights(name)]

    def label_columns(self, columns: Columns, aliases: Aliases) -> list[int]:
        """The positions of the columns of numbers that are also needed as they are written.

        As floats, the labels 1.1 and 1.10 would be one run, and so would two seeds of 64 bits that are close.
        """
        runs = self._run_columns(aliases)
        return [j for j, column in columns.items() if is_numeric(column) and (j in runs or _has_large_integers(column))]

    def _run_columns(self, aliases: Aliases) -> list[int]:
        if self.run is not None:
            return match_columns(self.run, aliases)
        return [j for j, name in enumerate(display_names(aliases)) if suggests_run(name)]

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
        requested: The columns that were asked for, in the order of the request, with NaN for each mark for no value.
        columns: All columns that were read. Here a mark that is a number stays that number, since in a clock or a
            label it is an ordinary value. Only a mark such as NA is NaN.
        aliases: The names of every column of the file, read or not.
        notes: What the reader left out or read in a special way.
        header_count: How many times a header stands above some rows.
        labels: The text of those columns of numbers that may hold labels.
        adaptation: Which rows the file's comments mark as a sampler's adaptation, if any.
    """

    requested: Columns
    columns: Columns
    aliases: Aliases
    notes: list[str]
    header_count: int = 1
    labels: Columns = dataclasses.field(default_factory=dict)
    adaptation: np.ndarray | None = None

    @property
    def names(self) -> list[str]:
        return display_names(self.aliases)

    def take(self, rows: np.ndarray) -> "Table":
        """The table with only the rows at these places."""

        def take_from(columns: Columns) -> Columns:
            return {j: column[rows[rows < len(column)]] for j, column in columns.items()}

        return dataclasses.replace(
            self,
            requested=take_from(self.requested),
            columns=take_from(self.columns),
            labels=take_from(self.labels),
            adaptation=None if self.adaptation is None else self.adaptation[rows],
        )

    def get_labels(self, j: int) -> np.ndarray:
        """A column in a form whose entries are equal only for the same label."""
        return self.labels.get(j, self.columns[j])

    def find(self, name: str, numeric: bool) -> int:
        """The position of a column that was read, and that holds numbers if ``numeric`` is set."""
        j = find_column(name, self.aliases)
        if j not in self.columns or (numeric and not is_numeric(self.columns[j])):
            content = "a finite number" if numeric else "a finite number or a label"
            raise InputError(f"column {name!r} must have {content} in every row")
        return j


def is_numeric(column: np.ndarray) -> bool:
    return column.dtype.kind == "f"


def _has_large_integers(column: np.ndarray) -> bool:
    return bool(EXACT_INTEGERS <= max(column.max(initial=0), -column.min(initial=0)) <= 2.0**64)


def check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise InputError(f"there are more than {MAX_VALUES:,} values, which is the limit. Keep fewer columns or rows")
