"""A sum as a loop over blocks of lanes, in plain JAX. The portable and the fused back ends both run in it."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.lanes.bodies import Backend
from jaxvr.lanes.calls import Call, TermKind
from jaxvr.numerics import ceil_div, compensated_add

# Takes the lengths of some axes, and gives the block's lane numbers and which of them are live, in that shape.
LaneNumbers: TypeAlias = Callable[..., tuple[Array, Array]]
# Takes the body's inputs and the block's lanes, and gives the call's results for those lanes.
Block: TypeAlias = Callable[[list[Array], LaneNumbers], list[Array]]


class _Totals(NamedTuple):
    results: list[Array]
    rounding_errors: dict[int, Array]  # Of the results that are sums, by position.


def run(
    call: Call, prepare: Callable[[], Block], width: int, backend: Backend, operands: Sequence[Operand]
) -> list[Array]:
    """Return a call's results.

    Args:
        call: the sum.
        prepare: gives the function for one block. It is called outside the loop, and inside the batch's ``vmap``s.
        width: the number of lanes in a block.
        backend: writes the loop.
        operands: the call's operands.
    """
    function: Callable[..., list[Array]] = functools.partial(_sum_blocks, call, prepare, width, backend)
    for axis in reversed(call.batches):
        function = jax.vmap(function, [0 if mapped else None for mapped in axis.mapped])
    meshes = (jax.typeof(operand).sharding.mesh for operand in operands)
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    with contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh):
        return function(*(x if isinstance(x, jax.Ref) else jnp.asarray(x) for x in operands))


def _sum_blocks(
    call: Call, prepare: Callable[[], Block], width: int, backend: Backend, count: Array, *inputs: Array
) -> list[Array]:
    run_block = functools.partial(_run_block, call, prepare(), width, count, inputs)
    max_blocks = ceil_div(call.extent.limit, width)
    # A loop whose length is not known in advance would make an accelerator wait for the host.
    fixed_length = call.extent.grain >= call.extent.limit and not call.settings.on_cpu
    num_blocks = max_blocks if fixed_length else ceil_div(count, width)

    def step(i: Array, totals: _Totals) -> _Totals:
        # The blocks go downward. An update past the end of an array is moved back inside it, so the kept lanes must
        # come last, to overwrite what the others have left.
        first_lane = (num_blocks - 1 - i) * width
        return _add_block(call, totals, run_block(first_lane), first_lane)

    if max_blocks == 1:
        results = run_block(np.int32(0))
    else:
        results = backend.repeat(step, _zero_totals(call, width), num_blocks, max_blocks).results
    pairs = zip(results, call.results, strict=True)
    return [value[..., : call.kept] if result.kind == TermKind.EACH else value for value, result in pairs]


def _round_up(lanes: int, width: int) -> int:
    return ceil_div(lanes, width) * width


def _run_block(
    call: Call, block: Block, width: int, count: Array, inputs: Sequence[Array], first_lane: Operand
) -> list[Array]:
    is_kept = first_lane + jnp.arange(width, dtype=jnp.int32) < jnp.minimum(count, call.kept)

    def lane_numbers(*shape: int) -> tuple[Array, Array]:
        numbers = first_lane
        for axis in range(len(shape)):
            numbers = numbers + lax.broadcasted_iota(np.int32, shape, axis) * math.prod(shape[axis + 1 :])
        # Idle lanes repeat a live one, so that they can bring no NaN of their own into a gradient.
        return jnp.minimum(numbers, jnp.maximum(count - 1, 0)), numbers < count

    def zero_unless_kept(x: Array) -> Array:
        return jnp.where(is_kept, x, np.zeros((), x.dtype))

    def slice_lanes(x: Array) -> Array:
        padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, _round_up(call.kept, width) - call.kept)])
        return zero_unless_kept(lax.dynamic_slice_in_dim(padded, first_lane, width, -1))

    block_inputs = [slice_lanes(x) if lanewise else x for x, lanewise in zip(inputs, call.lanewise, strict=True)]
    pairs = zip(block(block_inputs, lane_numbers), call.results, strict=True)
    return [zero_unless_kept(value) if result.kind == TermKind.EACH else jnp.asarray(value) for value, result in pairs]


def _zero_totals(call: Call, width: int) -> _Totals:
    lanes = call.kept if call.kept < width else _round_up(call.kept, width)
    zeros = [
        jnp.zeros((*result.shape, lanes) if result.kind == TermKind.EACH else result.shape, result.dtype)
        for result in call.results
    ]
    return _Totals(zeros, {j: zeros[j] for j in call.positions_of(TermKind.SUMMED)})


def _add_block(call: Call, totals: _Totals, block: list[Array], first_lane: Array) -> _Totals:
    results = call.combine(totals.results, block)
    rounding_errors = {}
    for j, (result, old, new) in enumerate(zip(call.results, totals.results, block, strict=True)):
        if result.kind == TermKind.SUMMED:
            results[j], rounding_errors[j] = compensated_add(old, totals.rounding_errors[j], new)
        elif result.kind == TermKind.EACH:
            results[j] = lax.dynamic_update_slice_in_dim(old, new[..., : old.shape[-1]], first_lane, -1)
    return _Totals(results, rounding_errors)
