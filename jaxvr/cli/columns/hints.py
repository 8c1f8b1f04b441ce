"""Notes on what may need a flag that was not given: weights, a clock, or a mark for no value."""

import re
from collections.abc import Collection

import numpy as np

from jaxvr.cli.columns import counters
from jaxvr.cli.messages import InputError, counted
from jaxvr.cli.readers.names import suggests_time, suggests_weights, to_words
from jaxvr.cli.readers.table import Table, is_numeric
from jaxvr.cli.readers.text.cells import DATE
from jaxvr.cli.readers.text.numbers import NumberParser
from jaxvr.cli.readers.text.separators import Separators

# The numbers with which programs commonly mark a missing value: -1, -9, runs of nines, and 1e20 or more.
_COMMON_MARK = re.compile(r"-1|-9|-?9{2,}(\.9+)?|-?[\d.]+e\+[2-9]\d|-?[\d.]+e\+\d{3}")
# A hint is not worth a slow pass over more than this.
_SAMPLE_ROWS = 10_000
_SAMPLE_OUTPUTS = 64


def note_weights(table: Table, outputs: Collection[int]) -> list[str]:
    """Notes on columns that vary, and are named like weights or like their logarithms."""
    names = table.names
    notes = []
    for j, column in table.columns.items():
        if j in outputs or not is_numeric(column) or not any(map(suggests_weights, table.aliases[j])):
            continue
        values = column[~np.isnan(column)]
        if len(np.unique(values)) < 2:
            continue
        if re.search(r"\b(log|ln)", to_words(names[j])):
            notes.append(
                f"{names[j]!r} looks like the logarithms of weights, but each row counts once. "
                "If it is, write their exponentials to a column, and pass that as --weights"
            )
        elif values.min() >= 0:
            notes.append(f"{names[j]!r} looks like weights, but each row counts once. If it is, pass --weights")
    return notes


def uneven_clock_note(name: str) -> str:
    return f"{name!r} moves unevenly, but each row counts once. For a time average, pass --time"


def note_uneven_clocks(table: Table, rows: np.ndarray, outputs: Collection[int]) -> list[str]:
    """Notes on columns that rise unevenly along these rows, and that are dates or are named like a time."""
    names = table.names
    notes = []
    for j, column in table.columns.items():
        times = None if j in outputs else _to_times(column[rows[rows < len(column)]], names[j])
        if times is None:
            continue
        gaps = np.diff(times)
        if (gaps >= 0).all() and gaps.any() and not counters.rises_evenly(gaps):
            notes.append(uneven_clock_note(names[j]))
    return notes


def _to_times(column: np.ndarray, name: str) -> np.ndarray | None:
    if len(column) < 3:
        return None
    if is_numeric(column):
        return column if suggests_time(name) else None
    if not DATE.match(column[0]):
        return None
    dates = column[:_SAMPLE_ROWS].tolist()
    try:
        return NumberParser(Separators()).parse_column(dates, np.arange(len(dates)))
    except InputError:
        return None


def note_marks(table: Table, outputs: list[int]) -> list[str]:
    """Notes on an output's least or largest value, if it looks like a mark for no value."""
    names = table.names
    notes = []
    for j in outputs[:_SAMPLE_OUTPUTS]:
        column = table.requested[j][~np.isnan(table.requested[j])]
        extremes = (column.min(), column.max()) if len(column) else ()
        notes += [
            f"{value:.10g} stands apart from all other values of {names[j]!r}, in "
            f"{counted((column == value).sum(), 'row')}. If it marks no value, pass --missing {value:.10g}"
            for value in extremes
            if _looks_like_a_mark(value, column)
        ]
    return notes


def _looks_like_a_mark(value: float, column: np.ndarray) -> bool:
    """A mark repeats or is a common one, and stands apart from the other values."""
    others = column[column != value]
    count = len(column) - len(others)
    repeats = count >= 3
    is_common = bool(_COMMON_MARK.fullmatch(f"{value:.10g}"))
    if not (is_common or repeats) or len(np.unique(others[:_SAMPLE_ROWS])) < 5:
        return False
    distance = abs(others - value).min()
    if is_common and value < 0 <= others.min():
        # Among whole numbers, a -1 that is not much commoner than 0 may simply be the lowest of them.
        continues_integers = (others == others.round()).all() and distance == 1 and count <= 2 * (others == 0).sum()
        if not continues_integers:
            return True
    low, high = np.quantile(others, [0.01, 0.99])
    return bool(distance > (high - low) * (0.5 if repeats else 2))
