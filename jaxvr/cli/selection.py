"""Which rows the user wants, and which cells stand for no value."""

import dataclasses
import functools

import numpy as np

from jaxvr.cli.text import NUMBER, TRUTHS, legible, plain_number


@functools.lru_cache(maxsize=2**12)
def _meaning(cell: str) -> float | str:
    """So that 2 is 2.0, and NA is na."""
    cell = legible(cell).casefold()
    return plain_number(cell) if NUMBER.fullmatch(cell) else TRUTHS.get(cell, cell)


def _same(cell: str, value: str) -> bool:
    """Labels that differ in case are different ones."""
    return legible(cell) == value.strip() or (isinstance(number := _meaning(cell), float) and number == _meaning(value))


@dataclasses.dataclass
class Selection:
    """``where`` has pairs of a column and a value. A row must have one of the values given for each column."""

    where: list[tuple[str, str]] = dataclasses.field(default_factory=list)
    missing: list[str] = dataclasses.field(default_factory=list)
    passed_over: int = 0

    def __bool__(self) -> bool:
        return bool(self.where or self.missing)

    def keeps(self, cells: list[str], values: dict[int, list[str]]) -> bool:
        """``values`` are those wanted in each column, by its place."""
        kept = all(any(_same(cells[j], value) for value in wanted) for j, wanted in values.items())
        self.passed_over += not kept
        return kept

    def is_missing(self, cell: str) -> bool:
        return bool(self.missing) and _meaning(cell) in map(_meaning, self.missing)

    @staticmethod
    def among(column: np.ndarray, values: list[str]) -> np.ndarray:
        """Which entries of an array are one of these values, in the array's own precision."""
        if column.dtype.kind not in "biuf":
            return np.isin(column.astype(str), values)
        numbers = [x for x in map(_meaning, values) if isinstance(x, float)]
        found = np.isin(column, np.array(numbers, column.dtype if column.dtype.kind == "f" else float))
        words = [x for x in map(_meaning, values) if x in ("nan", "inf", "-inf", "+inf")]
        return found | np.isin(column, np.array(words, float)) | (np.isnan(column) & ("nan" in words))
