"""Finding the rows of a log that start with a tag, as NAMD's ``ENERGY:`` lines do."""

import collections
import re
from collections.abc import Sequence

from jaxvr.cli.messages import InputError, counted
from jaxvr.cli.readers.text.cells import NUMBER, has_number, split_tokens
from jaxvr.cli.readers.text.lines import TextLine, is_comment

_TAG_AND_REST = re.compile(r"\s*([A-Za-z][\w.-]*[:>]|\[[\w.-]+\]:?|[A-Z][A-Z_]+)[\s,;]+(.*)")
_MIN_ROWS = 3
_MAX_LINES_BELOW_HEADER = 50


def select_tag(
    lines: list[TextLine], outputs: Sequence[str], section: int | None, notes: list[str]
) -> list[TextLine] | None:
    """The lines that start with one tag, under their header, or None if this is not such a log.

    The tag is the one that ``section`` numbers, or else the commonest of those whose header has all the ``outputs``.
    """
    rows_by_tag = _find_tagged_rows(lines)
    if not rows_by_tag:
        return None
    tags = list(rows_by_tag)
    headers = {tag: _find_header(lines, rows[0]) for tag, rows in rows_by_tag.items()}

    def has_outputs(tag: str) -> bool:
        header = headers[tag]
        names = [] if header is None else split_tokens(lines[header].text.casefold())
        return all(name.casefold() in names for name in outputs)

    if section is None:
        tag = max(tags, key=lambda tag: (has_outputs(tag), len(rows_by_tag[tag])))
    elif 1 <= section <= len(tags):
        tag = tags[section - 1]
    else:
        raise InputError(f"there is no section {section}: the file has {counted(len(tags), 'tag')}")
    others = f"; --section N takes another of {', '.join(tags[:8])}" if len(tags) > 1 else ""
    notes.append(f"read the lines that start with {tag!r}, and left out the rest{others}")
    header = headers[tag]
    if header is None:
        return [line for line in lines[rows_by_tag[tag][0] :] if split_tokens(line.text)[:1] == [tag]]
    return _rows_and_headers(lines[header:], tag)


def _is_row(text: str) -> bool:
    cells = split_tokens(text)
    return bool(cells) and all(map(NUMBER.fullmatch, cells))


def _find_tagged_rows(lines: list[TextLine]) -> dict[str, list[int]]:
    """For each tag, the places of the lines that have only numbers after it. It is empty if this is a plain table."""
    candidates = collections.defaultdict(list)
    for j, line in enumerate(lines):
        match = _TAG_AND_REST.match(line.text)
        if match and _is_row(match[2]):
            candidates[match[1]].append(j)
    rows_by_tag = {tag: rows for tag, rows in candidates.items() if len(rows) >= _MIN_ROWS}
    tagged = [j for rows in rows_by_tag.values() for j in rows]
    if not tagged or sum(_is_row(line.text) for line in lines) >= len(tagged):
        return {}
    if all(tag[-1].isalpha() for tag in rows_by_tag):  # With no other text between them, bare words are labels.
        width = len(split_tokens(lines[tagged[0]].text))
        if all(is_comment(text) or len(split_tokens(text)) == width for _, text in lines[min(tagged) : max(tagged)]):
            return {}
    return rows_by_tag


def _find_header(lines: list[TextLine], first_row: int) -> int | None:
    """The place of the nearest line of names above a row. It has a tag of its own, or stands just above the row."""
    width = len(split_tokens(lines[first_row].text))
    for j in reversed(range(max(first_row - _MAX_LINES_BELOW_HEADER, 0), first_row)):
        text = lines[j].text
        has_names = len(split_tokens(text)) == width and not has_number(text)
        if has_names and (_TAG_AND_REST.match(text) or j == first_row - 1):
            return j
    return None


def _rows_and_headers(lines: list[TextLine], tag: str) -> list[TextLine]:
    """The header, which is the first line, then the rows with the tag and each header that differs from the last."""
    kept = lines[:1]
    header = split_tokens(lines[0].text)
    for line in lines[1:]:
        cells = split_tokens(line.text)
        if cells[:1] == header[:1] and not has_number(line.text):
            if cells != header:
                kept.append(line)
            header = cells
        elif cells[:1] == [tag]:  # A damaged row stays, and is reported when it is read.
            kept.append(line)
    return kept
