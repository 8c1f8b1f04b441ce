"""How a body writes its loops when it is traced for an accelerator."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.backends.fused import lane_program
from jaxvr.lanes.backends.one_lane import OneLane
from jaxvr.lanes.backends.vmap import fusion, portable
from jaxvr.lanes.bodies import Backend
from jaxvr.numerics import tree_where
from jaxvr.types import PyTree

State = TypeVar("State")


@dataclasses.dataclass(frozen=True)
class _FixedLoops(Backend):
    """Loops have fixed lengths wherever they can, since the host would decide on each further iteration."""

    def repeat(
        self,
        step: Callable[[Array, State], State],
        state: State,
        count: Array | int,
        limit: int,
        go: Callable[[State], Array] | None = None,
    ) -> State:
        if self.reverse or go is not None:
            return super().repeat(step, state, count, limit, go)

        def masked_step(index: Array, state: State) -> State:
            return tree_where(index < count, step(index, state), state)

        return lax.fori_loop(np.int32(0), np.int32(limit), step if isinstance(count, int) else masked_step, state)

    def scan(
        self, step: Callable[..., tuple[State, PyTree]], state: State, rows: PyTree, limits: tuple[int, int]
    ) -> tuple[State, PyTree]:
        first_limit, later_limit = limits
        if first_limit <= later_limit:
            return super().scan(step, state, rows, limits)
        # The first row has a loop of its own, so that the others need not run to its limit.
        state, first = lax.scan(functools.partial(step, first_limit), state, jax.tree.map(lambda x: x[:1], rows))
        state, later = lax.scan(functools.partial(step, later_limit), state, jax.tree.map(lambda x: x[1:], rows))
        return state, jax.tree.map(lambda *parts: jnp.concatenate(parts), first, later)


@dataclasses.dataclass(frozen=True)
class Unrolled(_FixedLoops, OneLane):
    """For a body that is traced for one lane, and whose stretches are then unrolled.

    Attributes:
        min_stretch: the fewest points in a stretch, however large their arrays.
        draws_ahead: whether a stretch's uniforms are drawn by a kernel of their own. When the lanes are too few to
            fill a device, that kernel has more parallel work than the model's, and the stretch can be longer.
    """

    min_stretch: int = 1
    draws_ahead: bool = False

    def stretch(self, footprint: Footprint) -> int:
        return max((128 if self.draws_ahead else 64) // footprint.widest, self.min_stretch)

    def keep(self, function: Callable[..., tuple[Array, ...]], *arrays: Array) -> tuple[Array, ...]:
        return fusion.in_memory(function, *arrays) if self.draws_ahead else function(*arrays)


@dataclasses.dataclass(frozen=True)
class WholeArrays(_FixedLoops, portable.Portable):
    """For a body with many sums, or large arrays. What its lanes give reaches memory, and is summed from there."""

    def keep(self, function: Callable[..., tuple[Array, ...]], *arrays: Array) -> tuple[Array, ...]:
        return function(*arrays)


@dataclasses.dataclass(frozen=True)
class ScalarLanes(WholeArrays):
    """The same, but each lane's own function is still split into scalars.

    That drops derivative rules, so this cannot serve a body that is differentiated as it is traced.
    """

    def lanes(self, function: Callable[[PyTree], PyTree], lanes: PyTree) -> PyTree:
        example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), lanes)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
        closed = jaxprs.prune(closed, [True] * len(closed.out_avals))
        varying = [True] * len(closed.in_avals)
        program = lane_program.optimize(closed, varying)
        scalarizer = program.make_scalarizer()

        def lane(*operands: Array) -> PyTree:
            return scalarizer.evaluate(program.jaxpr, operands, varying, [False] * len(closed.out_avals))

        return jax.tree.unflatten(jax.tree.structure(shapes), jax.vmap(lane, -1, -1)(*jax.tree.leaves(lanes)))
