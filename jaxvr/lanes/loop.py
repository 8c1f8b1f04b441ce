"""A loop that can stop early, and can be differentiated in reverse mode in little memory."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr.numerics import tree_where
from jaxvr.types import Scalar

State = TypeVar("State")

_MAX_RADIX = 64


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """Return the flag. Under ``vmap``, return whether it holds for any member, so that a ``cond`` on it still skips."""
    return flag


@any_in_batch.def_vmap
def _any_in_batch_vmap(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return any_in_batch(flag.any()), False


def repeat(
    body: Callable[[Array, State], State],
    state: State,
    limit: int,
    *,
    count: Scalar | None = None,
    go: Callable[[State], Array] | None = None,
) -> State:
    """Run ``state = body(i, state)`` for i in range(count), while ``go(state)``.

    The iterations run as a tree of checkpointed scans with at most 64 branches each. So the backward pass holds 64
    states for each level of the tree and not one for each iteration, and a subtree past the end is skipped whole.

    Args:
        body: one iteration.
        state: the first state.
        limit: a static bound on the number of iterations.
        count: the number of iterations, which may be traced. By default it is the limit.
        go: says whether to go on.
    """
    # The small subtraction keeps rounding from adding a level at an exact power.
    depth = max(1, math.ceil(math.log(max(limit, 1), _MAX_RADIX) - 1e-9))
    radix = next(r for r in range(1, _MAX_RADIX + 2) if r**depth >= limit)
    runs_whole_tree = count is None and go is None and radix**depth == limit
    stop = limit if count is None else count

    def run_subtree(level: int, first: Array, state: State) -> State:
        if level == 0:
            # Under vmap, a member that has stopped still comes here while others go on.
            return body(first, state) if go is None else tree_where(go(state), body(first, state), state)

        def run_branch(state: State, offset: Array) -> tuple[State, None]:
            i = first + offset
            if runs_whole_tree:
                return run_subtree(level - 1, i, state), None
            needed = (i < stop) & (i >= first)  # The second test catches an overflow past the last iteration.
            if go is not None:
                needed &= any_in_batch(go(state))
            return lax.cond(needed, lambda state: run_subtree(level - 1, i, state), lambda state: state, state), None

        offsets = jnp.arange(radix, dtype=jnp.int32) * radix ** (level - 1)
        return lax.scan(jax.checkpoint(run_branch, prevent_cse=False), state, offsets)[0]

    return run_subtree(depth, jnp.int32(0), state)
