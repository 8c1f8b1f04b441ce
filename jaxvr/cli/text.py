"""Text files as people save them: encodings, comments, and the spelling of numbers."""

import codecs
import datetime
import io
import math
import re
from collections.abc import Iterator

Line = tuple[int, str]  # its number from 1, and its text

NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][-+]?\d+)?", re.ASCII)
MISSING = re.compile(r"|[-+]?(nan|inf|infinity)|na|n/a|null|none|[-?*.]+|#(n/a|[a-z/0]+[!?])", re.IGNORECASE)
TRUTHS = {"true": 1.0, "false": 0.0}
DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
FIELDS = "#! FIELDS"  # how PLUMED marks a header
LEAD = re.compile(rf"^\s*({FIELDS}|#+)?\s*")  # what stands before the names in a header
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_PLAIN = str.maketrans({",": ".", "−": "-", "d": "e", "D": "e"})
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class InputError(Exception):
    """Something about a file that the user has to settle."""

    def __init__(self, cause: str, line: int | None = None):
        super().__init__(cause)
        self.line = line


def numbered(lines: list[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:8]))}{', ...' * (len(lines) > 8)}"


def as_utf8(data: bytes) -> bytes:
    """The text, if it was UTF-16 or UTF-32. Other bytes that are not UTF-8 are kept, for ``legible`` to read."""
    head = data[:4096]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 8 * min(even, odd):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
        elif head.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")) or b"\0" in head.partition(b"\n")[0]:
            raise InputError("this is not a text table or a .npy file. Unpack it, or save it as CSV")
        else:
            return data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n")
        raise InputError(f"the file stops being valid {encoding} after this line. Is it cut short?", line) from None


def lines(data: bytes) -> Iterator[Line]:
    """The lines that are not blank."""
    every = enumerate(io.TextIOWrapper(io.BytesIO(data), "utf-8", "surrogateescape"), 1)
    return (line for line in every if not line[1].isspace())


def legible(text: str) -> str:
    """A name, read as Windows-1252 if it is not UTF-8."""
    raw = text.encode("utf-8", "surrogateescape")
    try:
        return raw.decode("utf-8").strip()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace").strip()


def is_comment(text: str) -> bool:
    text = text.lstrip()
    return text[:1] in ("#", "@") and not _SPREADSHEET_ERROR.match(text)


def plain_number(cell: str) -> float:
    return float(cell.translate(_PLAIN))


class Numbers:
    """Reads cells, and holds a file to one decimal mark. ``mark`` is "." or "," if it is known.

    True and false are 1 and 0, and an ISO date is its seconds since 1970. ``notes`` says which were met.
    """

    def __init__(self, mark: str | None):
        self.mark = mark
        self.doubt: Line | None = None  # a cell such as 1,234, while nothing has shown what its comma is
        self.notes: dict[str, None] = {}
        self.zoned: dict[int, bool] = {}  # whether the dates in a column have time zones

    def read(self, cell: str, line: int, column: int = 0) -> float:
        if self.mark == "." and "_" not in cell and cell.isascii():  # nearly every cell, so it comes first
            try:
                if math.isfinite(value := float(cell)):
                    return value
            except ValueError:
                pass
        cell = cell.strip()
        if cell.lower() in TRUTHS:
            self.notes["read true as 1 and false as 0"] = None
            return TRUTHS[cell.lower()]
        if DATE.match(cell):
            return self._seconds(cell, line, column)
        if not NUMBER.fullmatch(cell) or not math.isfinite(value := plain_number(cell)):
            what = f"{legible(cell)[:40]!r} is not a finite number" if cell else "the cell is empty"
            raise InputError(f"{what}. Mend or remove the row, or name its mark with --missing", line)
        mark = "," if "," in cell else "." if "." in cell else None
        if mark == "," and self.mark is None and _MAY_BE_THOUSANDS.fullmatch(cell):
            self.doubt = self.doubt or (line, cell)
        elif mark and self.mark is None:
            self.mark = mark
        elif mark and mark != self.mark:
            raise InputError(
                f"{cell!r} has {mark!r}, but the decimal mark here is {self.mark!r}. "
                "Use one mark, and none for thousands",
                line,
            )
        return value

    def _seconds(self, cell: str, line: int, column: int) -> float:
        try:
            date = datetime.datetime.fromisoformat(re.sub(r" ?(UTC|GMT|z)$", "Z", cell))
        except ValueError:
            raise InputError(f"{legible(cell)[:40]!r} is not a valid ISO date", line) from None
        if self.zoned.setdefault(column, date.tzinfo is not None) != (date.tzinfo is not None):
            raise InputError("some dates have a time zone and some have none. Give all of them one", line)
        self.notes["read dates as seconds" + ", with no change for summer time" * (date.tzinfo is None)] = None
        return date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp()

    def finish(self) -> None:
        if self.doubt and self.mark != ",":
            raise InputError(
                f"the comma in {self.doubt[1]!r} may mark decimals or thousands. "
                "Pass --decimal comma, or remove thousands marks",
                self.doubt[0],
            )
