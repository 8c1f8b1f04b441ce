"""The bytes of a file, of a gzipped file or of standard input, and an end that a job left unfinished."""

import gzip
import io
import os
import re
import sys
import zlib

from jaxvr.cli.text import InputError

_CELL = re.compile(rb"[^\s,;|()]+")
_FORM = re.compile(rb"[-+]?(\d*)(?:\.(\d*))?(?:[eEdD][-+]?(\d+))?")
_COMPARED = 200  # rows that show how the last column is written


def read(path: str, limit: int) -> bytes:
    try:
        if path == "-":
            data = sys.stdin.buffer.read(limit + 1)
        else:
            with open(path, "rb") as stream:
                size = os.fstat(stream.fileno()).st_size
                if size > limit:
                    raise InputError(
                        f"the file has {size:,} bytes, past the limit of {limit:,}. Keep fewer columns or rows"
                    )
                data = stream.read()
        if data.startswith(b"\x1f\x8b"):
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as unpacked:
                data = unpacked.read(limit + 1)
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
    """A last line with no line end is cut if it has fewer cells, or fewer digits, than all the rows before it."""
    *before, last = data[-(2**16) :].splitlines()[-_COMPARED:] or [b""]
    rows = [cells for line in before[1:] if (cells := _CELL.findall(line)) and any(map(_digits, cells))]
    cells = _CELL.findall(last)
    if data.endswith((b"\n", b"\r")) or (last[-1:].isspace() and len(cells) >= min(map(len, rows), default=0)):
        return data, []
    if (
        len(rows) < 8
        or not cells
        or last.lstrip()[:1] in b"#@&"
        or last.lstrip()[:1].isalpha() > rows[-1][0][:1].isalpha()
    ):
        return data, []
    forms, mine = [_digits(row[-1]) for row in rows], _digits(cells[-1])
    cut = len(cells) < min(map(len, rows)) or last.count(b'"') % 2 == 1
    if all(forms):
        whole, decimals, exponent = map(min, zip(*filter(None, forms), strict=True))
        # Where rows vary in length, a whole one is now and then a digit shorter than any before it.
        uneven = len({form[1] for form in forms if form}) > 1
        cut |= mine is None or mine[2] < exponent or mine[1] < decimals - uneven or (not decimals and mine[0] < whole)
    if not cut:
        return data, []
    return data[: -len(last)], [f"left out the last line, which is cut short: {last.decode('latin-1').strip()[-40:]!r}"]
