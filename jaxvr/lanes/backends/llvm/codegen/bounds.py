"""Interval arithmetic: what is known of a number before the program runs.

Known bounds let comparisons fold, so that a logarithm of a uniform pays nothing for zero, infinity or NaN, and an
index that cannot leave its array is not clamped. Throughout, None means that a float may be infinite or NaN.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Bounds(NamedTuple):
    """A finite number from ``low`` to ``high``, which are Python integers for an integer or a boolean.

    If ``step`` is not 0, it is a power of two, and the number is a whole multiple of it. That tells when a sum or a
    product of floats is exact.
    """

    low: float
    high: float
    step: float = 0.0

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0


@functools.cache
def of_type(dtype: np.dtype) -> Bounds | None:
    """The bounds of any number of this type."""
    if dtype.kind in "iu":
        return Bounds(int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))
    return Bounds(0, 1) if dtype.kind == "b" else None


def of_constant(constant: np.generic) -> Bounds | None:
    x = constant.item()
    if constant.dtype.kind != "f":
        return Bounds(int(x), int(x))
    if not math.isfinite(x):
        return None
    numerator, denominator = x.as_integer_ratio()
    lowest_set_bit = numerator & -numerator
    return Bounds(x, x, lowest_set_bit / denominator if numerator else 1.0)


def union(parts: Iterable[Bounds | None]) -> Bounds | None:
    """The bounds of a number that lies within one of the parts."""
    parts = list(parts)
    known = [part for part in parts if part is not None]
    if len(known) < len(parts) or not known:
        return None
    lows, highs, steps = zip(*known, strict=True)
    return Bounds(min(lows), max(highs), min(steps))


def spanning(dtype: np.dtype, ends: Iterable[float], step: float = 0.0) -> Bounds | None:
    """The bounds of a result that, before it is rounded or wraps around, lies among ``ends``."""
    ends = list(ends)
    low, high = min(ends), max(ends)
    integer_range = of_type(dtype)
    if integer_range is not None:
        may_wrap = low < integer_range.low or high > integer_range.high
        return integer_range if may_wrap else Bounds(low, high)

    info = np.finfo(dtype)
    eps, tiny = float(info.eps), float(info.tiny)
    magnitude = max(-low, high)
    if not magnitude < float(info.max) / 2:
        return None
    # Every multiple of the step up to this limit is a float, so nothing is rounded. The ends were themselves computed
    # in double precision, and so for doubles an end that equals the limit may have been rounded down to it.
    exact_limit = 2 * step / eps
    fits = magnitude <= exact_limit if dtype.itemsize < 8 else magnitude < exact_limit
    if step >= tiny and fits:
        return Bounds(low, high, step)
    # The slack covers rounding, fused or not. Subnormal numbers are flushed to 0.
    low -= 8 * eps * abs(low)
    high += 8 * eps * abs(high)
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
        return spanning(dtype, (x * y for x in a.ends for y in b.ends), a.step * b.step)
    if name == "div" and dtype.kind == "f":
        return spanning(dtype, (x / y for x in a.ends for y in b.ends)) if b.excludes_zero else None
    if dtype.kind != "f" and a.low >= 0 and b.low >= 0:
        return _of_operation_on_naturals(name, dtype, a, b)
    return of_type(dtype)


def _of_operation_on_naturals(name: str, dtype: np.dtype, a: Bounds, b: Bounds) -> Bounds | None:
    if name == "and":
        return Bounds(0, min(a.high, b.high))
    if name in ("or", "xor"):
        all_ones = (1 << int(max(a.high, b.high)).bit_length()) - 1
        return Bounds(max(a.low, b.low) if name == "or" else 0, min(a.high + b.high, all_ones))
    if name == "shr" and b.high < 64:
        return Bounds(int(a.low) >> int(b.high), int(a.high) >> int(b.low))
    if name == "div" and b.low > 0:
        return Bounds(a.low // b.high, a.high // b.low)
    if name == "rem" and b.low > 0:
        return Bounds(0, min(a.high, b.high - 1))
    return of_type(dtype)


def of_bitcast(old: np.dtype, new: np.dtype, x: Bounds | None) -> Bounds | None:
    """Positive floats are ordered as their bits are. A float that may be 0 may be −0, whose sign bit is set."""
    if x is None or x.low < 0 or (old.kind == "f" and x.low == 0):
        return of_type(new)
    low, high = np.array(x.ends, old).view(new).tolist()
    if not 0 <= low <= high < math.inf:
        return of_type(new)
    if new.kind != "f":
        return Bounds(low, high)
    return Bounds(low, high, float(np.spacing(new.type(low)))) if low >= np.finfo(new).tiny else None


def decide(comparison: str, a: Bounds | None, b: Bounds | None) -> bool | None:
    """The result of ``lt``, ``le``, ``eq`` or ``ne``, or None if the bounds do not settle it."""
    if a is None or b is None:
        return None
    if comparison == "lt":
        always, never = a.high < b.low, a.low >= b.high
    elif comparison == "le":
        always, never = a.high <= b.low, a.low > b.high
    else:
        equal = a.low == a.high == b.low == b.high
        disjoint = a.high < b.low or a.low > b.high
        always, never = (equal, disjoint) if comparison == "eq" else (disjoint, equal)
    if always:
        return True
    return False if never else None
