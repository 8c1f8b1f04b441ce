"""Splitting the rows of a text table into columns of cells, also where its header changes."""

import collections
import csv
import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxvr.cli.messages import InputError, quoted
from jaxvr.cli.readers.names import display_names
from jaxvr.cli.readers.table import ReadRequest
from jaxvr.cli.readers.text.cells import NO_DELIMITER, NUMBER, WHITESPACE, split_cells
from jaxvr.cli.readers.text.lines import PLUMED_HEADER, TextLine, is_comment, strip_header_prefix, without_comments
from jaxvr.cli.readers.text.table_format import TableFormat

# A spreadsheet's row of totals has such a label, and stands among the last few rows.
SUMMARY_LABEL = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg):?\s*", re.IGNORECASE)
SUMMARY_ROWS = 8

# A short cell takes 16 bytes in an array of this type, and four times as many as a Python string.
_TEXT = np.dtypes.StringDType()
_CELLS_AT_ONCE = 2**16
_MAX_COMMENTS_BELOW_HEADER = 100


class TextColumns(NamedTuple):
    cells: dict[int, np.ndarray]  # the text of each column, by its position under the first header
    lines: np.ndarray  # the line number of each row
    header_count: int


_Row: TypeAlias = tuple[int, list[str]]  # its line number and its cells


def split_columns(
    lines: list[TextLine], table_format: TableFormat, request: ReadRequest, notes: list[str]
) -> TextColumns:
    """The columns that flags name, and those of the others that give context and stand under every header."""
    aliases = table_format.aliases
    names = display_names(aliases)
    required = [*request.numeric_columns(aliases, table_format.numeric), *request.conditions(aliases)]
    positions = dict.fromkeys([*required, *request.context_columns(aliases)])
    pieces: dict[int, list[np.ndarray]] = {j: [np.array([], _TEXT)] for j in positions}
    line_numbers: list[int] = []
    header_count = 0
    for part, part_format in _split_at_headers(lines, table_format, notes):
        header_count += 1
        if not part:
            continue
        places = {j: _follow_column(j, table_format, part_format) for j in pieces}
        lost = [names[j] for j in required if places[j] is None]
        if lost:
            raise InputError(f"the header above this row no longer has {quoted(*lost)}", part[0].number)
        if display_names(part_format.aliases) != names:
            notes.append(f"the header changes before line {part[0].number}, so columns were followed by name")
        present = {j: place for j, place in places.items() if place is not None}
        pieces = {j: pieces[j] for j in present}
        rows = _checked_rows(part, part_format, request.ragged)
        while batch := list(itertools.islice(rows, _CELLS_AT_ONCE // part_format.width + 1)):
            line_numbers += [line for line, _ in batch]
            for j, place in present.items():
                pieces[j].append(np.array([cells[place].strip() for _, cells in batch], _TEXT))
    columns = {j: np.concatenate(arrays) for j, arrays in pieces.items()}
    return TextColumns(columns, np.array(line_numbers, int), header_count)


def _follow_column(j: int, first: TableFormat, later: TableFormat) -> int | None:
    """The position under a later header of the column that was number ``j`` under the first."""
    if later is first:
        return j
    return next((place for place, names in enumerate(later.aliases) if set(names) & set(first.aliases[j])), None)


def _split_at_headers(
    lines: list[TextLine], first: TableFormat, notes: list[str]
) -> Iterator[tuple[list[TextLine], TableFormat]]:
    """The lines under each header. A later line is a header if it is marked as one or shares names with the first."""
    lines = [line for line in lines if line.number >= first.first_row]
    known_names = {name for names in first.aliases for name in names}
    label_names = {name for j, names in enumerate(first.aliases) if j not in first.numeric for name in names}
    start = 0
    current = first
    for j, line in enumerate(lines):
        if not known_names or line.text.lstrip()[0] in "-+.0123456789":
            continue
        names = split_cells(strip_header_prefix(line.text), first.delimiter)
        if not names or any(map(NUMBER.fullmatch, names)):
            continue
        below = lines[j + 1 : j + _MAX_COMMENTS_BELOW_HEADER]
        next_row = next((text for _, text in below if not is_comment(text)), "")
        if len(names) != len(split_cells(next_row, first.delimiter)):
            continue
        if PLUMED_HEADER in line.text or 2 * len(known_names.intersection(names)) >= min(len(names), current.width):
            yield lines[start:j], current
            start = j + 1
            numeric = [place for place, name in enumerate(names) if name not in label_names]
            current = dataclasses.replace(first, aliases=[[name] for name in names], numeric=numeric)
        elif names[0] in first.aliases[0]:
            notes.append(
                f"line {line.number} may be a new header, but it has few of the old names and was read as a remark"
            )
    yield lines[start:], current


def _split_rows(lines: list[TextLine], delimiter: str) -> Iterator[_Row]:
    lines = without_comments(lines)
    if delimiter in (WHITESPACE, NO_DELIMITER):
        yield from ((number, split_cells(text, delimiter)) for number, text in lines)
        return
    reader = csv.reader((line.text for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    start = 0  # A quoted cell may span lines, so a row is known by its first.
    try:
        for cells in reader:
            yield lines[start].number, cells
            start = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"the row cannot be split ({error}). Is a quotation mark left open?", lines[start].number
        ) from None


def _checked_rows(lines: list[TextLine], table_format: TableFormat, ragged: bool) -> Iterator[_Row]:
    """The rows that are not empty, each with a cell for every column."""
    width = table_format.width
    may_end_early = ragged and table_format.delimiter != WHITESPACE
    last_rows: collections.deque[_Row] = collections.deque(maxlen=SUMMARY_ROWS)
    for line, cells in _split_rows(lines, table_format.delimiter):
        if not "".join(cells).strip():
            continue
        if len(cells) != width:
            too_short = len(cells) <= table_format.numeric[-1] and not may_end_early
            if too_short or "".join(cells[width:]).strip():
                raise InputError(f"the row has {len(cells)} cells, but the table has {width} columns", line)
            cells.extend([""] * (width - len(cells)))
        last_rows.append((line, cells))
        yield line, cells
    summaries = [line for line, cells in last_rows if any(map(SUMMARY_LABEL.fullmatch, cells))]
    # A label that the first of these rows has too is an ordinary one.
    if summaries and summaries[0] != last_rows[0][0]:
        raise InputError("the row looks like a total or a mean, not an observation. Remove it", summaries[0])
