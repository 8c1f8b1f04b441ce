"""The table that gives coordinates to the draws whose names are known in advance.

It is an array of 32-bit words with a row for each name, sorted by name. The columns are the name's two words, the
first of its coordinates, and their number.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MAX_COORDINATES = 8192


class Draw(NamedTuple):
    """A draw of ``size`` numbers from the key with this ``name``."""

    name: tuple[int, int]
    size: int


class DrawTable(NamedTuple):
    """A table's rows, with shape (names, 4), and whether every draw that was listed has all its coordinates."""

    rows: np.ndarray
    is_complete: bool

    @property
    def coordinates(self) -> int:
        return int(self.rows[:, 3].sum())


class TableRow(NamedTuple):
    """The columns of rows that were looked up in a program. Each has a last axis, of length 2 or 1."""

    name: Array
    first: Array
    size: Array


EMPTY_TABLE = DrawTable(np.zeros((0, 4), np.uint32), is_complete=False)


def name_of_draw(key: Array, bit_width: int) -> Array:
    """The two words that name a key's draws.

    A key's draws of 64 bits are not those of 32 bits, and so get another name. Narrower ones are their low bits.
    """
    return jax.random.key_data(key) ^ np.uint32(0x9E3779B9 if bit_width == 64 else 0)


def tabulate(draws: Iterable[Draw]) -> DrawTable:
    """Give coordinates to draws in their order, for as long as there are any left."""
    largest: dict[tuple[int, int], int] = {}
    for name, size in draws:
        # A key that is used twice draws the same numbers twice.
        largest[name] = max(largest.get(name, 0), size)

    rows = []
    first_words = set()
    coordinates = 0
    for name, size in largest.items():
        granted = min(size, MAX_COORDINATES - coordinates)
        # Rows are found by their first word alone, so of two names that share it the later goes without.
        if granted and name[0] not in first_words:
            rows.append((*name, coordinates, granted))
            first_words.add(name[0])
            coordinates += granted
    return DrawTable(np.array(sorted(rows), np.uint32).reshape(-1, 4), coordinates == sum(largest.values()))


def draws_in(rows: np.ndarray) -> list[Draw]:
    """The draws of a table, in the order of their coordinates."""
    return [Draw((high, low), size) for high, low, _, size in sorted(rows.tolist(), key=lambda row: row[2])]


def find_rows(rows: Array, names: Array) -> TableRow:
    """The row of each name. A name that is not in the table gets the row of some other."""
    row = rows[jnp.searchsorted(rows[:-1, 0], names[..., 0], method="scan_unrolled")]
    return TableRow(name=row[..., :2], first=row[..., 2:3], size=row[..., 3:])
