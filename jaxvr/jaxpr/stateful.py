"""Loops and branches traced afresh, with a state that an interpreter hands through them."""

from typing import Any

from jax import lax

from jaxvr.jaxpr import jaxprs


def control(eqn: Any, inner: Any, state: Any, operands: list[Any], allowed: Any = None) -> tuple[Any, list[Any]]:
    """The state and the results, where ``inner(jaxpr, state, *arguments)`` gives those of each jaxpr inside.

    A while loop, which must have one test, goes on only while ``allowed(state)``.
    """
    if eqn.primitive.name == "while":
        return _while(eqn, inner, state, operands, allowed)
    return (_scan if eqn.primitive.name == "scan" else _cond)(eqn, inner, state, operands)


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


def _while(eqn: Any, inner: Any, state: Any, operands: list[Any], allowed: Any) -> tuple[Any, list[Any]]:
    """The test is made at the end of each turn, where it can hand on the state."""
    for_test, for_body, start = jaxprs.while_parts(eqn.params, operands)

    def tested(state: Any, carry: list[Any]) -> Any:
        state, (going,) = inner(eqn.params["cond_jaxpr"], state, *for_test, *carry)
        return going if allowed is None else going & allowed(state), state, carry

    def turn(loop: Any) -> Any:
        return tested(*inner(eqn.params["body_jaxpr"], loop[1], *for_body, *loop[2]))

    return lax.while_loop(lambda loop: loop[0], turn, tested(state, start))[1:]


def _cond(eqn: Any, inner: Any, state: Any, operands: list[Any]) -> tuple[Any, list[Any]]:
    return lax.switch(operands[0], [lambda j=j: inner(j, state, *operands[1:]) for j in eqn.params["branches"]])
