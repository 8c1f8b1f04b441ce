"""Making a while loop run many iterations for each test.

On an accelerator the host makes a loop's test, and the device waits for it. Under ``vmap`` a lane that has ended
already runs the body and discards the result, so a few more such iterations change nothing.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.control_flow import Scan, While
from jaxvr.jaxpr.interpreter import GuidedEvaluator
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.passes.scalarize import cost
from jaxvr.jaxpr.passes.variation import find_varying
from jaxvr.jaxpr.primitives import Structure

ITERATIONS_PER_TEST = 16


def stretch_while_loops(closed: ClosedJaxpr, varying: Sequence[bool], budget: int) -> ClosedJaxpr:
    """Rewrite the while loops whose length differs from lane to lane. Derivative rules are dropped.

    Args:
        budget: about how many scalar operations the unrolled iterations of all the loops may have.
    """
    loops = sum(primitives.structure_of(eqn) is Structure.WHILE for eqn in jaxprs.all_equations(closed))
    if not loops or closed.effects:
        return closed
    stretcher = _WhileStretcher(find_varying(closed, varying), None)
    stretcher.budget = budget // loops
    return stretcher.trace(closed)


def _is_cheap_to_waste(eqn: JaxprEqn) -> bool:
    """Whether an equation can be run in vain: it surely ends, nobody sees it, and it becomes scalar arithmetic."""
    match primitives.structure_of(eqn):
        case Structure.WHILE:
            return False
        case Structure.SCAN:
            return cost.is_unrolled(Scan.of(eqn))
    return not primitives.is_callback(eqn) and all(cost.size_of(var.aval) <= cost.MAX_ENTRIES for var in eqn.outvars)


def _where(running: Array, new: Array, old: Array) -> Array:
    """The test of a batched loop has an entry for each leading index of the carry."""
    return lax.select(lax.broadcast_in_dim(running, old.shape, range(running.ndim)), new, old)


class _WhileStretcher(GuidedEvaluator[None, bool]):
    budget: int

    def custom_call(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return self.call(eqn, operands)

    def while_loop(self, loop: While, operands: list[Operand]) -> list[Operand]:
        (test_varies,) = self.solution.inside(loop.eqn, loop.test).outputs
        equations = [*jaxprs.all_equations(loop.test), *jaxprs.all_equations(loop.body)]
        operations = cost.count_equation(loop.eqn) + len(loop.eqn.outvars)
        if not test_varies or operations > cost.MAX_UNROLLED or not all(map(_is_cheap_to_waste, equations)):
            return super().while_loop(loop, operands)
        test_consts, body_consts, start = loop.split_operands(operands)
        unrolled = min(max(self.budget // operations, 1), ITERATIONS_PER_TEST)

        def test(carry: list[Array]) -> Array:
            return jnp.asarray(jaxprs.evaluate(loop.test, *test_consts, *carry)[0])

        def stretch(carry: list[Array], _: None) -> tuple[list[Array], None]:
            for _iteration in range(unrolled):
                running = test(carry)
                stepped = jaxprs.evaluate(loop.body, *body_consts, *carry)
                carry = [_where(running, new, old) for new, old in zip(stepped, carry, strict=True)]
            return carry, None

        # The stretches are a loop of known length, for which the host need not wait.
        stretches = -(-ITERATIONS_PER_TEST // unrolled)
        return lax.while_loop(
            lambda carry: test(carry).any(), lambda carry: lax.scan(stretch, carry, length=stretches)[0], start
        )
