"""An array as its separate entries: a NumPy array of objects, each a JAX scalar or a known NumPy number."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.jaxpr.jaxprs import Operand

Entries: TypeAlias = np.ndarray
Index: TypeAlias = tuple[int, ...]


def tabulate(shape: Sequence[int], entry_at: Callable[[Index], Operand]) -> Entries:
    """Return the entries that a function gives for each index."""
    entries = np.empty(shape, object)
    for index in np.ndindex(*shape):
        entries[index] = entry_at(index)
    return entries


def from_scalars(scalars: Iterable[Operand], shape: Sequence[int]) -> Entries:
    """Arrange scalars in row-major order. ``np.array`` would try to convert them."""
    supply = iter(scalars)
    return tabulate(shape, lambda _: next(supply))


def to_scalars(entries: Entries) -> list[Array]:
    return [jnp.asarray(entry) for entry in entries.flat]


def to_array(entries: Entries) -> Array:
    if not entries.shape:
        return jnp.asarray(entries[()])
    return jnp.stack(list(entries.flat)).reshape(entries.shape)


def is_known(entry: Operand) -> bool:
    """Whether an entry's value is known while tracing."""
    return isinstance(entry, np.generic)
