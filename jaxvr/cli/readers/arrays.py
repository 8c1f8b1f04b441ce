"""Reading NumPy's .npy files."""

import io

import numpy as np

from jaxvr.cli.messages import InputError
from jaxvr.cli.readers import selection
from jaxvr.cli.readers.names import Aliases, display_names
from jaxvr.cli.readers.table import Columns, ReadRequest, Table, check_size


def read_npy(data: bytes, request: ReadRequest) -> Table:
    """Read an array of shape (steps,) or (steps, columns), or one with named fields."""
    try:
        array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # NumPy's parser of headers raises many kinds.
        raise InputError(
            f"this is not a whole .npy file of plain numbers ({error}). Pickles are never loaded"
        ) from None
    fields = array.dtype.names
    allowed_ranks = (1,) if fields else (1, 2)
    if array.ndim not in allowed_ranks or array.size == 0:
        raise InputError(f"the array has shape {array.shape}. Save (steps,) or (steps, columns)")
    check_size(array.size)
    if fields:
        return _to_table([array[name] for name in fields], [[name] for name in fields], request)
    arrays = list(array.reshape(len(array), -1).T)
    return _to_table(arrays, [[] for _ in arrays], request)


def _is_real_vector(array: np.ndarray) -> bool:
    return array.dtype.kind in "biuf" and array.ndim == 1


def _as_labels(array: np.ndarray, name: str) -> np.ndarray:
    if array.ndim != 1:
        raise InputError(f"column {name!r} has several values in each row, so it cannot select rows")
    return np.strings.decode(array, "utf-8", "replace") if array.dtype.kind == "S" else array


def _to_table(arrays: list[np.ndarray], aliases: Aliases, request: ReadRequest) -> Table:
    names = display_names(aliases)
    notes: list[str] = []
    rows = np.arange(len(arrays[0]))
    if request.where:
        labels = {j: _as_labels(arrays[j], names[j]) for j in request.conditions(aliases)}
        rows = rows[selection.select_rows(labels, aliases, request, notes)]
        arrays = [array[rows] for array in arrays]
    requested: Columns = {}
    for j in request.numeric_columns(aliases, range(len(arrays))):
        if not _is_real_vector(arrays[j]):
            raise InputError(f"column {names[j]!r} holds {arrays[j].dtype}, not real numbers")
        requested[j] = selection.blank_marks(arrays[j], request.missing)
        bad = np.flatnonzero(~np.isfinite(arrays[j]) & ~selection.is_marked(arrays[j], request.missing))
        if bad.size:
            raise InputError(
                f"row {rows[bad[0]] + 1} of column {names[j]!r} is {requested[j][bad[0]]}, not a finite number"
            )
    context = {j: arrays[j].astype(float) for j in request.context_columns(aliases) if _is_real_vector(arrays[j])}
    columns = context | {j: np.where(np.isfinite(arrays[j]), arrays[j], np.nan).astype(float) for j in requested}
    labels = {j: selection.to_labels(arrays[j]) for j in request.label_columns(columns, aliases)}
    return Table(requested, columns, aliases, notes, labels=labels)
