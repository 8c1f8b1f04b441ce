"""Making a table of columns that are arrays already, as those of binary files are."""

from collections.abc import Mapping

import numpy as np

from jaxvr.cli.messages import InputError
from jaxvr.cli.readers import selection
from jaxvr.cli.readers.names import Aliases, display_names
from jaxvr.cli.readers.table import Columns, ReadRequest, Table
from jaxvr.cli.readers.text.numbers import NumberParser
from jaxvr.cli.readers.text.separators import Separators


def table_from_arrays(arrays: Mapping[int, np.ndarray], aliases: Aliases, request: ReadRequest) -> Table:
    """Select the rows and convert the columns. ``arrays`` has, by position, at least the columns that flags name."""
    names = display_names(aliases)
    notes: list[str] = []
    arrays = {j: np.strings.decode(x, "utf-8", "replace") if x.dtype.kind == "S" else x for j, x in arrays.items()}
    rows = np.arange(max(map(len, arrays.values()), default=0))
    if len(rows) == 0:
        raise InputError("the file has no rows")
    if request.where:
        labels = {j: _to_comparable(arrays[j], names[j]) for j in request.conditions(aliases)}
        rows = rows[selection.select_rows(labels, aliases, request, notes)]
        arrays = {j: array[rows] for j, array in arrays.items()}

    real = [j for j, array in arrays.items() if _is_vector_of(array, "biuf")]
    if not real and not request.outputs:
        raise InputError(f"no column holds real numbers; the first holds {next(iter(arrays.values())).dtype}")
    columns: Columns = {}
    for j in request.context_columns(aliases):
        if j in arrays and _is_vector_of(arrays[j], "biufUM"):
            columns[j] = arrays[j].astype(float) if j in real else _to_comparable(arrays[j], names[j])
    requested: Columns = {}
    for j in request.numeric_columns(aliases, real):
        if not _is_vector_of(arrays[j], "biufUMm"):
            content = "several values in each row" if arrays[j].ndim > 1 else arrays[j].dtype
            raise InputError(f"column {names[j]!r} holds {content}, not real numbers")
        marked = selection.is_marked(arrays[j], request.missing)
        columns[j] = _to_numbers(arrays[j], marked, rows + 1, names[j], request, notes)
        requested[j] = np.where(marked, np.nan, columns[j]) if marked.any() else columns[j]
    labels = {j: selection.to_labels(arrays[j]) for j in request.label_columns(columns, aliases)}
    return Table(requested, columns, aliases, notes, labels=labels)


def _is_vector_of(array: np.ndarray, kinds: str) -> bool:
    return array.ndim == 1 and array.dtype.kind in kinds


def _to_comparable(array: np.ndarray, name: str) -> np.ndarray:
    """The column in a form that compares with what a user types."""
    if not _is_vector_of(array, "biufUM"):
        raise InputError(f"column {name!r} holds neither numbers nor labels, so it cannot select rows")
    return np.datetime_as_string(array, "auto") if array.dtype.kind == "M" else array


def _to_numbers(
    array: np.ndarray, marked: np.ndarray, row_numbers: np.ndarray, name: str, request: ReadRequest, notes: list[str]
) -> np.ndarray:
    """The column as float64. Only the ``marked`` entries may be other than finite numbers, and those become NaN."""
    if array.dtype.kind == "U":
        parser = NumberParser(Separators.from_flag(request.decimal_mark))
        values = np.array([selection.mark_value(cell) for cell in np.where(marked, array, "").tolist()])
        try:
            values[~marked] = parser.parse_column(np.strings.strip(array[~marked]).tolist(), row_numbers[~marked])
            notes += parser.finish()
        except InputError as error:
            raise InputError(f"in row {error.line} of column {name!r}, {error}") from None
    elif array.dtype.kind in "Mm":
        durations = array - np.datetime64(0, "s") if array.dtype.kind == "M" else array
        values = durations / np.timedelta64(1, "s")
        notes.append(f"read {name!r} as seconds")
    else:
        values = array.astype(float)
    finite = np.isfinite(values)
    bad = np.flatnonzero(~finite & ~marked)
    if bad.size:
        mark = "nan" if np.isnan(values[bad[0]]) else values[bad[0]]
        raise InputError(
            f"row {row_numbers[bad[0]]} of column {name!r} is {mark}, not a finite number. "
            f"To leave out such rows, pass --missing {mark}"
        )
    values[~finite] = np.nan
    return values
