"""The error for a bad file, and phrases that errors and notes share."""

import contextlib
from collections.abc import Iterator, Sequence

_MAX_NAMES = 12
_MAX_LINES = 8
_MAX_CHARACTERS = 40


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
