"""Splitting a line into cells, and recognising what a cell holds."""

import csv
import re

# Besides single characters, these can be a table's delimiter.
WHITESPACE = " "
NO_DELIMITER = ""  # The table has one column.

NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][-+]?\d+)?", re.ASCII)
# A number with separators of thousands, which come after every second digit in India, but for the last.
GROUPED_NUMBER = re.compile(
    r"[-+−]?[1-9]\d{0,2}(?P<separator>[.,'’ \u00a0\u2009\u202f])(?:(?:\d{3}(?P=separator))*|(?<=,)(?:\d\d,)+)\d{3}"
    r"(?:(?!(?P=separator))(?P<mark>[.,])\d+)?",
    re.ASCII,
)
NUMBER_LIKE = re.compile(rf"{NUMBER.pattern}|{GROUPED_NUMBER.pattern}", re.ASCII)
# What programs and spreadsheets write where they have no finite number.
NO_VALUE = re.compile(r"|[-+]?(nan|inf|infinity)|na|n/a|null|none|[-?*.]+|#(n/a|[a-z/0]+[!?])", re.IGNORECASE)
DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
BOOLEANS = {"true": 1.0, "false": 0.0}

_QUOTED_REMARK_OR_WORD = re.compile(r'"([^"]*)"|(#[\s].*)|(\S+)')
_TOKEN = re.compile(r"[^\s,;|]+")
_PYTHON_SPELLING = str.maketrans({",": ".", "−": "-", "d": "e", "D": "e"})  # Fortran writes exponents with D.


def to_float(cell: str) -> float:
    """The value of a cell that matches ``NUMBER``."""
    return float(cell.translate(_PYTHON_SPELLING))


def split_cells(text: str, delimiter: str) -> list[str]:
    """The cells of one line, without their quotation marks."""
    if delimiter == NO_DELIMITER:
        return [text.strip().strip('"')]
    if delimiter == WHITESPACE:
        if '"' not in text and "#" not in text:
            return text.split() if text.isascii() else _split_keeping_groups(text)
        return [quoted or word for quoted, remark, word in _QUOTED_REMARK_OR_WORD.findall(text) if not remark]
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:  # It is reported with its line when the rows are read.
        return [text]


def _split_keeping_groups(text: str) -> list[str]:
    """Split at whitespace, but not at a no-break space that separates thousands in a line with plain spaces too."""
    words = re.split(r"[ \t]+", text.strip())
    return [
        cell
        for word in words
        for cell in ([word] if len(words) > 1 and GROUPED_NUMBER.fullmatch(word) else word.split())
    ]


def split_tokens(text: str) -> list[str]:
    """Split at every usual delimiter, for as long as the table's own is not known."""
    return _TOKEN.findall(text)


def has_number(text: str) -> bool:
    return any(map(NUMBER.fullmatch, split_tokens(text)))
