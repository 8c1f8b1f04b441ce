"""The rows that ``--where`` keeps, and the cells that ``--missing`` marks as having no value."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxvr.cli.messages import InputError
from jaxvr.cli.readers.names import Aliases
from jaxvr.cli.readers.table import ReadRequest
from jaxvr.cli.readers.text.cells import BOOLEANS, NUMBER, to_float


@functools.lru_cache(maxsize=2**12)
def _meaning(cell: str) -> float | str:
    """A form in which 2 equals 2.0, and NA equals na."""
    cell = cell.strip().casefold()
    return to_float(cell) if NUMBER.fullmatch(cell) else BOOLEANS.get(cell, cell)


def _is_same_label(cell: str, value: str) -> bool:
    """Labels that differ in letter case are different ones."""
    meaning = _meaning(cell)
    return cell == value.strip() or (isinstance(meaning, float) and meaning == _meaning(value))


def _holds_numbers(column: np.ndarray) -> bool:
    return column.dtype.kind in "biuf"


def _is_among(column: np.ndarray, values: Sequence[str]) -> np.ndarray:
    """Which entries of an array of numbers are one of the values, in the array's own precision."""
    meanings = [_meaning(value) for value in values]
    numbers = [x for x in meanings if isinstance(x, float) or x in ("inf", "-inf", "+inf")]
    matches = np.isin(column, np.array(numbers, column.dtype if column.dtype.kind == "f" else float))
    return matches | (np.isnan(column) & ("nan" in meanings))


def _has_label(column: np.ndarray, values: Sequence[str]) -> np.ndarray:
    if _holds_numbers(column):
        return np.all(_is_among(column, values).reshape(len(column), -1), axis=1)
    return np.array([any(_is_same_label(cell, value) for value in values) for cell in column.tolist()], bool)


def select_rows(
    columns: Mapping[int, np.ndarray], aliases: Aliases, request: ReadRequest, notes: list[str]
) -> np.ndarray:
    """Which rows meet the conditions of ``request.where``, of which there must be at least one."""
    kept = np.all([_has_label(columns[j], values) for j, values in request.conditions(aliases).items()], axis=0)
    conditions = ", ".join(f"{name}={value}" for name, value in request.where)
    if not kept.any():
        raise InputError(f"no row has {conditions!r}")
    notes.append(f"kept the rows with {conditions!r}, and left out {(~kept).sum():,}")
    return kept


def is_marked(column: np.ndarray, marks: Sequence[str]) -> np.ndarray:
    """Which entries of a column of numbers or of text are one of the marks for no value."""
    if not marks:
        return np.zeros(len(column), bool)
    if _holds_numbers(column):
        return _is_among(column, marks)
    meanings = set(map(_meaning, marks))
    return np.array([_meaning(cell) in meanings for cell in column.tolist()], bool)
