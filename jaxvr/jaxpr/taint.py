"""Which values of a jaxpr depend on some of its inputs."""

from jax.core import AbstractValue
from jax.extend.core import JaxprEqn

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.interpreter import Analysis
from jaxvr.jaxpr.jaxprs import Operand


class TaintAnalysis(Analysis[bool]):
    """Marks every value that may depend on a marked input."""

    memoize = True

    def join(self, first: bool, second: bool) -> bool:
        return first or second

    def constant(self, aval: AbstractValue, value: Operand) -> bool:
        return False

    def opaque(self, eqn: JaxprEqn, operands: list[bool]) -> list[bool]:
        tainted = any(operands) or primitives.uses_reference(eqn)
        for inner in jaxprs.inner_jaxprs(eqn):
            self.run_inside(eqn, inner, [tainted] * len(jaxprs.open_jaxpr(inner).invars))
        return [tainted] * len(eqn.outvars)
