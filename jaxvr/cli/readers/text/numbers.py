"""Converting the cells of a column to numbers, with one decimal mark throughout a file."""

import datetime
import math
import re

import numpy as np

from jaxvr.cli.messages import InputError, quoted
from jaxvr.cli.readers.text.cells import BOOLEANS, DATE, GROUPED_NUMBER, NUMBER, to_float
from jaxvr.cli.readers.text.separators import AMBIGUOUS_NUMBER, OTHER_MARK, Separators, find_point_for_thousands

_NAMES = {".": "point", ",": "comma"}
_FROM_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type ASCII


class NumberParser:
    """Converts the columns of one file. True and false are 1 and 0, and an ISO date is its seconds since 1970.

    Attributes:
        decimal_mark: "." or ",", once it is known.
    """

    def __init__(self, separators: Separators):
        self.decimal_mark = separators.decimal
        self._file_thousands = separators.thousands
        self._notes: list[str] = []
        self._ambiguity: InputError | None = None  # about a cell such as 1,234, met before the mark was known
        # These two describe the present column.
        self._thousands: str | None = None
        self._has_zones: bool | None = None

    def parse_column(self, cells: list[str], lines: np.ndarray) -> np.ndarray:
        """The value of each cell. ``lines`` has their line numbers, for errors."""
        self._has_zones = None
        self._thousands = self._file_thousands
        doubtful = None if self._thousands else find_point_for_thousands(cells)
        if doubtful is not None:
            raise _ambiguity_error(cells[doubtful], int(lines[doubtful]))
        values = self._parse_plain(cells)
        if values is not None:
            return values
        self._thousands = self._thousands or _find_thousands_separator(cells)
        return np.array([self._parse_cell(cell, line) for cell, line in zip(cells, lines.tolist(), strict=True)], float)

    def finish(self) -> list[str]:
        """Refuse a cell that is still ambiguous, and return notes on what was read in a special way."""
        if self._ambiguity and self.decimal_mark != ",":
            raise self._ambiguity
        return self._notes

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)

    def _parse_plain(self, cells: list[str]) -> np.ndarray | None:
        """Convert at once a column of finite numbers as Python writes them, which nearly every column is."""
        text = "".join(cells)
        if "_" in text or not text.isascii() or ("." in text and self.decimal_mark == ","):
            return None
        try:
            values = np.array(cells, float)
        except ValueError:
            return None
        if not np.isfinite(values).all():
            return None
        if "." in text:
            self.decimal_mark = "."
        return values

    def _parse_cell(self, cell: str, line: int) -> float:
        if cell.lower() in BOOLEANS:
            self._note("read true as 1 and false as 0")
            return BOOLEANS[cell.lower()]
        if DATE.match(cell):
            return self._parse_date(cell, line)
        number = self._remove_thousands(cell if cell.isascii() else cell.translate(_FROM_FULL_WIDTH), line)
        value = to_float(number) if NUMBER.fullmatch(number) else math.nan
        if not math.isfinite(value):
            cause = f"{quoted(cell)} is not a finite number" if cell else "the cell is empty"
            raise InputError(f"{cause}. Mend or remove the row, or name its mark with --missing", line)
        for mark in OTHER_MARK:
            if mark not in number:
                continue
            if mark == "," and self.decimal_mark is None and AMBIGUOUS_NUMBER.fullmatch(cell):
                self._ambiguity = self._ambiguity or _ambiguity_error(cell, line)
            else:
                self._settle_decimal_mark(mark, cell, line)
        return value

    def _remove_thousands(self, cell: str, line: int) -> str:
        match = GROUPED_NUMBER.fullmatch(cell)
        if not match:
            return cell
        separator = match["separator"]
        if AMBIGUOUS_NUMBER.fullmatch(cell) and separator != self._thousands:
            return cell
        if separator in OTHER_MARK:
            self._settle_decimal_mark(OTHER_MARK[separator], cell, line)
        self._note(f"read {separator!r} as a separator of thousands")
        return cell.replace(separator, "")

    def _settle_decimal_mark(self, mark: str, cell: str, line: int) -> None:
        if self.decimal_mark not in (None, mark):
            advice = "Use one mark throughout"
            if AMBIGUOUS_NUMBER.fullmatch(cell):
                advice += f", or pass --decimal {_NAMES[OTHER_MARK[mark]]} if {mark!r} separates thousands"
            raise InputError(
                f"{cell!r} needs {mark!r} for decimals, but the decimal mark here is {self.decimal_mark!r}. {advice}",
                line,
            )
        self.decimal_mark = mark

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


def _find_thousands_separator(cells: list[str]) -> str | None:
    """The point or the comma, if a cell such as 1,234.5 or 1,234,567 shows that it separates thousands."""
    for match in map(GROUPED_NUMBER.fullmatch, cells):
        if match and match["separator"] in OTHER_MARK and not AMBIGUOUS_NUMBER.fullmatch(match[0]):
            return match["separator"]
    return None


def _ambiguity_error(cell: str, line: int) -> InputError:
    mark = "," if "," in cell else "."
    return InputError(
        f"the {_NAMES[mark]} in {cell!r} may mark decimals or thousands. "
        f"Pass --decimal {_NAMES[mark]} for decimals, or --decimal {_NAMES[OTHER_MARK[mark]]} for thousands",
        line,
    )
