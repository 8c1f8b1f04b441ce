"""The rows that ``--where`` keeps, and the cells that ``--missing`` marks as having no value."""

import functools
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxvr.cli.messages import InputError, quoted
from jaxvr.cli.readers.names import Aliases, display_names
from jaxvr.cli.readers.table import EXACT_INTEGERS, ReadRequest
from jaxvr.cli.readers.text.cells import BOOLEANS, NUMBER, to_float

# A binary file has one way to say that a number is missing, and any of these marks means it.
_NULL_MARKS = {"", "nan", "nat", "na", "n/a", "null", "none"}
_WHOLE_NUMBER = re.compile(r"\+?(0|-?[1-9]\d*)(\.0+)?", re.ASCII)


def _normalize_label(label: str) -> str:
    """One spelling for 1, 1.0 and true. Any other label, such as 007, 1.10 or 1e3, stays as it is written."""
    label = label.strip()
    if label.lower() in BOOLEANS:
        return f"{BOOLEANS[label.lower()]:.0f}"
    match = _WHOLE_NUMBER.fullmatch(label)
    return match[1] if match else label


def to_labels(column: np.ndarray) -> np.ndarray:
    """A column of text or of integers as text, in which two rows are equal only if they have the same label."""
    cells = column.tolist()
    codes = {cell: code for code, cell in enumerate(set(cells))}
    labels = np.array([_normalize_label(str(cell)) for cell in codes], str)
    return labels[np.fromiter(map(codes.__getitem__, cells), int, len(cells))]


@functools.lru_cache(maxsize=2**12)
def _meaning(cell: str) -> float | str:
    """A form in which 0.5 equals 5e-1, and NA equals na."""
    cell = cell.strip().casefold()
    return to_float(cell) if NUMBER.fullmatch(cell) else BOOLEANS.get(cell, cell)


def _is_same_number(label: str, value: str) -> bool:
    """Whether two labels are spellings of one number. Two large whole numbers may differ and yet be one float."""
    number = _meaning(value)
    if not isinstance(number, float) or number != _meaning(label):
        return False
    return abs(number) < EXACT_INTEGERS or (math.isfinite(number) and not _WHOLE_NUMBER.fullmatch(value))


def _is_among(column: np.ndarray, values: Sequence[str]) -> np.ndarray:
    """Which entries of an array of numbers are one of the values, in the array's own precision."""
    meanings = [_meaning(value) for value in values]
    numbers = [x for x in meanings if isinstance(x, float) or x in ("inf", "-inf", "+inf")]
    with np.errstate(over="ignore"):
        matches = np.isin(column, np.array(numbers, column.dtype if column.dtype.kind == "f" else float))
    return matches | (np.isnan(column) & ("nan" in meanings))


def _has_label(column: np.ndarray, name: str, values: Sequence[str], notes: list[str]) -> np.ndarray:
    """Which rows have one of the values as it is written, or failing that, another spelling of the same number."""
    if column.dtype.kind == "f":
        return _is_among(column, values)
    labels = to_labels(column)
    distinct = np.unique(labels).tolist()
    accepted: set[str] = set()
    respelled: set[str] = set()
    for value in map(_normalize_label, values):
        same_number = {label for label in distinct if _is_same_number(label, value)}
        respelled |= same_number
        if value in distinct:
            accepted.add(value)
        elif same_number:
            accepted |= same_number
            notes.append(f"took {quoted(*sorted(same_number))} in {name!r} for {value!r}")
    if respelled - accepted:
        notes.append(
            f"{name!r} also has {quoted(*sorted(respelled - accepted))}, which was taken for another label; "
            "to keep it too, repeat --where"
        )
    return np.isin(labels, list(accepted))


def select_rows(
    columns: Mapping[int, np.ndarray], aliases: Aliases, request: ReadRequest, notes: list[str]
) -> np.ndarray:
    """Which rows meet the conditions of ``request.where``, of which there must be at least one."""
    names = display_names(aliases)
    conditions = ", ".join(f"{name}={value}" for name, value in request.where)
    matches = []
    for j, values in request.conditions(aliases).items():
        matches.append(_has_label(columns[j], names[j], values, notes))
        if not matches[-1].any():
            present = dict.fromkeys(map(str, columns[j].tolist()))
            raise InputError(f"no row has {conditions!r}. The values of {names[j]!r} are {quoted(*present)}")
    kept = np.all(matches, axis=0)
    if not kept.any():
        raise InputError(f"no row has {conditions!r}")
    notes.append(f"kept the rows with {conditions!r}, and left out {(~kept).sum():,}")
    return kept


def is_marked(column: np.ndarray, marks: Sequence[str]) -> np.ndarray:
    """Which entries of a column of numbers or of text are one of the marks for no value."""
    if not marks:
        return np.zeros(len(column), bool)
    meanings = set(map(_meaning, marks))
    if column.dtype.kind in "Mm":
        return np.isnat(column) & bool(meanings & _NULL_MARKS)
    if column.dtype.kind in "biuf":
        return _is_among(column, [*marks, "nan"] if meanings & _NULL_MARKS else marks)
    return np.array([_meaning(cell) in meanings for cell in column.tolist()], bool)


def mark_value(cell: str) -> float:
    """The number that a mark for no value is, or NaN if it is not a finite one."""
    meaning = _meaning(cell)
    return meaning if isinstance(meaning, float) and math.isfinite(meaning) else math.nan


def blank_marks(column: np.ndarray, marks: Sequence[str]) -> np.ndarray:
    """A column of numbers as float64, with NaN for each mark for no value."""
    values = np.asarray(column, float)
    return np.where(is_marked(column, marks), np.nan, values) if marks else values
