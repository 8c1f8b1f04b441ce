"""One body of statistics for NumPy and JAX arrays alike.

A result that is already on the host is finished there, since compiling a few hundred tiny operations
takes far longer than doing them. Under a transformation, or on an accelerator, the same code is traced.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr.types import Flag, Index, NDArray, PyTree

T = TypeVar("T")
_HOST_TYPES = (np.ndarray, np.generic, int, float)


def on_host(*values: object) -> bool:
    """Whether none of these, nor anything in a list or tuple among them, is a JAX array."""
    for value in values:
        if isinstance(value, _HOST_TYPES):  # first, since the test for a JAX array is slow
            continue
        if isinstance(value, list | tuple):
            if not on_host(*value):
                return False
        elif isinstance(value, jax.Array):
            return False
    return True


class _ArrayNamespace:
    """``xp.name`` is NumPy's function, or JAX's if an argument is a JAX array."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        host = getattr(np, name)
        device = getattr(jnp, name)

        def call(*args: object, **options: object) -> object:
            return (host if on_host(*args) else device)(*args, **options)

        setattr(self, name, call)  # so that it is made only once
        return call


xp = _ArrayNamespace()


def indices_along(like: NDArray, axis: int) -> NDArray:
    """0, 1, … along an axis of ``like``. A long NumPy range would sit in a traced program as a constant."""
    return (np if on_host(like) else jnp).arange(like.shape[axis], dtype=np.int32)


def tree_stop_gradient(tree: T) -> T:
    """The same values, with no gradient."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree)


def fori_loop(count: int, body: Callable[[Index, T], T], state: T) -> T:
    """``state = body(j, state)`` for j in range(count)."""
    if not on_host(state):
        return lax.fori_loop(0, count, body, state)
    for j in range(count):
        state = body(j, state)
    return state


def cond(flag: Flag, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """``lax.cond``, or Python's ``if`` for a flag on the host."""
    if not on_host(flag):
        return lax.cond(flag, if_true, if_false)
    return if_true() if flag else if_false()


def map_stacked(function: Callable[..., T], *stacks: PyTree) -> T:
    """``function`` of each entry along the first axis of the stacks, stacked."""
    leaves = jax.tree.leaves(stacks)
    if not on_host(leaves):
        return jax.vmap(function)(*stacks)
    results = [function(*jax.tree.map(lambda x, j=j: x[j], stacks)) for j in range(len(leaves[0]))]
    return jax.tree.map(lambda *each: np.stack(each), *results)


def to_host(tree: T) -> T:
    """JAX's arrays as NumPy's."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def canonicalize(tree: T) -> T:
    """Numbers on the host, as NumPy values of the types that JAX would give them. JAX's arrays have those already."""

    def convert(leaf: PyTree) -> PyTree:
        if isinstance(leaf, jax.Array):
            return leaf
        array = np.asarray(leaf)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)[()]

    return jax.tree.map(convert, tree)


@contextlib.contextmanager
def library_settings() -> Iterator[None]:
    """Strict promotion and the transfer guard are there to check the caller's code, which has been traced by now.

    NaN and overflow are reported through a result's ``warnings``, so NumPy need not announce them.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        np.errstate(all="ignore"),
    ):
        yield
