"""A sum as a loop over blocks of lanes, in plain JAX."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.lanes.bodies import Backend
from jaxvr.lanes.calls import EACH, SUMMED, Call
from jaxvr.numerics import ceil_div, compensated_add

# From the inputs, and a function that gives ``lanes`` and ``live`` in any shape, to the call's results for those lanes.
Block = Callable[[list[Any], Callable[..., tuple[Array, Array]]], list[Any]]


def run(call: Call, prepare: Callable[[], Block], width: int, backend: Backend, operands: Sequence[Any]) -> list[Any]:
    """The call's results. ``prepare`` is called outside the loop, and ``backend`` writes the loop."""
    function: Any = functools.partial(_summed, call, prepare, width, backend)
    for _, batched in reversed(call.batches):
        function = jax.vmap(function, [0 if flag else None for flag in batched])
    meshes = [mesh for x in operands if not (mesh := jax.typeof(x).sharding.mesh).empty]
    with jax.sharding.use_abstract_mesh(meshes[0]) if meshes else contextlib.nullcontext():
        return function(*(x if isinstance(x, jax.Ref) else jnp.asarray(x) for x in operands))


def _summed(call: Call, prepare: Any, width: int, backend: Backend, count: Array, *inputs: Any) -> list[Any]:
    terms, kept, kinds = prepare(), call.kept, [result.kind for result in call.results]
    most, room = ceil_div(call.extent.limit, width), ceil_div(kept, width) * width
    # A loop whose length is not known in advance would make an accelerator wait for the host.
    blocks = most if call.extent.grain >= call.extent.limit and not call.settings.on_cpu else ceil_div(count, width)

    def block(first: Any) -> list[Any]:
        seen = first + jnp.arange(width, dtype=jnp.int32) < jnp.minimum(count, kept)

        def lanes(*shape: int) -> tuple[Array, Array]:
            """Idle lanes repeat a real one, so they can bring no NaN of their own into a gradient."""
            strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            numbers = sum((lax.broadcasted_iota(np.int32, shape, j) * n for j, n in enumerate(strides)), first)
            return jnp.minimum(numbers, jnp.maximum(count - 1, 0)), numbers < count

        def part(x: Any) -> Any:
            padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, room - kept)])
            return jnp.where(seen, lax.dynamic_slice_in_dim(padded, first, width, -1), np.zeros((), x.dtype))

        own = [part(x) if lanewise else x for x, lanewise in zip(inputs, call.lanewise, strict=True)]
        found = terms(own, lanes)
        return [
            jnp.where(seen, x, np.zeros((), x.dtype)) if kind == EACH else jnp.asarray(x)
            for x, kind in zip(found, kinds, strict=True)
        ]

    def step(i: Array, state: Any) -> Any:
        first = (blocks - 1 - i) * width  # downward, so that the kept lanes overwrite what the others leave
        (old, lost), new = state, block(first)
        totals, lost = call.combined(old, new), dict(lost)
        for j, kind in enumerate(kinds):
            if kind == SUMMED:
                totals[j], lost[j] = compensated_add(old[j], lost[j], new[j])
            elif kind == EACH:
                totals[j] = lax.dynamic_update_slice_in_dim(old[j], new[j][..., : old[j].shape[-1]], first, -1)
        return totals, lost

    if most == 1:
        found = block(np.int32(0))
    else:
        length = kept if kept < width else room
        zeros = [jnp.zeros((*x.shape, length) if x.kind == EACH else x.shape, x.dtype) for x in call.results]
        start = zeros, {j: zeros[j] for j, kind in enumerate(kinds) if kind == SUMMED}
        found = backend.repeat(step, start, blocks, most)[0]
    return [x[..., :kept] if kind == EACH else x for x, kind in zip(found, kinds, strict=True)]
