"""The rows that a file's comments mark as a sampler's adaptation, as those of Stan do."""

import itertools
import math
import re

import numpy as np

from jaxvr.cli.readers.text.cells import has_number
from jaxvr.cli.readers.text.lines import OPENING_LINES, is_comment, iterate_lines

_PHASE = r"(adaptation|warm-? ?up|burn-? ?in|tuning)( phase)?"
_END_OF_ADAPTATION = rf"#+[ \t]*({_PHASE} (terminated|completed?|finished|ended|done)|end of {_PHASE})\b"
_MAX_COMMENT_BYTES = 200
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")


def mark_adaptation(data: bytes, row_lines: np.ndarray) -> np.ndarray | None:
    """Which rows, given by their line numbers, are adaptation. It is None if no row is."""
    marked = np.zeros(len(row_lines), bool)
    for start, end in _find_closed_stretches(data) or _find_announced_stretch(data):
        marked |= (start < row_lines) & (row_lines < end)
    return marked if marked.any() else None


def _find_closed_stretches(data: bytes) -> list[tuple[int, float]]:
    """The lines of each comment that says that adaptation has ended, and of the header above it.

    The header matters where the files of several chains have been joined.
    """
    commented = data[: data.rfind(b"#") + _MAX_COMMENT_BYTES]  # Most files have comments only at their start.
    if not re.search(_END_OF_ADAPTATION.encode(), commented, re.IGNORECASE):
        return []
    stretches: list[tuple[int, float]] = []
    header = None
    start = 0
    for number, text in iterate_lines(data):
        if is_comment(text):
            if re.match(_END_OF_ADAPTATION, text.lstrip(), re.IGNORECASE):
                stretches.append((start, number))
        elif text == header or (header is None and not has_number(text)):
            header = text
            start = number if stretches else 0
    return stretches


def _find_announced_stretch(data: bytes) -> list[tuple[int, float]]:
    """Stan writes no closing comment if it does not adapt, or is stopped early. Its settings still count the rows."""
    opening = itertools.islice(iterate_lines(data), OPENING_LINES)
    settings = {match[1]: match[2].lower() for match in (_SETTING.match(line.text) for line in opening) if match}
    iterations = settings.get("num_warmup", settings.get("warmup", ""))
    thinning = settings.get("thin", "1")
    saved = settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param"
    if not (saved and iterations.isdecimal() and thinning.isdecimal()):
        return []
    count = math.ceil(int(iterations) / max(int(thinning), 1))
    rows = (number for number, text in iterate_lines(data) if not is_comment(text) and has_number(text))
    return [(0, next((number for j, number in enumerate(rows) if j == count), math.inf))]
