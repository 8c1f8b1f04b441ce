"""The error function, its inverse and the gamma functions, on vectors."""

import functools
import math
from typing import NamedTuple

from jaxvr.lanes.backends.llvm.codegen.arithmetic import convert, copysign, minimum
from jaxvr.lanes.backends.llvm.codegen.elementary import call_c, exp, horner, log, sqrt
from jaxvr.lanes.backends.llvm.codegen.loops import select_rare
from jaxvr.lanes.backends.llvm.codegen.values import DOUBLE, SINGLE, Value, fma, intrinsic, select


class ChebyshevFit(NamedTuple):
    """A function's truncated Chebyshev series on an interval, in powers of the distance from its midpoint.

    The coefficients are written out, because computing them takes more than double precision, which NumPy does not
    have on every platform. ``test_special.py`` computes them again with mpmath.
    """

    low: float
    high: float
    coefficients: tuple[float, ...]

    def __call__(self, x: Value) -> Value:
        return horner(self.coefficients, x - (self.low + self.high) / 2)


# erf(x)/x, in x².
ERF_OVER_X = ChebyshevFit(0, 1, (
    0.965468738637551, -0.2810721945630741, 0.07940999089111822, -0.01828335623113924,
    0.003480191836122448, -0.0005654105859738181, 7.882497108760759e-05,
))  # fmt: skip
# exp(x²)·erfc(x)/t, in t = 1/(x + 2).
SCALED_ERFC = ChebyshevFit(1 / 12.2, 0.5, (
    1.1418869808105434, 3.125314969554921, 4.698811392243881, 1.3367278990209828,
    -6.522822208547231, -3.2185199447748185, 14.575775119028439, 0.7831789837631485,
    -37.202708047379375, 17.291858484279032, 66.76907277556823,
))  # fmt: skip
# erf⁻¹(x)/x, in w = −log(1 − x²) at the centre and in √w in the tails.
ERF_INV_CENTER_SINGLE = ChebyshevFit(0, 5, (
    1.5014093598328822, 0.24664028938940982, -0.004177389759080047, -0.0012527484164557936,
    0.00021834691469261713, -4.959743495205424e-06, -3.4633561655142433e-06, 4.654287304846282e-07,
    2.328584450504505e-08, -8.73983097273413e-09,
))  # fmt: skip
ERF_INV_TAIL_SINGLE = ChebyshevFit(2.2, 4.1, (
    2.9834174033785192, 1.0040613314926374, 0.006666308052892256, -0.004935936638062084,
    0.003471057055117311, -0.0023407485837981666, 0.0012684857161378205, -0.0003320277440043244,
    -0.00015673453819299707, 0.00011468714509147217,
))  # fmt: skip
ERF_INV_CENTER_DOUBLE = ChebyshevFit(0, 6.25, (
    1.6536545626831027, 0.2401581824255885, -0.0060336708714275765, -0.0007407025341543097,
    0.00018673420802508628, -1.3882523395464326e-05, -1.3654691859558928e-06, 4.2347881868850785e-07,
    -2.9070382028941962e-08, -4.112661601856435e-09, 1.051218459736443e-09, -5.414259440814689e-11,
    -1.2977149589884004e-11, 2.630418581926401e-12, -8.108811226603522e-14, -4.000191170189723e-14,
    6.576538095095646e-15, -4.144728287718934e-17, -1.276543319451758e-16, 1.5659792731322477e-17,
    9.571687750385008e-19, -3.5365434808250815e-19, 7.13877466437514e-21, 3.311404543462121e-21,
    -1.5150296150342403e-22,
))  # fmt: skip
ERF_INV_NEAR_TAIL_DOUBLE = ChebyshevFit(2.5, 4, (
    3.0838856104922208, 1.0052589676941657, 0.005370914553598148, -0.0037512085082851625,
    0.0024914420958830025, -0.0016882755345354104, 0.0009532893818492128, -0.00035503781569863754,
    2.403110473704951e-05, 6.828707242668807e-05, -4.7318256234658454e-05, 1.246541967304203e-05,
    2.9236661544348437e-06, -3.987138114251272e-06, 1.5021487316000801e-06, -2.4870266725143264e-08,
    -2.744523134595653e-07, 1.2887507837102474e-07, 1.8749023359835355e-09, -1.421597035578816e-08,
))  # fmt: skip
ERF_INV_FAR_TAIL_DOUBLE = ChebyshevFit(4, 6.1, (
    4.900421051443641, 1.0102850175977713, -0.0001698580914985649, -0.00020031200664953955,
    7.124031552784184e-05, -1.83745365795433e-05, 4.193852837542992e-06, -9.070827642794654e-07,
    2.0162304487857032e-07, -5.4945361488402505e-08, 2.181212895300875e-08, -1.117533852740541e-08,
    5.819759297140067e-09, -2.6772333168856776e-09, 1.0367540470374438e-09, -3.478516390565957e-10,
    8.2689907099206e-11, 1.1026383448629657e-11, -1.6431686124633816e-11, 3.435300721569504e-12,
))  # fmt: skip


def _erfc_of_positive(x: Value) -> Value:
    """For x from 0 to 10.2, to single precision. Beyond that it is below the smallest single."""
    t = 1 / (x + 2)
    return exp(-(x * x), single_accuracy=True) * t * SCALED_ERFC(t)


def erf(x: Value) -> Value:
    if x.dtype == DOUBLE:
        return call_c("erf", x)
    magnitude = minimum(abs(x), 4)  # from there on it rounds to 1
    return select(magnitude < 1, x * ERF_OVER_X(x * x), copysign(1 - _erfc_of_positive(magnitude), x))


def erfc(x: Value) -> Value:
    if x.dtype == DOUBLE:
        return call_c("erfc", x)
    tail = _erfc_of_positive(convert(minimum(abs(x), 10.2), DOUBLE))  # x² needs more digits than x has
    return convert(select(x < 0, 2 - tail, tail), SINGLE)


def _erf_inv_tails_in_double(w: Value) -> Value:
    near = ERF_INV_NEAR_TAIL_DOUBLE(sqrt(w))
    far = ERF_INV_FAR_TAIL_DOUBLE(sqrt(w))
    return select(w < 16, near, far)


def erf_inv(x: Value) -> Value:
    """x times a polynomial in w = −log(1 − x²), or in √w far out (the form is from Giles 2011)."""
    w = -log((1 - x) * (1 + x))
    if x.dtype == SINGLE:
        ratio = select(w < 5, ERF_INV_CENTER_SINGLE(w), ERF_INV_TAIL_SINGLE(sqrt(w)))
    else:
        ratio = select_rare(w >= 6.25, _erf_inv_tails_in_double, w, ERF_INV_CENTER_DOUBLE(w))
    return x * select(w.eq(math.inf), w, ratio)


def _shift_by_eight(x: Value) -> tuple[Value, Value, Value]:
    """In double precision: x + 8, the product of the eight numbers from x on, and the sum of their reciprocals.

    The gamma function's recurrence thus moves x to where the asymptotic series are accurate.
    """
    x = convert(x, DOUBLE)
    product = x
    derivative = x.like(1)
    for j in range(1, 8):
        product, derivative = product * (x + j), fma(derivative, x + j, product)
    return x + 8, product, derivative / product


_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)
_DIGAMMA_SERIES = (0, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12, -3617 / 8160)


def lgamma(x: Value) -> Value:
    """By Stirling's series. Near the zeros at 1 and 2 the error is absolute, and under 10⁻¹⁰."""
    if x.dtype == DOUBLE:
        return call_c("lgamma", x)
    y, product, _ = _shift_by_eight(x)
    series = horner(_STIRLING_SERIES, 1 / (y * y)) / y
    result = convert((y - 0.5) * log(y) - y + math.log(2 * math.pi) / 2 + series - log(product), SINGLE)
    out_of_range = ~((x > 0) & (x < 1e30))
    result = select(x.eq(1) | x.eq(2), 0, result)
    return select_rare(out_of_range, functools.partial(call_c, "lgamma"), x, result)


def digamma(x: Value) -> Value:
    """By the asymptotic series, and for negative x the reflection ψ(x) = ψ(1 − x) − π/tan(πx)."""
    negative = x < 0
    y, _, reciprocals = _shift_by_eight(minimum(select(negative, 1 - x, x), 1e30))
    result = convert(log(y) - 0.5 / y - horner(_DIGAMMA_SERIES, 1 / (y * y)) - reciprocals, x.dtype)
    fraction = x - intrinsic("roundeven", x)
    reflection = select_rare(negative, lambda x: math.pi / call_c("tan", math.pi * x), fraction, x * 0)
    return select(x > 1e30, log(x), select((x <= 0) & fraction.eq(0), math.nan, result - reflection))
