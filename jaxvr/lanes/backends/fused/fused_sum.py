"""The back end for accelerators: plain JAX, in a form that XLA fuses.

The body is traced for one lane and taken apart into numbers (``tracing/scalars.py``). All its sums are then one
reduction (``reductions.py``).
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.passes import scalars
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.backends import blockwise, one_lane
from jaxvr.lanes.backends.fused import reductions
from jaxvr.lanes.backends.one_lane import OneLane
from jaxvr.lanes.backends.vmap import fusion, portable
from jaxvr.lanes.bodies import Backend, Flat
from jaxvr.lanes.calls import EACH, Call, Result
from jaxvr.numerics import balanced_size, ceil_div, tree_where

BLOCK = 2**25  # lanes, if little of them reaches memory
_FEW = 2**12  # lanes, which cannot fill a device
_FUSING = 2**14  # bytes that a point may compute, and still be trusted to stay out of memory
_SUMS = 96  # numbers; with more, a matrix product over the block is better
_OPERATIONS = 20_000  # more would take too long to compile


@dataclasses.dataclass(frozen=True)
class _FixedLoops(Backend):
    """Loops have fixed lengths wherever they can, since the host would decide on each further pass."""

    def repeat(self, step: Any, state: Any, count: Any, limit: int, go: Any = None) -> Any:
        if self.reverse or go is not None:
            return super().repeat(step, state, count, limit, go)
        masked = step if isinstance(count, int) else lambda i, x: tree_where(i < count, step(i, x), x)
        return lax.fori_loop(np.int32(0), np.int32(limit), masked, state)

    def scan(self, step: Any, state: Any, rows: Any, limits: tuple[int, int]) -> Any:
        if limits[0] <= limits[1]:
            return super().scan(step, state, rows, limits)
        state, first = lax.scan(functools.partial(step, limits[0]), state, jax.tree.map(lambda x: x[:1], rows))
        state, rest = lax.scan(functools.partial(step, limits[1]), state, jax.tree.map(lambda x: x[1:], rows))
        return state, jax.tree.map(lambda *x: jnp.concatenate(x), first, rest)


@dataclasses.dataclass(frozen=True)
class Unrolled(_FixedLoops, OneLane):
    """With ``ahead``, the lanes are few: a stretch is long, and a wide kernel of its own draws its uniforms."""

    ahead: bool = False

    def stretch(self, footprint: Footprint) -> int:
        return max((128 if self.ahead else 64) // footprint.widest, 1)

    def keep(self, function: Any, *arrays: Any) -> tuple[Any, ...]:
        return fusion.in_memory(function, *arrays) if self.ahead else function(*arrays)


@dataclasses.dataclass(frozen=True)
class InArrays(_FixedLoops, portable.Portable):
    """For a body with many sums, or large arrays. What its lanes give reaches memory, and is summed from there."""

    def keep(self, function: Any, *arrays: Any) -> tuple[Any, ...]:
        return function(*arrays)


@dataclasses.dataclass(frozen=True)
class InParts(InArrays):
    """It still takes a lane's small arrays apart. That drops derivative rules, so it serves no derivative."""

    def lanes(self, function: Any, lanes: Any) -> Any:
        example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), lanes)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
        closed, interpreter = jaxprs.pruned(closed, [True] * len(closed.out_avals)), scalars.Interpreter()
        if scalars.cost(closed) > _OPERATIONS:
            return super().lanes(function, lanes)

        def lane(*own: Any) -> list[Any]:
            return interpreter(closed, own, [True] * len(own), [False] * len(closed.out_avals))

        return jax.tree.unflatten(jax.tree.structure(shapes), jax.vmap(lane, -1, -1)(*jax.tree.leaves(lanes)))


def run(call: Call, *operands: Any) -> list[Any]:
    """The call's results."""
    (limit, _, _), load, copies = call.extent, call.body.load, max(call.copies, 1)
    sums = sum(math.prod(result.shape) for result in call.results if result.kind != EACH)
    unfused = InParts if isinstance(call.body, Flat) else InArrays
    if not math.isfinite(load.products):  # a sum of sums
        return portable.run(call, *operands)
    if sums > _SUMS or load.footprint.widest > scalars.SMALL:
        return portable.run(call, *operands, kind=unfused)
    with call.settings.applied():
        backend = Unrolled(ahead=limit * copies < _FEW and load.points >= _FEW)
        closed = one_lane.traced(call.body, one_lane.inputs_of(call, operands), backend)[0]
        wanted = sorted(result.position for result in call.results if result.kind != EACH or call.kept)
        closed = jaxprs.pruned(closed, [j in wanted for j in range(len(closed.out_avals))])
        if scalars.cost(closed) > _OPERATIONS:
            return portable.run(call, *operands, kind=unfused)
        most = portable.room_for(load.footprint, copies * min(load.points, backend.stretch(load.footprint)))
        if load.points == 1 and load.footprint.saved < _FUSING:
            most = BLOCK // copies
        width = balanced_size(limit, max(min(most, BLOCK), 1))
        fan = reductions.FAN
        shape = (ceil_div(width, fan), fan) if width > fan and not call.kept else (width,)
        prepare = functools.partial(_block, call, closed, wanted, shape)
        return blockwise.run(call, prepare, math.prod(shape), Backend(), operands)


def _block(call: Call, closed: Any, wanted: list[int], shape: tuple[int, ...]) -> blockwise.Block:
    """The lanes are made in the shape in which they are reduced, since XLA does not fuse well across a reshape."""
    interpreter, varying = scalars.Interpreter(), [*call.lanewise, True, True]
    apart = [next(x.kind != EACH for x in call.results if x.position == j) for j in wanted]
    if parts := len(shape) == 2 and wanted and reductions.split(closed, varying):
        closed, apart = parts.head, [True] * len(parts.dear)

    def arranged(found: list[Any]) -> list[Any]:
        return [[] if x.kind == EACH else found[wanted.index(x.position)] for x in call.results]

    def terms(inputs: list[Any], lanes: Any) -> list[Any]:
        every = [*inputs, *lanes(*shape)]

        def lane(own: dict[int, Array]) -> list[Any]:
            operands = [
                (list(own[j].ravel()) if own[j].ndim else [own[j]]) if j in own else x for j, x in enumerate(every)
            ]
            return interpreter(closed, operands, varying, apart)

        owned = {j: x for j, x in enumerate(every) if varying[j]}
        if parts:
            compact, operands = reductions.compacted(lane, jax.tree.map(lambda x: x[0, 0], owned))
            found: list[Any] = jax.vmap(jax.vmap(compact))(owned)
            vectors = reductions.reduced_rows(parts, found, operands, arranged, call.combined)
        else:
            found = (jax.vmap(jax.vmap(lane)) if len(shape) == 2 else jax.vmap(lane, -1, -1))(owned)
            vectors = arranged(found)

        def whole(result: Result, numbers: list[Array]) -> Array:
            if result.kind != EACH:
                return jnp.array(numbers, result.dtype).reshape(result.shape)
            unseen = jnp.zeros((*result.shape, math.prod(shape)), result.dtype)
            return found[wanted.index(result.position)][..., 0, :] if call.kept else unseen

        return [*map(whole, call.results, reductions.reduced(vectors, call.combined))]

    return terms
