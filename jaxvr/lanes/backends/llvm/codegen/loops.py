"""Loops, the only control flow. All lanes go round together."""

from collections.abc import Callable, Sequence

from jaxvr.lanes.backends.llvm.codegen.bounds import Bounds
from jaxvr.lanes.backends.llvm.codegen.code import Code, Scope, innermost
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, INDEX, Value, any_lane, constant, emit, select, splat

Step = Callable[[list[Value], Callable[[Value], None]], Sequence[Value]]


def loop(code: Code, first: Sequence[Value], step: Step) -> list[Value]:
    """Repeat ``carry = step(carry, proceed)``. The step calls ``proceed(flag)`` once, and a false flag ends the loop.

    What is carried varies between lanes only if its first value does.
    """
    outer, scope = code.current, Scope(code, code.current.depth + 1)
    phis = [Value(code.name(), x.type, (), scope, x.dtype, x.varying) for x in first]

    def proceed(flag: Value) -> None:
        scope.test = code.effect("", flag)

    with code.at(scope):
        following = step(phis, proceed)
    for phi, a, b in zip(phis, first, following, strict=True):
        assert phi.varying or not b.varying
        phi.operands = (a, splat(b) if phi.varying else b)
    scope.phis += phis
    outer.items.append(scope)
    return [Value(phi.name, "", [phi], outer, phi.dtype, phi.varying) for phi in phis]


def counted(
    code: Code,
    count: int,
    first: Sequence[Value],
    step: Callable[[Value, list[Value]], Sequence[Value]],
    stoppable: bool = False,
) -> list[Value]:
    """``carry = step(i, carry)`` for i in range(count). If ``stoppable``, it ends when the kernel is told to stop."""

    def each(carry: list[Value], proceed: Callable[[Value], None]) -> list[Value]:
        i = carry[0]
        more = i < count
        proceed(more & running(code) if stoppable else more)
        i.knowing(Bounds(0, max(count - 1, 0)))  # from here on
        return [i + 1, *step(i, carry[1:])]

    return loop(code, [constant(code, 0, INDEX), *first], each)[1:]


def running(code: Code) -> Value:
    """Whether the kernel has not been told to stop, as of now."""
    return emit("load volatile i32, ptr %stop", (), INDEX, False, code.current).eq(0)


def rarely(flag: Value, function: Callable[[Value], Value], x: Value, otherwise: Value) -> Value:
    """``function(x)`` where the flag holds, or else ``otherwise``. It is not called unless some lane needs it."""
    if flag.constant is not None:
        return function(x) if flag.constant else otherwise
    code = x.scope.code

    def once(carry: list[Value], proceed: Callable[[Value], None]) -> list[Value]:
        proceed(carry[0])
        return [constant(code, False, BOOL), function(carry[1])]

    with code.at(innermost(flag.scope, x.scope, otherwise.scope)):
        return select(flag, loop(code, [any_lane(flag), x], once)[1], otherwise)
