"""XLA's meaning for the operations whose edge cases LLVM leaves undefined, or defines otherwise."""

import functools
import math
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from jaxvr.lanes.backends.llvm.codegen import bounds
from jaxvr.lanes.backends.llvm.codegen.bounds import Bounds
from jaxvr.lanes.backends.llvm.codegen.values import (
    BOOL,
    LLVM_TYPES,
    SINGLE,
    Operand,
    Value,
    binary,
    bitcast,
    cast,
    constant,
    intrinsic,
    select,
)


def as_signed(x: Value) -> Value:
    """The bits of x as a signed integer."""
    return bitcast(x, f"i{x.dtype.itemsize}")


def as_unsigned(x: Value) -> Value:
    """The bits of x as an unsigned integer."""
    return bitcast(x, f"u{x.dtype.itemsize}")


def _extreme(larger: bool, a: Value, b: Operand) -> Value:
    """The larger or the smaller. NaN passes on, and −0 is below 0."""
    b = a.like(b)
    if a.dtype == BOOL:
        return a | b if larger else a & b
    for x, y in ((a, b), (b, a)):
        if bounds.decide("lt" if a.dtype.kind == "f" else "le", x.bounds, y.bounds):
            return y if larger else x
    pick, name = (max, "max") if larger else (min, "min")
    known = None
    if a.bounds is not None and b.bounds is not None:
        known = Bounds(pick(a.bounds.low, b.bounds.low), pick(a.bounds.high, b.bounds.high))
    if a.dtype.kind != "f":
        return intrinsic(("s" if a.dtype.kind == "i" else "u") + name, a, b).narrow(known)
    for x, y in ((a, b), (b, a)):
        if y.bounds is not None and y.bounds.excludes_zero:  # this form is one instruction on x86
            return select(y > x if larger else y < x, y, x).narrow(known)
    return intrinsic("maximum" if larger else "minimum", a, b, flags="nnan" if known else "").narrow(known)


maximum = functools.partial(_extreme, True)
minimum = functools.partial(_extreme, False)


def clamp(low: Operand, x: Value, high: Operand) -> Value:
    return minimum(maximum(x, low), high)


def _safe_divisor(a: Value, b: Value) -> Value:
    """1 in place of the divisors that trap."""
    traps = b.eq(0)
    if a.dtype.kind == "i":
        traps |= a.eq(np.iinfo(a.dtype).min) & b.eq(-1)
    return select(traps, 1, b)


def divide(a: Value, b: Value) -> Value:
    """An integer over 0 has all bits set."""
    if a.dtype.kind == "f":
        return a / b
    return select(b.eq(0), ~a.like(0), binary("div", a, _safe_divisor(a, b)))


def remainder(a: Value, b: Value) -> Value:
    """An integer modulo 0 is itself."""
    if a.dtype.kind == "f":
        # LLVM makes this a call of the C library. Declared, it is among the functions that are checked to exist.
        c_type = LLVM_TYPES[a.dtype]
        a.code.declarations.add(f"declare {c_type} @{'fmodf' if a.dtype == SINGLE else 'fmod'}({c_type}, {c_type})")
        return binary("rem", a, b)
    return select(b.eq(0), a, binary("rem", a, _safe_divisor(a, b)))


def shift(direction: Literal["left", "logical", "arithmetic"], a: Value, amount: Value) -> Value:
    """A shift by the width or more shifts every bit out."""
    largest_amount = 8 * a.dtype.itemsize - 1
    x = as_signed(a) if direction == "arithmetic" else as_unsigned(a)
    amount = as_unsigned(amount)
    safe_amount = bitcast(minimum(amount, largest_amount), x.dtype)
    shifted = x << safe_amount if direction == "left" else x >> safe_amount
    if direction != "arithmetic":
        shifted = select(amount <= largest_amount, shifted, 0)
    return bitcast(shifted, a.dtype)


def convert(x: Value, dtype: DTypeLike) -> Value:
    old, new = x.dtype, np.dtype(dtype)
    if old == new:
        return x
    if new == BOOL:
        return x.ne(0)
    if old.kind == "f" and new.kind != "f":
        return _saturate(x, new)
    if x.constant is not None:
        with np.errstate(all="ignore"):
            return constant(x.code, x.constant.astype(new), new)
    if old == BOOL and new.kind == "f":
        return select(x, constant(x.code, 1, new), 0)
    converted = cast(_conversion_opcode(x, new), x, new)
    if x.bounds is not None:
        ends = map(float, x.bounds.ends) if new.kind == "f" else x.bounds.ends
        converted.narrow(bounds.spanning(new, ends))
    return converted


def _conversion_opcode(x: Value, new: np.dtype) -> str:
    old = x.dtype
    if old.kind == "f":
        return "fpext" if new.itemsize > old.itemsize else "fptrunc"
    if new.kind == "f":  # x86 converts signed integers in one instruction, and unsigned ones in several
        fits_signed = x.bounds is not None and x.bounds.high < 2 ** (8 * old.itemsize - 1)
        return "sitofp" if fits_signed else "uitofp"
    if new.itemsize > old.itemsize or old == BOOL:
        return "sext" if old.kind == "i" else "zext"
    return "trunc" if new.itemsize < old.itemsize else "bitcast"


def _saturate(x: Value, dtype: np.dtype) -> Value:
    """A float as an integer: toward zero, to the nearest end if out of range, and 0 for NaN."""
    low, high = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    too_low = x < float(low)
    too_high = x >= float(high + 1)
    in_range = select(too_low | too_high | x.ne(x), 0, x)
    truncated = cast("fptosi" if dtype.kind == "i" else "fptoui", in_range, dtype)
    if in_range.bounds is not None:
        truncated.narrow(Bounds(math.trunc(in_range.bounds.low), math.trunc(in_range.bounds.high)))
    return select(too_high, high, select(too_low, low, truncated))


def copysign(magnitude: Value, x: Value) -> Value:
    return intrinsic("copysign", magnitude, x)


def sign(x: Value) -> Value:
    if x.dtype.kind == "f":
        return select(x.ne(x), x, copysign(select(x.eq(0), x.like(0), 1), x))
    return convert(x > 0, x.dtype) - convert(x < 0, x.dtype)


def integer_power(x: Value, power: int) -> Value:
    if power < 0:
        return divide(x.like(1), integer_power(x, -power))
    if power <= 1:
        return x if power else x.like(1)
    even_part = integer_power(x * x, power // 2)
    return x * even_part if power % 2 else even_part


def in_total_order(x: Value) -> Value:
    """An integer that is ordered as sorting orders x."""
    if x.dtype.kind != "f":
        return x
    bits = as_signed(x)
    return select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def next_after(x: Value, toward: Value) -> Value:
    bits = as_signed(x)
    target_bits = as_signed(toward)
    sign_mask = np.iinfo(bits.dtype).min
    magnitude_mask = np.iinfo(bits.dtype).max
    magnitude = bits & magnitude_mask
    target_magnitude = target_bits & magnitude_mask
    toward_zero = (magnitude > target_magnitude) | ((bits ^ target_bits) < 0)
    moved = select(magnitude.eq(0), (target_bits & sign_mask) | 1, select(toward_zero, bits - 1, bits + 1))
    equal = bits.eq(target_bits) | (magnitude | target_magnitude).eq(0)
    return select(x.ne(x) | toward.ne(toward), math.nan, bitcast(select(equal, target_bits, moved), x.dtype))
