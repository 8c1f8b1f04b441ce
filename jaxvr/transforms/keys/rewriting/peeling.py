"""Peeling the first iterations off a while loop, so that their draws can be counted.

They become a scan of fixed length, whose body does nothing once the loop's test has failed. The scan carries a second
copy of the loop's keys and counters that runs on regardless, and so is known in advance.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.control_flow import While
from jaxvr.jaxpr.interpreter import fixed_point
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Operand

PEELED_ITERATIONS = 32

# ``run(jaxpr, arguments)`` evaluates the loop's test or its body.
RunJaxpr: TypeAlias = Callable[[AnyJaxpr, Sequence[Operand]], list[Operand]]
_Copies: TypeAlias = tuple[list[Operand], list[Operand]]


def peel(loop: While, operands: list[Operand], run: RunJaxpr) -> list[Operand]:
    """Run the first iterations of a loop with a scalar test, and return the operands for the rest of it."""
    test_consts, body_consts, start = loop.split_operands(operands)
    is_autonomous = _find_autonomous_carries(loop)
    advance_autonomous = jaxprs.prune(loop.body, is_autonomous)

    def iterate(copies: _Copies, _: None) -> tuple[_Copies, None]:
        autonomous, carry = copies
        # For as long as the loop runs, the second copy equals what it replaces.
        replacements = iter(autonomous)
        inputs = [next(replacements) if flag else x for x, flag in zip(carry, is_autonomous, strict=True)]
        (is_running,) = run(loop.test, [*test_consts, *carry])
        next_carry = lax.cond(is_running, lambda: run(loop.body, [*body_consts, *inputs]), lambda: carry)
        return (jaxprs.evaluate(advance_autonomous, *body_consts, *inputs), next_carry), None

    autonomous = [x for x, flag in zip(start, is_autonomous, strict=True) if flag]
    (_, carry), _ = lax.scan(iterate, (autonomous, start), length=PEELED_ITERATIONS)
    return [*test_consts, *body_consts, *carry]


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
