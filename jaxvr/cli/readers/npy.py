"""Reading NumPy's .npy files."""

import io

import numpy as np

from jaxvr.cli.messages import InputError
from jaxvr.cli.readers.arrays import table_from_arrays
from jaxvr.cli.readers.table import ReadRequest, Table, check_size


def read_npy(data: bytes, request: ReadRequest) -> Table:
    """Read an array of shape (steps,) or (steps, columns), or one with named fields."""
    try:
        array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # NumPy's parser of headers raises many kinds.
        raise InputError(
            f"this is not a whole .npy file of plain numbers ({error}). Pickles are never loaded"
        ) from None
    _check_shape(array)
    check_size(array.size)
    fields = array.dtype.names
    columns = [array[name] for name in fields] if fields else list(array.reshape(len(array), -1).T)
    aliases = [[name] for name in fields] if fields else [[] for _ in columns]
    return table_from_arrays(dict(enumerate(columns)), aliases, request)


def _check_shape(array: np.ndarray) -> None:
    if array.dtype.names and array.ndim > 1:
        advice = "Save one field with a column for each run, as numpy.save('runs.npy', array['name'].T) does for "
        advice += "shape (runs, steps), and pass --wide"
    elif array.ndim > 2:
        advice = (
            "Save one output as (steps, runs), and pass --wide. For shape (runs, steps, outputs) that is "
            "numpy.save('runs.npy', array[:, :, 0].T), and for (steps, runs, outputs) it is the same without .T"
        )
    elif array.ndim == 0 or array.size == 0:
        advice = "Save (steps,) or (steps, columns)"
    else:
        return
    raise InputError(f"the array has shape {array.shape}, which is not a table. {advice}")
