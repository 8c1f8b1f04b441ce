"""Small rewrites of a table's lines, after which every cell is one plain value."""

import itertools
import re

from jaxvr.cli.messages import line_list
from jaxvr.cli.readers.text.cells import BOOLEANS, NUMBER, has_number
from jaxvr.cli.readers.text.lines import (
    OPENING_LINES,
    RULE,
    TextLine,
    is_comment,
    strip_header_prefix,
    without_comments,
)

_BOOLEAN = re.compile(r"(?<![^\s,;|])\"?(true|false)\"?(?![^\s,;|])", re.IGNORECASE)
_DATE_AND_TIME = re.compile(r"(?<!\S)(\d{4}-\d\d-\d\d) (\d\d:\d\d)")
_VECTOR = re.compile(rf"(^|\s)\(\s*{NUMBER.pattern}(\s*,\s+{NUMBER.pattern})+\s*\)(\s|$)")
_VECTOR_OR_WORD = re.compile(r"\([^()]*\)|\S+")


def drop_rules(lines: list[TextLine], notes: list[str]) -> list[TextLine]:
    """Leave out lines of dashes around the header and under the last row. Among the rows, dashes are missing values."""
    first_row = next((j for j, (_, text) in enumerate(lines) if has_number(text) and not is_comment(text)), 0)
    heading = lines[:first_row]
    rules = {number for number, text in heading if RULE.fullmatch(text)}
    has_header = len(rules) < len(without_comments(heading))
    if not rules or not (has_header or any("--" in line.text for line in heading)):
        return lines
    if RULE.fullmatch(lines[-1].text) and "---" in lines[-1].text:
        rules.add(lines[-1].number)
    notes.append(f"left out the dashes on {line_list(sorted(rules))}")
    return [line for line in lines if line.number not in rules]


def drop_code_fence(lines: list[TextLine]) -> list[TextLine]:
    """Leave out the marks around a table that was copied from Markdown."""
    is_fenced = len(lines) > 2 and lines[0].text.startswith("```") and lines[-1].text.strip() == "```"
    return lines[1:-1] if is_fenced else lines


def booleans_to_numbers(lines: list[TextLine], notes: list[str]) -> list[TextLine]:
    """Write true and false as 1 and 0 in a file that has no numbers, by which its rows could be recognised."""
    opening = [line.text for line in without_comments(lines[:OPENING_LINES])]
    if any(map(has_number, opening)) or not any(map(_BOOLEAN.search, opening)):
        return lines
    notes.append("read true as 1 and false as 0")
    return [
        TextLine(number, _BOOLEAN.sub(lambda match: f"{BOOLEANS[match[1].lower()]:.0f}", text))
        for number, text in lines
    ]


def join_dates_and_times(lines: list[TextLine]) -> list[TextLine]:
    """Where spaces separate the cells, make one cell of a date and its time if the header has one name for both."""
    for header, row in itertools.pairwise(line.text for line in lines[:OPENING_LINES]):
        if not _DATE_AND_TIME.search(row):
            continue
        joined_width = len(_DATE_AND_TIME.sub("T", row).split())
        if re.search(r"[,;|\t]", row) or len(strip_header_prefix(header).split()) != joined_width:
            break
        return [TextLine(number, _DATE_AND_TIME.sub(r"\1T\2", text)) for number, text in lines]
    return lines


def expand_vectors(lines: list[TextLine], notes: list[str]) -> list[TextLine]:
    """Make columns named ``name[1]``, ``name[2]`` and so on of cells such as ``( 1.0 , 2.0 )``."""
    first_row = next((text for _, text in without_comments(lines[:OPENING_LINES]) if _VECTOR.search(text)), None)
    if first_row is None or '"' in first_row:
        return lines
    sizes = [cell.count(",") + 1 if cell.startswith("(") else 0 for cell in _VECTOR_OR_WORD.findall(first_row)]
    notes.append("read each vector as a column for each of its entries, named like name[1]")
    return [TextLine(number, _expand_line(text, sizes)) for number, text in lines]


def _expand_line(text: str, sizes: list[int]) -> str:
    """Expand a row or a header. ``sizes`` has the length of each column's vectors, or 0 for plain cells."""
    if "(" in text and not is_comment(text):
        return re.sub(r"[(),]", " ", text)
    names = strip_header_prefix(text).split()
    if len(names) != len(sizes):
        return text
    words = [text[: text.index(names[0])]]  # the sign of a comment, if there is one
    for name, size in zip(names, sizes, strict=True):
        words += [f"{name}[{j + 1}]" for j in range(size)] or [name]
    return " ".join(words) + "\n"
