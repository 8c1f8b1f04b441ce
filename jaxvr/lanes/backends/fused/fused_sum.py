"""A sum over lanes for an accelerator.

The body is traced for one lane and split into scalars (``jaxpr/passes/scalarize``). That program is mapped over a block
of lanes with ``vmap``, and all its sums are one reduction (``reductions.py``), so that XLA makes one kernel of both.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.passes.scalarize import cost
from jaxvr.jaxpr.passes.scalarize.scalarizer import Packed, Scalarizer
from jaxvr.lanes.backends import blockwise, one_lane
from jaxvr.lanes.backends.fused import bottleneck, kernel_operands, loop_styles, reductions
from jaxvr.lanes.backends.fused.bottleneck import Scalars
from jaxvr.lanes.backends.vmap import portable
from jaxvr.lanes.bodies import Backend, Flat
from jaxvr.lanes.calls import EACH, Call
from jaxvr.numerics import balanced_size, ceil_div

MAX_BLOCK = 2**25  # The lanes in a block, if little of them reaches memory.
_FEW_LANES = 2**12  # Fewer cannot fill a device.
_FUSED_BYTES = 2**14  # A point that computes less than this is trusted to stay out of memory.
_MAX_SUMS = 96  # With more numbers to sum, a matrix product over the block is better.


def run(call: Call, *operands: Array) -> list[Array]:
    """Return the call's results."""
    load = call.body.load
    is_sum_of_sums = not math.isfinite(load.products)
    if is_sum_of_sums:
        return portable.run(call, *operands)
    sums = sum(math.prod(result.shape) for result in call.results if result.kind != EACH)
    unfused = loop_styles.ScalarLanes if isinstance(call.body, Flat) else loop_styles.WholeArrays
    if sums > _MAX_SUMS or load.footprint.widest > cost.MAX_ENTRIES:
        return portable.run(call, *operands, kind=unfused)

    with call.settings.applied():
        copies = max(call.copies, 1)
        style = loop_styles.Unrolled(draws_ahead=call.extent.limit * copies < _FEW_LANES and load.points >= _FEW_LANES)
        closed, _ = one_lane.traced(call.body, one_lane.inputs_of(call, operands), style)
        positions = _positions_needed(call)
        closed = jaxprs.prune(closed, [position in positions for position in range(len(closed.out_avals))])
        if cost.count_operations(closed) > loop_styles.MAX_OPERATIONS:
            return portable.run(call, *operands, kind=unfused)

        room = portable.room_for(load.footprint, copies * min(load.points, style.stretch(load.footprint)))
        if load.points == 1 and load.footprint.saved < _FUSED_BYTES:
            room = MAX_BLOCK // copies
        shape = _block_shape(call, room)
        return blockwise.run(call, lambda: _FusedBlock(call, closed, shape), math.prod(shape), Backend(), operands)


def _positions_needed(call: Call) -> list[int]:
    """Return which of the body's results the call uses, in order."""
    return sorted(result.position for result in call.results if result.kind != EACH or call.kept)


def _block_shape(call: Call, room: int) -> tuple[int, ...]:
    """The lanes are made in the shape in which they are reduced, since XLA does not fuse well across a reshape."""
    width = balanced_size(call.extent.limit, max(min(room, MAX_BLOCK), 1))
    if call.kept or width <= reductions.ROW_LENGTH:
        return (width,)
    return ceil_div(width, reductions.ROW_LENGTH), reductions.ROW_LENGTH


class _FusedBlock:
    """The function from a block of lanes to the call's results for them. Create it outside the loop over blocks."""

    def __init__(self, call: Call, program: ClosedJaxpr, shape: tuple[int, ...]):
        self.call = call
        self.program = program
        self.shape = shape
        self.positions = _positions_needed(call)
        self.scalarizer = Scalarizer()
        self.varying = [*call.lanewise, True, True]  # The last two inputs are the lane's number, and if it is live.
        self.bottleneck = bottleneck.find(program, self.varying) if len(shape) == 2 and self.positions else None

    def __call__(self, inputs: list[Array], make_lanes: Callable[..., tuple[Array, Array]]) -> list[Array]:
        operands = [*inputs, *make_lanes(*self.shape)]
        per_lane = {place: operand for place, operand in enumerate(operands) if self.varying[place]}

        def arguments_of(one_lane: dict[int, Array]) -> list[Packed]:
            scalars = {place: list(x.ravel()) if x.ndim else [x] for place, x in one_lane.items()}
            return [scalars.get(place, operand) for place, operand in enumerate(operands)]

        if self.bottleneck is None:
            terms, each = self._map_program(arguments_of, per_lane)
        else:
            terms, each = self._reduce_rows(self.bottleneck, arguments_of, per_lane), {}
        totals = reductions.reduce_in_stages(terms, self.call.combined)

        results = []
        for result, entries in zip(self.call.results, totals, strict=True):
            if result.kind != EACH:
                results.append(jnp.array(entries, result.dtype).reshape(result.shape))
            elif self.call.kept:
                results.append(each[result.position][..., 0, :])  # The body was traced with an axis of one lane.
            else:
                results.append(jnp.zeros((*result.shape, math.prod(self.shape)), result.dtype))
        return results

    def _in_call_order(self, outputs: Scalars) -> Scalars:
        """Return the terms for each of the call's results. One that is not reduced has none."""
        by_position = dict(zip(self.positions, outputs, strict=True))
        return [[] if result.kind == EACH else by_position[result.position] for result in self.call.results]

    def _map_program(
        self, arguments_of: Callable[[dict[int, Array]], list[Packed]], per_lane: dict[int, Array]
    ) -> tuple[Scalars, dict[int, Array]]:
        """Return the terms of every lane, and by position the arrays that the lanes give back one by one."""
        reduced = {result.position for result in self.call.results if result.kind != EACH}
        split_results = [position in reduced for position in self.positions]

        def lane(one_lane: dict[int, Array]) -> list[Packed]:
            return self.scalarizer.evaluate(self.program, arguments_of(one_lane), self.varying, split_results)

        mapped: Callable[..., list] = jax.vmap(jax.vmap(lane)) if len(self.shape) == 2 else jax.vmap(lane, -1, -1)
        outputs = mapped(per_lane)
        return self._in_call_order(outputs), dict(zip(self.positions, outputs, strict=True))

    def _reduce_rows(
        self,
        cut: bottleneck.Bottleneck,
        arguments_of: Callable[[dict[int, Array]], list[Packed]],
        per_lane: dict[int, Array],
    ) -> Scalars:
        """Return the totals of each row of lanes."""

        def head(one_lane: dict[int, Array]) -> Scalars:
            return self.scalarizer.evaluate_to_scalars(cut.head, arguments_of(one_lane), self.varying)

        example = jax.tree.map(lambda x: x[0, 0], per_lane)
        joined_head, operands = kernel_operands.join_captured_floats(head, example)
        results = jax.vmap(jax.vmap(joined_head))(per_lane)
        return reductions.reduce_through_bottleneck(cut, results, operands, self._in_call_order, self.call.combined)
