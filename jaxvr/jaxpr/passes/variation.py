"""Which values of a program differ from lane to lane."""

from collections.abc import Sequence

from jax.core import AbstractValue
from jax.extend.core import JaxprEqn

from jaxvr.jaxpr.interpreter import Analysis, Solution
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Operand


class _Variation(Analysis[bool]):
    memoize = True

    def join(self, first: bool, second: bool) -> bool:
        return first or second

    def constant(self, aval: AbstractValue, value: Operand) -> bool:
        return False

    def opaque(self, eqn: JaxprEqn, operands: list[bool]) -> list[bool]:
        return [any(operands)] * len(eqn.outvars)


def find_varying(jaxpr: AnyJaxpr, varying: Sequence[bool]) -> Solution[bool]:
    """Say of each variable whether it depends on the ``varying`` inputs. The others are called invariant."""
    return _Variation().solve(jaxpr, varying)
