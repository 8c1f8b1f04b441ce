"""Machine code for a body that calls the host only in a branch, as the checks of Equinox and Diffrax do.

The body is run without those callbacks, and reports whether any lane reached one. If so, its results mean nothing, and
the portable back end runs the sum again.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.interpreter import Evaluator
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Operand
from jaxvr.jaxpr.primitives import Structure
from jaxvr.lanes.backends import one_lane
from jaxvr.lanes.bodies import Backend, Cost, LeafBody
from jaxvr.lanes.calls import Call, Result, TermKind
from jaxvr.numerics import float_dtype
from jaxvr.tracing.shapes import Shapes


def _contains_callback(jaxpr: AnyJaxpr) -> bool:
    return any(map(primitives.is_callback, jaxprs.all_equations(jaxpr)))


class _CallbackRemover(Evaluator[Array]):
    """Puts zeros in place of each pure callback in a branch. The state says whether one has been reached."""

    def default(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        in_branch = any(primitives.structure_of(outer.eqn) is Structure.COND for outer in self.enclosing)
        if primitives.is_callback(eqn) and in_branch and not eqn.effects:
            self.state = jnp.ones((), bool)
            return [jnp.zeros(aval.shape, aval.dtype) for aval in jaxprs.out_avals(eqn)]
        return jaxprs.bind(eqn, operands)

    def enters(self, eqn: JaxprEqn) -> bool:
        return any(map(_contains_callback, jaxprs.inner_jaxprs(eqn)))

    def may_continue(self) -> Array:
        """A loop that works on those zeros might never end."""
        return jnp.logical_not(self.state)

    # The body has been differentiated by now, so neither custom rules nor checkpoints matter any more.
    def custom_call(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return self.call(eqn, operands)

    def checkpoint(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return self.call(eqn, operands)


@dataclasses.dataclass(frozen=True)
class _GuardedBody:
    """A body for blocks of one lane. It gives 1 if the lane reached a callback, and then the original body's terms."""

    body: LeafBody

    @property
    def load(self) -> Cost:
        return self.body.load

    def __call__(self, backend: Backend, inputs: list[Operand], lanes: Array, live: Array) -> list[Array]:
        closed = jax.make_jaxpr(functools.partial(self.body, backend))(inputs, lanes, live)
        remover = _CallbackRemover(jnp.zeros((), bool))
        terms = remover.run(closed, [*inputs, lanes, live])
        return [remover.state.astype(float_dtype()), *terms]


@functools.lru_cache(maxsize=256)
def _body_has_callback(body: LeafBody, inputs: Shapes) -> bool:
    return _contains_callback(one_lane.trace_body(body, inputs).jaxpr)


def guarded(call: Call, operands: Sequence[Operand]) -> Call | None:
    """The call with that flag as one more result in front, or None if its body has no callback."""
    with call.settings.applied():
        if not _body_has_callback(call.body, one_lane.input_shapes(call, operands)):
            return None
        flag = Result(0, TermKind.LARGEST, (), np.dtype(float_dtype()))
        results = [result._replace(position=result.position + 1) for result in call.results]
        return dataclasses.replace(call, body=_GuardedBody(call.body), results=(flag, *results))
