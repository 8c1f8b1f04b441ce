"""The portable back end: ``vmap`` over blocks of lanes, in a loop. It runs any body on any device."""

import dataclasses
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes import devices
from jaxvr.lanes.backends import blockwise
from jaxvr.lanes.backends.vmap import fusion
from jaxvr.lanes.bodies import Backend, Cost
from jaxvr.lanes.calls import Call
from jaxvr.numerics import balanced_size, floor_power_of_two
from jaxvr.types import PyTree

# The memory for one block, by a count that XLA's copies and padding can double.
CPU_MEMORY = 2**27  # In bytes.
DEVICE_SHARE = 1 / 8  # As a share of an accelerator's memory.

_STRETCH = 64  # The points that a lane holds at once, unless the lanes are few or the arrays large.
_MIN_WIDTH = 64  # A block has at least this many lanes, if there is room for so many points.
_MIN_POINTS_PER_COPY = 256  # A large batch does not shrink each copy's block below this.


def block_points(width: int, on_cpu: bool) -> int:
    """Return how many points to hold at once, when the largest array has ``width`` numbers for each.

    A CPU wants a block that fits its cache, yet is long enough to vectorise. An accelerator wants one that fills it.
    """
    if on_cpu:
        return min(max(floor_power_of_two(2**20 // width), 2**6), 2**18)
    return min(max(floor_power_of_two(2**25 // width), 2**8), 2**22)


def points_that_fit(footprint: Footprint, copies: int) -> int:
    """Return how many points fit in a block's memory, if each may be an antithetic pair."""
    memory = CPU_MEMORY if devices.on_cpu() else int(DEVICE_SHARE * devices.memory())
    return floor_power_of_two(memory // max(2 * copies * footprint.live, 1))


@dataclasses.dataclass(frozen=True)
class Portable(Backend):
    """The loops of a body, for blocks of ``width`` lanes, each of which holds up to ``depth`` points."""

    width: int = 1
    depth: int = 1

    @classmethod
    def of(cls, load: Cost, lanes: int, copies: int = 1, grain: int | None = None) -> "Portable":
        """Choose blocks that split the lanes evenly, have at most ``grain`` lanes, and fit in memory as ``copies``."""
        widest = load.footprint.widest
        on_cpu = devices.on_cpu()
        fastest = max(block_points(widest * copies, on_cpu), min(block_points(widest, on_cpu), _MIN_POINTS_PER_COPY))
        points = min(fastest, points_that_fit(load.footprint, copies))
        max_width = max(points // min(load.points, _STRETCH), min(points, _MIN_WIDTH))
        width = balanced_size(lanes, min(max_width, grain or lanes))
        return cls(width=width, depth=max(points // width, 1))

    def lanes(self, function: Callable[[PyTree], PyTree], lanes: PyTree) -> PyTree:
        return jax.vmap(function, -1, -1)(lanes)

    def each(self, function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
        count = len(jax.tree.leaves(items)[0])
        if count > 2:
            return jax.vmap(function)(items)
        results = [function(jax.tree.map(operator.itemgetter(j), items)) for j in range(count)]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)

    def stretch(self, footprint: Footprint) -> int:
        return self.depth

    def keep(self, function: Callable[..., tuple[Array, ...]], *arrays: Array) -> tuple[Array, ...]:
        return fusion.in_memory(function, *arrays)


def run(call: Call, *operands: Operand, reverse: bool = False, kind: type[Portable] = Portable) -> list[Array]:
    """Return a call's results.

    Args:
        call: the sum.
        *operands: its operands.
        reverse: whether to write loops that JAX can differentiate by itself, in either mode.
        kind: the class that writes the body's loops.
    """
    load = call.body.load
    if reverse:
        load = load._replace(footprint=load.footprint.in_reverse)
    # An accelerator prefers one large block, even if it is mostly idle.
    heeds_grain = call.settings.on_cpu or reverse or call.extent.grain == 1
    with call.settings.applied():
        backend = kind.of(load, call.extent.limit, max(call.copies, 1), call.extent.grain if heeds_grain else None)
        backend = dataclasses.replace(backend, reverse=reverse)

        def block(inputs: list[Array], lane_numbers: blockwise.LaneNumbers) -> list[Array]:
            return call.select_results(call.body(backend, inputs, *lane_numbers(backend.width)))

        return blockwise.run(call, lambda: block, backend.width, Backend(reverse), operands)
