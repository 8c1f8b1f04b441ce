"""Working out a text table's delimiter, header and first row from its opening lines."""

import collections
import csv
import dataclasses
import itertools
import re

from jaxvr.cli.text import DATE, LEAD, MISSING, NUMBER, InputError, Line, is_comment, legible, numbered

SPACES, NONE = " ", ""
_DELIMITERS = ("\t", ";", ",", "|", SPACES, NONE)
_WORD = re.compile(r'"([^"]*)"|(#[\s].*)|(\S+)')
_TWO_INTEGERS = re.compile(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*")
# A number, perhaps with thousands marks. Those are refused when read, but must not pass for text here.
_FIGURES = re.compile(
    rf"{NUMBER.pattern}|[-+]?\d{{1,3}}([.,'\u00a0\u202f]\d{{3}})+([.,]\d+)?|[-+]?\d{{1,3}}( \d{{3}})+,\d+"
)
_LEGEND = re.compile(r'@\s*s(\d+)\s+legend\s+"(.*)"')  # Grace and GROMACS
_UNIT = re.compile(
    r"[\[(<].*[\])>]|[-1%$€Å]|.*[/^°²³].*|[GMkcmµunpf]?([smgKJWNVAL]|Pa|Hz|eV|mol|cal|bar|Wh)\d?|"
    r"(sec|second|min|minute|h|hr|hour|d|day|yr|year|step|count|deg|rad|atm)s?"
)


@dataclasses.dataclass
class Shape:
    delimiter: str
    mark: str | None  # the decimal mark, if the opening lines settle it
    first: int  # the line of the first row
    names: list[list[str]]  # for each column, what the header lines call it, nearest first and units last
    numeric: list[int]
    notes: list[str]

    @property
    def shown(self) -> list[str]:
        return [aliases[0] if aliases else str(j + 1) for j, aliases in enumerate(self.names)]


def split(text: str, delimiter: str) -> list[str]:
    if delimiter == SPACES and '"' not in text and "#" not in text:
        return text.split()
    if delimiter == SPACES:
        return [quoted or bare for quoted, remark, bare in _WORD.findall(text) if not remark]
    if delimiter == NONE:
        return [text.strip().strip('"')]
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:  # reported with its line when the rows are read
        return [text]


def _joined(lines: list[Line]) -> list[Line]:
    """The lines, with those that one quoted cell spans made one."""
    rows: list[Line] = []
    opened = None
    for line in lines:
        rows.append(line)
        if line[1].count('"') % 2 and opened is not None:
            rows[opened:], opened = ([(rows[opened][0], " ".join(text.strip() for _, text in rows[opened:]))], None)
        elif line[1].count('"') % 2 and re.search(r'(^|[,;|\t]\s*)"[^"]*$', line[1]):
            opened = len(rows) - 1
    return rows


def _fit(rows: list[Line], delimiter: str) -> float:
    """The share of cells that this delimiter turns into numbers."""
    total, figures = 0.0, _FIGURES if delimiter in (";", "\t") else NUMBER
    for _, text in rows:
        cells = split(text, delimiter)
        filled = [cell for cell in cells if cell]
        if filled and (len(cells) > 1 or delimiter == NONE):
            total += sum(bool(figures.fullmatch(cell) or MISSING.fullmatch(cell)) for cell in filled) / len(filled)
    return total


def _delimiter(head: list[Line], rows: list[Line], mark: str | None) -> str:
    late = rows[len(rows) // 2 :]
    delimiter = max(_DELIMITERS, key=lambda candidate: _fit(late, candidate))
    pairs = [row for row in rows if _TWO_INTEGERS.fullmatch(row[1])]
    alone = all(row in pairs or NUMBER.fullmatch(row[1].strip()) for row in late)
    if delimiter not in (",", NONE) or not pairs or not alone:
        return delimiter
    # "1,5" is two whole numbers or one with a decimal comma, and only a header or the user can tell.
    if mark is not None or delimiter == NONE:
        return NONE if mark == "," else delimiter
    above = [text for number, text in head if number < pairs[0][0] and not NUMBER.fullmatch(text.strip())]
    if above and len(split(above[-1], ",")) == 2:
        return ","
    counts = [int(text.partition(",")[0]) for _, text in pairs]
    if above and not is_comment(above[-1]) and counts != sorted(set(counts)):
        return NONE
    raise InputError(
        f"{pairs[0][1].strip()!r} may be two columns or one number with a decimal comma. "
        "Pass --decimal point or --decimal comma",
        pairs[0][0],
    )


def _is_heading(cells: list[str], numeric: list[int], width: int, named: bool, late: list[list[str]]) -> bool:
    """Whether a line above the rows is a title or a header. In doubt it is a row, and gets a row's checks."""
    if len(cells) == width and any(
        DATE.match(cell) and DATE.match(row) for cell, row in zip(cells, late[0], strict=True)
    ):
        return False
    values = [cells[j] for j in numeric if j < len(cells) and cells[j]]
    numbers = [cell for cell in values if _FIGURES.fullmatch(cell) or MISSING.fullmatch(cell)]
    if named and len(cells) == width:  # only a line of units may follow a header
        units = [cell for j, cell in enumerate(values) if cell != "-" and not (j and cell == "1")]
        plain = not any(cell in numbers or re.search(r"^[-+.]?\d(?![/^]|0\^)|\d[.,]\d", cell) for cell in units)
        return plain and (bool(units) or not values)
    if not numbers:
        return not any(re.fullmatch(r"[-+.]?\d[\d.,_-]*", cell) for cell in values)
    if len(cells) != width:
        return 2 * sum(cell[:1].isalpha() for cell in cells) > len(cells)
    if 0 in numeric and not (cells[0] and cells[0] in numbers):  # "step,1,2", or pandas' ",0,1"
        return all(cell.isdecimal() for cell in numbers) or 2 * len(numbers) < len(values)
    # Columns may be numbered 0, 1, 2. That is told from a row only if no column holds whole numbers.
    fractional = all(any(not row[j].lstrip("-").isdecimal() for row in late) for j in numeric)
    return width > 1 and fractional and any(cells == [str(j + start) for j in range(width)] for start in (0, 1))


def _preamble(rows: list[Line], table: list[tuple[int, list[str]]], widths: set[int]) -> int:
    """How many lines of settings stand above the header. They may hold numbers, but differ in width.

    A spreadsheet pads them with empty cells and drops their quotes. Then none of them may be as wide as a row.
    """
    filled = [[cell for cell in cells if cell] for _, cells in table[:30]]
    headers = [j for j, cells in enumerate(filled) if len(cells) in widths and not any(map(_FIGURES.fullmatch, cells))]
    start = max((j for j in headers if j - 1 not in headers), default=0)
    quoted, others = (
        all(text.startswith('"') for _, text in rows[:start]),
        [len(x) not in widths for x in filled[:start]],
    )
    return start if (any(others) if quoted else all(others) and _has_words_first(filled[:start])) else 0


def _has_words_first(lines: list[list[str]]) -> bool:
    """Whether the lines open with words and have no two of numbers alone together, as rows would."""
    bare = [all(map(_FIGURES.fullmatch, cells)) for cells in lines]
    return not any(a and b for a, b in itertools.pairwise([True, *bare]))


def sniff(head: list[Line], mark: str | None) -> Shape:
    rows = _joined([row for row in head if not is_comment(row[1]) and row[1].strip(" \t\n,;|")])
    if not rows:
        raise InputError("the file has no rows")
    delimiter = _delimiter(head, rows, mark)
    table = [(number, split(text, delimiter)) for number, text in rows]
    body = [cells for _, cells in table if any(map(_FIGURES.fullmatch, cells))]
    if not body:
        raise InputError(f"{legible(rows[-1][1])[:40]!r} holds no number, and no line before it does", rows[-1][0])
    width = collections.Counter(map(len, body[len(body) // 2 :])).most_common(1)[0][0]
    late = [cells for cells in body if len(cells) == width]
    late = late[1:] or late
    numeric = [j for j in range(width) if any(_FIGURES.fullmatch(cells[j]) for cells in late)]

    headers: list[list[str]] = []
    widths = {width, max(sum(map(bool, cells)) for cells in late)}  # with the empty columns, and without
    titles = [number for number, _ in table[: _preamble(rows, table, widths)]]
    for first, cells in table[len(titles) :]:
        if not _is_heading(cells, numeric, width, bool(headers), late):
            break
        text = dict(rows)[first]
        names = _names(text, delimiter, width, numeric[-1])
        headers += [names] if names else []
        titles.append(first)
    else:
        raise InputError("found a header but no row of numbers under it", first)
    titles = titles[:-1] if len(headers) == 1 and names else titles
    comments = [text for number, text in head if number < first and is_comment(text)]
    if not headers:
        legends = {int(found[1]) + 1: found[2] for found in map(_LEGEND.match, comments) if found}
        written = (_names(LEAD.sub("", text), delimiter, width, numeric[-1]) for text in comments if "#" in text[:8])
        headers = (
            [[legends.get(j, "") for j in range(width)]] if legends else [names for names in written if names][-1:]
        )
    if mark is None and delimiter == ";" and any("," in cells[j] for cells in late for j in numeric):
        mark = ","
    notes = [f"{numbered(titles)} read as a title{' or as names' * (len(headers) > 1)}, not as data"] if titles else []
    if headers and all(name.isdecimal() for name in headers[-1]):
        notes.append("the line of column numbers was read as a header, not as data")
    if len(headers) > 1 and 2 * sum(map(bool, map(_UNIT.fullmatch, headers[-1]))) >= sum(map(bool, headers[-1])):
        headers = [headers[-1], *headers[:-1]]
    names_by_column = [[legible(names[j]) for names in reversed(headers) if names[j]] for j in range(width)]
    return Shape(delimiter, mark, first, names_by_column, numeric, notes)


def _names(text: str, delimiter: str, width: int, last: int) -> list[str] | None:
    """The line as one name for each column, if it can be that."""
    ways = [split(text, delimiter), re.split(r"\s{2,}|\t", text.strip()), text.split()]
    for names in ways if delimiter in (SPACES, "\t") else ways[:1]:
        if last < len(names) and names[last] and not any(names[width:]):
            return (names + [""] * width)[:width]
    if width > 1 and len(ways[0]) == width - 1 and text.lstrip().startswith('"'):  # R leaves its row names unnamed
        return ["", *ways[0]]
    return None
