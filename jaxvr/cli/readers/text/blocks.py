"""Making one table of blocks that each have a header line, as LAMMPS' ``ave/time`` and ``ave/chunk`` write."""

import itertools
from collections.abc import Iterable, Iterator

from jaxvr.cli.messages import InputError
from jaxvr.cli.readers.text.cells import NUMBER, has_number
from jaxvr.cli.readers.text.lines import TextLine, is_comment, strip_header_prefix, without_comments

_MIN_BLOCKS = 3
_MAX_BLOCK_ROWS = 10**7


def flatten_blocks(lines: list[TextLine], notes: list[str]) -> list[TextLine]:
    """Append the numbers of each block's header line to the block's rows. Other files are left as they are."""
    first = next((j for j, (_, text) in enumerate(lines) if not is_comment(text) and has_number(text)), len(lines))
    rows = without_comments(lines[first:])
    count_cell = find_row_count_cell(lines)
    starts = _find_regular_starts(rows) if count_cell is None else _follow_row_counts(rows, count_cell, notes)
    if not starts:
        return lines
    row_names, block_names = _name_columns(lines[:first], rows[0].text, len(rows[1].text.split()))
    notes.append(
        f"read {len(starts):,} blocks, and added the numbers of each one's first line to its rows as "
        + ", ".join(block_names)
    )
    table = [TextLine(rows[0].number, f"# {' '.join(row_names + block_names)}\n")]
    for start, end in itertools.pairwise([*starts, len(rows)]):
        block_numbers = " ".join(filter(NUMBER.fullmatch, _split_block_header(rows[start].text)))
        table += [TextLine(number, f"{text.rstrip()} {block_numbers}\n") for number, text in rows[start + 1 : end]]
    return table


def find_row_count_cell(lines: Iterable[TextLine]) -> int | None:
    """Which cell of the first line of numbers counts the rows of its block, if the next blocks bear that out."""
    lines = iter(lines)
    top = list(itertools.islice(lines, 8))
    # Blocks of one row look like any table with a 1 in every other row, so a comment must announce them.
    min_rows = 1 if any("Number-of-" in line.text for line in top) else 2
    rows = (line.text.split() for line in itertools.chain(top, lines) if not is_comment(line.text))
    first = next((cells for cells in itertools.islice(rows, 3) if any(map(NUMBER.fullmatch, cells))), [])
    candidates = [
        j for j, cell in enumerate(first[:4]) if cell.isdecimal() and min_rows <= _to_count(cell) < _MAX_BLOCK_ROWS
    ]
    for candidate, later_rows in zip(candidates, itertools.tee(rows, len(candidates)), strict=True):
        if _counts_rows(candidate, first, later_rows, min_rows):
            return candidate
    return None


def _to_count(cell: str) -> int:
    return int(cell[:9])  # Nine digits are past any count already, and Python refuses very long integers.


def _counts_rows(count_cell: int, header: list[str], rows: Iterator[list[str]], min_rows: int) -> bool:
    """Whether skipping as many rows as this cell says leads from header to header, or to the end of the file."""
    width = len(header)
    for blocks_passed in range(_MIN_BLOCKS):
        if len(header) != width or not header[count_cell].isdecimal():
            return blocks_passed > 1 and not header
        count = _to_count(header[count_cell])
        if count < min_rows:
            return False
        for row_number in range(1, count + 1):
            cells = next(rows, None)
            # A row as wide as the header must show that it is a row, by starting with its number.
            if cells is None or (len(cells) == width and cells[0] != str(row_number)):
                return False
        header = next(rows, [])
    return True


def _follow_row_counts(rows: list[TextLine], count_cell: int, notes: list[str]) -> list[int]:
    """The places of the header lines of blocks that count their rows."""
    width = len(rows[0].text.split())
    starts = []
    start = 0
    while start < len(rows):
        cells = rows[start].text.split()
        if len(cells) != width or not cells[count_cell].isdecimal():
            raise InputError(
                "a block's header should stand here. Is the block before it cut short?", rows[start].number
            )
        starts.append(start)
        start += 1 + _to_count(cells[count_cell])
    if start > len(rows):
        notes.append("the last block is cut short")
    return starts


def _find_regular_starts(rows: list[TextLine]) -> list[int]:
    """The places of the header lines of blocks that do not count their rows: evenly spaced, and unlike the rows."""
    if len(rows) < _MIN_BLOCKS or _form(rows[0]) == _form(rows[1]):
        return []
    forms = [_form(row) for row in rows]
    starts = [j for j, form in enumerate(forms) if form == forms[0]]
    if len(starts) < _MIN_BLOCKS or starts[1] <= 2:
        return []
    evenly_spaced = starts == list(range(0, len(rows), starts[1]))
    rows_are_alike = len(set(forms[:-1])) == 2  # The last line may be cut short.
    return starts if evenly_spaced and rows_are_alike else []


def _form(line: TextLine) -> tuple[int, bool]:
    """How many cells a line has, and whether the first is a number."""
    cells = line.text.split()
    return len(cells), bool(NUMBER.fullmatch(cells[0]))


def _split_block_header(text: str) -> list[str]:
    return text.replace("=", " ").split()


def _name_columns(titles: list[TextLine], block_header: str, row_width: int) -> tuple[list[str], list[str]]:
    """Names for the cells of a row, and for the numbers in a block's header line.

    The last of the ``titles`` may name the former, and the one before it the latter.
    """
    title_names = [strip_header_prefix(line.text).split() for line in titles]
    row_names = [str(j + 1) for j in range(row_width)]
    if title_names and len(title_names[-1]) == row_width:
        row_names = title_names.pop()
    row_names = [f"c{name}" if name.isdecimal() else name for name in row_names]

    cells = _split_block_header(block_header)
    numeric = [j for j, cell in enumerate(cells) if NUMBER.fullmatch(cell)]
    if title_names and len(title_names[-1]) == len(cells) == len(numeric):
        return row_names, title_names[-1]
    block_names = []
    for count, j in enumerate(numeric, 1):
        follows_a_word = j > 0 and j - 1 not in numeric
        block_names.append(cells[j - 1].strip(":") if follows_a_word else f"block[{count}]")
    return row_names, block_names
