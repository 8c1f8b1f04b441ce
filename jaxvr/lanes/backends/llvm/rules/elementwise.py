"""Rules for elementwise operations. Each is a function of ``Value``s, one for each operand."""

import functools
import math
import operator
from collections.abc import Callable
from typing import TypeAlias

from jaxvr.lanes.backends.llvm.codegen import arithmetic, elementary, special
from jaxvr.lanes.backends.llvm.codegen.arithmetic import in_total_order
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, Value, bitcast, intrinsic, select
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.passes.graph import Op

ScalarRule: TypeAlias = Callable[..., Value]


def _select_n(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return select(which, cases[-1], cases[0])
    selected = cases[0]
    for j, case in enumerate(cases[1:], 1):
        selected = select(which >= j, case, selected)
    return selected


def _bitcast(op: Op, x: Value) -> Value:
    if x.dtype.itemsize != op.result.dtype.itemsize:
        raise Unsupported("a bit cast between types of different sizes")
    return bitcast(x, op.result.dtype)


def _power(x: Value, y: Value) -> Value:
    if x.dtype.kind != "f":
        raise Unsupported("`pow` of integers")
    return elementary.power(x, y)


def _multiply_add(a: Value, b: Value, c: Value) -> Value:
    return intrinsic("fmuladd", a, b, c) if a.dtype.kind == "f" else a * b + c


def _polynomial(x: Value, *coefficients: Value) -> Value:
    return functools.reduce(lambda total, c: _multiply_add(total, x, c), reversed(coefficients))


_CHEAP: dict[str, ScalarRule] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "sign": arithmetic.sign,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fmuladd": _multiply_add,
    "fma": functools.partial(intrinsic, "fma"),
    "floor": functools.partial(intrinsic, "floor"),
    "ceil": functools.partial(intrinsic, "ceil"),
    "max": arithmetic.maximum,
    "min": arithmetic.minimum,
    "clamp": arithmetic.clamp,
    "select_n": _select_n,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": Value.eq,
    "ne": Value.ne,
    "lt_to": lambda a, b: in_total_order(a) < in_total_order(b),
    "le_to": lambda a, b: in_total_order(a) <= in_total_order(b),
    "is_finite": lambda x: abs(x) < math.inf,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shift_left": functools.partial(arithmetic.shift, "left"),
    "shift_right_logical": functools.partial(arithmetic.shift, "logical"),
    "shift_right_arithmetic": functools.partial(arithmetic.shift, "arithmetic"),
}

_C_FUNCTIONS = ("log2", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh", "cbrt")

_EXPENSIVE: dict[str, ScalarRule] = {
    "div": arithmetic.divide,
    "rem": arithmetic.remainder,
    "nextafter": arithmetic.next_after,
    "population_count": functools.partial(intrinsic, "ctpop"),
    "clz": functools.partial(intrinsic, "ctlz", immediate="i1 false"),
    "polynomial": _polynomial,
    "pow": _power,
    "sqrt": elementary.sqrt,
    "rsqrt": lambda x: 1 / elementary.sqrt(x),
    "exp": elementary.exp,
    "exp2": lambda x: elementary.power(x.like(2), x),
    "expm1": elementary.expm1,
    "log": elementary.log,
    "log1p": elementary.log1p,
    "logistic": lambda x: 1 / (1 + elementary.exp(-x)),
    "sin": elementary.sin,
    "cos": elementary.cos,
    "tanh": elementary.tanh,
    "erf": special.erf,
    "erfc": special.erfc,
    "erf_inv": special.erf_inv,
    "lgamma": special.lgamma,
    "digamma": special.digamma,
    **{name: functools.partial(elementary.call_c, name) for name in _C_FUNCTIONS},
}

# These take the operation as their first argument.
_WITH_PARAMETERS: dict[str, ScalarRule] = {
    "convert_element_type": lambda op, x: arithmetic.convert(x, op.result.dtype),
    "bitcast_convert_type": _bitcast,
    "integer_pow": lambda op, x: arithmetic.integer_power(x, op.params["y"]),
    "round": lambda op, x: intrinsic("roundeven" if op.params["rounding_method"] else "round", x),
}

# For every operation that has a rule here, what it adds to ``Tensor.cost``.
COSTS = dict.fromkeys([*_CHEAP, *_WITH_PARAMETERS], 1) | dict.fromkeys(_EXPENSIVE, 10)


def rule_for(op: Op) -> ScalarRule:
    if op.name in _WITH_PARAMETERS:
        return functools.partial(_WITH_PARAMETERS[op.name], op)
    if op.params.get("out_dtype") is not None:
        raise Unsupported(f"`{op.name}` with a result of another type")
    return _CHEAP[op.name] if op.name in _CHEAP else _EXPENSIVE[op.name]
