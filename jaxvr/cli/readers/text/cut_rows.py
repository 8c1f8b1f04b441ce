"""Leaving out the rows that a running or killed job wrote only in part."""

import itertools
import re
from typing import NamedTuple

from jaxvr.cli.messages import line_list
from jaxvr.cli.readers.text.cells import NUMBER, split_tokens
from jaxvr.cli.readers.text.lines import PLUMED_HEADER, TextLine, is_comment

_CELL = re.compile(rb"[^\s,;|()]+")
_NUMBER_PARTS = re.compile(rb"[-+]?(\d*)(?:\.(\d*))?(?:[eEdD][-+]?(\d+))?")
# The last line is compared with the rows in so much of the file's end.
_TAIL_BYTES = 2**16
_TAIL_LINES = 200
# Fewer rows than these say nothing of how many cells, or how many digits, a row should have.
_MIN_ROWS_FOR_CELLS = 3
_MIN_ROWS_FOR_DIGITS = 8


class _DigitCounts(NamedTuple):
    whole: int
    decimals: int
    exponent: int


def _count_digits(cell: bytes) -> _DigitCounts | None:
    """None if the cell is not a number."""
    match = _NUMBER_PARTS.fullmatch(cell)
    if not match or not any(match.groups()):
        return None
    return _DigitCounts(*map(len, match.groups(b"")))


def drop_cut_last_line(data: bytes, notes: list[str]) -> bytes:
    """Leave out a last line with no line end, if the rows before it show that it is cut short."""
    if not data or data.endswith((b"\n", b"\r")):
        return data
    *before, last = data[-_TAIL_BYTES:].splitlines()[-_TAIL_LINES:]
    if not _is_cut(last, _closing_rows(before[1:])):  # The first line of the tail may itself be a part of one.
        return data
    notes.append(f"left out the last line, which is cut short: {last.decode('latin-1').strip()[-40:]!r}")
    return data[: -len(last)]


def _closing_rows(lines: list[bytes]) -> list[list[bytes]]:
    """The cells of the last lines that hold numbers, as far back as they are equally many."""
    rows = [cells for cells in map(_CELL.findall, reversed(lines)) if any(map(_count_digits, cells))]
    return list(itertools.takewhile(lambda cells: len(cells) == len(rows[0]), rows))


def _is_cut(line: bytes, rows: list[list[bytes]]) -> bool:
    """Whether the line has fewer cells than the rows, or its last cell has fewer digits than theirs."""
    cells = _CELL.findall(line)
    if len(rows) < _MIN_ROWS_FOR_CELLS or not cells:
        return False
    initial = line.lstrip()[:1]
    is_prose = initial.isalpha() and not rows[0][0][:1].isalpha()
    if is_prose or initial in b"#@&":
        return False
    if len(cells) < len(rows[0]) or line.count(b'"') % 2 == 1:
        return True
    above = [counts for counts in (_count_digits(row[-1]) for row in rows) if counts]
    if line[-1:].isspace() or len(above) < len(rows):
        return False
    last = _count_digits(cells[-1])
    return last is None or (len(rows) >= _MIN_ROWS_FOR_DIGITS and _has_fewer_digits(last, above))


def _has_fewer_digits(last: _DigitCounts, above: list[_DigitCounts]) -> bool:
    fewest = _DigitCounts(*map(min, zip(*above, strict=True)))
    most_decimals = max(counts.decimals for counts in above)
    if last.decimals > most_decimals:
        return False
    # Where rows vary in length, a complete one is now and then a digit shorter than any before it.
    slack = 1 if most_decimals > fewest.decimals else 0
    return (
        last.exponent < fewest.exponent
        or last.decimals < fewest.decimals - slack
        or (fewest.decimals == 0 and last.whole < fewest.whole)
    )


def drop_rows_cut_by_restart(lines: list[TextLine], notes: list[str]) -> list[TextLine]:
    """A job that is killed within a row, and then restarted, writes its header onto that row or just under it."""
    if not lines:
        return lines
    header = PLUMED_HEADER if lines[0].text.startswith(PLUMED_HEADER) else lines[0].text.strip()
    if len(split_tokens(header)) < 2 or NUMBER.match(header):
        return lines
    kept = lines[:3]
    cut = []
    for line in lines[3:]:
        if header in line.text:
            before, _, after = line.text.partition(header)
            if before.strip() and not is_comment(before):
                cut.append(line.number)
                line = TextLine(line.number, header + after)
            elif _ends_in_short_row(kept):
                cut.append(kept.pop().number)
        kept.append(line)
    if cut:
        notes.append(f"left out what a restart cut short on {line_list(cut)}")
    return kept


def _ends_in_short_row(lines: list[TextLine]) -> bool:
    third_last, second_last, last = (len(split_tokens(line.text)) for line in lines[-3:])
    return not is_comment(lines[-1].text) and last < second_last == third_last
