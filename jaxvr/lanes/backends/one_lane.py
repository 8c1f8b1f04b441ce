"""A body traced for a block of one lane, which is where both fast back ends start."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.bodies import Backend
from jaxvr.lanes.calls import Call
from jaxvr.tracing.shapes import Shapes


@dataclasses.dataclass(frozen=True)
class OneLane(Backend):
    """For blocks of one lane."""

    def lanes(self, function: Callable[[Any], Any], lanes: Any) -> Any:
        found = function(jax.tree.map(lambda x: lax.squeeze(x, [-1]), lanes))
        return jax.tree.map(lambda x: lax.expand_dims(x, [-1]), found)

    def each(self, function: Callable[[Any], Any], items: Any) -> Any:
        # A pair goes through the model side by side, so that what its points have in common is shared.
        if (count := len(jax.tree.leaves(items)[0])) == 1:
            return jax.tree.map(lambda x: lax.expand_dims(x, [0]), function(jax.tree.map(lambda x: x[0], items)))
        return jax.vmap(function)(items) if count == 2 else lax.map(function, items)

    def stretch(self, footprint: Footprint) -> int:
        return min(max(512 // footprint.widest, 1), 64)


_PLAIN = OneLane()


@functools.lru_cache(maxsize=256)
def traced(body: Any, inputs: Shapes, backend: Backend = _PLAIN) -> tuple[Any, Any]:
    """The body for one lane, as a jaxpr and the shapes of its terms."""
    place = jax.ShapeDtypeStruct((1,), np.int32), jax.ShapeDtypeStruct((1,), bool)
    return jax.make_jaxpr(functools.partial(body, backend), return_shape=True)(inputs.examples(), *place)


def inputs_of(call: Call, operands: Sequence[Any]) -> Shapes:
    """Of the inputs that the body gets for one lane."""
    shapes = [(*call.own_shape(j, x), *[1] * call.lanewise[j - 1]) for j, x in enumerate(operands[1:], 1)]
    return Shapes.of([jax.ShapeDtypeStruct(shape, x.dtype) for shape, x in zip(shapes, operands[1:], strict=True)])
