"""The bytes of a file, of a gzipped file or of standard input, within the limits on size."""

import gzip
import io
import os
import sys
import zlib
from typing import BinaryIO

from jaxvr.cli.messages import InputError
from jaxvr.cli.readers import formats

MAX_BYTES = 2**31
MAX_LINE_BYTES = 2**24
_CHUNK_BYTES = 2**20


def read_bytes(path: str) -> bytes:
    """The contents of a file, or of standard input for "-", unpacked if they are gzipped."""
    try:
        data = _read_stream(path, sys.stdin.buffer) if path == "-" else _read_file(path)
        if data.startswith(formats.GZIP):
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as unpacked:
                data = _read_stream(path, unpacked)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzipped file is damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(str(error.strerror or error)) from None
    if len(data) > MAX_BYTES:
        raise InputError(f"the data go past the limit of {MAX_BYTES:,} bytes. Keep fewer columns or rows")
    return data


def _read_file(path: str) -> bytes:
    with open(path, "rb") as stream:
        size = os.fstat(stream.fileno()).st_size
        if size > MAX_BYTES:
            raise InputError(
                f"the file has {size:,} bytes, past the limit of {MAX_BYTES:,}. Keep fewer columns or rows"
            )
        return _read_stream(path, stream)


def _read_stream(path: str, stream: BinaryIO | gzip.GzipFile) -> bytes:
    """Read to the end, or to just past the limit. What must be refused is refused before the rest is read."""
    contents = io.BytesIO()
    chunk = stream.read(_CHUNK_BYTES)
    formats.refuse_other_formats(chunk)
    is_text = not formats.is_binary(path, chunk)
    line_bytes = 0  # the length so far of the line that the chunk continues
    while chunk and contents.tell() <= MAX_BYTES:
        line_ends = [at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0]
        line_bytes += min(line_ends, default=len(chunk))
        if is_text and line_bytes > MAX_LINE_BYTES:
            before = contents.getvalue()
            line = (before.count(b"\n") or before.count(b"\r")) + 1
            raise InputError(
                f"the line is longer than the limit of {MAX_LINE_BYTES:,} bytes. Give each step a row", line
            )
        if line_ends:
            line_bytes = len(chunk) - 1 - max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        contents.write(chunk)
        chunk = stream.read(_CHUNK_BYTES)
    return contents.getvalue()
