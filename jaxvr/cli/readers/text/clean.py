"""Reading a clean table with NumPy, which is many times as fast as going through its rows in Python."""

import io
import warnings

import numpy as np

from jaxvr.cli.messages import InputError
from jaxvr.cli.readers.selection import to_labels
from jaxvr.cli.readers.table import Columns, ReadRequest, Table
from jaxvr.cli.readers.text import blocks
from jaxvr.cli.readers.text.adaptation import mark_adaptation
from jaxvr.cli.readers.text.cells import NO_DELIMITER, WHITESPACE
from jaxvr.cli.readers.text.lines import OPENING_LINES, is_comment, iterate_lines
from jaxvr.cli.readers.text.rows import SUMMARY_LABEL, SUMMARY_ROWS
from jaxvr.cli.readers.text.separators import may_be_grouped_integer
from jaxvr.cli.readers.text.table_format import TableFormat, detect_format


def read_if_clean(data: bytes, request: ReadRequest) -> Table | None:
    """The table, if every line from its first row on is a plain row of finite numbers and labels.

    For anything else this returns None and reports nothing, so that the general reader can name the cause.
    """
    if request.section not in (None, 1) or request.where or request.missing or b"\x1b[" in data:
        return None
    if blocks.find_row_count_cell(iterate_lines(data)) is not None:
        return None
    try:
        table_format = detect_format(iterate_lines(data), request.decimal_mark)
        requested = request.numeric_columns(table_format.aliases, table_format.numeric)
    except InputError:
        return None
    if not set(requested) <= set(table_format.numeric):
        return None
    columns = _load_columns(data, table_format)
    if columns is None or not _are_all_data(columns, data, table_format):
        return None
    if any(_may_have_points_for_thousands(data, table_format, columns[j], j) for j in requested):
        return None
    labels = {
        j: to_labels(_load(data, table_format, np.dtype(object), column=j))
        for j in request.label_columns(columns, table_format.aliases)
    }
    adaptation = mark_adaptation(data, table_format.first_row + np.arange(len(columns[0])))
    return Table(
        {j: columns[j] for j in requested},
        columns,
        table_format.aliases,
        table_format.notes,
        labels=labels,
        adaptation=adaptation,
    )


def _splits_at_whitespace(table_format: TableFormat) -> bool:
    return table_format.delimiter in (WHITESPACE, NO_DELIMITER)


def _load(
    data: bytes, table_format: TableFormat, dtype: np.dtype, column: int | None = None, rows: range | None = None
) -> np.ndarray:
    by_whitespace = _splits_at_whitespace(table_format)
    return np.loadtxt(
        io.TextIOWrapper(io.BytesIO(data), "utf-8"),
        dtype,
        comments=None,
        delimiter=None if by_whitespace else table_format.delimiter,
        quotechar=None if by_whitespace else '"',
        skiprows=table_format.first_row - 1 + (rows.start if rows else 0),
        max_rows=len(rows) if rows else None,
        usecols=column,
        ndmin=1,
    )


def _load_columns(data: bytes, table_format: TableFormat) -> Columns | None:
    if table_format.separators.decimal == "," or (_splits_at_whitespace(table_format) and b'"' in data):
        return None
    numeric = set(table_format.numeric)
    dtype = np.dtype([(str(j), float if j in numeric else object) for j in range(table_format.width)])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            rows = _load(data, table_format, dtype)
    except (ValueError, Warning):
        return None
    columns = {j: rows[str(j)] for j in range(table_format.width)}
    return {j: column if j in numeric else np.char.strip(column.astype(str)) for j, column in columns.items()}


def _may_have_points_for_thousands(data: bytes, table_format: TableFormat, column: np.ndarray, j: int) -> bool:
    """Whether the opening cells are all like 4.129 or 87, and the largest whole number is written with no point."""
    if table_format.separators.thousands or abs(column[:OPENING_LINES]).max() >= 1000:
        return False
    opening = _load(data, table_format, np.dtype(object), j, range(OPENING_LINES))
    if not all(may_be_grouped_integer(cell.strip()) for cell in opening):
        return False
    is_whole = column == column.round()
    if is_whole.all() or not is_whole.any():
        return False
    row = int(np.where(is_whole, abs(column), -1).argmax())  # The smaller ones may be 1.000 or 2.000.
    return "." not in _load(data, table_format, np.dtype(object), j, range(row, row + 1))[0]


def _are_all_data(columns: Columns, data: bytes, table_format: TableFormat) -> bool:
    """Whether NumPy skipped no line, and read no comment, row of totals or NaN as data."""
    line_count = data.count(b"\n") + (not data.endswith(b"\n"))
    if len(columns[0]) != line_count - table_format.first_row + 1:
        return False
    if not all(np.isfinite(columns[j]).all() for j in table_format.numeric):
        return False
    labels = [columns[j] for j in columns.keys() - table_format.numeric]
    if any(SUMMARY_LABEL.fullmatch(label) for column in labels for label in column[-SUMMARY_ROWS:]):
        return False
    return 0 in table_format.numeric or not any(map(is_comment, np.unique(columns[0])))
