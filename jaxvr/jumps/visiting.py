"""Running a marked jaxpr, with a state that is handed from marker to marker through all its loops and branches."""

from collections.abc import Callable
from typing import Any

from jax import lax

from jaxvr.jumps.marking import is_float, mark
from jaxvr.tracing import jaxprs

Visit = Callable[[Any, Any, list[Any]], tuple[Any, Any]]  # (state, equation, operands) -> (state, level)


def run(closed: Any, visit: Visit, state: Any, arguments: Any, see_through: bool = False) -> tuple[Any, list[Any]]:
    """The last state, and the results. With ``see_through``, ``stop_gradient`` stops nothing."""

    def inner(closed: Any, state: Any, *arguments: Any) -> tuple[Any, list[Any]]:
        return run(closed, visit, state, arguments, see_through)

    def apply(eqn: Any, operands: list[Any]) -> list[Any]:
        nonlocal state
        if eqn.primitive is mark:
            state, level = visit(state, eqn, operands)
            return [level]
        if jaxprs.is_control(eqn):
            state, results = _CONTROL[eqn.primitive.name](eqn, inner, state, operands)
            return results
        if "callback" in eqn.params and not any(map(is_float, (x.aval for x in eqn.outvars))):
            operands = lax.stop_gradient(operands)  # JAX refuses even a derivative that is zero
        return operands if see_through and eqn.primitive.name == "stop_gradient" else jaxprs.bind(eqn, operands)

    results = jaxprs.replay(*jaxprs.opened(closed), arguments, apply)
    return state, results


def _scan(eqn: Any, inner: Any, state: Any, operands: list[Any]) -> tuple[Any, list[Any]]:
    fixed, carried = jaxprs.scan_parts(eqn)

    def step(both: Any, row: list[Any]) -> Any:
        state, results = inner(eqn.params["jaxpr"], both[0], *operands[:fixed], *both[1], *row)
        return (state, results[:carried]), results[carried:]

    options = {option: eqn.params[option] for option in ("length", "reverse")}
    (state, last), rows = lax.scan(
        step, (state, operands[fixed : fixed + carried]), operands[fixed + carried :], **options
    )
    return state, [*last, *rows]


def _while(eqn: Any, inner: Any, state: Any, operands: list[Any]) -> tuple[Any, list[Any]]:
    """The test is made at the end of each turn, where it can hand on the state."""
    for_test, for_body, start = jaxprs.while_parts(eqn.params, operands)

    def tested(state: Any, carry: list[Any]) -> Any:
        state, (going,) = inner(eqn.params["cond_jaxpr"], state, *for_test, *carry)
        return going, state, carry

    def turn(loop: Any) -> Any:
        return tested(*inner(eqn.params["body_jaxpr"], loop[1], *for_body, *loop[2]))

    return lax.while_loop(lambda loop: loop[0], turn, tested(state, start))[1:]


def _cond(eqn: Any, inner: Any, state: Any, operands: list[Any]) -> tuple[Any, list[Any]]:
    return lax.switch(operands[0], [lambda j=j: inner(j, state, *operands[1:]) for j in eqn.params["branches"]])


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}
