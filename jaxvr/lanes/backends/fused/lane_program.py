"""A lane's jaxpr, rewritten so that it holds little, makes few kernels, and compiles in a bounded time."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxvr.jaxpr.passes.footprint import Footprint, measure_fused
from jaxvr.jaxpr.passes.key_words import expand_keys
from jaxvr.jaxpr.passes.loop_fusion.fusion import fuse_loops
from jaxvr.jaxpr.passes.loop_fusion.operations import SHORT
from jaxvr.jaxpr.passes.scalarize import cost
from jaxvr.jaxpr.passes.scalarize.scalarizer import Scalarizer
from jaxvr.jaxpr.passes.while_stretches import stretch_while_loops
from jaxvr.lanes.backends.vmap import fusion
from jaxvr.sampling.generator import threefry

STRETCH_OPERATIONS = 3000  # XLA splits a loop's body into several kernels at about 3,500.
MAX_OPERATIONS = 12_000  # In a whole scalar program.


class LaneProgram(NamedTuple):
    """A jaxpr for one lane.

    Attributes:
        max_entries: the size up to which its arrays are to be split into scalars.
        held: the memory that it needs for each lane.
    """

    jaxpr: ClosedJaxpr
    max_entries: int
    held: Footprint

    def make_scalarizer(self) -> Scalarizer:
        return Scalarizer(self.max_entries, _in_memory_on_cpu)


def _broadcast(*arrays: Array) -> tuple[Array, ...]:
    return tuple(jnp.broadcast_arrays(*arrays))


def _in_memory_on_cpu(scalars: list[Array]) -> tuple[Array, ...]:
    """On a CPU, LLVM can take minutes over a kernel that stacks several uniforms. Elsewhere this is free."""
    return fusion.in_memory(_broadcast, *scalars)


def optimize(closed: ClosedJaxpr, varying: Sequence[bool]) -> LaneProgram:
    """Apply the passes. If the scalar program would be too long, arrays stay whole, as under plain ``vmap``."""
    closed = expand_keys(closed, varying, threefry)
    fused = fuse_loops(closed, varying, STRETCH_OPERATIONS)
    if cost.count_operations(fused, SHORT) > MAX_OPERATIONS:  # It may have many loops, which must then be shorter.
        fused = fuse_loops(closed, varying, STRETCH_OPERATIONS // 4)
    closed = stretch_while_loops(fused, varying, STRETCH_OPERATIONS // 2)
    affordable = (
        size for size in (cost.MAX_ENTRIES, SHORT, 4) if cost.count_operations(closed, size) <= MAX_OPERATIONS
    )
    return LaneProgram(closed, next(affordable, 1), measure_fused(closed, varying))
