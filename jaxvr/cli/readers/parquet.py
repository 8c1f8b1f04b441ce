"""Reading Parquet files, through pyarrow. It is an optional dependency, and is imported on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxvr.cli.messages import InputError
from jaxvr.cli.readers.arrays import table_from_arrays
from jaxvr.cli.readers.names import match_columns
from jaxvr.cli.readers.table import EXACT_INTEGERS, ReadRequest, Table, check_size

if TYPE_CHECKING:
    import pyarrow


def read_parquet(data: bytes, request: ReadRequest) -> Table:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError("Parquet needs pyarrow: pip install pyarrow, or install jaxvr[parquet]") from None
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        names = file.schema_arrow.names
        aliases = [[name] for name in names]
        named = [j for name in request.named_columns for j in match_columns(name, aliases)]
        essential = named if request.outputs else range(len(names))
        check_size(file.metadata.num_rows * len(set(essential)))  # A small file may unpack to a great deal.
        arrays = {}
        for j in sorted({*essential, *request.context_columns(aliases)}):
            # Several columns may share a name, and all of them are then read.
            column = file.read([names[j]]).column(names[:j].count(names[j]))
            arrays[j] = _to_numpy(column)
    except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
        raise InputError(f"the Parquet file is damaged, or is still being written ({error})") from None
    return table_from_arrays(arrays, aliases, request)


def _to_numpy(column: pyarrow.ChunkedArray) -> np.ndarray:
    """Numbers, dates or text, with NaN, NaT or "" for a null. Any other type becomes an array of objects."""
    import pyarrow
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if (
        types.is_decimal(column.type)
        or types.is_null(column.type)
        or (types.is_boolean(column.type) and column.null_count)
    ):
        column = column.cast(pyarrow.float64())
    if types.is_string(column.type) or types.is_large_string(column.type) or types.is_string_view(column.type):
        return column.cast(pyarrow.large_string()).fill_null("").to_numpy().astype(str)
    if types.is_nested(column.type):
        return np.empty(len(column), object)
    array = column.to_numpy()
    if types.is_integer(column.type) and column.null_count and (abs(array) >= EXACT_INTEGERS).any():
        return _to_numpy(column.cast(pyarrow.string()))  # Nulls made floats of them, which would confuse large labels.
    return array
