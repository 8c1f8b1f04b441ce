"""From the lines of a table to its columns: at once if it is clean, or else row by row, naming what is wrong."""

import array
import collections
import contextlib
import csv
import dataclasses
import io
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from jaxvr.cli import text
from jaxvr.cli.selection import Selection
from jaxvr.cli.sniff import NONE, SPACES, Shape, split
from jaxvr.cli.text import InputError, Line

Columns = dict[int, np.ndarray]

_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg):?\s*", re.IGNORECASE)
_KEPT_ASIDE = 64  # columns besides the wanted ones, which may tell of runs, steps and settings


def at_once(data: bytes, shape: Shape) -> Columns | None:
    """Every column, if each line from the first row on is a plain row of finite numbers and labels."""
    if shape.mark == "," or (b'"' in data and shape.delimiter in (SPACES, NONE)):
        return None
    width = len(shape.names)
    kinds = np.dtype([(str(j), float if j in shape.numeric else object) for j in range(width)])
    options = {} if shape.delimiter in (SPACES, NONE) else {"delimiter": shape.delimiter, "quotechar": '"'}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            stream = io.TextIOWrapper(io.BytesIO(data), "utf-8")
            rows = np.loadtxt(stream, kinds, comments=None, skiprows=shape.first - 1, ndmin=1, **options)  # type: ignore[call-overload]
    except (ValueError, Warning):
        return None
    found = {j: rows[str(j)] if j in shape.numeric else np.char.strip(rows[str(j)].astype(str)) for j in range(width)}
    labels = [label for j in range(width) if j not in shape.numeric for label in found[j][-8:]]
    whole = len(rows) == data.count(b"\n") + (not data.endswith(b"\n")) - shape.first + 1
    sound = all(np.isfinite(found[j]).all() for j in shape.numeric) and not any(map(_SUMMARY.fullmatch, labels))
    return (
        found
        if whole and sound and (0 in shape.numeric or not any(map(text.is_comment, np.unique(found[0]))))
        else None
    )


def blocks(lines: list[Line], shape: Shape, notes: list[str]) -> Iterator[tuple[list[Line], Shape]]:
    """The rows under each header. A later line is one if it fits its rows, and is marked so or shares names."""
    lines, start = [line for line in lines if line[0] >= shape.first], 0
    known, leading = {name for each in shape.names for name in each}, shape.names[0]
    labels = [shape.names[j] for j in range(len(shape.names)) if j not in shape.numeric]
    for j, (number, content) in enumerate(lines):
        if not known or content.lstrip()[0] in "-+.0123456789":
            continue
        names = [text.legible(name) for name in split(text.LEAD.sub("", content), shape.delimiter)]
        if not names or any(map(text.NUMBER.fullmatch, names)):
            continue
        below = next((row for _, row in lines[j + 1 : j + 100] if not text.is_comment(row)), "")
        if len(names) != len(split(below, shape.delimiter)):
            continue
        if text.FIELDS in content or 2 * len(known.intersection(names)) >= min(len(names), len(shape.names)):
            yield lines[start:j], shape
            numeric = [k for k, name in enumerate(names) if not any(name in each for each in labels)]
            start, shape = j + 1, dataclasses.replace(shape, names=[[name] for name in names], numeric=numeric)
        elif names[0] in leading:
            notes.append(f"line {number} may be a new header, but it has few of the old names and was read as a remark")
    yield lines[start:], shape


def _cells(lines: list[Line], shape: Shape) -> Iterator[tuple[int, list[str]]]:
    kept = (line for line in lines if not text.is_comment(line[1]))
    if shape.delimiter in (SPACES, NONE):
        yield from ((number, split(content, shape.delimiter)) for number, content in kept)
        return
    spanned: list[int] = []  # a quoted cell may span lines

    def contents() -> Iterator[str]:
        for number, content in kept:
            spanned.append(number)
            yield content

    try:
        for cells in csv.reader(contents(), delimiter=shape.delimiter, skipinitialspace=True, strict=True):
            yield spanned[0], cells
            spanned.clear()
    except csv.Error as error:
        raise InputError(f"the row cannot be split ({error}). Is a quotation mark left open?", spanned[0]) from None


def _refuse_summary(last: Sequence[tuple[int, list[str]]]) -> None:
    """A spreadsheet's closing row of totals has numbers where the data do."""
    labelled = [line for line, cells in last if any(map(_SUMMARY.fullmatch, cells))]
    if labelled and labelled[0] != last[0][0]:
        raise InputError("the row looks like a total or a mean, not an observation. Remove it", labelled[0])


def one_by_one(
    lines: list[Line],
    shape: Shape,
    wanted: Sequence[int],
    numbers: text.Numbers,
    ragged: bool,
    selection: Selection,
    where: dict[int, list[str]],
) -> Columns:
    """The ``wanted`` columns, which must hold numbers or a mark that becomes NaN; and others as numbers or as text."""
    width, columns = len(shape.names), {j: array.array("d") for j in wanted}
    aside: dict[int, list[str]] = {j: [] for j in range(width)[:_KEPT_ASIDE] if j not in columns}
    ended: dict[int, int] = {}
    last: collections.deque[tuple[int, list[str]]] = collections.deque(maxlen=8)
    for line, cells in _cells(lines, shape):
        if not "".join(cells).strip():
            continue
        last.append((line, cells))
        if len(cells) != width:
            short = len(cells) <= shape.numeric[-1] and not (ragged and shape.delimiter != SPACES)
            if short or "".join(cells[width:]).strip():
                raise InputError(f"the row has {len(cells)} cells, but the table has {width} columns", line)
            cells += [""] * (width - len(cells))
        if where and not selection.keeps(cells, where):
            continue
        for j, values in columns.items():
            try:
                if selection.is_missing(cells[j]):
                    values.append(np.nan)
                elif ragged and not cells[j].strip():
                    ended.setdefault(j, line)
                elif j in ended:
                    raise InputError("the cell is empty, but the column goes on. Mend or remove the row", ended[j])
                else:
                    values.append(numbers.read(cells[j], line, j))
            except InputError as error:
                raise InputError(f"in column {shape.shown[j]!r}, {error}", error.line) from None
        for j, texts in aside.items():
            texts.append(cells[j].strip())
    _refuse_summary(last)
    return {j: np.array(values) for j, values in columns.items()} | {
        j: _read_aside(x, numbers.mark) for j, x in aside.items()
    }


def _read_aside(cells: list[str], mark: str | None) -> np.ndarray:
    with contextlib.suppress(ValueError):
        values = np.array([cell.replace(",", ".") for cell in cells] if mark == "," else cells, float)
        if np.isfinite(values).all():
            return values
    return np.array(cells, str)
