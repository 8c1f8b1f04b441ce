"""Reading chosen columns of a text table or a .npy file, without losing a row."""

import array
import collections
import contextlib
import csv
import dataclasses
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from jaxvr.cli import text
from jaxvr.cli.sniff import NONE, SPACES, Shape, sniff, split
from jaxvr.cli.text import InputError, Line

MAX_BYTES = 2**31
MAX_VALUES = 2 * 10**8
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg):?\s*", re.IGNORECASE)
_HEAD = 400  # lines, besides comments, from which the shape is worked out


@dataclasses.dataclass
class Table:
    columns: dict[int, np.ndarray]  # by position from 0, in the order asked for
    names: list[str]  # of every column; its number from 1 where it has no name
    notes: list[str]


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _shown(names: list[list[str]]) -> list[str]:
    return [aliases[0] if aliases else str(j + 1) for j, aliases in enumerate(names)]


def listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:12]) + (", ..." if len(names) > 12 else "")


def _find(wanted: str, names: list[list[str]]) -> int:
    """A column by its name, in any letter case, or else by its number from 1."""
    exact = [j for j, aliases in enumerate(names) if wanted in aliases]
    found = exact or [j for j, aliases in enumerate(names) if _key(wanted) in map(_key, aliases)]
    if len(found) > 1:
        raise InputError(
            f"columns {listed([str(j + 1) for j in found])} are all called {wanted!r}. Give the number instead"
        )
    if not found and not (wanted.isdecimal() and 1 <= int(wanted) <= len(names)):
        raise InputError(
            f"there is no column {wanted!r}. The columns are {listed(_shown(names))}; a number from 1 works too"
        )
    return found[0] if found else int(wanted) - 1


def read(path: str, wanted: Sequence[str] = (), *, mark: str | None = None, ragged: bool = False) -> Table:
    """The ``wanted`` columns as float64, or else all that hold numbers.

    ``mark`` fixes the decimal mark. With ``ragged``, a column may end before the others do.
    """
    try:
        with open(path, "rb") as stream:
            if (size := os.fstat(stream.fileno()).st_size) > MAX_BYTES:
                raise InputError(
                    f"the file has {size:,} bytes, past the limit of {MAX_BYTES:,}. Keep fewer columns or rows"
                )
            if stream.peek(6).startswith(b"\x93NUMPY") or path.lower().endswith(".npy"):
                return _read_npy(path, wanted)
            return _read_text(stream, wanted, mark, ragged)
    except OSError as error:
        raise InputError(str(error.strerror or error)) from None


def _too_many(line: int | None = None) -> InputError:
    return InputError(
        f"there are more than {MAX_VALUES:,} values, which is the limit. Keep fewer columns or rows", line
    )


def _read_npy(path: str, wanted: Sequence[str]) -> Table:
    try:
        data = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # NumPy's header parser raises many kinds
        raise InputError(
            f"this is not a whole .npy file of plain numbers ({error}). Pickles are never loaded"
        ) from None
    if data.ndim not in ((1,) if data.dtype.names else (1, 2)) or data.size == 0:
        raise InputError(f"the array has shape {data.shape}. Save (steps,) or (steps, columns)")
    if data.size > MAX_VALUES:
        raise _too_many()
    parts = [data[name] for name in data.dtype.names] if data.dtype.names else list(data.reshape(len(data), -1).T)
    names = [[name] for name in data.dtype.names] if data.dtype.names else [[] for _ in parts]
    columns = {}
    for j in [_find(name, names) for name in wanted] or range(len(parts)):
        if parts[j].dtype.kind not in "biuf" or parts[j].ndim != 1:
            raise InputError(f"column {_shown(names)[j]!r} holds {parts[j].dtype}, not real numbers")
        columns[j] = np.array(parts[j], np.float64)
        if (bad := np.flatnonzero(~np.isfinite(columns[j]))).size:
            raise InputError(
                f"row {bad[0] + 1} of column {_shown(names)[j]!r} is {columns[j][bad[0]]}, not a finite number"
            )
    return Table(columns, _shown(names), [])


def _rows(lines: Iterator[Line], shape: Shape) -> Iterator[tuple[int, list[str]]]:
    kept = (line for line in lines if line[0] >= shape.first and not text.is_comment(line[1]))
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


def _read_text(stream: io.BufferedReader, wanted: Sequence[str], mark: str | None, ragged: bool) -> Table:
    lines, head, rows = text.lines(stream), [], 0
    with contextlib.suppress(StopIteration):
        while rows < _HEAD:
            head.append(next(lines))
            rows += not text.is_comment(head[-1][1])
    shape = sniff(head, mark)
    names, width, numbers = _shown(shape.names), len(shape.names), text.Numbers(shape.mark)
    columns = {j: array.array("d") for j in [_find(name, shape.names) for name in wanted] or shape.numeric}
    ended: dict[int, int] = {}
    last: collections.deque[tuple[int, list[str]]] = collections.deque(maxlen=8)
    for count, (line, cells) in enumerate(_rows(itertools.chain(head, lines), shape), 1):
        if not "".join(cells).strip():
            continue
        last.append((line, cells))
        if len(cells) != width:
            short = len(cells) <= shape.numeric[-1] and not (ragged and shape.delimiter != SPACES)
            if short or "".join(cells[width:]).strip():
                raise InputError(f"the row has {len(cells)} cells, but the table has {width} columns", line)
            cells += [""] * (width - len(cells))
        if count * len(columns) > MAX_VALUES:
            raise _too_many(line)
        for j, values in columns.items():
            try:
                if ragged and not cells[j].strip():
                    ended.setdefault(j, line)
                elif j in ended:
                    raise InputError("the cell is empty, but the column goes on. Mend or remove the row", ended[j])
                else:
                    values.append(numbers.read(cells[j], line))
            except InputError as error:
                raise InputError(f"in column {names[j]!r}, {error}", error.line) from None
    numbers.finish()
    _refuse_summary(last)
    skipped = [names[j] for j in range(width) if not wanted and j not in columns and shape.names[j]]
    notes = shape.notes + ([f"left out {listed(skipped)}, without numbers"] if skipped else [])
    if width == 1 and (gaps := last[-1][0] - shape.first + 1 - len(columns[0])):  # maybe missing values
        notes.append(f"skipped {gaps:,} blank or comment line{'s' * (gaps > 1)} between the rows")
    return Table({j: np.array(values) for j, values in columns.items()}, names, notes)
