"""The names of columns: finding a column by its name, and what a name says of a column's purpose."""

import re
import unicodedata
from typing import TypeAlias

from jaxvr.cli.messages import InputError, quoted

# For each column, all that the header lines call it, with the name to show first. It may have none.
Aliases: TypeAlias = list[list[str]]

# A word ends where the letter case changes. A single last capital is not a word, since kT and dT are not times.
_WORD = re.compile(r"[A-Z]?[a-z]+(?:[A-Z](?![A-Za-z]))?|[A-Z]+(?![a-z])")
_RUN = re.compile(
    r"\W*(run|rep|replica|replicate|replication|repetition|seed|chain|sim|simulation|trial|walker|trajectory|"
    r"reali[sz]ation)[\W_]*(id|no|nr|num|number|index)?\W*",
    re.IGNORECASE,
)
_WEIGHTS = re.compile(r"weight(?!ed)|multiplicit|\b(wts?|wgh?ts?|mult)\b|^(log |ln )?w( [a-z])?$|^(log|ln)w$")
_TIME = re.compile(r"time|date|clock|epoch|elapsed|\b(t|ts|sec(ond)?s?|hours?|days?)\b")

# The ranks of names for a counter, from the surest to the least sure. An index may only number the file's rows.
CLOCK_RANK, ITERATION_RANK, INDEX_RANK = range(3)
_COUNTER_WORDS = {
    CLOCK_RANK: "steps?|ticks?|timestep|time|t",
    ITERATION_RANK: "iter|iteration|frame|cycle",
    INDEX_RANK: "index|id|row",
}


def display_names(aliases: Aliases) -> list[str]:
    """The name of each column, or its number from 1 if it has none."""
    return [names[0] if names else str(j + 1) for j, names in enumerate(aliases)]


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def match_columns(name: str, aliases: Aliases) -> list[int]:
    """The positions of the columns with this name, or else with it in any letter case, or with this number from 1."""
    matches = [j for j, names in enumerate(aliases) if name in names]
    if not matches:
        matches = [j for j, names in enumerate(aliases) if _fold(name) in map(_fold, names)]
    if not matches and name.isdecimal() and 1 <= int(name) <= len(aliases):
        matches = [int(name) - 1]
    return matches


def find_column(name: str, aliases: Aliases) -> int:
    """The position of the one column that the user means by this name or number."""
    matches = match_columns(name, aliases)
    if len(matches) > 1:
        numbers = [str(j + 1) for j in matches]
        raise InputError(f"columns {quoted(*numbers)} are all called {name!r}. Give the number instead")
    if not matches:
        raise InputError(
            f"there is no column {name!r}. The columns are {quoted(*display_names(aliases))}; a number from 1 works too"
        )
    return matches[0]


def to_words(name: str) -> str:
    """The words of a name, in lower case: "block weight" for BlockWeight, BLOCK_WEIGHT and block.weight[1]."""
    return " ".join(_WORD.findall(unicodedata.normalize("NFKC", name))).lower()


def counter_rank(name: str) -> int | None:
    """How surely the name is that of a counter, or None if it is not."""
    for rank, words in _COUNTER_WORDS.items():
        if re.search(rf"\b({words})\b", to_words(name)):
            return rank
    return None


def suggests_run(name: str) -> bool:
    return bool(_RUN.fullmatch(name))


def suggests_weights(name: str) -> bool:
    return bool(_WEIGHTS.search(to_words(name)))


def suggests_time(name: str) -> bool:
    return bool(_TIME.search(to_words(name)))
