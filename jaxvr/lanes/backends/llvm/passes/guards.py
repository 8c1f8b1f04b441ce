"""Machine code for a body that calls the host only in a branch, as the checks of Equinox and Diffrax do.

The body is run without those calls, and says whether any lane came to one. If so, the portable back end runs it again.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params

from jaxvr.jaxpr import jaxprs, stateful
from jaxvr.lanes.backends import one_lane
from jaxvr.lanes.bodies import Backend, Cost
from jaxvr.lanes.calls import LARGEST, Call, Result
from jaxvr.numerics import float_dtype


def _calls_back(eqn: Any) -> bool:
    return "callback" in eqn.params or any(_calls_back(x) for inner in jaxprs_in_params(eqn.params) for x in inner.eqns)


def _run(in_branch: bool, closed: Any, reached: Array, *arguments: Any) -> tuple[Array, list[Any]]:
    def apply(eqn: Any, operands: list[Any]) -> list[Any]:
        nonlocal reached
        name = eqn.primitive.name
        if "callback" in eqn.params and in_branch and not eqn.effects:
            reached = jnp.ones((), bool)
            return [jnp.zeros(x.aval.shape, x.aval.dtype) for x in eqn.outvars]
        if not _calls_back(eqn) or not (name in jaxprs.CALLS or jaxprs.is_control(eqn)):
            return jaxprs.bind(eqn, operands)
        inner = functools.partial(_run, in_branch or name == "cond")
        if jaxprs.has_batched_predicate(eqn):
            single = jax.make_jaxpr(lambda *x: jaxprs.rebuild(eqn, list(x), jaxprs.evaluate))(*operands)
            reached, results = inner(single, reached, *operands)
        elif name in jaxprs.CALLS:
            reached, results = inner(jaxprs.callee(eqn), reached, *operands)
        else:  # what follows a call that was left out means nothing, and might never end
            reached, results = stateful.control(eqn, inner, reached, operands, jnp.logical_not)
        return results

    results = jaxprs.replay(*jaxprs.jaxpr_and_consts(closed), arguments, apply)
    return reached, results


@dataclasses.dataclass(frozen=True)
class _Guarded:
    """For blocks of one lane. It gives 1 if the lane came to a call, and then the body's own terms."""

    body: Any

    @property
    def load(self) -> Cost:
        return self.body.load

    def __call__(self, backend: Backend, inputs: list[Any], lanes: Array, live: Array) -> list[Any]:
        closed = jax.make_jaxpr(functools.partial(self.body, backend))(inputs, lanes, live)
        reached, results = _run(False, closed, jnp.zeros((), bool), *inputs, lanes, live)
        return [reached.astype(float_dtype()), *results]


@functools.lru_cache(maxsize=256)
def _has_calls(body: Any, inputs: Any) -> bool:
    return any(map(_calls_back, one_lane.traced(body, inputs)[0].eqns))


def guarded(call: Call, operands: Any) -> Call | None:
    """The call with that flag as its first result, if its body calls the host."""
    with call.settings.applied():
        if not _has_calls(call.body, one_lane.inputs_of(call, operands)):
            return None
        results = [result._replace(position=result.position + 1) for result in call.results]
        return dataclasses.replace(
            call, body=_Guarded(call.body), results=(Result(0, LARGEST, (), np.dtype(float_dtype())), *results)
        )
