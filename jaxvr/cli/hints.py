"""Notes on what may need a flag that was not given: weights, a clock, or a mark for no value."""

import re

import numpy as np

from jaxvr.cli import counters
from jaxvr.cli.tables import Table
from jaxvr.cli.text import DATE, InputError, Numbers

_WEIGHTS = re.compile(r"(^|[^a-z])(weights?|wts?|wgt|multiplicity|mult)([^a-z]|$)|^w$")
_CLOCK = re.compile(r"time|date|clock|epoch|elapsed|(^|[^a-z])(t|ts|sec(ond)?s?|hours?|days?)([^a-z]|$)")
_MARK = re.compile(r"-1|-9|-?9{2,}(\.9+)?|-?[\d.]+e\+[2-9]\d|-?[\d.]+e\+\d{3}")


def of_weights(table: Table, taken: list[int]) -> list[str]:
    return [
        f"{table.names[j]!r} looks like weights, but each row counts once. If it is, pass --weights"
        for j, x in table.every.items()
        if j not in taken and x.dtype.kind == "f" and _WEIGHTS.search(table.names[j].lower()) and 0 <= x.min() < x.max()
    ]


def of_clocks(table: Table, rows: np.ndarray, taken: list[int]) -> list[str]:
    """Of columns that rise unevenly along these rows, and are dates or are named like a time."""
    notes = []
    for j, x in table.every.items():
        x = x[rows[rows < len(x)]]
        if (
            j in taken
            or len(x) < 3
            or not (_CLOCK.search(table.names[j].lower()) if x.dtype.kind == "f" else DATE.match(x[0]))
        ):
            continue
        try:
            gaps = np.diff(x if x.dtype.kind == "f" else [*map(Numbers(".").read, x[:10_000], rows)])
        except InputError:
            continue
        if (gaps >= 0).all() and gaps.any() and not counters.is_even(gaps):
            notes.append(
                f"{table.names[j]!r} moves unevenly, but each row counts once. For a time average, pass --time"
            )
    return notes


def of_marks(name: str, column: np.ndarray) -> list[str]:
    """Of the least or the largest value, if it stands apart from all others, and repeats or is a usual mark."""
    column, notes = column[~np.isnan(column)], []
    for value in {column.min(), column.max()} if len(column) else ():
        others, count = column[column != value], int((column == value).sum())
        usual = bool(_MARK.fullmatch(f"{value:.10g}"))
        if not (usual or count >= 3) or len(np.unique(others[:10_000])) < 5:
            continue
        gap, (low, high) = abs(others - value).min(), np.quantile(others, [0.01, 0.99])
        whole = (others == others.round()).all()
        alone = value < 0 <= others.min() and not (whole and gap == 1 and count <= 2 * (others == 0).sum())
        if (usual and alone) or gap > (high - low) * (0.5 if count >= 3 else 2):
            notes.append(
                f"{value:.10g} stands apart from all other values of {name!r}, in {count:,} row{'s' * (count > 1)}. "
                f"If it marks no value, pass --missing {value:.10g}"
            )
    return notes
