"""Tables whose rows gain cells, as OpenMC's do once it starts to print a running average."""

import itertools
import re
from typing import NamedTuple

from jaxvr.cli.messages import InputError, line_list
from jaxvr.cli.readers.names import match_columns
from jaxvr.cli.readers.table import ReadRequest
from jaxvr.cli.readers.text import logs
from jaxvr.cli.readers.text.cells import NO_DELIMITER, NUMBER, WHITESPACE, has_number, split_cells, to_float
from jaxvr.cli.readers.text.delimiters import choose_delimiter
from jaxvr.cli.readers.text.lines import RULE, TextLine, is_comment, strip_header_prefix

_MIN_ROWS = 5
_MIN_WIDEST_ROWS = 3  # if no header names their cells
_SAMPLE_ROWS = 20
_PLUS_OR_MINUS = ("+/-", "+-", "±")
_STARTS_WITH_NUMBER = re.compile(r"\s*[-+.]{0,2}\d")


class _Stretch(NamedTuple):
    """Rows that follow one another, but for remarks."""

    above: TextLine | None  # what may be their header
    rows: list[TextLine]
    remarks: list[int]  # line numbers


def read_growing_table(lines: list[TextLine], request: ReadRequest, notes: list[str]) -> list[TextLine] | None:
    """The table with all its rows made equally wide, or None if the file's longest table does not grow.

    Columns that start late are kept only as far as a flag names one. In the early rows their cells are empty.
    """
    delimiter = _guess_delimiter(lines)
    if delimiter is None:
        return None
    stretches = [stretch for stretch in _find_stretches(lines, delimiter) if len(stretch.rows) >= _MIN_ROWS]
    if not stretches or not _grows(max(stretches, key=lambda stretch: len(stretch.rows)), delimiter):
        return None
    stretch = stretches[logs.choose_section(len(stretches), request.section, notes)]
    names = _read_names(stretch, delimiter)
    header = [TextLine(stretch.above.number, _join(names, delimiter))] if stretch.above and names else []
    if sum(not is_comment(line.text) for line in lines) > len(header) + len(stretch.rows):
        within = f", and within it on {line_list(stretch.remarks)}" if stretch.remarks else ""
        notes.append(f"left out the text around the table{within}")

    table = [_split_values(row.text, delimiter) for row in stretch.rows]
    if any(len(below) < len(cells) for cells, below in itertools.pairwise(table)):
        return header + stretch.rows  # This is another table of the log, with a damaged row that will be reported.
    names += [f"c{j + 1}" for j in range(len(names), len(table[-1]))]
    aliases = [[name] for name in names]
    width = max([len(table[0]), *(j + 1 for name in request.named_columns for j in match_columns(name, aliases))])
    growth = next((j for j, cells in enumerate(table) if len(cells) > len(table[0])), None)
    if growth is not None:
        fate = "have no value before it" if width > len(table[0]) else "were left out"
        notes.append(f"the rows gain cells from line {stretch.rows[growth].number} on, and the new columns {fate}")
    if header:
        table.insert(0, names)
    return [
        TextLine(line.number, _join((cells + [""] * width)[:width], delimiter))
        for line, cells in zip(header + stretch.rows, table, strict=True)
    ]


def _guess_delimiter(lines: list[TextLine]) -> str | None:
    """Judge by the second half of the lines with numbers, where the widest rows are."""
    late_lines = (line for line in lines[len(lines) // 2 :] if not is_comment(line.text))
    candidates = (line for line in late_lines if has_number(line.text.replace('"', "")))
    sample = list(itertools.islice(candidates, _SAMPLE_ROWS))
    try:
        delimiter = choose_delimiter(sample, sample, None) if sample else NO_DELIMITER
    except InputError:
        return None
    return None if delimiter == NO_DELIMITER else delimiter


def _is_row(text: str, delimiter: str) -> bool:
    if _STARTS_WITH_NUMBER.match(text):
        return True
    if delimiter == WHITESPACE or is_comment(text):
        return False
    return any(map(NUMBER.fullmatch, split_cells(text, delimiter)))


def _find_stretches(lines: list[TextLine], delimiter: str) -> list[_Stretch]:
    stretches: list[_Stretch] = []
    between: list[TextLine] = []  # the lines since the last row
    for line in lines:
        if not _is_row(line.text, delimiter):
            between.append(line)
            continue
        if not stretches or (between and not _carries_on(stretches[-1], between, line, delimiter)):
            above = next((other for other in reversed(between) if not RULE.fullmatch(other.text)), None)
            stretches.append(_Stretch(above, [], []))
        elif between:
            stretches[-1].remarks.extend(other.number for other in between if not is_comment(other.text))
        stretches[-1].rows.append(line)
        between.clear()
    return stretches


def _carries_on(stretch: _Stretch, between: list[TextLine], row: TextLine, delimiter: str) -> bool:
    """Whether a row belongs to the table before it: no new header stands between, and its counter has not gone back."""
    # A new header shows in that it starts with one of the old names.
    words = {word for line in between for word in split_cells(strip_header_prefix(line.text), delimiter)[:1]}
    if stretch.above and words & set(split_cells(strip_header_prefix(stretch.above.text), delimiter)):
        return False
    if all(is_comment(line.text) for line in between):
        return True
    earlier, later = (NUMBER.match(line.text.lstrip().replace(delimiter, " ")) for line in (stretch.rows[-1], row))
    return bool(earlier and later and to_float(earlier[0]) <= to_float(later[0]))


def _split_values(text: str, delimiter: str) -> list[str]:
    """The cells of a row. Between spaces, a value and its error are two, and the sign between them is none."""
    cells = split_cells(text, delimiter)
    return [cell for cell in cells if cell not in _PLUS_OR_MINUS] if delimiter == WHITESPACE else cells


def _grows(stretch: _Stretch, delimiter: str) -> bool:
    """Whether the rows only ever gain cells, in a way that a damaged row or two would not explain."""
    rows = stretch.rows
    widest = _split_values(rows[-1].text, delimiter)
    if len(_split_values(rows[0].text, delimiter)) >= len(widest) or 2 * sum(map(has_number, widest)) < len(widest):
        return False
    if any(row.text.count('"') % 2 for row in rows):  # A quoted cell spans lines, so a line is not a row.
        return False
    widths = [len(_split_values(row.text, delimiter)) for row in rows]
    if widths != sorted(widths):
        return False
    names = _read_names(stretch, delimiter)
    if len(names) < len(widest):
        # Commas that no header accounts for may be decimal commas.
        may_be_decimals = delimiter == "," and all(cell.isdecimal() for cell in widest[widths[0] :])
        keeps_growing = len(set(widths)) > _MIN_WIDEST_ROWS
        if may_be_decimals or widths[1] > widths[0] or not (keeps_growing or widths[-_MIN_WIDEST_ROWS] == widths[-1]):
            return False
    if delimiter == WHITESPACE:
        for j in range(1, len(rows)):
            if widths[j] > widths[j - 1]:
                _check_alignment(rows[j - 1], rows[j])
    return True


def _check_alignment(narrow: TextLine, wide: TextLine) -> None:
    """Refuse aligned rows that show a blank between their cells, since the cells after it would change columns."""
    if "  " not in narrow.text.strip():
        return
    for edge in (re.Match.start, re.Match.end):
        narrow_edges, wide_edges = ([edge(cell) for cell in re.finditer(r"\S+", row.text)] for row in (narrow, wide))
        if set(narrow_edges) <= set(wide_edges) and narrow_edges != wide_edges[: len(narrow_edges)]:
            raise InputError(
                "the row has a blank between its cells, where later rows have a value. "
                "Write a mark such as NA there, and name it with --missing",
                narrow.number,
            )


def _read_names(stretch: _Stretch, delimiter: str) -> list[str]:
    """The names in the line above the rows, if it has one for each cell of the first or of the last row."""
    if stretch.above is None:
        return []
    text = strip_header_prefix(stretch.above.text).strip()
    splits = [split_cells(text, delimiter)]
    if delimiter == WHITESPACE:  # A name may hold single spaces.
        splits.insert(0, re.split(r"\s{2,}|\t", text))
    for row in (stretch.rows[-1], stretch.rows[0]):
        cells = split_cells(row.text, delimiter)
        errors = [j for j, cell in enumerate(cells) if j and cell in _PLUS_OR_MINUS and delimiter == WHITESPACE]
        for names in splits:
            if len(names) == len(cells) - len(errors):
                return names
            if len(names) == len(cells) - 2 * len(errors):  # A value and its error share a name.
                for count, j in enumerate(errors):
                    names.insert(j - count, f"{names[j - count - 1]} +/-")
                return names
    return []


def _join(cells: list[str], delimiter: str) -> str:
    """A line of these cells. Tabs take the place of spaces, which cannot hold an empty cell."""
    delimiter = "\t" if delimiter == WHITESPACE else delimiter
    quoted_cells = ('"' + cell.replace('"', '""') + '"' if delimiter in cell or '"' in cell else cell for cell in cells)
    return delimiter.join(quoted_cells) + "\n"
