"""The error for a bad file, and phrases that errors and notes share."""

import contextlib
import re
from collections.abc import Iterator, Sequence

_MAX_NAMES = 12
_MAX_LINES = 8
_MAX_CHARACTERS = 40
# Control characters but for the line feed, and those that change the direction of text.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class InputError(Exception):
    """A fault or an ambiguity in a file, which the user has to settle. The cause has no closing full stop."""

    def __init__(self, cause: str, line: int | None = None):
        super().__init__(cause)
        self.line = line


@contextlib.contextmanager
def naming_file(path: str) -> Iterator[None]:
    """Turn an ``InputError`` into a ``ValueError`` that names the file and the line."""
    try:
        yield
    except InputError as error:
        place = f"{path}, line {error.line}" if error.line else path
        raise ValueError(f"{place}: {error}.") from None


def escape_controls(text: str) -> str:
    """Spell out the characters of a name or a path that a terminal would act on."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def counted(count: int, noun: str) -> str:
    """For example "1 row" or "2,000 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def quoted(*names: str) -> str:
    """The first few names or cells, each shortened and in quotation marks."""
    shown = ", ".join(repr(name[:_MAX_CHARACTERS]) for name in names[:_MAX_NAMES])
    return f"{shown}, ..." if len(names) > _MAX_NAMES else shown


def line_list(numbers: Sequence[int]) -> str:
    """For example "line 3" or "lines 3, 7"."""
    noun = "lines" if len(numbers) > 1 else "line"
    shown = ", ".join(map(str, numbers[:_MAX_LINES]))
    return f"{noun} {shown}, ..." if len(numbers) > _MAX_LINES else f"{noun} {shown}"
