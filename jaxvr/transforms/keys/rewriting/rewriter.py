"""The pass that puts inversions in place of draws from the simulator's key, and peels its while loops."""

import functools

from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvr.jaxpr import primitives
from jaxvr.jaxpr.control_flow import While
from jaxvr.jaxpr.interpreter import GuidedEvaluator, rule
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.primitives import Structure
from jaxvr.transforms.keys.flow import KeyFlow, KeyOrigin, takes_key
from jaxvr.transforms.keys.rewriting.peeling import peel
from jaxvr.transforms.keys.rewriting.recognition import find_inversion


def rewrite_draws(jaxpr: ClosedJaxpr, flow: KeyFlow, *, peel_loops: bool) -> ClosedJaxpr:
    """Return a simulator of the same law. With ``peel_loops``, its outermost while loops start as scans."""
    return _DrawRewriter(flow, peel_loops).trace(jaxpr)


class _DrawRewriter(GuidedEvaluator[None, KeyOrigin]):
    def __init__(self, flow: KeyFlow, peel_loops: bool):
        super().__init__(flow, None)
        self.peel_loops = peel_loops

    def enters(self, eqn: JaxprEqn) -> bool:
        # A function with a custom rule keeps its draws, which must agree with those that the rule makes.
        return takes_key(self.solution, eqn) and primitives.structure_of(eqn) is not Structure.CUSTOM_CALL

    @rule("jit", "random_gamma")
    def invert_draw(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        if not operands or not self.solution.operands(eqn)[0].only_from_key:
            return None
        inversion = find_inversion(eqn)
        return None if inversion is None else [inversion(*operands)]

    def while_loop(self, loop: While, operands: list[Operand]) -> list[Operand]:
        in_loop = any(primitives.structure_of(x.eqn) in (Structure.SCAN, Structure.WHILE) for x in self.enclosing)
        if self.peel_loops and not (in_loop or loop.is_batched or loop.eqn.effects):
            holds_key = [result.from_key for result in self.solution.results(loop.eqn)]
            return peel(loop, operands, holds_key, functools.partial(self.run_inside, loop.eqn))
        return super().while_loop(loop, operands)
