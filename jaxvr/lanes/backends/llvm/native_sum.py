"""A sum over lanes as a kernel.

The sum's lanes are divided among a number of *slots*, and slot j adds up lanes j, j + slots, and so on, one in each
*round*. That number does not depend on the machine, so the order of the additions does not either. One lane of the
kernel's grid is one slot of one member of the batch. The slots' sums are added afterwards.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import xp
from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.lanes.backends import one_lane
from jaxvr.lanes.backends.llvm.compiler import MAX_WIDTH, compile_kernel
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.passes.graph import to_numpy
from jaxvr.lanes.backends.llvm.runtime import ffi, threads
from jaxvr.lanes.backends.llvm.runtime.kernel import Kernel
from jaxvr.lanes.bodies import Backend
from jaxvr.lanes.calls import Call, Extent, TermKind
from jaxvr.numerics import ceil_div, compensated_add
from jaxvr.tracing.compiling import CAPACITY
from jaxvr.tracing.shapes import Shapes
from jaxvr.types import NDArray

_ROUNDS_PER_CHUNK = 64  # a chunk's terms are added plainly, and the chunks' sums with compensation
_MAX_SLOTS = 4096  # over the whole batch
_MIN_LANES_PER_SLOT = 8
_MAX_OUTPUT_ENTRIES = 2**20  # over all slots, unless the kept lanes need more
_MIN_BATCH_IN_VECTOR = 16  # from this size of batch on, a vector holds members of the batch in place of slots

# How a slot takes a lane's term in. A NaN shows in the sums, so the largest need not pay for passing it on.
_COMBINE: dict[TermKind, Callable[[Array, Array], Array]] = {
    TermKind.SUMMED: operator.add,
    TermKind.LARGEST: lambda old, term: jnp.where(term > old, term, old),
    TermKind.EACH: lambda old, term: term,
}


def _operands_of_member(call: Call, member: Array, operands: Sequence[Array]) -> list[Array]:
    """The operands for one member of the batch, which is numbered in row-major order."""
    index = []
    for axis, size in enumerate(call.batch):
        stride = math.prod(call.batch[axis + 1 :])
        index.append(lax.rem(lax.div(member, np.int32(stride)), np.int32(size)))
    selected = []
    for position, x in enumerate(operands):
        for axis in call.axes(position):
            x = lax.dynamic_index_in_dim(x, index[axis], 0, keepdims=False)
        selected.append(x)
    return selected


def _entry_of_lane(x: Array, lane: Array, count: Array) -> Array:
    """A lane's part of an input that has an axis of lanes. Beyond the end of that axis it is zero."""
    exists = lane < jnp.minimum(count, x.shape[-1])
    return jnp.where(exists, lax.dynamic_slice_in_dim(x, lane, 1, -1), np.zeros((), x.dtype))


class _SlotState(NamedTuple):
    """The state of a slot's loop over chunks of rounds. ``compensation`` has an entry for each result that is a sum."""

    rounds_left: Array
    results: list[NDArray]
    compensation: list[NDArray]


def _accumulate_rounds(call: Call, terms_of_round: Callable[[Array], list[Array]], num_rounds: Array) -> list[Array]:
    """Combine a slot's terms. The rounds go downward, so the ``each`` that remains is that of round 0, a kept lane."""
    kinds = [result.kind for result in call.results]
    sums = call.positions_of(TermKind.SUMMED)
    zeros: list[NDArray] = [
        np.zeros((*result.shape, 1) if result.kind == TermKind.EACH else result.shape, result.dtype)
        for result in call.results
    ]

    def add_chunk(before: _SlotState) -> _SlotState:
        def add_round(i: Array, state: list[Operand]) -> list[Operand]:
            terms = terms_of_round(before.rounds_left - 1 - i)
            return [_COMBINE[kind](old, term) for kind, old, term in zip(kinds, state, terms, strict=True)]

        start = [zeros[j] if j in sums else x for j, x in enumerate(before.results)]
        chunk = Backend().repeat(
            add_round, start, jnp.minimum(before.rounds_left, _ROUNDS_PER_CHUNK), _ROUNDS_PER_CHUNK
        )
        totals, compensation = compensated_add(
            [before.results[j] for j in sums], before.compensation, [chunk[j] for j in sums]
        )
        results = [totals[sums.index(j)] if j in sums else x for j, x in enumerate(chunk)]
        return _SlotState(before.rounds_left - _ROUNDS_PER_CHUNK, results, compensation)

    init = _SlotState(num_rounds, zeros, [zeros[j] for j in sums])
    return list(map(jnp.asarray, lax.while_loop(lambda state: state.rounds_left > 0, add_chunk, init).results))


def _sum_slot(
    call: Call,
    batch_in_vector: bool,
    row: Array,
    column: Array,
    first_column: Array,
    num_slots: Array,
    *operands: Array,
) -> list[Array]:
    """The function that the kernel computes: the results of one slot, for one member of the batch."""
    member, slot = (column, row) if batch_in_vector else (row, column)
    lowest_slot_in_vector = row if batch_in_vector else first_column
    body = one_lane.trace_body(call.body, one_lane.input_shapes(call, operands)).jaxpr
    count, *inputs = _operands_of_member(call, member, operands)

    def terms_of_round(round_number: Array | int) -> list[Array]:
        lane = slot + round_number * num_slots
        lane_inputs = [
            _entry_of_lane(x, lane, count) if lanewise else x for x, lanewise in zip(inputs, call.lanewise, strict=True)
        ]
        lanes = jnp.minimum(lane, jnp.maximum(count - 1, 0))[None]
        live = (lane < count)[None]
        return [jnp.asarray(x) for x in call.select_results(jaxprs.evaluate(body, *lane_inputs, lanes, live))]

    if all(result.kind == TermKind.EACH for result in call.results):
        totals = terms_of_round(0)
    else:
        # All slots of a vector make as many rounds as its lowest, so that their loop does not diverge.
        num_rounds = lax.div(count - lowest_slot_in_vector + num_slots - 1, num_slots)
        totals = _accumulate_rounds(call, terms_of_round, num_rounds)
    return [
        jnp.where(slot < count, x[..., 0], np.zeros((), x.dtype)) if result.kind == TermKind.EACH else x
        for x, result in zip(totals, call.results, strict=True)
    ]


@functools.lru_cache(maxsize=CAPACITY)
def cached_kernel(call: Call, operands: Shapes, batch_in_vector: bool, max_width: int) -> Kernel | str:
    """The kernel, or the obstacle to it, which is worth remembering too."""
    integers = [jax.ShapeDtypeStruct((), np.int32)] * 4
    closed = jax.make_jaxpr(functools.partial(_sum_slot, call, batch_in_vector))(*integers, *operands.examples())
    try:
        return compile_kernel(closed, max_width)
    except Unsupported as obstacle:
        return str(obstacle)


def _choose_num_slots(call: Call, batch_in_vector: bool) -> int:
    """Enough slots to keep many cores busy, and few enough that their results are quickly added."""
    if all(result.kind == TermKind.EACH for result in call.results):
        return call.kept
    entries_per_slot = call.copies * sum(math.prod(result.shape) for result in call.results)
    most = min(
        call.extent.limit // _MIN_LANES_PER_SLOT,
        _MAX_SLOTS // max(call.copies, 1),
        _MAX_OUTPUT_ENTRIES // max(entries_per_slot, 1),
    )
    multiple = min(call.extent.limit, 1 if batch_in_vector else MAX_WIDTH)
    return max(call.kept, most // multiple * multiple, multiple)


class NativeSum(NamedTuple):
    """A sum that has been compiled to machine code."""

    call: Call
    kernel: Kernel
    num_slots: int
    batch_in_vector: bool

    @classmethod
    def of(cls, call: Call, operands: Sequence[Operand]) -> "NativeSum":
        """Compile for operands of these types, or raise ``Unsupported``."""
        if any(isinstance(x, jax.core.Tracer | jax.core.AbstractValue) for x in operands):  # it will be ``staged``
            ffi.require_handler()
        batch_in_vector = call.copies >= _MIN_BATCH_IN_VECTOR
        num_slots = _choose_num_slots(call, batch_in_vector)
        grid_size = num_slots * call.copies
        if not 0 < grid_size < 2**30:
            raise Unsupported("a batch of this size")
        # On a small grid, vectors narrow until every core has one. Their width is a power of two.
        columns = call.copies if batch_in_vector else num_slots
        useful_width = min(ceil_div(grid_size, threads.cores()), columns, MAX_WIDTH)
        max_width = 1 << (useful_width - 1).bit_length()
        # The code depends on none of these, so one kernel serves every n.
        settings = call.settings._replace(choice="", stoppable=False)
        general_call = dataclasses.replace(call, extent=Extent(0), settings=settings)
        with call.settings.applied():
            types = Shapes.of([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands])
            kernel = cached_kernel(general_call, types, batch_in_vector, max_width)
        if isinstance(kernel, str):
            raise Unsupported(kernel)
        return cls(call, kernel, num_slots, batch_in_vector)

    @property
    def grid(self) -> tuple[int, int]:
        return (self.num_slots, self.call.copies) if self.batch_in_vector else (self.call.copies, self.num_slots)

    def _combine_slots(self, outputs: Sequence[NDArray]) -> list[Operand]:
        results = []
        for result, x in zip(self.call.results, outputs, strict=True):
            if self.batch_in_vector:
                x = x.swapaxes(-1, -2)
            if result.kind == TermKind.EACH:
                x = x[..., : self.call.kept]
            elif result.kind == TermKind.SUMMED:
                x = x.sum(-1)
            else:
                x = x.max(-1)
            batch_axis = len(result.shape)
            results.append(xp.moveaxis(x, batch_axis, 0).reshape(self.call.shape_of(result)))
        return results

    def at_once(self, operands: Sequence[Operand]) -> list[np.ndarray]:
        """Run the sum now, on Python's threads."""
        return self._combine_slots(self.kernel(self.grid, [np.int32(self.num_slots), *map(to_numpy, operands)]))

    def launch(self) -> ffi.Launch:
        """What ``staged`` needs. It must be kept alive until the program is compiled."""
        return ffi.Launch.of(self.kernel, self.grid, self.call.settings.stoppable)

    def staged(self, launch: ffi.Launch, *operands: Array) -> list[Array]:
        """Add the sum to the JAX program that is being traced. It will run on XLA's threads."""
        with self.call.settings.applied():
            return self._combine_slots(launch.call(self.kernel, [np.int32(self.num_slots), *operands]))
