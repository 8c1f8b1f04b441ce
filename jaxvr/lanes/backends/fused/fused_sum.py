"""A sum over lanes for an accelerator.

The body is traced for one lane and split into scalars (``jaxpr/passes/scalarize``). That program is mapped over a block
of lanes with ``vmap``, and all its sums are one reduction (``reductions.py``), so that XLA makes one kernel of both.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.control_flow import Scan
from jaxvr.jaxpr.passes.loop_fusion.operations import SHORT
from jaxvr.jaxpr.passes.scalarize import cost
from jaxvr.jaxpr.passes.scalarize.scalarizer import Packed
from jaxvr.jaxpr.primitives import Structure
from jaxvr.lanes.backends import blockwise, one_lane
from jaxvr.lanes.backends.fused import bottleneck, kernel_operands, lane_program, loop_styles, reductions
from jaxvr.lanes.backends.fused.bottleneck import Scalars
from jaxvr.lanes.backends.fused.lane_program import LaneProgram
from jaxvr.lanes.backends.vmap import portable
from jaxvr.lanes.bodies import Backend, FlattenedBody
from jaxvr.lanes.calls import Call, TermKind
from jaxvr.numerics import balanced_size, ceil_div

MAX_BLOCK = 2**25  # The lanes in a block, if little of them reaches memory.
_FEW_LANES = 2**12  # Fewer cannot fill a device.
_FUSED_BYTES = 2**14  # A point that computes less than this is trusted to stay out of memory.
_MIN_STRETCH = 4  # The points that a stretch should have.
_MAX_SUMS = 96  # With more numbers to sum, a matrix product over the block is better.


def run(call: Call, *operands: Array) -> list[Array]:
    """Return the call's results."""
    load = call.body.load
    is_sum_of_sums = not math.isfinite(load.products)
    if is_sum_of_sums:
        return portable.run(call, *operands)
    sums = sum(math.prod(result.shape) for result in call.results if result.kind != TermKind.EACH)
    if sums > _MAX_SUMS and not isinstance(call.body, FlattenedBody):
        return portable.run(call, *operands, kind=loop_styles.WholeArrays)
    with call.settings.applied():
        if sums > _MAX_SUMS:
            return _run_with_many_sums(call, operands)
        program = lane_program.optimize(_trace_lane(call, operands), _varying_inputs(call))
        shape = _block_shape(call, program)
        return blockwise.run(call, lambda: _FusedBlock(call, program, shape), math.prod(shape), Backend(), operands)


def _run_with_many_sums(call: Call, operands: Sequence[Array]) -> list[Array]:
    """Rewrite only the model. Its values reach memory, and the body sums them over the whole block."""
    load = call.body.load
    if load.points == 1 and load.footprint.widest > SHORT:
        held = lane_program.optimize(_trace_lane(call, operands), _varying_inputs(call)).held
        load = load._replace(footprint=min(held, load.footprint, key=lambda footprint: footprint.live))
    grain = 1 if call.extent.grain == 1 else None
    style = loop_styles.ScalarLanes.of(load, call.extent.limit, max(call.copies, 1), grain)

    def block(inputs: list[Array], lane_numbers: blockwise.LaneNumbers) -> list[Array]:
        return call.select_results(call.body(style, inputs, *lane_numbers(style.width)))

    return blockwise.run(call, lambda: block, style.width, Backend(), operands)


def _trace_lane(call: Call, operands: Sequence[Array]) -> ClosedJaxpr:
    """Trace the body for one lane. If a lane has many points, choose a stretch of them that fits one kernel."""
    load = call.body.load
    has_few_lanes = call.extent.limit * max(call.copies, 1) < _FEW_LANES and load.points >= _FEW_LANES
    positions = _positions_needed(call)

    def trace(min_stretch: int, draws_ahead: bool) -> ClosedJaxpr:
        style = loop_styles.Unrolled(min_stretch=min_stretch, draws_ahead=draws_ahead)
        closed = one_lane.trace_body(call.body, one_lane.input_shapes(call, operands), style).jaxpr
        return jaxprs.prune(closed, [position in positions for position in range(len(closed.out_avals))])

    # A state passes through memory between stretches. So a large one needs several steps in each, if they fit.
    if load.points > 1 and load.footprint.widest <= cost.MAX_ENTRIES:
        closed = trace(_MIN_STRETCH, has_few_lanes)
        if 2 * _largest_carry(closed) > kernel_operands.LIMIT:
            # The state is then split among several kernels, and each would run the generator again.
            closed = trace(_MIN_STRETCH, draws_ahead=True)
        if cost.count_operations(closed) <= lane_program.MAX_OPERATIONS:
            return closed
    return trace(1, has_few_lanes)


def _largest_carry(closed: ClosedJaxpr) -> int:
    """Return the most numbers that any scan carries."""
    scans = (Scan.of(eqn) for eqn in jaxprs.all_equations(closed) if primitives.structure_of(eqn) is Structure.SCAN)
    carries = (scan.split_results(scan.eqn.outvars).carry for scan in scans)
    return max((sum(cost.size_of(var.aval) for var in carry) for carry in carries), default=0)


def _varying_inputs(call: Call) -> list[bool]:
    """The body's last two inputs are the lane's number, and whether it is live."""
    return [*call.lanewise, True, True]


def _positions_needed(call: Call) -> list[int]:
    """Return which of the body's results the call uses, in order."""
    return sorted(result.position for result in call.results if result.kind != TermKind.EACH or call.kept)


def _block_shape(call: Call, program: LaneProgram) -> tuple[int, ...]:
    """Size a block by what the rewritten program holds.

    The lanes are made in the shape in which they are reduced, since XLA does not fuse well across a reshape.
    """
    copies = max(call.copies, 1)
    load = call.body.load
    held = program.held
    is_one_kernel = load.points == 1 and load.footprint.saved < _FUSED_BYTES and held.widest <= program.max_entries
    room = MAX_BLOCK // copies if is_one_kernel else portable.points_that_fit(held, copies)
    width = balanced_size(call.extent.limit, max(min(room, MAX_BLOCK), 1))
    if call.kept or width <= reductions.ROW_LENGTH:
        return (width,)
    return ceil_div(width, reductions.ROW_LENGTH), reductions.ROW_LENGTH


class _FusedBlock:
    """The function from a block of lanes to the call's results for them. Create it outside the loop over blocks."""

    def __init__(self, call: Call, program: LaneProgram, shape: tuple[int, ...]):
        self.call = call
        self.program = program.jaxpr
        self.shape = shape
        self.positions = _positions_needed(call)
        self.scalarizer = program.make_scalarizer()
        self.varying = _varying_inputs(call)
        self.bottleneck = bottleneck.find(self.program, self.varying) if len(shape) == 2 and self.positions else None

    def __call__(self, inputs: list[Array], lane_numbers: blockwise.LaneNumbers) -> list[Array]:
        operands = [*inputs, *lane_numbers(*self.shape)]
        per_lane = {place: operand for place, operand in enumerate(operands) if self.varying[place]}

        def arguments_of(one_lane: dict[int, Array]) -> list[Packed]:
            scalars = {place: list(x.ravel()) if x.ndim else [x] for place, x in one_lane.items()}
            return [scalars.get(place, operand) for place, operand in enumerate(operands)]

        if self.bottleneck is None:
            terms, each = self._map_program(arguments_of, per_lane)
        else:
            terms, each = self._reduce_rows(self.bottleneck, arguments_of, per_lane), {}
        totals = reductions.reduce_in_stages(terms, self.call.combine)

        results = []
        for result, entries in zip(self.call.results, totals, strict=True):
            if result.kind != TermKind.EACH:
                results.append(jnp.array(entries, result.dtype).reshape(result.shape))
            elif self.call.kept:
                results.append(each[result.position][..., 0, :])  # The body was traced with an axis of one lane.
            else:
                results.append(jnp.zeros((*result.shape, math.prod(self.shape)), result.dtype))
        return results

    def _in_call_order(self, outputs: Scalars) -> Scalars:
        """Return the terms for each of the call's results. One that is not reduced has none."""
        by_position = dict(zip(self.positions, outputs, strict=True))
        return [[] if result.kind == TermKind.EACH else by_position[result.position] for result in self.call.results]

    def _map_program(
        self, arguments_of: Callable[[dict[int, Array]], list[Packed]], per_lane: dict[int, Array]
    ) -> tuple[Scalars, dict[int, Array]]:
        """Return the terms of every lane, and by position the arrays that the lanes give back one by one."""
        reduced = {result.position for result in self.call.results if result.kind != TermKind.EACH}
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
        return reductions.reduce_through_bottleneck(cut, results, operands, self._in_call_order, self.call.combine)
