"""Steps that turn a program's output into a plain table. Each takes lines, and notes what it leaves out or rewrites."""

import itertools
import re

from jaxvr.cli.text import FIELDS, LEAD, MISSING, NUMBER, InputError, Line, is_comment, numbered

_MESSAGE = re.compile(r"\s*\[?(warning|error|note|info)\b\]?(:\s|\s+\S+\s+\S)", re.IGNORECASE)
_VECTOR = rf"\(\s*{NUMBER.pattern}(\s*,\s+{NUMBER.pattern})+\s*\)"
_CELL = re.compile(r"\([^()]*\)|\S+")
_HAS_VECTOR = re.compile(rf"(^|\s){_VECTOR}(\s|$)")


def _numbers(text: str) -> int:
    """How many cells the line has if all are numbers, or else 0."""
    cells = text.split()
    return len(cells) if all(NUMBER.fullmatch(cell) or MISSING.fullmatch(cell) for cell in cells) else 0


def _count(text: str) -> int:
    return len(re.findall(r"[^\s,;|]+", text))


def _is_prose(text: str, width: int) -> bool:
    """Whether it cannot be taken for a damaged row."""
    cells = text.split()
    wordy = len(cells) != width or not any(map(NUMBER.fullmatch, cells))
    return len(cells) > 1 and cells[0][0].isalpha() and not MISSING.fullmatch(cells[0]) and wordy


def _tables(lines: list[Line]) -> list[list[Line]]:
    """The tables among the prose of a log, each from its header to its last row; or none, if it is no log."""
    rows = [line for line in lines if not is_comment(line[1])]
    starts = [
        j
        for j, ((_, text), (_, below)) in enumerate(itertools.pairwise(rows))
        if text.lstrip()[0].isalpha() and len(cells := text.split()) > 1
        and _numbers(below) == len(cells) and not any(map(NUMBER.fullmatch, cells)) and not _MESSAGE.match(text)
    ]  # fmt: skip
    # A title may hold a number, but the opening of a log holds them on several lines, or starts a line with one.
    opening = [[*map(NUMBER.fullmatch, text.split())] for _, text in rows[: starts[0] if starts else 0]]
    found, wordy = [], sum(map(any, opening)) > 1 or any(cells[0] for cells in opening)
    for start, end in itertools.pairwise([*starts, len(rows)]):
        width = len(rows[start][1].split())
        prose = [j for j in range(start + 1, end) if _is_prose(rows[j][1], width) and not _MESSAGE.match(rows[j][1])]
        last = max(j for j in range(start + 1, end) if _numbers(rows[j][1]) == width)
        found.append(rows[start : next((j for j in prose if j > last), end)])
        wordy |= bool(prose)
    return found if wordy else []


def _without_reports(table: list[Line], notes: list[str]) -> list[Line]:
    """A log may break into its table with some prose, and go on with figures that are no rows."""
    width, kept, reports, inside = len(table[0][1].split()), table[:1], [], False
    for number, text in table[1:]:
        inside = (inside and _numbers(text) != width) or _is_prose(text, width)
        reports += [number] * inside
        kept += [(number, text)] * (not inside)
    notes.append("left out the text around the table" + (f", and within it on {numbered(reports)}" if reports else ""))
    return kept


def one_section(lines: list[Line], section: int | None, notes: list[str]) -> list[Line]:
    """One table of a log, or one of the sets that an ``&`` closes. The last is taken, unless another is asked for."""
    tables = logged = _tables(lines)
    if not logged:
        opening = list(itertools.takewhile(lambda line: is_comment(line[1]), lines))
        sets = itertools.groupby(lines[len(opening) :], lambda line: line[1].strip() == "&")
        parts = [list(part) for closes, part in sets if not closes]
        tables = [opening + part for part in parts if not all(is_comment(text) for _, text in part)] or [lines]
    if section is not None and not 1 <= section <= len(tables):
        raise InputError(f"there is no section {section}: the file has {len(tables)} table{'s' * (len(tables) > 1)}")
    if len(tables) > 1:
        notes.append(f"read table {section or len(tables)} of {len(tables)}; choose another with --section N")
    chosen = tables[(section or 0) - 1]
    return _without_reports(chosen, notes) if logged else chosen


def without_messages(lines: list[Line], notes: list[str]) -> list[Line]:
    """A program may print warnings between its rows."""
    messages = [number for number, text in lines if _MESSAGE.match(text)]
    if messages:
        notes.append(f"left out the message{'s' * (len(messages) > 1)} on {numbered(messages)}")
    return [line for line in lines if not _MESSAGE.match(line[1])] if messages else lines


def without_rows_cut_by_a_restart(lines: list[Line], notes: list[str]) -> list[Line]:
    """A job that is killed within a row, and then restarted, writes its header onto that row or just under it."""
    header = "" if not lines else FIELDS if lines[0][1].startswith(FIELDS) else lines[0][1].strip()
    if _count(header) < 2 or NUMBER.match(header):
        return lines
    kept, cut = lines[:3], list[int]()
    for number, text in lines[3:]:
        if header in text:
            row, _, rest = text.partition(header)
            if row.strip() and not is_comment(row):
                cut, text = [*cut, number], header + rest
            elif not is_comment(kept[-1][1]) and _count(kept[-1][1]) < _count(kept[-2][1]) == _count(kept[-3][1]):
                cut.append(kept.pop()[0])
        kept.append((number, text))
    if cut:
        notes.append(f"left out what a restart cut short on {numbered(cut)}")
    return kept


def with_vectors_spread(lines: list[Line], notes: list[str]) -> list[Line]:
    """A cell such as ``( 1.0 , 2.0 )`` becomes columns, named ``name[1]``, ``name[2]`` and so on."""
    first = next((text for _, text in lines[:400] if not is_comment(text) and _HAS_VECTOR.search(text)), None)
    if first is None or '"' in first:
        return lines
    sizes = [cell.count(",") + 1 if cell.startswith("(") else 0 for cell in _CELL.findall(first)]
    notes.append("read each vector as a column for each of its entries, named like name[1]")

    def spread(text: str) -> str:
        if "(" in text and not is_comment(text):
            return re.sub(r"[(),]", " ", text)
        if len(names := LEAD.sub("", text).split()) != len(sizes):
            return text
        columns = ([f"{name}[{j + 1}]" for j in range(size)] or [name] for name, size in zip(names, sizes, strict=True))
        return " ".join([text[: text.index(names[0])], *itertools.chain.from_iterable(columns)]) + "\n"

    return [(number, spread(text)) for number, text in lines]
