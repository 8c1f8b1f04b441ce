"""One number for each lane, and the instructions on it. Operators emit code, and fold what they can.

No instruction here can trap or has an effect. So each may be placed in the outermost loop that has its operands, and
may run for lanes that will throw its result away.
"""

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from jaxvr.lanes.backends.llvm.codegen import bounds
from jaxvr.lanes.backends.llvm.codegen.bounds import Bounds
from jaxvr.lanes.backends.llvm.codegen.code import LANES, Code, Instruction, Scope, innermost

Number: TypeAlias = int | float | np.generic | np.ndarray  # known while compiling; an array has no axes
Operand: TypeAlias = "Value | Number"

BOOL = np.dtype(bool)
INDEX = np.dtype(np.int32)
SINGLE = np.dtype(np.float32)
DOUBLE = np.dtype(np.float64)
POINTER = np.dtype(object)  # NumPy has no type for an address, so this one stands for it

LLVM_TYPES: dict[np.dtype, str] = {
    BOOL: "i1",
    SINGLE: "float",
    DOUBLE: "double",
    POINTER: "ptr",
    **{np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)},
}


def llvm_type(dtype: np.dtype, varying: bool) -> str:
    return f"<{LANES} x {LLVM_TYPES[dtype]}>" if varying else LLVM_TYPES[dtype]


def intrinsic_suffix(dtype: np.dtype, varying: bool) -> str:
    """How a type is written in the name of one of LLVM's intrinsic functions, such as ``v16f32``."""
    vector = f"v{LANES}" if varying else ""
    kind = "f" if dtype.kind == "f" else "i"
    return f"{vector}{kind}{8 * dtype.itemsize}"


class Producer(NamedTuple):
    """The operation that made a value, which later simplifications look back at."""

    operation: str = ""
    operands: tuple["Value", ...] = ()


def _operator(name: str, reflected: bool = False) -> Callable[["Value", Operand], "Value"]:
    def method(self: "Value", other: Operand) -> "Value":
        a, b = (self.like(other), self) if reflected else (self, self.like(other))
        return compare(name, a, b) if name in _COMPARISONS else binary(name, a, b)

    return method


class Value(Instruction):
    """A number that is known when the kernel runs.

    Equality is written ``a.eq(b)``, since ``==`` has to stay the identity by which values are looked up.

    Attributes:
        varying: Whether it may differ between lanes. It is then a vector, and otherwise a scalar that they share.
        constant: The number itself, if it is known while compiling.
    """

    __slots__ = ("bounds", "constant", "dtype", "producer", "varying")
    __array_ufunc__ = None  # a NumPy scalar on the left then defers to the reflected operators

    def __init__(
        self, name: str, text: str, operands: Sequence[Instruction], scope: Scope, dtype: np.dtype, varying: bool
    ):
        super().__init__(name, text, operands, scope)
        self.dtype = dtype
        self.varying = varying
        self.bounds = bounds.of_type(dtype)
        self.constant: np.generic | None = None
        self.producer = Producer()

    @property
    def code(self) -> Code:
        return self.scope.code

    @property
    def type(self) -> str:
        return llvm_type(self.dtype, self.varying)

    @property
    def typed(self) -> str:
        """Its type and name, as an operand is written."""
        return f"{self.type} {self.name}"

    def like(self, x: Operand) -> "Value":
        """A number as a constant of this value's type. A value stays as it is."""
        return x if isinstance(x, Value) else constant(self.code, x, self.dtype)

    def narrow(self, known: Bounds | None) -> "Value":
        """Tighten its bounds, and return it. Repeats are shared, so the bounds must hold wherever it is computed."""
        if known is not None and self.constant is None:
            old = self.bounds or known
            self.bounds = Bounds(max(old.low, known.low), min(old.high, known.high), max(old.step, known.step))
        return self

    __add__ = _operator("add")
    __radd__ = _operator("add", reflected=True)
    __sub__ = _operator("sub")
    __rsub__ = _operator("sub", reflected=True)
    __mul__ = _operator("mul")
    __rmul__ = _operator("mul", reflected=True)
    __truediv__ = _operator("div")
    __rtruediv__ = _operator("div", reflected=True)
    __and__ = _operator("and")
    __or__ = _operator("or")
    __xor__ = _operator("xor")
    __lt__ = _operator("lt")
    __le__ = _operator("le")
    __gt__ = _operator("lt", reflected=True)
    __ge__ = _operator("le", reflected=True)
    eq = _operator("eq")
    ne = _operator("ne")
    # These two are for integers that are not negative.
    __floordiv__ = _operator("div")
    __mod__ = _operator("rem")
    # These two are for shifts by less than the width.
    __lshift__ = _operator("shl")
    __rshift__ = _operator("shr")

    def __neg__(self) -> "Value":
        if self.dtype.kind != "f":
            return 0 - self
        if self.constant is not None:
            return self.like(np.negative(self.constant))
        negated = emit(f"fneg {self.typed}", [self], self.dtype, self.varying)
        if self.bounds is not None:
            negated.narrow(Bounds(-self.bounds.high, -self.bounds.low, self.bounds.step))
        return negated

    def __invert__(self) -> "Value":
        return self ^ ~np.zeros((), self.dtype)

    def __abs__(self) -> "Value":
        if self.bounds is not None and self.bounds.low > 0:
            return self
        if self.dtype.kind != "f":
            return select(self < 0, -self, self)
        magnitude = intrinsic("fabs", self)
        if self.bounds is not None:
            magnitude.narrow(Bounds(0.0, max(-self.bounds.low, self.bounds.high)))
        return magnitude

    def __bool__(self) -> bool:
        raise TypeError("A Value is not known until the kernel runs.")


def constant(code: Code, x: Number, dtype: DTypeLike) -> Value:
    dtype = np.dtype(dtype)
    scalar_type: Callable[[Number], np.generic] = dtype.type
    scalar = scalar_type(x)
    if dtype.kind == "f":  # LLVM writes a float of either width as the bits of a double
        name = f"0x{int(scalar.astype(DOUBLE).view(np.uint64)):016X}"
    elif dtype == BOOL:
        name = "true" if scalar else "false"
    else:
        name = str(scalar.item())
    value = code.root.emitted.get((name, dtype))
    if value is None:
        value = Value(name, "", (), code.root, dtype, varying=False)
        value.constant = scalar
        value.bounds = bounds.of_constant(scalar)
        code.root.emitted[name, dtype] = value
    return value


def emit(
    text: str,
    operands: Sequence[Instruction],
    dtype: np.dtype,
    varying: bool,
    within: Scope | None = None,
    tag: Hashable = None,
) -> Value:
    """Add an instruction to the outermost loop that has its operands, unless that loop has its equal already.

    An instruction that reads memory depends on more than its operands. It is not moved out of ``within``, and is
    shared only with one of the same ``tag``.
    """
    scopes = [operand.scope for operand in operands]
    scope = innermost(*scopes) if within is None else innermost(within, *scopes)
    value = scope.emitted.get((text, dtype, tag))
    if value is None:
        value = Value(scope.code.fresh_name(), text, operands, scope, dtype, varying)
        scope.emitted[text, dtype, tag] = value
        scope.items.append(value)
    return value


def splat(x: Value) -> Value:
    """x as a vector."""
    if x.varying:
        return x
    if x.constant is not None:
        return Value(f"splat ({x.typed})", "", (), x.scope, x.dtype, varying=True)
    vector = llvm_type(x.dtype, varying=True)
    first_lane = emit(f"insertelement {vector} poison, {x.typed}, i32 0", [x], x.dtype, varying=True)
    text = f"shufflevector {first_lane.typed}, {vector} poison, <{LANES} x i32> zeroinitializer"
    return emit(text, [first_lane], x.dtype, varying=True)


def _broadcast(*values: Value) -> Sequence[Value]:
    """All as vectors, if any is one."""
    return [splat(x) for x in values] if any(x.varying for x in values) else values


def intrinsic(name: str, *operands: Value, flags: str = "", immediate: str = "") -> Value:
    """One of LLVM's functions from numbers of one type to another such number.

    ``flags`` are fast-math flags. ``immediate`` is a last argument with its type, such as ``"i1 false"``.
    """
    values = _broadcast(*operands)
    first = values[0]
    types = [x.type for x in values]
    arguments = [x.typed for x in values]
    if immediate:
        types.append(immediate.split()[0])
        arguments.append(immediate)
    callee = f"{first.type} @llvm.{name}.{intrinsic_suffix(first.dtype, first.varying)}"
    first.code.declarations.add(f"declare {callee}({', '.join(types)})")
    return emit(f"call {flags} {callee}({', '.join(arguments)})", values, first.dtype, first.varying)


def fma(a: Value, b: Operand, c: Operand) -> Value:
    """a·b + c, rounded once."""
    return intrinsic("fma", a, a.like(b), a.like(c))


class _Opcodes(NamedTuple):
    """LLVM's instruction for each kind of number, and the NumPy function that folds two constants."""

    floating: str
    signed: str
    unsigned: str
    fold: np.ufunc | None

    def for_type(self, dtype: np.dtype) -> str:
        return {"f": self.floating, "i": self.signed}.get(dtype.kind, self.unsigned)


# The flag "contract" lets LLVM fuse a product with a sum, as XLA does.
_BINARY = {
    "add": _Opcodes("fadd contract", "add", "add", np.add),
    "sub": _Opcodes("fsub contract", "sub", "sub", np.subtract),
    "mul": _Opcodes("fmul contract", "mul", "mul", np.multiply),
    "div": _Opcodes("fdiv", "sdiv", "udiv", None),
    "rem": _Opcodes("frem", "srem", "urem", None),
    "and": _Opcodes("", "and", "and", np.bitwise_and),
    "or": _Opcodes("", "or", "or", np.bitwise_or),
    "xor": _Opcodes("", "xor", "xor", np.bitwise_xor),
    "shl": _Opcodes("", "shl", "shl", np.left_shift),
    "shr": _Opcodes("", "ashr", "lshr", np.right_shift),
}
_RIGHT_IDENTITY = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0, "xor": 0, "shl": 0, "shr": 0}
_COMMUTATIVE = ("add", "mul", "and", "or", "xor")
_COMPARISONS = {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne}


def _fold_constants(name: str, a: Value, b: Value) -> Value | None:
    if b.constant is None:
        return None
    fold = _BINARY[name].fold
    if a.constant is not None and fold is not None:
        with np.errstate(all="ignore"):
            return a.like(fold(a.constant, b.constant))
    if b.constant == _RIGHT_IDENTITY.get(name):  # XLA too takes x + 0 for x, although −0 + 0 is 0
        return a
    if a.dtype == BOOL and name in ("and", "or"):
        return a if name == "and" and b.constant else b
    return None


def _simplify_product(a: Value, b: Value) -> Value | None:
    """Lanes that choose between two shared numbers can choose between their products with a third instead."""
    if a.varying == b.varying:
        return None
    choice, factor = (a, b) if a.varying else (b, a)
    if choice.producer.operation != "select_shared":
        return None
    test, if_true, if_false = choice.producer.operands
    return select(test, if_true * factor, if_false * factor)


def _simplify_difference(a: Value, b: Value) -> Value | None:
    if a.bounds is None:  # it may be infinite or NaN
        return None
    if a is b:
        return a.like(0)
    # a − (a − x) is x when the inner difference was exact, which lets a point and its antithetic partner share work.
    if b.producer.operation == "sub" and b.bounds is not None and b.bounds.step:
        minuend, x = b.producer.operands
        if minuend is a and x.bounds is not None and x.bounds.low > 0:
            return x
    return None


_SIMPLIFICATIONS = {"mul": _simplify_product, "sub": _simplify_difference}


def binary(name: str, a: Value, b: Value) -> Value:
    """LLVM's own operation. The caller rules out what it leaves undefined, such as division of integers by 0."""
    # In a fixed order, with a constant last, a + b and b + a are shared.
    if name in _COMMUTATIVE and (a.constant is not None, a.name) > (b.constant is not None, b.name):
        a, b = b, a
    simplified = _fold_constants(name, a, b)
    if simplified is None and name in _SIMPLIFICATIONS:
        simplified = _SIMPLIFICATIONS[name](a, b)
    if simplified is not None:
        return simplified
    known = bounds.of_operation(name, a.dtype, a.bounds, b.bounds)
    if known is not None and known.low == known.high and a.dtype.kind != "f":
        return a.like(known.low)
    x, y = _broadcast(a, b)
    value = emit(f"{_BINARY[name].for_type(a.dtype)} {x.typed}, {y.name}", [x, y], a.dtype, x.varying)
    value.producer = Producer(name, (a, b))
    return value.narrow(known)


def _bounds_for_comparison(x: Value) -> Bounds | None:
    """The bounds of x, or for an infinite constant that constant."""
    if x.bounds is None and x.constant is not None and math.isinf(x.constant.item()):
        return Bounds(x.constant.item(), x.constant.item())
    return x.bounds


def _comparison_opcode(name: str, dtype: np.dtype) -> str:
    if dtype.kind == "f":  # with a NaN, an ordered comparison is false and an unordered one is true
        return "fcmp une" if name == "ne" else f"fcmp o{name}"
    if name in ("eq", "ne"):
        return f"icmp {name}"
    return f"icmp s{name}" if dtype.kind == "i" else f"icmp u{name}"


def compare(name: str, a: Value, b: Value) -> Value:
    outcome = bounds.decide(name, _bounds_for_comparison(a), _bounds_for_comparison(b))
    if outcome is None and a is b and a.bounds is not None:  # a number that is not NaN equals itself
        outcome = _COMPARISONS[name](0, 0)
    if outcome is not None:
        return constant(a.code, outcome, BOOL)
    x, y = _broadcast(a, b)
    return emit(f"{_comparison_opcode(name, a.dtype)} {x.typed}, {y.name}", [x, y], BOOL, x.varying)


def select(test: Value, if_true: Operand, if_false: Operand) -> Value:
    """One of the two must be a ``Value``, which gives the type."""
    typed = if_true if isinstance(if_true, Value) else if_false
    assert isinstance(typed, Value)
    if_true = typed.like(if_true)
    if_false = typed.like(if_false)
    if test.constant is not None or if_true is if_false:
        return if_true if test.constant else if_false
    _, a, b = _broadcast(test, if_true, if_false)  # LLVM lets a scalar test choose between vectors
    value = emit(f"select {test.typed}, {a.typed}, {b.typed}", [test, a, b], a.dtype, a.varying)
    if test.varying and not (if_true.varying or if_false.varying):
        value.producer = Producer("select_shared", (test, if_true, if_false))
    return value.narrow(bounds.union([if_true.bounds, if_false.bounds]))


def cast(opcode: str, x: Value, dtype: DTypeLike) -> Value:
    dtype = np.dtype(dtype)
    return emit(f"{opcode} {x.typed} to {llvm_type(dtype, x.varying)}", [x], dtype, x.varying)


def bitcast(x: Value, dtype: DTypeLike) -> Value:
    dtype = np.dtype(dtype)
    if x.dtype == dtype:
        return x
    if x.constant is not None:
        return constant(x.code, x.constant.view(dtype), dtype)
    return cast("bitcast", x, dtype).narrow(bounds.of_bitcast(x.dtype, dtype, x.bounds))


def any_lane(flag: Value) -> Value:
    """Whether the flag holds in some lane."""
    if not flag.varying:
        return flag
    mask = emit(f"bitcast {flag.typed} to i{LANES}", [flag], INDEX, varying=False)
    return emit(f"icmp ne i{LANES} {mask.name}, 0", [mask], BOOL, varying=False)


def all_of(code: Code, flags: Sequence[Value]) -> Value:
    """In each lane, whether every flag holds."""
    conjunction = constant(code, True, BOOL)
    for flag in flags:
        conjunction &= flag
    return conjunction
