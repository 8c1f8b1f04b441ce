"""Elementary functions on vectors, within 4 units in the last place.

Each reduces its argument to a short interval and evaluates a polynomial there. The rarer functions call the C library,
lane by lane, as XLA does.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from jaxvr.lanes.backends.llvm.codegen import bounds
from jaxvr.lanes.backends.llvm.codegen.arithmetic import as_signed, convert, copysign, integer_power, minimum
from jaxvr.lanes.backends.llvm.codegen.bounds import Bounds
from jaxvr.lanes.backends.llvm.codegen.loops import select_rare
from jaxvr.lanes.backends.llvm.codegen.memory import map_lanes
from jaxvr.lanes.backends.llvm.codegen.values import (
    DOUBLE,
    LLVM_TYPES,
    SINGLE,
    Value,
    bitcast,
    emit,
    fma,
    intrinsic,
    select,
)

# Each constant is a sum of doubles, which holds more digits than one double does.
_PI = (3.141592653589793, 1.2246467991473532e-16, -2.9947698097183397e-33)
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)

# Taylor series, with the lowest power first.
_EXP_SERIES = tuple(1 / math.factorial(j) for j in range(2, 14))  # (eʳ − 1 − r)/r²
_LOG_SERIES = tuple(2 / (2 * j + 3) for j in range(10))  # (2·atanh(s)/s − 2)/s², in s²
_SIN_SERIES = tuple((-1) ** (j + 1) / math.factorial(2 * j + 3) for j in range(10))  # (sin(r)/r − 1)/r², in r²


@functools.cache
def _split_constant(parts: tuple[float, ...], dtype: np.dtype) -> list[float]:
    """The same sum in numbers of this type, which are subtracted one by one (Cody and Waite's reduction)."""
    pieces: list[float] = []
    for _ in parts:
        remainder = math.fsum([*parts, *(-piece for piece in pieces)])
        pieces.append(float(dtype.type(remainder)))
    return pieces


@functools.cache
def _economize(series: tuple[float, ...], low: float, high: float, degree: int) -> tuple[float, ...]:
    """A polynomial of lower degree for single precision, which meets the series at the interval's Chebyshev nodes."""
    nodes = (low + high) / 2 + (high - low) / 2 * np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    return tuple(np.linalg.solve(np.vander(nodes, increasing=True), np.polyval(series[::-1], nodes)).tolist())


def horner(coefficients: Sequence[float], x: Value) -> Value:
    """The polynomial with these coefficients, lowest power first."""
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = fma(total, x, coefficient)
    return total


def _bound_increasing(function: Callable[[float], float], x: Value, y: Value, low: float, high: float) -> Value:
    """Give y = function(x) the bounds that follow from those of x, if they lie where it is finite and increasing."""
    if x.bounds is None or x.bounds.low < low or x.bounds.high > high:
        return y
    return y.narrow(bounds.spanning(y.dtype, map(function, x.bounds.ends)))


def _round_product(x: Value, factor: float, offset: float = 0) -> tuple[Value, Value]:
    """The whole number nearest to x·factor + offset as a float, and an integer that ends in the same bits."""
    # Floats of this size are 1 apart, so adding it rounds to a whole number.
    shifter = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = fma(x, factor, offset) + shifter if offset else fma(x, factor, shifter)
    return shifted - shifter, as_signed(shifted)


def _reduce_exp(x: Value, accuracy: np.dtype) -> tuple[Value, Value]:
    """For eˣ = 2ᵏ(1 + f): the fraction f, and k in the bits of a float's exponent."""
    k, k_bits = _round_product(x, 1 / _LN2[0])
    r = x
    for piece in _split_constant(_LN2, x.dtype):
        r = fma(k, -piece, r)
    series = _EXP_SERIES if accuracy == DOUBLE else _economize(_EXP_SERIES, -0.347, 0.347, 4)  # |r| ≤ ln(2)/2
    return fma(r * r, horner(series, r), r), k_bits << np.finfo(x.dtype).nmant


def _power_of_two(exponent_bits: Value, like: Value) -> Value:
    return bitcast(exponent_bits + as_signed(like.like(1)), like.dtype)


def _log_toward_zero(x: float, dtype: np.dtype) -> float:
    return np.nextafter(dtype.type(math.log(x)), dtype.type(0))


def exp(x: Value, single_accuracy: bool = False) -> Value:
    """With ``single_accuracy``, a double takes a shorter polynomial, for a result that will be rounded to single."""
    info = np.finfo(x.dtype)
    fraction, exponent_bits = _reduce_exp(x, SINGLE if single_accuracy else x.dtype)
    y = bitcast(as_signed(fraction + 1) + exponent_bits, x.dtype)
    lowest = _log_toward_zero(float(info.tiny), x.dtype)
    highest = math.log(info.max) if x.dtype == DOUBLE else _log_toward_zero(float(info.max), x.dtype)
    y = select(x <= highest, select(x < lowest, 0, y), x + math.inf)  # the sum passes a NaN on
    return _bound_increasing(math.exp, x, y, -math.inf, highest)


def expm1(x: Value) -> Value:
    fraction, exponent_bits = _reduce_exp(x, x.dtype)
    scale = _power_of_two(exponent_bits, x)
    return select(abs(x) < 40, select(x.eq(0), x, fma(scale, fraction, scale - 1)), exp(x) - 1)


def log(x: Value, single_accuracy: bool = False) -> Value:
    """With x = 2ᵏ·m and m from √½ to √2, it is k·ln 2 + 2·atanh(s), where s = (m − 1)/(m + 1)."""
    info = np.finfo(x.dtype)
    root_half_bits = as_signed(x.like(0.5**0.5))
    bits = as_signed(x) - root_half_bits
    k = convert(convert(bits >> info.nmant, np.int32), x.dtype)
    m = bitcast((bits & (2**info.nmant - 1)) + root_half_bits, x.dtype)
    s = (m - 1) / (m + 1)
    if x.dtype == SINGLE:
        series = _economize(_LOG_SERIES, 0, 0.0295, 2)
    else:
        series = _LOG_SERIES[:6] if single_accuracy else _LOG_SERIES
    y = fma(k, _LN2[0], s * horner([2, *series], s * s))
    special_value = select(abs(x) < info.tiny, x.like(-math.inf), select(x > 0, x, math.nan))
    y = select((x >= info.tiny) & (x < math.inf), y, special_value)
    return _bound_increasing(math.log, x, y, info.tiny, math.inf)


def log1p(x: Value) -> Value:
    """The logarithm of 1 + x, with a first-order correction for the rounding of that sum."""
    u = x + 1
    y = log(u)
    return select(u.eq(1), x, select((u > 0) & (u < math.inf), y + (x - (u - 1)) / u, y))


def tanh(x: Value) -> Value:
    """It is t/(t + 2), with t = e²ˣ − 1. Beyond 20 it rounds to 1."""
    magnitude = minimum(abs(x), 20)
    fraction, exponent_bits = _reduce_exp(magnitude + magnitude, x.dtype)
    scale = _power_of_two(exponent_bits, x)
    t = fma(scale, fraction, scale - 1)
    return copysign(t / (t + 2), x)


def sqrt(x: Value) -> Value:
    return _bound_increasing(math.sqrt, x, intrinsic("sqrt", x), 0, math.inf)


def power(x: Value, y: Value) -> Value:
    """In single precision it is exp(y·log|x|), computed in doubles, with C's rules for signs and special values."""
    if y.dtype.kind != "f":
        y = convert(y, x.dtype)
    if y.constant is not None and y.constant in (-1, 0, 1, 2, 3):
        return integer_power(x, int(y.constant.item()))
    if x.dtype == DOUBLE:
        return call_c("pow", x, y)
    log_magnitude = convert(y, DOUBLE) * log(convert(abs(x), DOUBLE), single_accuracy=True)
    magnitude = convert(exp(log_magnitude, single_accuracy=True), SINGLE)
    magnitude = select(y.eq(0) | x.eq(1) | (x.eq(-1) & (abs(y) > 0)), 1, magnitude)
    if x.bounds is not None and x.bounds.low > 0:
        return magnitude
    is_whole = intrinsic("floor", y).eq(y)
    is_odd = is_whole & intrinsic("floor", y * 0.5).ne(y * 0.5)
    is_complex = (x < 0) & (x > -math.inf) & ~is_whole
    return select(is_complex, math.nan, select(is_odd, copysign(magnitude, x), magnitude))


def _sinusoid(name: Literal["sin", "cos"], x: Value) -> Value:
    """sin x = (−1)ᵏ sin(x − kπ), and cos x = (−1)ᵏ sin(x − (k − ½)π)."""
    phase = 0.5 if name == "cos" else 0.0
    k, k_bits = _round_product(x, 1 / math.pi, phase)
    r = x
    for piece in _split_constant(_PI, x.dtype):
        r = fma(k - phase, -piece, r)
    series = _SIN_SERIES if x.dtype == DOUBLE else _economize(_SIN_SERIES, 0, 2.5, 3)  # r² ≤ π²/4
    y = fma(r * r * r, horner(series, r * r), r)
    y = bitcast(as_signed(y) ^ (k_bits << (8 * x.dtype.itemsize - 1)), x.dtype)
    if name == "sin":
        y = select(x.eq(0), x, y)  # keeps the sign of −0
    y = select_rare(abs(x) > 2**15, functools.partial(call_c, name), x, y)  # there the reduction loses digits
    return y if x.bounds is None else y.narrow(Bounds(-1.001, 1.001))


sin = functools.partial(_sinusoid, "sin")
cos = functools.partial(_sinusoid, "cos")


def call_c(name: str, *operands: Value) -> Value:
    """The C library's function, called for each lane in turn. ``name`` is that of its version for doubles."""
    dtype = operands[0].dtype
    c_type = LLVM_TYPES[dtype]
    callee = f"{c_type} @{name}f" if dtype == SINGLE else f"{c_type} @{name}"
    operands[0].code.declarations.add(f"declare {callee}({', '.join([c_type] * len(operands))})")

    def call(arguments: Sequence[Value]) -> Value:
        return emit(f"call {callee}({', '.join(x.typed for x in arguments)})", arguments, dtype, varying=False)

    return map_lanes(call, operands) if any(x.varying for x in operands) else call(operands)
