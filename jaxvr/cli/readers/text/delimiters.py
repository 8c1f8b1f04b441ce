"""Choosing a table's delimiter from its opening lines."""

import re

from jaxvr.cli.messages import InputError
from jaxvr.cli.readers.text.cells import NO_DELIMITER, NO_VALUE, NUMBER, NUMBER_LIKE, WHITESPACE, split_cells
from jaxvr.cli.readers.text.lines import TextLine, is_comment, strip_header_prefix

_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE, NO_DELIMITER)  # Of two that fit equally, the earlier is taken.
_TWO_INTEGERS = re.compile(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*")


def choose_delimiter(opening: list[TextLine], rows: list[TextLine], decimal_mark: str | None) -> str:
    """The delimiter that makes most cells numbers. ``rows`` are the ``opening`` lines that are not comments."""
    late_rows = rows[len(rows) // 2 :]  # The earlier ones may be titles.
    delimiter = max(_DELIMITERS, key=lambda candidate: _score(late_rows, candidate))
    if delimiter == WHITESPACE:
        return next((other for other in "\t;,|" if _fits_a_header(opening, late_rows, other)), WHITESPACE)
    if delimiter == "," and _is_one_grouped_column(opening, rows):
        return NO_DELIMITER
    pairs = [row for row in rows if _TWO_INTEGERS.fullmatch(row.text)]
    may_be_one_column = all(row in pairs or NUMBER.fullmatch(row.text.strip()) for row in late_rows)
    if delimiter != "," or not pairs or not may_be_one_column:
        return delimiter
    if decimal_mark is not None:
        return NO_DELIMITER if decimal_mark == "," else ","
    return _settle_by_header(opening, pairs)


def _score(rows: list[TextLine], delimiter: str) -> float:
    """The sum over the rows of the share of their cells that are numbers."""
    score = 0.0
    for row in rows:
        cells = split_cells(row.text, delimiter)
        filled = [cell for cell in cells if cell]
        if filled and (len(cells) > 1 or delimiter == NO_DELIMITER):
            score += sum(_is_value(cell, delimiter) for cell in filled) / len(filled)
    return score


def _is_value(cell: str, delimiter: str) -> bool:
    # Alone on a line or beside tabs, "12 345.6" is likelier to be two numbers than one.
    if delimiter in ("\t", NO_DELIMITER) and " " in cell and "," not in cell:
        return False
    return bool(NUMBER_LIKE.fullmatch(cell) or NO_VALUE.fullmatch(cell))


def _fits_a_header(opening: list[TextLine], rows: list[TextLine], delimiter: str) -> bool:
    """Whether the delimiter splits a header and all the rows alike, into numbers and labels.

    Spaces score higher where a label holds a number, as "site 3" does, but they put the names on the wrong columns.
    """
    table = [split_cells(row.text, delimiter) for row in rows if delimiter in row.text]
    if 2 * len(table) <= len(rows):
        return False
    width = len(table[len(table) // 2])
    table = [cells for cells in table if len(cells) == width]
    has_numbers = any(NUMBER_LIKE.fullmatch(cell) for cells in table for cell in cells)
    has_joined_numbers = any(
        len(cell.split()) > 1 and _starts_with_two_numbers(cell) for cells in table for cell in cells
    )
    headers = (split_cells(strip_header_prefix(text), delimiter) for number, text in opening if number < rows[0].number)
    has_header = any(len(names) == width and not any(map(NUMBER.fullmatch, names)) for names in headers)
    return has_header and has_numbers and not has_joined_numbers


def _starts_with_two_numbers(cell: str) -> bool:
    return all(map(NUMBER.fullmatch, cell.split()[:2]))


def _is_one_grouped_column(opening: list[TextLine], rows: list[TextLine]) -> bool:
    """Whether rows such as "3,037.7" are single numbers: the header has no comma, and some row has a padding zero."""
    numbers = [row for row in rows if NUMBER_LIKE.fullmatch(row.text.strip())]
    if not numbers or numbers != rows[-len(numbers) :]:
        return False
    above = [text for number, text in opening if number < numbers[0].number]
    has_padding = any(re.search(r",0\d\d\.", row.text) for row in numbers)
    return has_padding and bool(above) and "," not in above[-1] and len(above[-1].split()) == 1


def _settle_by_header(opening: list[TextLine], pairs: list[TextLine]) -> str:
    """A row such as "1,5" is two whole numbers or one with a decimal comma. Only a header or the user can tell."""
    above = [text for number, text in opening if number < pairs[0].number and not NUMBER.fullmatch(text.strip())]
    if above and len(split_cells(above[-1], ",")) == 2:
        return ","
    leading = [int(row.text.partition(",")[0]) for row in pairs]
    may_count_steps = leading == sorted(set(leading))
    if above and not is_comment(above[-1]) and not may_count_steps:
        return NO_DELIMITER
    raise InputError(
        f"{pairs[0].text.strip()!r} may be two columns or one number with a decimal comma. "
        "Pass --decimal point or --decimal comma",
        pairs[0].number,
    )
