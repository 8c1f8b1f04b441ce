"""The portable back end: ``vmap`` over blocks of lanes, in a loop. It runs any body on any device."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.lanes import devices, fusion
from jaxvr.lanes.bodies import Backend, Load
from jaxvr.lanes.calls import EACH, LARGEST, SUMMED, Call
from jaxvr.numerics import ceil_div, compensated_add, even_part, floor_power
from jaxvr.tracing.footprint import Footprint

CPU_MEMORY = 2**27  # bytes for a block, by a count that XLA's copies and padding can double
DEVICE_SHARE = 1 / 8  # of an accelerator's memory, likewise
_STRETCH = 64  # points that a lane holds at once, unless the lanes are few or the arrays large


def block_points(width: int, on_cpu: bool) -> int:
    """How many points to hold at once, when the largest array has ``width`` numbers for each.

    A CPU wants a block in its cache, yet long enough to vectorise; an accelerator wants one large enough to fill it.
    """
    numbers, least, most = (2**20, 2**6, 2**18) if on_cpu else (2**25, 2**8, 2**22)
    return min(max(floor_power(numbers // width), least), most)


@dataclasses.dataclass(frozen=True)
class Portable(Backend):
    """For blocks of ``width`` lanes, each of which holds up to ``depth`` points."""

    width: int = 1
    depth: int = 1

    @classmethod
    def of(cls, load: Load, lanes: int, on_cpu: bool, copies: int = 1, grain: int | None = None) -> "Portable":
        """Blocks that split so many lanes evenly, and fit in memory even as so many ``copies``."""
        widest = load.footprint.widest
        fast = max(block_points(widest * copies, on_cpu), min(block_points(widest, on_cpu), 256))
        memory = CPU_MEMORY if on_cpu else int(DEVICE_SHARE * devices.memory())
        points = min(fast, floor_power(memory // max(2 * copies * load.footprint.live, 1)))  # a point may be a pair
        width = even_part(lanes, min(max(points // min(load.points, _STRETCH), min(points, 64)), grain or lanes))
        return cls(False, width, max(points // width, 1))

    def lanes(self, function: Callable[[Any], Any], lanes: Any) -> Any:
        return jax.vmap(function, -1, -1)(lanes)

    def each(self, function: Callable[[Any], Any], items: Any) -> Any:
        if (count := len(jax.tree.leaves(items)[0])) > 2:
            return jax.vmap(function)(items)
        results = [function(jax.tree.map(lambda x, j=j: x[j], items)) for j in range(count)]
        return jax.tree.map(lambda *x: jnp.stack(x), *results)

    def stretch(self, footprint: Footprint) -> int:
        return self.depth

    def keep(self, function: Any, *arrays: Any) -> tuple[Any, ...]:
        return fusion.in_memory(function, *arrays)


def run(call: Call, on_cpu: bool, *operands: Any, reverse: bool = False) -> list[Any]:
    """The call's results. With ``reverse``, JAX can differentiate them by itself in either mode."""
    load, (limit, _, grain) = call.body.load, call.extent
    if reverse:
        load = load._replace(footprint=load.footprint._replace(live=load.footprint.saved))
    backend = dataclasses.replace(Portable.of(load, limit, on_cpu, max(call.copies, 1), grain), reverse=reverse)
    function: Any = functools.partial(_summed, call, backend)
    for _, batched in reversed(call.batches):
        function = jax.vmap(function, [0 if flag else None for flag in batched])
    meshes = [mesh for x in operands if not (mesh := jax.typeof(x).sharding.mesh).empty]
    with call.settings.applied(), jax.sharding.use_abstract_mesh(meshes[0]) if meshes else contextlib.nullcontext():
        return function(*(x if isinstance(x, jax.Ref) else jnp.asarray(x) for x in operands))


def _summed(call: Call, backend: Portable, count: Array, *inputs: Any) -> list[Any]:
    width, kept, kinds = backend.width, call.kept, [result.kind for result in call.results]
    most, room = ceil_div(call.extent.limit, width), ceil_div(kept, width) * width

    def block(first: Any) -> list[Any]:
        numbers = first + jnp.arange(width, dtype=jnp.int32)
        seen = numbers < jnp.minimum(count, kept)

        def part(x: Any) -> Any:
            padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, room - kept)])
            return jnp.where(seen, lax.dynamic_slice_in_dim(padded, first, width, -1), np.zeros((), x.dtype))

        own = [part(x) if lanewise else x for x, lanewise in zip(inputs, call.lanewise, strict=True)]
        # Idle lanes repeat a real one, so they can bring no NaN of their own into a gradient.
        terms = call.wanted(call.body(backend, own, jnp.minimum(numbers, jnp.maximum(count - 1, 0)), numbers < count))
        return [
            jnp.where(seen, x, np.zeros((), x.dtype)) if kind == EACH else jnp.asarray(x)
            for x, kind in zip(terms, kinds, strict=True)
        ]

    def step(i: Array, state: list[Any]) -> list[Any]:
        first = (blocks - 1 - i) * width  # downward, so that the kept lanes overwrite what the others leave
        rules = {
            SUMMED: lambda old, x: compensated_add(old[0], old[1], x),
            LARGEST: lambda old, x: (jnp.maximum(old[0], x),),
            EACH: lambda old, x: (lax.dynamic_update_slice_in_dim(old[0], x[..., : old[0].shape[-1]], first, -1),),
        }
        return [rules[kind](old, x) for kind, old, x in zip(kinds, state, block(first), strict=True)]

    if most == 1:
        found = block(np.int32(0))
    else:
        blocks, length = ceil_div(count, width), kept if kept < width else room
        zeros = [jnp.zeros((*x.shape, length) if x.kind == EACH else x.shape, x.dtype) for x in call.results]
        start = [(x,) * (1 + (kind == SUMMED)) for x, kind in zip(zeros, kinds, strict=True)]
        found = [x[0] for x in backend.repeat(step, start, blocks, most)]
    return [x[..., :kept] if kind == EACH else x for x, kind in zip(found, kinds, strict=True)]
