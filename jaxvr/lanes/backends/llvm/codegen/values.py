"""One number for each lane, and the instructions on it. Operators emit code, and fold what they can.

No instruction here can trap, so each is placed in the outermost loop that has its operands.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxvr.lanes.backends.llvm.codegen import bounds
from jaxvr.lanes.backends.llvm.codegen.bounds import Bounds
from jaxvr.lanes.backends.llvm.codegen.code import LANES, Code, Line, Scope, innermost

BOOL, INDEX, POINTER = np.dtype(bool), np.dtype(np.int32), np.dtype(object)
ELEMENTS = {BOOL: "i1", np.dtype("f4"): "float", np.dtype("f8"): "double", POINTER: "ptr"} | {
    np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)
}


def type_of(dtype: np.dtype, varying: bool) -> str:
    return f"<{LANES} x {ELEMENTS[dtype]}>" if varying else ELEMENTS[dtype]


def _operator(name: str, reflected: bool = False) -> Callable[["Value", Any], "Value"]:
    def method(self: "Value", other: Any) -> "Value":
        a, b = (self.like(other), self) if reflected else (self, self.like(other))
        return compare(name, a, b) if name in _COMPARISONS else binary(name, a, b)

    return method


class Value(Line):
    """A vector if it is ``varying`` between lanes, or else a scalar. ``origin`` is the operation that made it."""

    __slots__ = ("bounds", "constant", "dtype", "origin", "varying")
    __array_ufunc__ = None

    def __init__(self, name: str, text: str, operands: Sequence[Line], scope: Scope, dtype: np.dtype, varying: bool):
        super().__init__(name, text, operands, scope)
        self.dtype, self.varying, self.bounds = dtype, varying, bounds.of_type(dtype)
        self.constant: Any = None
        self.origin: tuple[Any, ...] = ("",)

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.varying)

    @property
    def typed(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, x: Any) -> "Value":
        """A number as a constant of this type."""
        return x if isinstance(x, Value) else constant(self.scope.code, x, self.dtype)

    def knowing(self, known: Bounds | None) -> "Value":
        """Itself, with bounds that hold wherever it is computed."""
        if known is not None and self.constant is None:
            old = self.bounds or known
            self.bounds = Bounds(max(old.low, known.low), min(old.high, known.high), max(old.step, known.step))
        return self

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __floordiv__, __mod__ = _operator("div"), _operator("rem")  # of integers that are not negative
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("shr")  # by less than the width
    __lt__, __le__, __gt__, __ge__ = _operator("lt"), _operator("le"), _operator("lt", True), _operator("le", True)
    eq, ne = _operator("eq"), _operator("ne")

    def __neg__(self) -> "Value":
        if self.dtype.kind != "f":
            return 0 - self
        if self.constant is not None:
            return self.like(-self.constant)
        known = self.bounds and Bounds(-self.bounds.high, -self.bounds.low, self.bounds.step)
        return emit(f"fneg {self.typed}", [self], self.dtype, self.varying).knowing(known)

    def __invert__(self) -> "Value":
        return self ^ ~np.zeros((), self.dtype)

    def __abs__(self) -> "Value":
        if self.bounds is not None and self.bounds.low > 0:
            return self
        if self.dtype.kind != "f":
            return select(self < 0, -self, self)
        known = self.bounds and Bounds(0.0, max(-self.bounds.low, self.bounds.high))
        return intrinsic("fabs", self).knowing(known)

    def __bool__(self) -> bool:
        raise TypeError("A Value is not known until the kernel runs.")


def constant(code: Code, x: Any, dtype: Any) -> Value:
    dtype = np.dtype(dtype)
    x = dtype.type(x)
    if dtype.kind == "f":
        name = f"0x{int(np.float64(x).view(np.uint64)):016X}"
    else:
        name = str(bool(x)).lower() if dtype == BOOL else str(int(x))
    if (value := code.root.known.get((name, dtype))) is None:
        value = code.root.known[name, dtype] = Value(name, "", (), code.root, dtype, False)
        value.constant, value.bounds = x, bounds.of_constant(x)
    return value


def emit(text: str, operands: Sequence[Line], dtype: np.dtype, varying: bool, *after: Scope, tag: Any = None) -> Value:
    """An instruction, or its equal if there is one. It also stays within ``after``, and ``tag`` tells it apart."""
    scope = innermost(*after, *(operand.scope for operand in operands))
    if (value := scope.known.get((text, dtype, tag))) is None:
        value = scope.known[text, dtype, tag] = Value(scope.code.name(), text, operands, scope, dtype, varying)
        scope.items.append(value)
    return value


def splat(x: Value) -> Value:
    """x as a vector."""
    if x.varying:
        return x
    vector = type_of(x.dtype, True)
    if x.constant is not None:
        return Value(f"splat ({x.typed})", "", (), x.scope, x.dtype, True)
    one = emit(f"insertelement {vector} poison, {x.typed}, i32 0", [x], x.dtype, True)
    return emit(f"shufflevector {one.typed}, {vector} poison, <{LANES} x i32> zeroinitializer", [one], x.dtype, True)


def _alike(*values: Value) -> Sequence[Value]:
    return [splat(x) for x in values] if any(x.varying for x in values) else values


def intrinsic(name: str, *operands: Value, flags: str = "", extra: str = "") -> Value:
    """One of LLVM's functions from numbers of one type to another such number."""
    first, *_ = operands = tuple(_alike(*operands))
    element = f"{'f' if first.dtype.kind == 'f' else 'i'}{8 * first.dtype.itemsize}"
    callee = f"{first.type} @llvm.{name}.{f'v{LANES}' if first.varying else ''}{element}"
    types, arguments = ([getattr(x, part) for x in operands] for part in ("type", "typed"))
    first.scope.code.declarations.add(f"declare {callee}({', '.join(types + extra.split()[:1])})")
    text = f"call {flags} {callee}({', '.join(arguments + [extra] * bool(extra))})"
    return emit(text, operands, first.dtype, first.varying)


def fma(a: Value, b: Any, c: Any) -> Value:
    """a·b + c, rounded once."""
    return intrinsic("fma", a, a.like(b), a.like(c))


# For each operation: its instruction on floats, on signed and on unsigned integers; and NumPy's equal.
_BINARY: dict[str, tuple[str, str, str, Any]] = {
    "add": ("fadd contract", "add", "add", np.add),
    "sub": ("fsub contract", "sub", "sub", np.subtract),
    "mul": ("fmul contract", "mul", "mul", np.multiply),
    "div": ("fdiv", "sdiv", "udiv", None),
    "rem": ("frem", "srem", "urem", None),
    "and": ("", "and", "and", np.bitwise_and),
    "or": ("", "or", "or", np.bitwise_or),
    "xor": ("", "xor", "xor", np.bitwise_xor),
    "shl": ("", "shl", "shl", np.left_shift),
    "shr": ("", "ashr", "lshr", np.right_shift),
}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0, "xor": 0, "shl": 0, "shr": 0}
_COMMUTING = ("add", "mul", "and", "or", "xor")
_COMPARISONS = {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne}


def _simplified(name: str, a: Value, b: Value) -> Value | None:
    if a.constant is not None and b.constant is not None and (function := _BINARY[name][3]) is not None:
        with np.errstate(all="ignore"):
            return a.like(function(a.constant, b.constant))
    if b.constant is not None:
        if b.constant == _NEUTRAL.get(name):  # XLA too takes x + 0 for x
            return a
        if a.dtype == BOOL and name in ("and", "or"):
            return a if name == "and" and b.constant else b
    if name == "mul" and a.varying != b.varying:
        # Lanes that choose between two shared numbers can choose between their products instead.
        choice, factor = (a, b) if a.varying else (b, a)
        if choice.origin[0] == "choice":
            return select(choice.origin[1], choice.origin[2] * factor, choice.origin[3] * factor)
    if name == "sub" and a.bounds is not None:
        if a is b:
            return a.like(0)
        # a − (a − x) is x when the first difference was exact, which lets a point and its mirror share work.
        if b.origin[0] == "sub" and b.origin[1] is a and b.bounds is not None and b.bounds.step:
            return b.origin[2] if b.origin[2].bounds.low > 0 else None
    return None


def binary(name: str, a: Value, b: Value) -> Value:
    """LLVM's own operation. The caller rules out what it leaves undefined, such as division of integers by 0."""
    if name in _COMMUTING and (a.constant is not None, a.name) > (b.constant is not None, b.name):
        a, b = b, a
    if (simple := _simplified(name, a, b)) is not None:
        return simple
    known = bounds.of_operation(name, a.dtype, a.bounds, b.bounds)
    if known is not None and known.low == known.high and a.dtype.kind != "f":
        return a.like(known.low)
    x, y = _alike(a, b)
    instruction = _BINARY[name][{"f": 0, "i": 1}.get(a.dtype.kind, 2)]
    value = emit(f"{instruction} {x.typed}, {y.name}", [x, y], a.dtype, x.varying)
    value.origin = (name, a, b)
    return value.knowing(known)


def _infinite(x: Value) -> Bounds | None:
    """The bounds of x, which for a comparison may be infinite."""
    return Bounds(x.constant, x.constant) if x.bounds is None and x.constant in (math.inf, -math.inf) else x.bounds


def compare(name: str, a: Value, b: Value) -> Value:
    if (settled := bounds.decide(name, _infinite(a), _infinite(b))) is None and a is b and a.bounds is not None:
        settled = _COMPARISONS[name](0, 0)
    if settled is not None:
        return constant(a.scope.code, settled, BOOL)
    if a.dtype.kind == "f":
        instruction = f"fcmp {'u' if name == 'ne' else 'o'}{name}"
    else:
        instruction = f"icmp {'' if name in ('eq', 'ne') else 's' if a.dtype.kind == 'i' else 'u'}{name}"
    x, y = _alike(a, b)
    return emit(f"{instruction} {x.typed}, {y.name}", [x, y], BOOL, x.varying)


def select(test: Value, yes: Any, no: Any) -> Value:
    typed = yes if isinstance(yes, Value) else no
    yes, no = typed.like(yes), typed.like(no)
    if test.constant is not None or yes is no:
        return yes if test.constant else no
    _, a, b = _alike(test, yes, no)
    value = emit(f"select {test.typed}, {a.typed}, {b.typed}", [test, a, b], a.dtype, a.varying)
    if test.varying and not (yes.varying or no.varying):
        value.origin = ("choice", test, yes, no)
    return value.knowing(bounds.union([yes.bounds, no.bounds]))


def cast(instruction: str, x: Value, dtype: Any) -> Value:
    dtype = np.dtype(dtype)
    return emit(f"{instruction} {x.typed} to {type_of(dtype, x.varying)}", [x], dtype, x.varying)


def bitcast(x: Value, dtype: Any) -> Value:
    dtype = np.dtype(dtype)
    if x.dtype == dtype:
        return x
    if x.constant is not None:
        return constant(x.scope.code, x.constant.view(dtype), dtype)
    return cast("bitcast", x, dtype).knowing(bounds.of_bitcast(x.dtype, dtype, x.bounds))


def any_lane(flag: Value) -> Value:
    """Whether the flag holds in some lane."""
    if not flag.varying:
        return flag
    word = emit(f"bitcast {flag.typed} to i{LANES}", [flag], INDEX, False)
    return emit(f"icmp ne i{LANES} {word.name}, 0", [word], BOOL, False)
