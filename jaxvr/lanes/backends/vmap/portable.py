"""The portable back end: ``vmap`` over blocks of lanes, in a loop. It runs any body on any device."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes import devices
from jaxvr.lanes.backends import blockwise
from jaxvr.lanes.backends.vmap import fusion
from jaxvr.lanes.bodies import Backend, Cost
from jaxvr.lanes.calls import Call
from jaxvr.numerics import balanced_size, floor_power_of_two

CPU_MEMORY = 2**27  # bytes for a block, by a count that XLA's copies and padding can double
DEVICE_SHARE = 1 / 8  # of an accelerator's memory, likewise
_STRETCH = 64  # points that a lane holds at once, unless the lanes are few or the arrays large


def block_points(width: int, on_cpu: bool) -> int:
    """How many points to hold at once, when the largest array has ``width`` numbers for each.

    A CPU wants a block in its cache, yet long enough to vectorise; an accelerator wants one large enough to fill it.
    """
    numbers, least, most = (2**20, 2**6, 2**18) if on_cpu else (2**25, 2**8, 2**22)
    return min(max(floor_power_of_two(numbers // width), least), most)


def room_for(footprint: Footprint, copies: int) -> int:
    """How many points fit in memory, if each may be a pair."""
    memory = CPU_MEMORY if devices.on_cpu() else int(DEVICE_SHARE * devices.memory())
    return floor_power_of_two(memory // max(2 * copies * footprint.live, 1))


@dataclasses.dataclass(frozen=True)
class Portable(Backend):
    """For blocks of ``width`` lanes, each of which holds up to ``depth`` points."""

    width: int = 1
    depth: int = 1

    @classmethod
    def of(cls, load: Cost, lanes: int, copies: int = 1, grain: int | None = None) -> "Portable":
        """Blocks that split so many lanes evenly, and fit in memory even as so many ``copies``."""
        widest, on_cpu = load.footprint.widest, devices.on_cpu()
        fast = max(block_points(widest * copies, on_cpu), min(block_points(widest, on_cpu), 256))
        points = min(fast, room_for(load.footprint, copies))
        width = balanced_size(lanes, min(max(points // min(load.points, _STRETCH), min(points, 64)), grain or lanes))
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


def run(call: Call, *operands: Any, reverse: bool = False, kind: type[Portable] = Portable) -> list[Any]:
    """The call's results. With ``reverse``, JAX can differentiate them by itself in either mode."""
    load, (limit, _, grain) = call.body.load, call.extent
    if reverse:
        load = load._replace(footprint=load.footprint.in_reverse)
    with call.settings.applied():
        backend = kind.of(
            load, limit, max(call.copies, 1), grain if call.settings.on_cpu or reverse or grain == 1 else None
        )
        backend = dataclasses.replace(backend, reverse=reverse)

        def block(inputs: list[Any], lanes: Any) -> list[Any]:
            return call.wanted(call.body(backend, inputs, *lanes(backend.width)))

        return blockwise.run(call, lambda: block, backend.width, Backend(reverse), operands)
