"""Running a marked jaxpr, with a state that is handed from marker to marker through all its loops and branches."""

from collections.abc import Callable
from typing import Any

from jax import lax

from jaxvr.jaxpr import jaxprs, stateful
from jaxvr.transforms.discontinuities.marking import is_float, mark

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
            state, results = stateful.control(eqn, inner, state, operands)
            return results
        if "callback" in eqn.params and not any(map(is_float, (x.aval for x in eqn.outvars))):
            operands = lax.stop_gradient(operands)  # JAX refuses even a derivative that is zero
        return operands if see_through and eqn.primitive.name == "stop_gradient" else jaxprs.bind(eqn, operands)

    results = jaxprs.replay(*jaxprs.jaxpr_and_consts(closed), arguments, apply)
    return state, results
