"""The native back end: the body for one lane, in a loop of turns, compiled by ``jaxvr.native``.

A kernel has a fixed number of *slots*, whatever the machine, and slot j takes lanes j, j + slots, and so on. The slots'
sums are added afterwards.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import xp
from jaxvr.jaxpr import jaxprs
from jaxvr.lanes.backends import one_lane
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.kernel import Kernel
from jaxvr.lanes.backends.llvm.passes.graph import raw
from jaxvr.lanes.backends.llvm.runtime import ffi, threads
from jaxvr.lanes.bodies import Backend
from jaxvr.lanes.calls import EACH, LARGEST, SUMMED, Call, Extent
from jaxvr.numerics import ceil_div, compensated_add
from jaxvr.tracing.compiling import CAPACITY
from jaxvr.tracing.shapes import Shapes

_PLAIN = 64  # turns whose terms are added plainly; such sums are then added with compensation
_SLOTS = 4096
_NUMBERS = 2**20  # that the slots give back, unless the kept lanes need more
_ACROSS = 16  # with a batch of so many, a vector holds its members rather than slots


def _slot(call: Call, across: bool, row: Array, column: Array, first: Array, slots: Array, *operands: Any) -> list[Any]:
    member, slot, first = (column, row, row) if across else (row, column, first)
    closed, kinds = (
        one_lane.traced(call.body, one_lane.inputs_of(call, operands))[0],
        [result.kind for result in call.results],
    )
    index = [
        lax.rem(lax.div(member, np.int32(math.prod(call.batch[j + 1 :]))), np.int32(n))
        for j, n in enumerate(call.batch)
    ]
    count, *inputs = (
        functools.reduce(lambda x, axis: lax.dynamic_index_in_dim(x, index[axis], 0, False), call.axes(j), x)
        for j, x in enumerate(operands)
    )

    def terms(turn: Any) -> list[Any]:
        lane = slot + turn * slots

        def part(x: Any) -> Any:
            seen = lane < jnp.minimum(count, x.shape[-1])
            return jnp.where(seen, lax.dynamic_slice_in_dim(x, lane, 1, -1), np.zeros((), x.dtype))

        own = [part(x) if lanewise else x for x, lanewise in zip(inputs, call.lanewise, strict=True)]
        place = jnp.minimum(lane, jnp.maximum(count - 1, 0))[None], (lane < count)[None]
        return [*map(jnp.asarray, call.wanted(jaxprs.evaluate(closed, *own, *place)))]

    # A NaN shows in the sums, so the largest need not pay for passing it on.
    rules = {SUMMED: operator.add, LARGEST: lambda old, x: jnp.where(x > old, x, old), EACH: lambda old, x: x}
    zeros = [np.zeros((*x.shape, *[1] * (x.kind == EACH)), x.dtype) for x in call.results]
    sums = [j for j, kind in enumerate(kinds) if kind == SUMMED]

    def stretch(carry: Any) -> Any:
        """The turns go downward, so that the last ``each`` is that of a kept lane."""
        end, before, lost = carry

        def turn(i: Array, state: list[Any]) -> list[Any]:
            return [rules[kind](old, x) for kind, old, x in zip(kinds, state, terms(end - 1 - i), strict=True)]

        start = [zeros[j] if j in sums else x for j, x in enumerate(before)]
        after = Backend().repeat(turn, start, jnp.minimum(end, _PLAIN), _PLAIN)
        totals, lost = compensated_add([before[j] for j in sums], lost, [after[j] for j in sums])
        return end - _PLAIN, [totals[sums.index(j)] if j in sums else x for j, x in enumerate(after)], lost

    if set(kinds) == {EACH}:
        found = terms(0)
    else:
        turns = lax.div(count - first + slots - 1, slots)
        found = lax.while_loop(lambda carry: carry[0] > 0, stretch, (turns, zeros, [zeros[j] for j in sums]))[1]
    return [
        jnp.where(slot < count, x[..., 0], np.zeros((), x.dtype)) if kind == EACH else x
        for x, kind in zip(found, kinds, strict=True)
    ]


@functools.lru_cache(maxsize=CAPACITY)
def cached_kernel(call: Call, operands: Shapes, across: bool, widest: int) -> Kernel | str:
    """The kernel, or what stands in its way."""
    place = [jax.ShapeDtypeStruct((), np.int32)] * 4
    closed = jax.make_jaxpr(functools.partial(_slot, call, across))(*place, *operands.examples())
    try:
        return Kernel(closed, widest)
    except Unsupported as obstacle:
        return str(obstacle)


class NativeSum(NamedTuple):
    """A call as machine code."""

    call: Call
    kernel: Kernel
    slots: int
    across: bool

    @classmethod
    def of(cls, call: Call, operands: Sequence[Any]) -> "NativeSum":
        """For operands of these types. Raises ``Unsupported`` if it cannot be compiled."""
        copies, across = call.copies, call.copies >= _ACROSS
        numbers = copies * sum(math.prod(result.shape) for result in call.results)
        wanted = min(call.extent.limit // 8, _SLOTS // max(copies, 1), _NUMBERS // max(numbers, 1))
        least = min(call.extent.limit, 1 if across else 64)
        summing = any(result.kind != EACH for result in call.results)
        slots = max(call.kept, wanted // least * least, least) if summing else call.kept
        rows, columns = (slots, copies) if across else (copies, slots)
        if not 0 < rows * columns < 2**30:
            raise Unsupported("a batch of this size")
        # Vectors narrow until every core has one.
        widest = 1 << (min(ceil_div(rows * columns, threads.cores()), columns, 64) - 1).bit_length()
        general = dataclasses.replace(
            call, extent=Extent(0), settings=call.settings._replace(choice="", stoppable=False)
        )
        with call.settings.applied():
            types = Shapes.of([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands])
            kernel = cached_kernel(general, types, across, widest)
        if isinstance(kernel, str):
            raise Unsupported(kernel)
        return cls(call, kernel, slots, across)

    @property
    def grid(self) -> tuple[int, int]:
        return (self.slots, self.call.copies) if self.across else (self.call.copies, self.slots)

    def _gathered(self, found: list[Any]) -> list[Any]:
        results = []
        for result, x in zip(self.call.results, found, strict=True):
            x = x.swapaxes(-1, -2) if self.across else x
            x = x[..., : self.call.kept] if result.kind == EACH else x.sum(-1) if result.kind == SUMMED else x.max(-1)
            results.append(xp.moveaxis(x, len(result.shape), 0).reshape(self.call.shape_of(result)))
        return results

    def at_once(self, operands: Sequence[Any]) -> list[np.ndarray]:
        return self._gathered(self.kernel(self.grid, [np.int32(self.slots), *map(raw, operands)]))

    def launch(self) -> ffi.Launch:
        return ffi.Launch.of(self.kernel, self.grid, self.call.settings.stoppable)

    def staged(self, launch: ffi.Launch, *operands: Any) -> list[Any]:
        """The same, as part of a JAX program."""
        with self.call.settings.applied():
            return self._gathered(launch.call(self.kernel, [np.int32(self.slots), *operands]))
