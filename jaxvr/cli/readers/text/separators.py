"""Which of the point and the comma marks decimals in a file, and which separates thousands.

A cell such as 1,234 can be read either way, and the wrong way is wrong by a factor of 1,000. So a separator of
thousands is assumed only where the user names the decimal mark, or the file leaves no doubt.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxvr.cli.readers.text.cells import GROUPED_NUMBER, NUMBER

OTHER_MARK = {".": ",", ",": "."}
AMBIGUOUS_NUMBER = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)

_SMALL_INTEGER = re.compile(r"[-+−]?\d{1,3}", re.ASCII)


class Separators(NamedTuple):
    """Each is "." or ",", or None while it is not known."""

    decimal: str | None = None
    thousands: str | None = None

    @classmethod
    def from_flag(cls, decimal_mark: str | None) -> "Separators":
        """Once the user has named the decimal mark, the other can only separate thousands."""
        return cls() if decimal_mark is None else cls(decimal_mark, OTHER_MARK[decimal_mark])


def infer_separators(columns: list[list[str]], delimiter: str, decimal_mark: str | None) -> Separators:
    """What the opening cells of a table's numeric columns show. ``decimal_mark`` is the user's word, if any."""
    if decimal_mark is not None:
        return Separators.from_flag(decimal_mark)
    cells = [cell for column in columns for cell in column]
    grouped = (match for match in map(GROUPED_NUMBER.fullmatch, cells) if match)
    proof = next((match for match in grouped if match["mark"] and match["separator"] in OTHER_MARK), None)
    if proof:
        return Separators(proof["mark"], proof["separator"])
    certain = _certain_marks(cells)
    if delimiter == "," and "," not in certain and any("." in cell for cell in cells if NUMBER.fullmatch(cell)):
        return Separators(None, ",")  # The commas of such a file are in quoted cells, as a spreadsheet writes them.
    if delimiter == ";" and certain == {","}:
        mixed = any(set("".join(column)) >= {".", ","} for column in columns)
        return Separators(",", None if mixed else ".")
    if delimiter == ";" and certain != {"."} and any("," in cell for cell in cells):
        return Separators(",")  # Semicolons are used where the comma marks decimals.
    return Separators()


def _certain_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those numbers that cannot be read another way."""
    numbers = (cell for cell in cells if NUMBER.fullmatch(cell) and not AMBIGUOUS_NUMBER.fullmatch(cell))
    return {mark for cell in numbers for mark in OTHER_MARK if mark in cell}


def may_be_grouped_integer(cell: str) -> bool:
    return bool(_SMALL_INTEGER.fullmatch(cell) or ("." in cell and AMBIGUOUS_NUMBER.fullmatch(cell)))


def find_point_for_thousands(cells: list[str]) -> int | None:
    """The place of a cell such as 4.120, if the column has nothing but such cells and whole numbers such as 87.

    A program that writes three decimals would write 87.000, and one that drops zeros would write 4.12.
    """
    if not all(map(may_be_grouped_integer, cells)):
        return None
    with_point = [j for j, cell in enumerate(cells) if "." in cell]
    if len({cell for cell in cells if "." not in cell and cell.strip("0")}) < 2:
        return None
    return next((j for j in with_point if cells[j].endswith("0")), None)
