"""Recognising a file's format by its contents, and saying how to get a table from those that are not read."""

import re

from jaxvr.cli.messages import InputError

GZIP = b"\x1f\x8b"
_NPY = b"\x93NUMPY"
_PARQUET = b"PAR1"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048)  # MATLAB, for one, puts a block of its own first.

_HDF5_ADVICE = (
    "an HDF5 file, as NetCDF-4 and MATLAB 7.3 files are too. Save the series as a table, for example with "
    "numpy.save('run.npy', h5py.File(path)['name'][:]); `h5ls -r` lists the names"
)
_XML_ADVICE = (
    "XML or HTML. Save the records as a table, for example with "
    "pandas.read_xml(path, xpath='//record').to_csv('run.csv', index=False), or with pandas.read_html"
)
_ADVICE_BY_OPENING = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): (
        "a NetCDF file. Save the series as a table, for example with "
        "xarray.open_dataset(path)['name'].to_dataframe().to_csv('run.csv')"
    ),
    (b"ARROW1",): "an Arrow or Feather file. Convert it with pandas.read_feather(path).to_parquet('run.parquet')",
    (b"SQLite format 3\0",): "an SQLite database. Export a table with `sqlite3 -header -csv FILE 'select * from NAME'`",
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): (
        "a workbook or a zip archive, not a text table or a .npy file. "
        "Save the sheet as CSV, or unpack the archive; an .npz file unpacks into .npy files"
    ),
    (b"\xfd7zXZ\0", b"\x28\xb5\x2f\xfd", *(b"BZh%d1AY" % level for level in range(1, 10))): (
        "packed in a way other than gzip. Unpack it, or pipe it in and give - for the file"
    ),
}
_XML_DECLARATION = re.compile(rb"\s*<(\?xml|!doctype)\s", re.IGNORECASE)
_FIRST_TAG = re.compile(rb"\s*(?><!--.*?-->\s*)*<[A-Za-z_][\w:.-]*(\s+[\w:.-]+\s*=|\s*/?>\s*<)", re.DOTALL)
_CLOSING_TAG = re.compile(rb"</[\w:.-]+>|/>")
_OPENING_BYTES = 2**14


def is_npy(path: str, data: bytes) -> bool:
    return data.startswith(_NPY) or path.lower().endswith(".npy")


def is_parquet(data: bytes) -> bool:
    """The signature alone is not enough, since a table's first column may be called PAR1."""
    return data.startswith(_PARQUET) and (data[4:5] in (b"\x15", b"\0") or data.endswith(_PARQUET))


def is_binary(path: str, opening: bytes) -> bool:
    """Whether a file that opens so is read as something other than lines."""
    return opening.startswith(GZIP) or is_npy(path, opening) or is_parquet(opening)


def refuse_other_formats(data: bytes) -> None:
    """Raise for a known format that holds no plain table. The opening of the file is enough to tell."""
    if any(data.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        raise InputError(f"this is {_HDF5_ADVICE}")
    for signatures, advice in _ADVICE_BY_OPENING.items():
        if data.startswith(signatures):
            raise InputError(f"this is {advice}")
    # Without its zero bytes and its byte-order mark, Latin text is the same in every Unicode encoding.
    opening = data[:_OPENING_BYTES].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    # A header such as "<E> <N>" starts like XML, but closes no tag.
    if _XML_DECLARATION.match(opening) or (_FIRST_TAG.match(opening) and _CLOSING_TAG.search(opening)):
        raise InputError(f"this is {_XML_ADVICE}")
