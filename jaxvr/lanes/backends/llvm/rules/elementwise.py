"""The table of elementwise operations: for each, a function of ``Value``s."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from jaxvr.lanes.backends.llvm.codegen import arithmetic, functions
from jaxvr.lanes.backends.llvm.codegen.arithmetic import in_total_order
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, Value, bitcast, intrinsic, select
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.passes.graph import Op


def _select_n(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return select(which, cases[-1], cases[0])
    found = cases[0]
    for j, case in enumerate(cases[1:], 1):
        found = select(which >= j, case, found)
    return found


def _bitcast(op: Op, x: Value) -> Value:
    if x.dtype.itemsize != op.result.dtype.itemsize:
        raise Unsupported("a bit cast between types of different sizes")
    return bitcast(x, op.result.dtype)


def _power(x: Value, y: Value) -> Value:
    if x.dtype.kind != "f":
        raise Unsupported("`pow` of integers")
    return functions.power(x, y)


def _multiply_add(a: Value, b: Value, c: Value) -> Value:
    return intrinsic("fmuladd", a, b, c) if a.dtype.kind == "f" else a * b + c


def _polynomial(x: Value, *coefficients: Value) -> Value:
    return functools.reduce(lambda total, c: _multiply_add(total, x, c), reversed(coefficients))


_FROM_C = ("log2", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh", "cbrt")
_CHEAP: dict[str, Callable[..., Value]] = {
    "add": operator.add, "add_any": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg,
    "and": operator.and_, "or": operator.or_, "xor": operator.xor, "not": operator.invert, "abs": abs,
    "lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge,
    "eq": lambda a, b: a.eq(b), "ne": lambda a, b: a.ne(b),
    "lt_to": lambda a, b: in_total_order(a) < in_total_order(b),
    "le_to": lambda a, b: in_total_order(a) <= in_total_order(b),
    "max": arithmetic.maximum, "min": arithmetic.minimum, "clamp": arithmetic.clamp, "sign": arithmetic.sign,
    "square": lambda x: x * x, "is_finite": lambda x: abs(x) < math.inf, "select_n": _select_n,
    "fmuladd": _multiply_add, "fma": functools.partial(intrinsic, "fma"),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "floor": functools.partial(intrinsic, "floor"), "ceil": functools.partial(intrinsic, "ceil"),
    "shift_left": functools.partial(arithmetic.shift, "left"),
    "shift_right_logical": functools.partial(arithmetic.shift, "logical"),
    "shift_right_arithmetic": functools.partial(arithmetic.shift, "arithmetic"),
}  # fmt: skip
_DEAR: dict[str, Callable[..., Value]] = {
    "div": arithmetic.divide, "rem": arithmetic.remainder, "nextafter": arithmetic.next_after, "pow": _power,
    "sqrt": functions.sqrt, "rsqrt": lambda x: 1 / functions.sqrt(x),
    "exp": functions.exp, "expm1": functions.expm1, "log": functions.log, "log1p": functions.log1p,
    "exp2": lambda x: functions.power(x.like(2), x), "logistic": lambda x: 1 / (1 + functions.exp(-x)),
    "polynomial": _polynomial, "sin": functions.sin, "cos": functions.cos, "tanh": functions.tanh,
    "erf": functions.erf, "erfc": functions.erfc, "erf_inv": functions.erf_inv,
    "lgamma": functions.lgamma, "digamma": functions.digamma,
    "population_count": functools.partial(intrinsic, "ctpop"),
    "clz": functools.partial(intrinsic, "ctlz", extra="i1 false"),
    **{name: functools.partial(functions.from_c, name) for name in _FROM_C},
}  # fmt: skip
_WITH_PARAMETERS: dict[str, Callable[..., Value]] = {
    "convert_element_type": lambda op, x: arithmetic.convert(x, op.result.dtype),
    "bitcast_convert_type": _bitcast,
    "integer_pow": lambda op, x: arithmetic.integer_power(x, op.params["y"]),
    "round": lambda op, x: intrinsic("roundeven" if op.params["rounding_method"] else "round", x),
}

COSTS = dict.fromkeys([*_CHEAP, *_WITH_PARAMETERS], 1) | dict.fromkeys(_DEAR, 10)


def function_of(op: Op) -> Callable[..., Any]:
    if op.name in _WITH_PARAMETERS:
        return functools.partial(_WITH_PARAMETERS[op.name], op)
    if op.params.get("out_dtype") is not None:
        raise Unsupported(f"`{op.name}` with a result of another type")
    return _CHEAP.get(op.name) or _DEAR[op.name]
