"""Finding one table among the prose and the messages of a log, such as LAMMPS writes."""

import itertools
import re

from jaxvr.cli.messages import InputError, counted, line_list
from jaxvr.cli.readers.text.cells import NO_VALUE, NUMBER
from jaxvr.cli.readers.text.lines import TextLine, is_comment, without_comments

_MESSAGE = re.compile(r"\s*\[?(warning|error|note|info)\b\]?(:\s|\s+\S+\s+\S)", re.IGNORECASE)


def select_section(lines: list[TextLine], section: int | None, notes: list[str]) -> list[TextLine]:
    """One table of a log, or one data set of an .xvg file. It is the last, unless ``section`` numbers another."""
    log_tables = _find_tables(lines)
    tables = log_tables or _split_data_sets(lines)
    table = tables[choose_section(len(tables), section, notes)]
    return _drop_reports(table, notes) if log_tables else table


def choose_section(count: int, section: int | None, notes: list[str]) -> int:
    """The place, from 0, of the table to read."""
    if section is None:
        section = count
    if not 1 <= section <= count:
        raise InputError(f"there is no section {section}: the file has {counted(count, 'table')}")
    if count > 1:
        notes.append(f"read table {section} of {count}; choose another with --section N")
    return section - 1


def drop_messages(lines: list[TextLine], notes: list[str]) -> list[TextLine]:
    """Leave out the warnings that a program printed between its rows."""
    messages = [number for number, text in lines if _MESSAGE.match(text)]
    if not messages:
        return lines
    noun = "messages" if len(messages) > 1 else "message"
    notes.append(f"left out the {noun} on {line_list(messages)}")
    return [line for line in lines if not _MESSAGE.match(line.text)]


def _row_width(text: str) -> int:
    """How many cells the line has if all are numbers, and otherwise 0."""
    cells = text.split()
    return len(cells) if all(NUMBER.fullmatch(cell) or NO_VALUE.fullmatch(cell) for cell in cells) else 0


def _is_prose(text: str, width: int) -> bool:
    """Whether the line is words that cannot be taken for a damaged row of this width."""
    cells = text.split()
    if len(cells) < 2 or not cells[0][0].isalpha() or NO_VALUE.fullmatch(cells[0]):
        return False
    return len(cells) != width or not any(map(NUMBER.fullmatch, cells))


def _is_header(text: str, below: str) -> bool:
    if not text.lstrip()[0].isalpha() or _MESSAGE.match(text):
        return False
    names = text.split()
    return len(names) > 1 and _row_width(below) == len(names) and not any(map(NUMBER.fullmatch, names))


def _opens_a_log(lines: list[TextLine]) -> bool:
    """A title may hold a number, but the opening of a log holds them on several lines, or starts a line with one."""
    are_numbers = [[bool(NUMBER.fullmatch(cell)) for cell in line.text.split()] for line in lines]
    return sum(map(any, are_numbers)) > 1 or any(flags[0] for flags in are_numbers)


def _find_tables(lines: list[TextLine]) -> list[list[TextLine]]:
    """The tables of a log, each from its header to its last row. There are none if the file is not a log."""
    lines = without_comments(lines)
    starts = [j for j, (line, below) in enumerate(itertools.pairwise(lines)) if _is_header(line.text, below.text)]
    if not starts:
        return []
    is_log = _opens_a_log(lines[: starts[0]])
    tables = []
    for start, end in itertools.pairwise([*starts, len(lines)]):
        width = len(lines[start].text.split())
        body = range(start + 1, end)
        prose = [j for j in body if _is_prose(lines[j].text, width) and not _MESSAGE.match(lines[j].text)]
        last_row = next(j for j in reversed(body) if _row_width(lines[j].text) == width)
        # The table ends at prose and not at its last good row, so that a damaged last row is reported.
        tables.append(lines[start : next((j for j in prose if j > last_row), end)])
        is_log |= bool(prose)
    return tables if is_log else []


def _split_data_sets(lines: list[TextLine]) -> list[list[TextLine]]:
    """The sets that an ``&`` closes, each under the file's opening comments. Most files are one such set."""
    comments = list(itertools.takewhile(lambda line: is_comment(line.text), lines))
    groups = itertools.groupby(lines[len(comments) :], lambda line: line.text.strip() == "&")
    sets = [list(group) for is_separator, group in groups if not is_separator]
    return [comments + rows for rows in sets if not all(is_comment(row.text) for row in rows)] or [lines]


def _drop_reports(table: list[TextLine], notes: list[str]) -> list[TextLine]:
    """A log may break into its table with a report: some prose, and then figures that are not rows."""
    header, *body = table
    width = len(header.text.split())
    kept = [header]
    dropped = []
    in_report = False
    for line in body:
        in_report = _is_prose(line.text, width) or (in_report and _row_width(line.text) != width)
        if in_report:
            dropped.append(line.number)
        else:
            kept.append(line)
    within = f", and within it on {line_list(dropped)}" if dropped else ""
    notes.append(f"left out the text around the table{within}")
    return kept
