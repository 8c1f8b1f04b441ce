"""Peeling the first iterations off a while loop, so that their draws can be counted.

They become a scan of fixed length, whose body does nothing once the loop's test has failed. The scan carries a second
copy of the loop's keys and counters that runs on regardless, and so is known in advance.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.control_flow import While
from jaxvr.jaxpr.interpreter import fixed_point
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Operand

PEELED_ITERATIONS = 32

# ``run(jaxpr, arguments)`` evaluates the loop's test or its body.
RunJaxpr: TypeAlias = Callable[[AnyJaxpr, Sequence[Operand]], list[Operand]]


class _PeeledCarry(NamedTuple):
    carry: list[Operand]  # the loop's own
    autonomous: list[Operand]  # the second copy, which equals its part of the first for as long as the loop runs
    has_run: Array  # whether the loop was still running in the latest step


def peel(loop: While, operands: list[Operand], holds_key: list[bool], run: RunJaxpr) -> list[Operand]:
    """Return the results of a loop with a scalar test. ``holds_key`` says which of its carries are keys."""
    test_consts, body_consts, start = loop.split_operands(operands)
    is_autonomous = _find_autonomous_carries(loop)
    advance_autonomous = jaxprs.prune(loop.body, is_autonomous)

    def test(carry: list[Operand]) -> Array:
        return run(loop.test, [*test_consts, *carry])[0]

    def body(carry: list[Operand]) -> list[Operand]:
        return run(loop.body, [*body_consts, *carry])

    def with_second_copy(state: _PeeledCarry) -> list[Operand]:
        copies = iter(state.autonomous)
        return [next(copies) if flag else x for x, flag in zip(state.carry, is_autonomous, strict=True)]

    def step(state: _PeeledCarry, _: None) -> tuple[_PeeledCarry, None]:
        inputs = with_second_copy(state)
        is_running = test(state.carry)
        carry = lax.cond(is_running, lambda: body(inputs), lambda: state.carry)
        return _PeeledCarry(carry, jaxprs.evaluate(advance_autonomous, *body_consts, *inputs), is_running), None

    autonomous = [x for x, flag in zip(start, is_autonomous, strict=True) if flag]
    state, _ = lax.scan(step, _PeeledCarry(start, autonomous, jnp.array(True)), length=PEELED_ITERATIONS)

    # The rest of the loop starts from the keys that are known in advance, which shows that it repeats no counted
    # draw. If the loop has ended, those have run on too far, so they may neither restart it nor be its results.
    copies = with_second_copy(state)
    restart = [copy if flag else x for x, copy, flag in zip(state.carry, copies, holds_key, strict=True)]
    last = lax.while_loop(lambda carry: state.has_run & test(carry), body, restart)
    return [
        lax.select(state.has_run, x, at_end) if flag else x
        for x, at_end, flag in zip(last, state.carry, holds_key, strict=True)
    ]


def _find_autonomous_carries(loop: While) -> list[bool]:
    """Which of a loop's keys and counters follow from one another alone, whatever is drawn."""

    def stays_autonomous(position: int, candidates: list[bool]) -> bool:
        update = jaxprs.open_jaxpr(jaxprs.prune(loop.body, [j == position for j in range(len(candidates))]))
        if jaxprs.contains_primitive(update, "random_bits", "random_gamma", "while"):
            return False
        atoms = [*update.outvars, *(atom for eqn in update.eqns for atom in eqn.invars)]
        read = {atom for atom in atoms if not isinstance(atom, Literal)}
        carries = update.invars[loop.num_body_consts :]
        return all(is_candidate for var, is_candidate in zip(carries, candidates, strict=True) if var in read)

    def narrow(candidates: list[bool]) -> list[bool]:
        return [flag and stays_autonomous(j, candidates) for j, flag in enumerate(candidates)]

    return fixed_point(narrow, [not jnp.issubdtype(aval.dtype, jnp.inexact) for aval in loop.body.out_avals])
