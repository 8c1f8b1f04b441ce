"""Converting the cells of a column to numbers, with one decimal mark throughout a file."""

import datetime
import math
import re

import numpy as np

from jaxvr.cli.messages import InputError, quoted
from jaxvr.cli.readers.text.cells import BOOLEANS, DATE, NUMBER, to_float

_DECIMALS_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class NumberParser:
    """Converts the columns of one file. True and false are 1 and 0, and an ISO date is its seconds since 1970.

    Attributes:
        decimal_mark: "." or ",", once it is known.
    """

    def __init__(self, decimal_mark: str | None):
        self.decimal_mark = decimal_mark
        self._notes: list[str] = []
        self._ambiguity: InputError | None = None  # about a cell such as 1,234, met before the mark was known
        self._has_zones: bool | None = None  # of the dates in the present column

    def parse_column(self, cells: list[str], lines: np.ndarray) -> np.ndarray:
        """The value of each cell. ``lines`` has their line numbers, for errors."""
        self._has_zones = None
        return np.array([self._parse_cell(cell, line) for cell, line in zip(cells, lines.tolist(), strict=True)], float)

    def finish(self) -> list[str]:
        """Refuse a cell that is still ambiguous, and return notes on what was read in a special way."""
        if self._ambiguity and self.decimal_mark != ",":
            raise self._ambiguity
        return self._notes

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)

    def _parse_cell(self, cell: str, line: int) -> float:
        if self.decimal_mark == "." and "_" not in cell and cell.isascii():  # This is nearly every cell.
            try:
                value = float(cell)
            except ValueError:
                value = math.nan
            if math.isfinite(value):
                return value
        if cell.lower() in BOOLEANS:
            self._note("read true as 1 and false as 0")
            return BOOLEANS[cell.lower()]
        if DATE.match(cell):
            return self._parse_date(cell, line)
        if not NUMBER.fullmatch(cell) or not math.isfinite(to_float(cell)):
            cause = f"{quoted(cell)} is not a finite number" if cell else "the cell is empty"
            raise InputError(f"{cause}. Mend or remove the row, or name its mark with --missing", line)
        self._check_decimal_mark(cell, line)
        return to_float(cell)

    def _check_decimal_mark(self, cell: str, line: int) -> None:
        mark = next((mark for mark in ",." if mark in cell), None)
        if mark is None or mark == self.decimal_mark:
            return
        if self.decimal_mark is not None:
            raise InputError(
                f"{cell!r} has {mark!r}, but the decimal mark here is {self.decimal_mark!r}. "
                "Use one mark, and none for thousands",
                line,
            )
        if not _DECIMALS_OR_THOUSANDS.fullmatch(cell):
            self.decimal_mark = mark
        elif self._ambiguity is None:
            self._ambiguity = InputError(
                f"the comma in {cell!r} may mark decimals or thousands. "
                "Pass --decimal comma, or remove thousands marks",
                line,
            )

    def _parse_date(self, cell: str, line: int) -> float:
        try:
            date = datetime.datetime.fromisoformat(re.sub(r" ?(UTC|GMT|z)$", "Z", cell))
        except ValueError:
            raise InputError(f"{quoted(cell)} is not a valid ISO date", line) from None
        has_zone = date.tzinfo is not None
        if self._has_zones not in (None, has_zone):
            raise InputError("some dates have a time zone and some have none. Give all of them one", line)
        self._has_zones = has_zone
        self._note("read dates as seconds" if has_zone else "read dates as seconds, with no change for summer time")
        return date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp()
