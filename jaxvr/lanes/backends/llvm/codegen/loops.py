"""Loops, which are the only control flow. All the lanes of a vector go round together."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from jaxvr.lanes.backends.llvm.codegen.bounds import Bounds
from jaxvr.lanes.backends.llvm.codegen.code import Code, Scope, innermost
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, INDEX, Value, any_lane, constant, emit, select, splat

# Marks the place in a loop's body where the loop ends if a flag, which all lanes share, is false.
ContinueIf: TypeAlias = Callable[[Value], None]


def loop(code: Code, init: Sequence[Value], body: Callable[[list[Value], ContinueIf], Sequence[Value]]) -> list[Value]:
    """Repeat ``carry = body(carry, continue_if)``, and return the last carry. The body calls ``continue_if`` once.

    A carried value may vary between lanes only if its initial value does.
    """
    outer = code.current
    scope = Scope(code, outer.depth + 1)
    phis = [Value(code.fresh_name(), x.type, (), scope, x.dtype, x.varying) for x in init]

    def continue_if(flag: Value) -> None:
        scope.exit_test = code.add_effect("", flag)

    with code.inside(scope):
        next_carry = body(phis, continue_if)
    for phi, first, following in zip(phis, init, next_carry, strict=True):
        assert phi.varying or not following.varying
        phi.operands = (first, splat(following) if phi.varying else following)
    scope.phis += phis
    outer.items.append(scope)
    # Aliases in the outer scope, so that what is computed from the results is placed after the loop and not in it.
    return [Value(phi.name, "", [phi], outer, phi.dtype, phi.varying) for phi in phis]


def for_range(
    code: Code,
    count: int,
    init: Sequence[Value],
    body: Callable[[Value, list[Value]], Sequence[Value]],
    stoppable: bool = False,
) -> list[Value]:
    """``carry = body(i, carry)`` for i in range(count). If ``stoppable``, it ends when the kernel is told to stop."""

    def iterate(carry: list[Value], continue_if: ContinueIf) -> list[Value]:
        i = carry[0]
        in_range = i < count
        continue_if(in_range & not_stopped(code) if stoppable else in_range)
        i.narrow(Bounds(0, max(count - 1, 0)))  # only now, or the test itself would fold to true
        return [i + 1, *body(i, carry[1:])]

    return loop(code, [constant(code, 0, INDEX), *init], iterate)[1:]


def not_stopped(code: Code) -> Value:
    """Whether the kernel has not been told to stop. The flag is read afresh in each iteration of the current loop."""
    return emit("load volatile i32, ptr %stop", (), INDEX, varying=False, within=code.current).eq(0)


def select_rare(flag: Value, function: Callable[[Value], Value], x: Value, otherwise: Value) -> Value:
    """``function(x)`` where the flag holds, or else ``otherwise``. The function runs only if some lane needs it."""
    if flag.constant is not None:
        return function(x) if flag.constant else otherwise
    code = x.code

    def at_most_once(carry: list[Value], continue_if: ContinueIf) -> list[Value]:
        needed, argument = carry
        continue_if(needed)
        return [constant(code, False, BOOL), function(argument)]

    with code.inside(innermost(flag.scope, x.scope, otherwise.scope)):
        _, result = loop(code, [any_lane(flag), x], at_most_once)
        return select(flag, result, otherwise)
