"""What is known of a number before the program runs.

Known bounds let comparisons fold, so that a logarithm of a uniform pays nothing for zero, infinity or
NaN, and an index that cannot stray is not clamped.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Bounds(NamedTuple):
    """A finite number from ``low`` to ``high``. If ``step`` is not 0, it is a whole multiple of that."""

    low: Any
    high: Any
    step: float = 0.0


@functools.cache
def of_type(dtype: np.dtype) -> Bounds | None:
    """The bounds of any number of this type: None for floats, which may be NaN."""
    if dtype.kind in "iu":
        return Bounds(int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))
    return Bounds(0, 1) if dtype.kind == "b" else None


def of_constant(x: Any) -> Bounds | None:
    if x.dtype.kind != "f":
        return Bounds(int(x), int(x))
    if not math.isfinite(x):
        return None
    numerator, denominator = float(x).as_integer_ratio()
    return Bounds(float(x), float(x), (numerator & -numerator) / denominator if numerator else 1.0)


def union(parts: Iterable[Bounds | None]) -> Bounds | None:
    parts = list(parts)
    known = [part for part in parts if part is not None]
    if len(known) < len(parts) or not known:
        return None
    lows, highs, steps = zip(*known, strict=True)
    return Bounds(min(lows), max(highs), min(steps))


def spanning(dtype: np.dtype, ends: Iterable[Any], step: float = 0.0) -> Bounds | None:
    """The bounds of a result that, before rounding or wrapping, lies among ``ends``."""
    ends = list(ends)
    low, high, whole = min(ends), max(ends), of_type(dtype)
    if whole is not None:
        return Bounds(low, high) if whole.low <= low and high <= whole.high else whole
    info = np.finfo(dtype)
    eps, tiny, size = float(info.eps), float(info.tiny), max(-low, high)
    if not size < float(info.max) / 2:
        return None
    if step >= tiny and size <= 2 * step / eps and (dtype.itemsize < 8 or size < 2 * step / eps):
        return Bounds(low, high, step)  # nothing is rounded
    # The slack covers rounding, fused or not. Whatever is below the normal numbers is flushed to 0.
    low, high = low - 8 * eps * abs(low), high + 8 * eps * abs(high)
    return Bounds(0.0 if abs(low) < tiny else low, 0.0 if abs(high) < tiny else high)


def of_operation(name: str, dtype: np.dtype, a: Bounds | None, b: Bounds | None) -> Bounds | None:
    """The bounds of a binary instruction's result."""
    if a is None or b is None:
        return None
    if name == "add":
        return spanning(dtype, (a.low + b.low, a.high + b.high), min(a.step, b.step))
    if name == "sub":
        return spanning(dtype, (a.low - b.high, a.high - b.low), min(a.step, b.step))
    if name == "mul":
        return spanning(dtype, (x * y for x in a[:2] for y in b[:2]), a.step * b.step)
    if name == "div" and dtype.kind == "f":
        return spanning(dtype, (x / y for x in a[:2] for y in b[:2])) if b.low > 0 or b.high < 0 else None
    if dtype.kind != "f" and a.low >= 0 and b.low >= 0:
        if name == "and":
            return Bounds(0, min(a.high, b.high))
        if name in ("or", "xor"):
            ones = (1 << max(a.high, b.high).bit_length()) - 1
            return Bounds(max(a.low, b.low) if name == "or" else 0, min(a.high + b.high, ones))
        if name == "shr" and b.high < 64:
            return Bounds(a.low >> b.high, a.high >> b.low)
        if name == "div" and b.low > 0:
            return Bounds(a.low // b.high, a.high // b.low)
        if name == "rem" and b.low > 0:
            return Bounds(0, min(a.high, b.high - 1))
    return of_type(dtype)


def of_bitcast(old: np.dtype, new: np.dtype, x: Bounds | None) -> Bounds | None:
    """Positive floats are ordered as their bits are."""
    if x is None or x.low < 0 or (old.kind == "f" and x.low == 0):
        return of_type(new)
    low, high = np.array(x[:2], old).view(new).tolist()
    if not 0 <= low <= high < math.inf:
        return of_type(new)
    if new.kind == "f":
        return Bounds(low, high, float(np.spacing(new.type(low)))) if low >= np.finfo(new).tiny else None
    return Bounds(low, high)


def decide(name: str, a: Bounds | None, b: Bounds | None) -> bool | None:
    """The result of ``lt``, ``le``, ``eq`` or ``ne``, if the bounds settle it."""
    if a is None or b is None:
        return None
    if name == "lt":
        return True if a.high < b.low else False if a.low >= b.high else None
    if name == "le":
        return True if a.high <= b.low else False if a.low > b.high else None
    if a.high < b.low or a.low > b.high:
        return name == "ne"
    return name == "eq" if a.low == a.high == b.low == b.high else None
