"""Elementary functions on vectors, within 4 ulp.

Each reduces its argument to a short interval and evaluates a polynomial there. The coefficients are
worked out when first needed, from a Taylor series or from SciPy. The rarer functions call the C library,
lane by lane, as XLA does.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from jaxvr.lanes.backends.llvm.codegen import bounds
from jaxvr.lanes.backends.llvm.codegen.arithmetic import convert, copysign, integer_power, integers, minimum
from jaxvr.lanes.backends.llvm.codegen.bounds import Bounds
from jaxvr.lanes.backends.llvm.codegen.loops import rarely
from jaxvr.lanes.backends.llvm.codegen.memory import each_lane
from jaxvr.lanes.backends.llvm.codegen.values import Value, bitcast, emit, fma, intrinsic, select

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_PI = (3.141592653589793, 1.2246467991473532e-16, -2.9947698097183397e-33)  # as a sum of doubles
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)


@functools.cache
def _pieces(parts: tuple[float, ...], dtype: np.dtype) -> list[float]:
    """The same sum, in numbers of this type."""
    pieces: list[float] = []
    for _ in parts:
        pieces.append(float(dtype.type(math.fsum([*parts, *(-piece for piece in pieces)]))))
    return pieces


@functools.cache
def _fit(function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degree: int) -> list[float]:
    """The truncated Chebyshev series, which is near the best fit, in powers of x − (low + high)/2."""
    angles = np.arccos(np.longdouble(-1)) * (np.arange(256) + 0.5) / 256
    values = function(((low + high) / 2 + (high - low) / 2 * np.cos(angles)).astype(np.float64))
    series = np.cos(np.arange(degree + 1)[:, None] * angles) @ (values - values.mean()) / 128
    series[0] = series[0] / 2 + values.mean()
    return (np.polynomial.chebyshev.cheb2poly(series) * (2 / (high - low)) ** np.arange(degree + 1)).tolist()


def _horner(coefficients: Sequence[float], x: Value) -> Value:
    """Lowest power first."""
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = fma(total, x, coefficient)
    return total


def _fitted(function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degree: int, x: Value) -> Value:
    return _horner(_fit(function, low, high, degree), x - (low + high) / 2)


@functools.cache
def _economised(taylor: tuple[float, ...], low: float, high: float, degree: int) -> list[float]:
    """A polynomial of lower degree that is close to this one on the interval."""
    x = (low + high) / 2 + (high - low) / 2 * np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    return np.linalg.solve(np.vander(x, increasing=True), np.polyval(taylor[::-1], x)).tolist()


_EXP = tuple(1 / math.factorial(j) for j in range(2, 14))  # (eʳ − 1 − r)/r²
_LOG = tuple(2 / (2 * j + 3) for j in range(10))  # (2·atanh(s)/s − 2)/s², in s²
_SIN = tuple((-1) ** (j + 1) / math.factorial(2 * j + 3) for j in range(10))  # (sin(r)/r − 1)/r², in r²


def _rising(function: Callable[[float], float], x: Value, y: Value, low: float, high: float) -> Value:
    """y = function(x), with the bounds that those of x give if they lie from ``low`` to ``high``."""
    if x.bounds is None or x.bounds.low < low or x.bounds.high > high:
        return y
    return y.knowing(bounds.spanning(y.dtype, map(function, x.bounds[:2])))


def _nearest(x: Value, factor: float, offset: float = 0) -> tuple[Value, Value]:
    """The whole number nearest to x·factor + offset, and an integer that ends in the same bits."""
    big = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = fma(x, factor, offset) + big if offset else fma(x, factor, big)
    return shifted - big, integers(shifted, "i")


def _exp_parts(x: Value, accuracy: np.dtype) -> tuple[Value, Value]:
    """eˣ = 2ᵏ(1 + e): e, and k in the place of a float's exponent."""
    k, word = _nearest(x, 1 / _LN2[0])
    r = x
    for piece in _pieces(_LN2, x.dtype):
        r = fma(k, -piece, r)
    series = _EXP if accuracy == DOUBLE else _economised(_EXP, -0.347, 0.347, 4)
    return fma(r * r, _horner(series, r), r), word << np.finfo(x.dtype).nmant


def exp(x: Value, accuracy: Any = None) -> Value:
    info = np.finfo(x.dtype)
    e, exponent = _exp_parts(x, x.dtype if accuracy is None else accuracy)
    y = bitcast(integers(e + 1, "i") + exponent, x.dtype)
    least, most = (np.nextafter(x.dtype.type(math.log(end)), x.dtype.type(0)) for end in (info.tiny, info.max))
    most = math.log(info.max) if x.dtype == DOUBLE else most
    return _rising(math.exp, x, select(x <= most, select(x < least, 0, y), x + math.inf), -math.inf, most)


def expm1(x: Value) -> Value:
    e, exponent = _exp_parts(x, x.dtype)
    power = bitcast(exponent + integers(x.like(1), "i"), x.dtype)
    return select(abs(x) < 40, select(x.eq(0), x, fma(power, e, power - 1)), exp(x) - 1)


def log(x: Value, accuracy: Any = None) -> Value:
    info, root_half = np.finfo(x.dtype), integers(x.like(0.5**0.5), "i")
    word = integers(x, "i") - root_half
    k = convert(convert(word >> info.nmant, np.int32), x.dtype)
    m = bitcast((word & (2**info.nmant - 1)) + root_half, x.dtype)  # x = 2ᵏ·m, with m near 1
    s = (m - 1) / (m + 1)
    series = _economised(_LOG, 0, 0.0295, 2) if x.dtype == SINGLE else _LOG[: 10 if accuracy is None else 6]
    y = fma(k, _LN2[0], s * _horner([2, *series], s * s))
    special_value = select(abs(x) < info.tiny, x.like(-math.inf), select(x > 0, x, math.nan))
    return _rising(math.log, x, select((x >= info.tiny) & (x < math.inf), y, special_value), info.tiny, math.inf)


def log1p(x: Value) -> Value:
    u = x + 1
    y = log(u)
    return select(u.eq(1), x, select((u > 0) & (u < math.inf), y + (x - (u - 1)) / u, y))


def tanh(x: Value) -> Value:
    a = minimum(abs(x), 20)
    e, exponent = _exp_parts(a + a, x.dtype)
    power = bitcast(exponent + integers(x.like(1), "i"), x.dtype)
    t = fma(power, e, power - 1)
    return copysign(t / (t + 2), x)


def sqrt(x: Value) -> Value:
    return _rising(math.sqrt, x, intrinsic("sqrt", x), 0, math.inf)


def power(x: Value, y: Value) -> Value:
    if y.dtype.kind != "f":
        y = convert(y, x.dtype)
    if y.constant in (-1, 0, 1, 2, 3):
        return integer_power(x, int(y.constant))
    if x.dtype == DOUBLE:
        return from_c("pow", x, y)
    size = convert(exp(convert(y, DOUBLE) * log(convert(abs(x), DOUBLE), SINGLE), SINGLE), SINGLE)
    size = select(y.eq(0) | x.eq(1) | (x.eq(-1) & (abs(y) > 0)), 1, size)
    if x.bounds is not None and x.bounds.low > 0:
        return size
    whole = intrinsic("floor", y).eq(y)
    odd = whole & intrinsic("floor", y * 0.5).ne(y * 0.5)
    return select((x < 0) & (x > -math.inf) & ~whole, math.nan, select(odd, copysign(size, x), size))


def _wave(name: str, x: Value) -> Value:
    """sin x = ±sin(x − kπ), and cos x likewise with k + ½."""
    half = 0.5 * (name == "cos")
    k, word = _nearest(x, 1 / math.pi, half)
    r = x
    for piece in _pieces(_PI, x.dtype):
        r = fma(k - half, -piece, r)
    series = _SIN if x.dtype == DOUBLE else _economised(_SIN, 0, 2.5, 3)
    y = fma(r * r * r, _horner(series, r * r), r)
    y = bitcast(integers(y, "i") ^ (word << (8 * x.dtype.itemsize - 1)), x.dtype)
    y = y if half else select(x.eq(0), x, y)
    y = rarely(abs(x) > 2**15, functools.partial(from_c, name), x, y)
    return y.knowing(x.bounds and Bounds(-1.001, 1.001))


sin, cos = functools.partial(_wave, "sin"), functools.partial(_wave, "cos")


def _erf_over_x(square: np.ndarray) -> np.ndarray:
    return special.erf(np.sqrt(square)) / np.sqrt(square)


def _scaled_erfc(t: np.ndarray) -> np.ndarray:
    return special.erfcx(1 / t - 2) / t


def _upper_tail(a: Value) -> Value:
    """erfc(a) for a from 0 to 10.2, with a polynomial fit for single precision."""
    t = 1 / (a + 2)
    return exp(-(a * a), SINGLE) * t * _fitted(_scaled_erfc, 1 / 12.2, 0.5, 10, t)


def erf(x: Value) -> Value:
    if x.dtype == DOUBLE:
        return from_c("erf", x)
    a = minimum(abs(x), 4)
    return select(a < 1, x * _fitted(_erf_over_x, 0, 1, 6, x * x), copysign(1 - _upper_tail(a), x))


def erfc(x: Value) -> Value:
    if x.dtype == DOUBLE:
        return from_c("erfc", x)
    tail = _upper_tail(convert(minimum(abs(x), 10.2), DOUBLE))  # a² needs more digits than a has
    return convert(select(x < 0, 2 - tail, tail), SINGLE)


def _erf_inv_over_x(w: np.ndarray) -> np.ndarray:
    x = np.sqrt(-np.expm1(-w))
    return np.where(x < 0.5, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x))) / x


def _erf_inv_tail(root: np.ndarray) -> np.ndarray:
    return _erf_inv_over_x(root * root)


def erf_inv(x: Value) -> Value:
    """x times a polynomial in w = −log(1 − x²), or in √w far out (the form is from Giles 2011)."""
    w = -log((1 - x) * (1 + x))
    if x.dtype == SINGLE:
        ratio = select(w < 5, _fitted(_erf_inv_over_x, 0, 5, 9, w), _fitted(_erf_inv_tail, 2.2, 4.1, 9, sqrt(w)))
    else:

        def tails(w: Value) -> Value:
            near, far = (_fitted(_erf_inv_tail, low, high, 19, sqrt(w)) for low, high in ((2.5, 4), (4, 6.1)))
            return select(w < 16, near, far)

        ratio = rarely(w >= 6.25, tails, w, _fitted(_erf_inv_over_x, 0, 6.25, 24, w))
    return x * select(w.eq(math.inf), w, ratio)


def _shifted(x: Value) -> tuple[Value, Value, Value]:
    """In double precision: x + 8, the product of the eight numbers from x, and the sum of their reciprocals."""
    x = convert(x, DOUBLE)
    product, slope = x, x.like(1)
    for j in range(1, 8):
        product, slope = product * (x + j), fma(slope, x + j, product)
    return x + 8, product, slope / product


def lgamma(x: Value) -> Value:
    """Stirling's series. Near the zeros at 1 and 2 the error is absolute, and under 10⁻¹⁰."""
    if x.dtype == DOUBLE:
        return from_c("lgamma", x)
    y, product, _ = _shifted(x)
    series = _horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680], 1 / (y * y)) / y
    found = convert((y - 0.5) * log(y) - y + math.log(2 * math.pi) / 2 + series - log(product), SINGLE)
    return rarely(~((x > 0) & (x < 1e30)), functools.partial(from_c, "lgamma"), x, select(x.eq(1) | x.eq(2), 0, found))


def digamma(x: Value) -> Value:
    mirrored = x < 0
    y, _, reciprocals = _shifted(minimum(select(mirrored, 1 - x, x), 1e30))
    terms = [0, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12, -3617 / 8160]
    found = convert(log(y) - 0.5 / y - _horner(terms, 1 / (y * y)) - reciprocals, x.dtype)
    fraction = x - intrinsic("roundeven", x)
    turn = rarely(mirrored, lambda x: math.pi / from_c("tan", math.pi * x), fraction, x * 0)
    return select(x > 1e30, log(x), select((x <= 0) & fraction.eq(0), math.nan, found - turn))


def from_c(name: str, *operands: Value) -> Value:
    """The C library's function, called for each lane in turn."""
    dtype, code = operands[0].dtype, operands[0].scope.code
    element = "float" if dtype == SINGLE else "double"
    callee = f"{element} @{name}{'f' if dtype == SINGLE else ''}"
    code.declarations.add(f"declare {callee}({', '.join([element] * len(operands))})")

    def call(arguments: Sequence[Value]) -> Value:
        return emit(f"call {callee}({', '.join(x.typed for x in arguments)})", arguments, dtype, False)

    if not any(x.varying for x in operands):
        return call(operands)
    return each_lane(call, operands)
