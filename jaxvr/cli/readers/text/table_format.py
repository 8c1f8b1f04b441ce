"""Working out a text table's delimiter, header and first row from its opening lines."""

import collections
import dataclasses
import re
from collections.abc import Iterable

from jaxvr.cli.messages import InputError, quoted
from jaxvr.cli.readers.names import Aliases
from jaxvr.cli.readers.text.cells import NUMBER, NUMBER_LIKE, split_cells
from jaxvr.cli.readers.text.delimiters import choose_delimiter
from jaxvr.cli.readers.text.headers import RowSample, read_header
from jaxvr.cli.readers.text.lines import OPENING_LINES, TextLine, is_comment, without_comments
from jaxvr.cli.readers.text.separators import Separators, infer_separators

_MAX_HEADING_LINES = 8
_WORD = re.compile(r"[^\s,;|#!]+")
_OPEN_QUOTE = re.compile(r'(^|[,;|\t]\s*)"[^"]*$')


@dataclasses.dataclass(frozen=True)
class TableFormat:
    """How a text table is written.

    Attributes:
        delimiter: A character, ``WHITESPACE`` or ``NO_DELIMITER``.
        separators: The marks for decimals and thousands, as far as the user or the opening lines settle them.
        first_row: The line number of the first row of data.
        aliases: The names of each column.
        numeric: The positions of the columns that hold numbers.
        notes: Which lines were read as titles.
    """

    delimiter: str
    separators: Separators
    first_row: int
    aliases: Aliases
    numeric: list[int]
    notes: list[str]

    @property
    def width(self) -> int:
        return len(self.aliases)


def detect_format(lines: Iterable[TextLine], decimal_mark: str | None) -> TableFormat:
    opening = _take_opening(lines)
    rows = _join_quoted_lines([row for row in without_comments(opening) if row.text.strip(" \t\n,;|")])
    if not rows:
        raise InputError("the file has no rows")
    sample = _sample_rows(rows, choose_delimiter(opening, rows, decimal_mark))
    header = read_header(opening, rows, sample)
    data_rows = [split_cells(row.text, sample.delimiter) for row in rows if row.number >= header.first_row]
    columns = [[cells[j] for cells in data_rows if j < len(cells)] for j in sample.numeric]
    separators = infer_separators(columns, sample.delimiter, decimal_mark)
    return TableFormat(sample.delimiter, separators, header.first_row, header.aliases, sample.numeric, header.notes)


def _take_opening(lines: Iterable[TextLine]) -> list[TextLine]:
    """The opening lines, up to any second header, under which the columns may be others."""
    opening = []
    heading_words: set[str] = set()
    count = 0  # of lines that are not comments
    in_rows = False
    for line in lines:
        words = set(_WORD.findall(line.text))
        has_numbers = any(map(NUMBER.fullmatch, words))
        repeats_header = not has_numbers and len(words & heading_words) >= max(len(words) / 2, 2)
        count += not is_comment(line.text)
        if count > OPENING_LINES or (in_rows and repeats_header):
            break
        opening.append(line)
        if not has_numbers:
            heading_words |= words
        elif count > _MAX_HEADING_LINES:
            in_rows = True
    return opening


def _join_quoted_lines(lines: list[TextLine]) -> list[TextLine]:
    """Make one line of those that a quoted cell spans."""
    rows: list[TextLine] = []
    start = None  # the place in ``rows`` at which a quoted cell was left open
    for line in lines:
        rows.append(line)
        if line.text.count('"') % 2 == 0:
            continue
        if start is not None:
            rows[start:] = [TextLine(rows[start].number, " ".join(row.text.strip() for row in rows[start:]))]
            start = None
        elif _OPEN_QUOTE.search(line.text):
            start = len(rows) - 1
    return rows


def _sample_rows(rows: list[TextLine], delimiter: str) -> RowSample:
    """The rows that hold a number and have the commonest width."""
    table = [split_cells(row.text, delimiter) for row in rows]
    table = [cells for cells in table if any(map(NUMBER_LIKE.fullmatch, cells))]
    if not table:
        raise InputError(
            f"{quoted(rows[-1].text.strip())} holds no number, and no line before it does", rows[-1].number
        )
    width, _ = collections.Counter(map(len, table[len(table) // 2 :])).most_common(1)[0]
    table = [cells for cells in table if len(cells) == width]
    table = table[1:] or table  # The first may be a header with numbers for names.
    numeric = [j for j in range(width) if any(NUMBER_LIKE.fullmatch(cells[j]) for cells in table)]
    return RowSample(delimiter, table, numeric)
