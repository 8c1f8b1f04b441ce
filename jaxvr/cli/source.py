"""The bytes of a file, of a gzipped file or of standard input, and an end that a job left unfinished."""

import gzip
import io
import itertools
import os
import re
import sys
import zlib
from typing import Any

from jaxvr.cli.text import InputError

MAX_LINE = 2**24  # bytes
_PIECE, _GZIP = 2**20, b"\x1f\x8b"
_CELL = re.compile(rb"[^\s,;|()]+")
_FORM = re.compile(rb"[-+]?(\d*)(?:\.(\d*))?(?:[eEdD][-+]?(\d+))?")
_COMPARED = 200  # rows that show how the last column is written


def is_npy(path: str, data: bytes) -> bool:
    return data.startswith(b"\x93NUMPY") or path.lower().endswith(".npy")


def _contents(path: str, stream: Any, limit: int) -> bytes:
    """Up to just past the limit, a piece at a time, so that a line that is too long is met before the rest is read."""
    whole, open_line, binary = io.BytesIO(), 0, None
    while whole.tell() <= limit and (piece := stream.read(_PIECE)):
        binary = is_npy(path, piece) or piece.startswith(_GZIP) if binary is None else binary
        ends = [at for at in (piece.find(b"\n"), piece.find(b"\r")) if at >= 0]
        if not binary and open_line + min(ends, default=len(piece)) > MAX_LINE:
            before = whole.getvalue()
            line = (before.count(b"\n") or before.count(b"\r")) + 1
            raise InputError(f"the line is longer than the limit of {MAX_LINE:,} bytes. Give each step a row", line)
        open_line = len(piece) - 1 - max(piece.rfind(b"\n"), piece.rfind(b"\r")) + (0 if ends else open_line)
        whole.write(piece)
    return whole.getvalue()


def read(path: str, limit: int) -> bytes:
    try:
        if path == "-":
            data = _contents(path, sys.stdin.buffer, limit)
        else:
            with open(path, "rb") as stream:
                size = os.fstat(stream.fileno()).st_size
                if size > limit:
                    raise InputError(
                        f"the file has {size:,} bytes, past the limit of {limit:,}. Keep fewer columns or rows"
                    )
                data = _contents(path, stream, limit)
        if data.startswith(_GZIP):
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as unpacked:
                data = _contents(path, unpacked, limit)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzipped file is damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(str(error.strerror or error)) from None
    if len(data) > limit:
        raise InputError(f"the data go past the limit of {limit:,} bytes. Keep fewer columns or rows")
    return data


def _digits(cell: bytes) -> tuple[int, ...] | None:
    """How many digits a number has before its point, after it, and in its exponent."""
    form = _FORM.fullmatch(cell)
    return tuple(len(part or b"") for part in form.groups()) if form and any(form.groups()) else None


def without_a_cut_line(data: bytes) -> tuple[bytes, list[str]]:
    """A last line with no line end is left out if the rows before it show that it is cut."""
    *before, last = data[-(2**16) :].splitlines()[-_COMPARED:] or [b""]
    if data.endswith((b"\n", b"\r")) or not _is_cut(last, _last_rows(before[1:])):
        return data, []
    return data[: -len(last)], [f"left out the last line, which is cut short: {last.decode('latin-1').strip()[-40:]!r}"]


def _last_rows(lines: list[bytes]) -> list[list[bytes]]:
    """The cells of the closing lines that hold numbers, as far back as they are equally many."""
    rows = [cells for line in reversed(lines) if (cells := _CELL.findall(line)) and any(map(_digits, cells))]
    return list(itertools.takewhile(lambda cells: len(cells) == len(rows[0]), rows))


def _is_cut(line: bytes, rows: list[list[bytes]]) -> bool:
    """Whether it has fewer cells, or its last has fewer digits, than all the rows."""
    cells, start = _CELL.findall(line), line.lstrip()[:1]
    if len(rows) < 3 or not cells or start in b"#@&" or start.isalpha() > rows[0][0][:1].isalpha():
        return False
    if len(cells) < len(rows[0]) or line.count(b'"') % 2 == 1:
        return True
    forms, mine = [_digits(row[-1]) for row in rows], _digits(cells[-1])
    if line[-1:].isspace() or not all(forms):
        return False
    if mine is None or len(rows) < 8:  # a few rows may well have been typed, with any digits
        return mine is None
    (whole, _), (decimals, most), (exponent, _) = ((min(x), max(x)) for x in zip(*filter(None, forms), strict=True))
    # Where rows vary in length, a whole one is now and then a digit shorter than any before it.
    shorter = mine[2] < exponent or mine[1] < decimals - (most > decimals) or (not decimals and mine[0] < whole)
    return shorter and mine[1] <= most
