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

from jaxvr.types import PyTree

T = TypeVar("T")
_HOST_TYPES = (np.ndarray, np.generic, int, float)


def on_host(*values: Any) -> bool:
    """Whether none of these, nor anything in a list or tuple among them, is a JAX array."""
    for x in values:
        if not isinstance(x, _HOST_TYPES) and (
            not on_host(*x) if isinstance(x, list | tuple) else isinstance(x, jax.Array)
        ):
            return False
    return True


class _Either:
    """``xp.name`` is NumPy's function, or JAX's if an argument is a JAX array."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        host, device = getattr(np, name), getattr(jnp, name)

        def call(*args: Any, **options: Any) -> Any:
            return (host if on_host(*args) else device)(*args, **options)

        setattr(self, name, call)
        return call


xp = _Either()


def indices_along(like: Any, axis: int) -> Any:
    """0, 1, … along an axis of ``like``. A long NumPy range would sit in a traced program as a constant."""
    return (np if on_host(like) else jnp).arange(like.shape[axis], dtype=np.int32)


def tree_stop_gradient(tree: T) -> T:
    """The same values, with no gradient."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree)


def fori_loop(count: int, body: Callable[[Any, T], T], state: T) -> T:
    """``state = body(j, state)`` for j in range(count)."""
    if not on_host(state):
        return lax.fori_loop(0, count, body, state)
    for j in range(count):
        state = body(j, state)
    return state


def cond(flag: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
    return (yes() if flag else no()) if on_host(flag) else lax.cond(flag, yes, no)


def map_stacked(function: Callable[..., T], *stacks: Any) -> T:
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
