"""From the bytes of a text file to its lines, in any of the usual encodings."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxvr.cli.messages import InputError

# The format of a table is worked out from so many lines at its start.
OPENING_LINES = 400
PLUMED_HEADER = "#! FIELDS"
# A line of dashes or equals signs, as under a header.
RULE = re.compile(r"[+|:,;\s]*[-=][-=+|:,;\s]*")

_HEADER_PREFIX = re.compile(rf"^\s*({PLUMED_HEADER}|#+)?\s*")
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*[mK]")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class TextLine(NamedTuple):
    number: int  # in the file, from 1
    text: str


def _wide_encoding(opening: bytes) -> str | None:
    """UTF-16 or UTF-32, if the opening bytes of a file show either."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if opening.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in that every other byte of Latin text is zero.
    even_zeros = opening[::2].count(0)
    odd_zeros = opening[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(opening) / 4 > 8 * min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def to_utf8(data: bytes) -> bytes:
    """Convert UTF-16 and UTF-32 to UTF-8. Text in a code page is left as it is, for ``iterate_lines`` to decode."""
    opening = data[:4096]
    encoding = _wide_encoding(opening)
    if encoding is None:
        if b"\0" in opening.partition(b"\n")[0]:
            raise InputError("this is not a text table, a .npy file or Parquet. Unpack it, or save it as CSV")
        return data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n")
        raise InputError(f"the file stops being valid {encoding} after this line. Is it cut short?", line) from None


def _decode(raw: bytes) -> str:
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def iterate_lines(data: bytes) -> Iterator[TextLine]:
    """The lines that are not blank, without a terminal's colours. One that is not UTF-8 is read as Windows-1252."""
    # Latin-1 maps bytes to characters one to one, so the wrapper only finds the line ends.
    for number, text in enumerate(io.TextIOWrapper(io.BytesIO(data), "latin-1"), 1):
        if not text.isascii():
            text = _decode(text.encode("latin-1"))
        if "\x1b" in text:
            text = _COLOUR_CODE.sub("", text)
        if text and not text.isspace():
            yield TextLine(number, text)


def is_comment(text: str) -> bool:
    text = text.lstrip()
    return text[:1] in ("#", "@") and not _SPREADSHEET_ERROR.match(text)


def without_comments(lines: list[TextLine]) -> list[TextLine]:
    return [line for line in lines if not is_comment(line.text)]


def strip_header_prefix(text: str) -> str:
    """Remove what may stand before the names in a header: spaces, and the sign of a comment."""
    return _HEADER_PREFIX.sub("", text)
