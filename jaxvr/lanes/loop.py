"""A loop that can stop early, and can be differentiated in reverse in little memory."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr.numerics import tree_where

State = TypeVar("State")

_RADIX = 64


@jax.custom_batching.custom_vmap
def anyone(flag: Array) -> Array:
    """The flag; under ``vmap``, whether it holds for any member, so that a ``cond`` on it still skips."""
    return flag


@anyone.def_vmap
def _anyone_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return anyone(flag.any()), False


def repeat(
    body: Callable[[Array, State], State],
    state: State,
    limit: int,
    *,
    count: Any = None,
    go: Callable[[State], Array] | None = None,
) -> State:
    """``state = body(i, state)`` for i in range(limit), or range(count), while ``go(state)``.

    ``limit`` is a static bound on the number of passes. They run as a tree of checkpointed scans of
    at most 64 branches, so the backward pass holds 64 states for each level of the tree, never one
    for each pass, and a finished subtree is skipped whole.
    """
    depth = max(1, math.ceil(math.log(max(limit, 1), _RADIX) - 1e-9))
    radix = next(r for r in range(1, _RADIX + 2) if r**depth >= limit)
    exact = count is None and go is None and radix**depth == limit
    stop = limit if count is None else count

    def leaf(i: Array, state: State) -> State:
        return body(i, state) if go is None else tree_where(go(state), body(i, state), state)

    def subtree(level: int, first: Array, state: State) -> State:
        if level == 0:
            return leaf(first, state)

        def branch(state: State, offset: Array) -> tuple[State, None]:
            i = first + offset
            if exact:
                return subtree(level - 1, i, state), None
            live = (i < stop) & (i >= first)  # the second test catches overflow past the last pass
            live = live if go is None else live & anyone(go(state))
            return lax.cond(live, lambda s: subtree(level - 1, i, s), lambda s: s, state), None

        offsets = jnp.arange(radix, dtype=jnp.int32) * radix ** (level - 1)
        return lax.scan(jax.checkpoint(branch, prevent_cse=False), state, offsets)[0]

    return subtree(depth, jnp.int32(0), state)
