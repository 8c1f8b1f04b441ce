"""Uniforms as a pure function of (key, stream, coordinate, 64-bit counter).

The cipher is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), the one behind
``jax.random``, unrolled so that it vectorises. Each pair of coordinates has a key of its own, so a
counter never has to hold n × dim, and the first coordinates do not depend on ``dim``.
"""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.numerics import ceil_div, on_cpu, real, stored

Counter = tuple[Array, Array]  # the high and the low 32 bits

_THREADED = 2**16  # uniforms in a block that is worth more than one thread
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Stream(enum.IntEnum):
    """The high counter word under which a use derives its keys.

    ``jax.random.split`` and ``fold_in`` keep that word near zero, so they never reach these.
    """

    SHARED = 0xD1CE0000
    OWN = 0xD1CE0001
    START = 0xD1CE0002
    HORIZON = 0xD1CE0003
    TUNING = 0xD1CE0004
    PROBE = 0xD1CE0005


def threefry(k0: Any, k1: Any, x0: Any, x1: Any) -> tuple[Any, Any]:
    """Encrypt the counter (x0, x1) under the key (k0, k1). All are uint32 and broadcast."""
    keys = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    x0, x1 = x0 + k0, x1 + k1
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            x0 = x0 + x1
            x1 = ((x1 << bits) | (x1 >> (32 - bits))) ^ x0
        x0 = x0 + keys[(block + 1) % 3]
        x1 = x1 + (keys[(block + 2) % 3] + np.uint32(block + 1))
    return x0, x1


def derive(key: Array, stream: Stream, index: Any = 0) -> Array:
    """The keys that ``stream`` numbers ``index``: shape (2, *index.shape)."""
    return jnp.stack(threefry(key[0], key[1], np.uint32(stream), jnp.asarray(index).astype(jnp.uint32)))


def multiply_add(counter: Counter, factor: int, term: Any) -> Counter:
    """counter × factor + term in 64 bits, from 32-bit words since x64 may be off."""
    high, low = counter
    f0, f1 = np.uint32(factor & 0xFFFF), np.uint32(factor >> 16)
    l0, l1 = low & 0xFFFF, low >> 16
    middle = l1 * f0 + ((l0 * f0) >> 16)
    overflow = l1 * f1 + (middle >> 16) + ((l0 * f1 + (middle & 0xFFFF)) >> 16)
    product = low * np.uint32(factor)
    low = product + jnp.asarray(term).astype(jnp.uint32)
    return high * np.uint32(factor) + overflow + (low < product), low


def grid() -> tuple[int, Any]:
    """The bits in a uniform, and the unsigned type as wide as the working precision."""
    return (23, np.uint32) if real() == np.float32 else (52, np.uint64)


def midpoint(cell: Array) -> Array:
    """(cell + ½)·2⁻ᵇ for a b-bit integer: never 0 or 1, and 1 − u is exact and on the same grid."""
    bits, word = grid()
    one = np.ones((), real())
    return lax.bitcast_convert_type(cell | one.view(word), real()) - (one - 2.0 ** -(bits + 1))


def cell_of(u: Array) -> Array:
    """The integer whose ``midpoint`` is u."""
    bits, word = grid()
    return (u * 2.0**bits).astype(f"int{8 * word().itemsize}").astype(word)


def row_keys(key: Array, stream: Stream, dim: int) -> Array:
    """The keys for ``dim`` coordinates. One cipher call makes two float32 uniforms or one float64."""
    return derive(key, stream, jnp.arange(ceil_div(dim, 2) if real() == np.float32 else dim))


def draw(keys: Array, dim: int, counter: Callable[[], Counter]) -> Array:
    """Uniforms of shape (dim, *counters' shape), from the ``row_keys`` of one stream.

    The counters come as a function, so that they fuse into the cipher and never reach memory.
    """

    def words() -> tuple[Array, Array]:
        high, low = jnp.broadcast_arrays(*counter())
        k0, k1 = keys.reshape(2, -1, *[1] * low.ndim)
        return threefry(k0, k1, high[None], low[None])

    def both() -> list[Array]:
        return [midpoint(word >> 9) for word in words()]

    def double() -> Array:
        x0, x1 = words()
        return midpoint((x0.astype(jnp.uint64) << 20) | (x1 >> 12).astype(jnp.uint64))

    threaded = dim * jax.eval_shape(lambda: jnp.add(*counter())).size >= _THREADED
    if real() == np.float64:
        return stored(double, threaded)
    if dim == 1:
        return stored(lambda: both()[0], threaded)
    if not on_cpu():
        pairs = jnp.stack(both(), 1)
        return pairs.reshape(-1, *pairs.shape[2:])[:dim]
    # A CPU kernel has one output, so two arrays would run the cipher twice. One complex array carries
    # both words out of a single pass. Picking its rows fuses into the model, where a reshape would not.
    pair = stored(lambda: lax.complex(*both()), threaded)
    rows = jnp.arange(dim, dtype=jnp.int32)
    doubled = pair if dim == 2 else pair.at[rows >> 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.where((rows & 1 == 0).reshape(-1, *[1] * (pair.ndim - 1)), doubled.real, doubled.imag)
