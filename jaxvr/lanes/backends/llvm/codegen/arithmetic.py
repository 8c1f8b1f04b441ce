"""XLA's meaning for the operations whose edge cases LLVM leaves undefined, or defines otherwise."""

import functools
import math
from typing import Any

import numpy as np

from jaxvr.lanes.backends.llvm.codegen import bounds
from jaxvr.lanes.backends.llvm.codegen.bounds import Bounds
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, Value, binary, bitcast, cast, constant, intrinsic, select


def integers(x: Value, kind: str) -> Value:
    """The bits of x as a signed (``"i"``) or unsigned (``"u"``) integer."""
    return bitcast(x, f"{kind}{x.dtype.itemsize}")


def _extreme(larger: bool, a: Value, b: Any) -> Value:
    """The larger or the smaller. NaN passes on, and −0 is below 0."""
    b = a.like(b)
    if a.dtype == BOOL:
        return a | b if larger else a & b
    for x, y in ((a, b), (b, a)):
        if bounds.decide("lt" if a.dtype.kind == "f" else "le", x.bounds, y.bounds):
            return y if larger else x
    pick, name = (max, "max") if larger else (min, "min")
    known = a.bounds and b.bounds and Bounds(pick(a.bounds.low, b.bounds.low), pick(a.bounds.high, b.bounds.high))
    if a.dtype.kind != "f":
        return intrinsic(("s" if a.dtype.kind == "i" else "u") + name, a, b).knowing(known)
    for x, y in ((a, b), (b, a)):
        if y.bounds is not None and (y.bounds.low > 0 or y.bounds.high < 0):  # one instruction on x86
            return select(y > x if larger else y < x, y, x).knowing(known)
    return intrinsic(name + "imum", a, b, flags="nnan" if known else "").knowing(known)


maximum, minimum = functools.partial(_extreme, True), functools.partial(_extreme, False)


def clamp(low: Any, x: Value, high: Any) -> Value:
    return minimum(maximum(x, low), high)


def _safe_divisor(a: Value, b: Value) -> Value:
    """1 in place of the divisors that trap."""
    traps = b.eq(0) | (a.eq(np.iinfo(a.dtype).min) & b.eq(-1)) if a.dtype.kind == "i" else b.eq(0)
    return select(traps, 1, b)


def divide(a: Value, b: Value) -> Value:
    """An integer over 0 has all bits set."""
    return a / b if a.dtype.kind == "f" else select(b.eq(0), ~a.like(0), binary("div", a, _safe_divisor(a, b)))


def remainder(a: Value, b: Value) -> Value:
    return binary("rem", a, b) if a.dtype.kind == "f" else select(b.eq(0), a, binary("rem", a, _safe_divisor(a, b)))


def shift(direction: str, a: Value, by: Value) -> Value:
    """``"left"``, ``"logical"`` or ``"arithmetic"``. The width or more shifts every bit out."""
    most = 8 * a.dtype.itemsize - 1
    x, by = integers(a, "i" if direction == "arithmetic" else "u"), integers(by, "u")
    safe = bitcast(minimum(by, most), x.dtype)
    moved = x << safe if direction == "left" else x >> safe
    return bitcast(moved if direction == "arithmetic" else select(by <= most, moved, 0), a.dtype)


def convert(x: Value, dtype: Any) -> Value:
    old, new = x.dtype, np.dtype(dtype)
    if old == new:
        return x
    if new == BOOL:
        return x.ne(0)
    if old.kind == "f" and new.kind != "f":
        return _saturated(x, new)
    if x.constant is not None:
        with np.errstate(all="ignore"):
            return constant(x.scope.code, x.constant.astype(new), new)
    if old == BOOL and new.kind == "f":
        return select(x, constant(x.scope.code, 1, new), 0)
    if old.kind == "f":
        instruction = "fpext" if new.itemsize > old.itemsize else "fptrunc"
    elif new.kind == "f":  # x86 converts signed integers in one instruction, and unsigned ones in several
        small = x.bounds is not None and x.bounds.high < 2 ** (8 * old.itemsize - 1)
        instruction = "sitofp" if small else "uitofp"
    elif new.itemsize > old.itemsize or old == BOOL:
        instruction = "sext" if old.kind == "i" else "zext"
    else:
        instruction = "trunc" if new.itemsize < old.itemsize else "bitcast"
    ends = x.bounds and (map(float, x.bounds[:2]) if new.kind == "f" else x.bounds[:2])
    return cast(instruction, x, new).knowing(bounds.spanning(new, ends) if ends else None)


def _saturated(x: Value, dtype: np.dtype) -> Value:
    """Toward zero, to the nearest end if out of range, and 0 for NaN."""
    low, high = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    under, over = x < float(low), x >= float(high + 1)
    inside = select(under | over | x.ne(x), 0, x)
    whole = cast("fptosi" if dtype.kind == "i" else "fptoui", inside, dtype)
    if inside.bounds is not None:
        whole.knowing(Bounds(math.trunc(inside.bounds.low), math.trunc(inside.bounds.high)))
    return select(over, high, select(under, low, whole))


def copysign(size: Value, x: Value) -> Value:
    return intrinsic("copysign", size, x)


def sign(x: Value) -> Value:
    if x.dtype.kind == "f":
        return select(x.ne(x), x, copysign(select(x.eq(0), x.like(0), 1), x))
    return convert(x > 0, x.dtype) - convert(x < 0, x.dtype)


def integer_power(x: Value, power: int) -> Value:
    if power < 0:
        return divide(x.like(1), integer_power(x, -power))
    if power <= 1:
        return x if power else x.like(1)
    half = integer_power(x * x, power // 2)
    return x * half if power % 2 else half


def in_total_order(x: Value) -> Value:
    """An integer that is ordered as sorting orders x."""
    if x.dtype.kind != "f":
        return x
    word = integers(x, "i")
    return select(word < 0, word ^ np.iinfo(word.dtype).max, word)


def next_after(x: Value, toward: Value) -> Value:
    word, goal = integers(x, "i"), integers(toward, "i")
    size, sign_bit = word & np.iinfo(word.dtype).max, np.iinfo(word.dtype).min
    goal_size = goal & np.iinfo(word.dtype).max
    inward = (size > goal_size) | ((word ^ goal) < 0)
    moved = select(size.eq(0), (goal & sign_bit) | 1, select(inward, word - 1, word + 1))
    same = word.eq(goal) | (size | goal_size).eq(0)
    return select(x.ne(x) | toward.ne(toward), math.nan, bitcast(select(same, goal, moved), x.dtype))
