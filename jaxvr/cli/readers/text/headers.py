"""Telling titles and headers from the rows below them, and reading the names of the columns."""

import itertools
import re
from typing import NamedTuple

from jaxvr.cli.messages import InputError, line_list
from jaxvr.cli.readers.names import Aliases
from jaxvr.cli.readers.text.cells import DATE, NO_VALUE, NUMBER_LIKE, WHITESPACE, split_cells
from jaxvr.cli.readers.text.lines import TextLine, is_comment, strip_header_prefix

_MAX_PREAMBLE_LINES = 30
_LEGEND = re.compile(r'@\s*s(\d+)\s+legend\s+"(.*)"')  # as in the .xvg files of Grace and GROMACS
_UNIT = re.compile(
    r"[\[(<].*[\])>]|[-1%$€Å]|.*[/^°²³].*|[GMkcmµunpf]?([smgKJWNVAL]|Pa|Hz|eV|mol|cal|bar|Wh)\d?|"
    r"(sec|second|min|minute|h|hr|hour|d|day|yr|year|step|count|deg|rad|atm)s?"
)
# Digits as a number has them, and not as a unit such as 1/s or 10^3 has.
_NUMERALS = re.compile(r"^[-+.]?\d(?![/^]|0\^)|\d[.,]\d")
_DAMAGED_NUMBER = re.compile(r"[-+.]?\d[\d.,_-]*")


class RowSample(NamedTuple):
    """Rows that are surely data, with which the lines above them are compared."""

    delimiter: str
    rows: list[list[str]]  # all of one width
    numeric: list[int]  # the columns in which some row has a number

    @property
    def width(self) -> int:
        return len(self.rows[0])


class Header(NamedTuple):
    aliases: Aliases
    first_row: int  # a line number
    notes: list[str]


def read_header(opening: list[TextLine], rows: list[TextLine], sample: RowSample) -> Header:
    """Find the first row of data, and the names above it. ``rows`` are the ``opening`` lines that are not comments."""
    preamble_length = _count_preamble_lines(rows, sample)
    skipped = [row.number for row in rows[:preamble_length]]
    name_lines: dict[int, list[str]] = {}
    for row in rows[preamble_length:]:
        if not _is_heading(split_cells(row.text, sample.delimiter), sample, below_names=bool(name_lines)):
            break
        names = _split_names(row.text, sample)
        if names:
            name_lines[row.number] = names
        skipped.append(row.number)
    else:
        raise InputError("found a header but no row of numbers under it", rows[-1].number)

    if skipped and list(name_lines) == skipped[-1:]:  # One header just above the rows needs no note.
        skipped.pop()
    comments = [text for number, text in opening if number < row.number and is_comment(text)]
    headers = list(name_lines.values()) or _names_in_comments(comments, sample)
    notes = []
    if skipped:
        role = "a title or as names" if len(headers) > 1 else "a title"
        notes.append(f"{line_list(skipped)} read as {role}, not as data")
    if headers and all(name.isdecimal() for name in headers[-1]):
        notes.append("the line of column numbers was read as a header, not as data")
    return Header(_to_aliases(headers, sample.width), row.number, notes)


def _to_aliases(headers: list[list[str]], width: int) -> Aliases:
    """The names of each column, with those nearest to the rows first, but units last."""
    headers = headers[::-1]
    if len(headers) > 1:
        units = sum(bool(_UNIT.fullmatch(name)) for name in headers[0])
        if 2 * units >= sum(map(bool, headers[0])):
            headers = [*headers[1:], headers[0]]
    return [[names[j].strip() for names in headers if names[j]] for j in range(width)]


def _count_preamble_lines(rows: list[TextLine], sample: RowSample) -> int:
    """How many lines of settings stand above the header. They may hold numbers, but differ from rows in width."""
    row_widths = {sample.width, max(sum(map(bool, cells)) for cells in sample.rows)}  # with empty columns, and without
    filled = [[cell for cell in split_cells(row.text, sample.delimiter) if cell] for row in rows[:_MAX_PREAMBLE_LINES]]
    headers = [
        j for j, cells in enumerate(filled) if len(cells) in row_widths and not any(map(NUMBER_LIKE.fullmatch, cells))
    ]
    start = max((j for j in headers if j - 1 not in headers), default=0)
    differs = [len(cells) not in row_widths for cells in filled[:start]]
    if all(row.text.startswith('"') for row in rows[:start]):  # as NetLogo writes its settings
        return start if any(differs) else 0
    # Without quotation marks, the lines must open with words and have no two of numbers alone together, as rows would.
    all_numbers = [all(map(NUMBER_LIKE.fullmatch, cells)) for cells in filled[:start]]
    resembles_rows = any(above and below for above, below in itertools.pairwise([True, *all_numbers]))
    return start if all(differs) and not resembles_rows else 0


def _is_heading(cells: list[str], sample: RowSample, below_names: bool) -> bool:
    """Whether a line above the rows is a title or a header. In doubt it is a row, and gets a row's checks."""
    fits = len(cells) == sample.width
    if fits and any(DATE.match(cell) and DATE.match(below) for cell, below in zip(cells, sample.rows[0], strict=True)):
        return False
    values = [cells[j] for j in sample.numeric if j < len(cells) and cells[j]]
    numbers = [cell for cell in values if NUMBER_LIKE.fullmatch(cell) or NO_VALUE.fullmatch(cell)]
    if fits and below_names:  # Only a line of units may follow a header. "-" and "1" stand for no unit.
        units = [cell for j, cell in enumerate(values) if cell != "-" and not (j and cell == "1")]
        if not units:
            return not values
        return not any(cell in numbers or _NUMERALS.search(cell) for cell in units)
    if not numbers:
        return not any(map(_DAMAGED_NUMBER.fullmatch, values))
    if not fits:
        return 2 * sum(cell[:1].isalpha() for cell in cells) > len(cells)
    if 0 in sample.numeric and cells[0] not in numbers:  # as in "step,1,2", or in pandas' ",0,1"
        return all(cell.isdecimal() for cell in numbers) or 2 * len(numbers) < len(values)
    return _numbers_the_columns(cells, sample)


def _numbers_the_columns(cells: list[str], sample: RowSample) -> bool:
    """Whether the line is a header such as "0,1,2". That is told from a row only if no column holds whole numbers."""
    fractional = all(any(not row[j].lstrip("-").isdecimal() for row in sample.rows) for j in sample.numeric)
    counts_up = any(cells == [str(start + j) for j in range(sample.width)] for start in (0, 1))
    return sample.width > 1 and fractional and counts_up


def _split_names(text: str, sample: RowSample) -> list[str] | None:
    """The line as one name for each column, if it can be split so."""
    cells = split_cells(text, sample.delimiter)
    splits = [cells]
    if sample.delimiter in (WHITESPACE, "\t"):  # A name may hold single spaces.
        splits += [re.split(r"\s{2,}|\t", text.strip()), text.split()]
    last_numeric = sample.numeric[-1]
    for names in splits:
        if last_numeric < len(names) and names[last_numeric] and not any(names[sample.width :]):
            return (names + [""] * sample.width)[: sample.width]
    if sample.width > 1 and len(cells) == sample.width - 1 and text.lstrip().startswith('"'):
        return ["", *cells]  # R gives its column of row names no name.
    return None


def _names_in_comments(comments: list[str], sample: RowSample) -> list[list[str]]:
    """One header or none: the legends of an .xvg file, or else the last comment that has a name for each column."""
    legends = {int(match[1]) + 1: match[2] for match in map(_LEGEND.match, comments) if match}
    if legends:
        return [[legends.get(j, "") for j in range(sample.width)]]
    candidates = (_split_names(strip_header_prefix(text), sample) for text in comments if "#" in text[:8])
    return [names for names in candidates if names][-1:]
