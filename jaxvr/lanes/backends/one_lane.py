"""A body traced for a block of one lane, which is where the native and the fused back ends start."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.bodies import Backend, LeafBody
from jaxvr.lanes.calls import Call, Shaped
from jaxvr.tracing.shapes import Shapes
from jaxvr.types import PyTree

# A lane holds up to this many points at once, and up to this many numbers in their largest array.
_STRETCH_POINTS = 64
_STRETCH_NUMBERS = 512


@dataclasses.dataclass(frozen=True)
class OneLane(Backend):
    """The loops of a body, for blocks of one lane."""

    def lanes(self, function: Callable[[PyTree], PyTree], lanes: PyTree) -> PyTree:
        results = function(jax.tree.map(lambda x: lax.squeeze(x, [-1]), lanes))
        return jax.tree.map(lambda x: lax.expand_dims(x, [-1]), results)

    def each(self, function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
        count = len(jax.tree.leaves(items)[0])
        if count == 1:
            result = function(jax.tree.map(lambda x: x[0], items))
            return jax.tree.map(lambda x: lax.expand_dims(x, [0]), result)
        if count == 2:  # A pair goes through the model side by side, so that what its points have in common is shared.
            return jax.vmap(function)(items)
        return lax.map(function, items)

    def stretch(self, footprint: Footprint) -> int:
        return min(max(_STRETCH_NUMBERS // footprint.widest, 1), _STRETCH_POINTS)


_ONE_LANE = OneLane()


class TracedBody(NamedTuple):
    """A jaxpr from the body's inputs, the lane's number and whether it is live; and the shapes of what it returns."""

    jaxpr: ClosedJaxpr
    shapes: PyTree


@functools.lru_cache(maxsize=256)
def trace_body(body: LeafBody, inputs: Shapes, backend: Backend = _ONE_LANE) -> TracedBody:
    """Trace a body for one lane."""
    lane = jax.ShapeDtypeStruct((1,), np.int32)
    live = jax.ShapeDtypeStruct((1,), bool)
    make_jaxpr = jax.make_jaxpr(functools.partial(body, backend), return_shape=True)
    return TracedBody(*make_jaxpr(inputs.examples(), lane, live))


def input_shapes(call: Call, operands: Sequence[Shaped]) -> Shapes:
    """Return the types of the inputs that a call's body gets for one lane."""
    examples = []
    for position, operand in enumerate(operands[1:]):
        lane_axis = (1,) if call.lanewise[position] else ()
        examples.append(jax.ShapeDtypeStruct((*call.input_shape(position, operand), *lane_axis), operand.dtype))
    return Shapes.of(examples)
