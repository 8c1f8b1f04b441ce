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

from jaxvr.arrays import xp
from jaxvr.numerics import ceil_div, float_dtype

Counter = tuple[Any, Any]  # the high and the low 32 bits
Keep = Callable[..., tuple[Any, ...]]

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
    LEVELS = 0xD1CE0006
    JUMPS = 0xD1CE0007
    CHOICES = 0xD1CE0008


def threefry(k0: Any, k1: Any, x0: Any, x1: Any) -> tuple[Any, Any]:
    """Encrypt the counter (x0, x1) under the key (k0, k1). All are 32-bit words, in any type with operators."""
    keys = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    x0, x1 = x0 + k0, x1 + k1
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            x0 = x0 + x1
            x1 = ((x1 << bits) | (x1 >> (32 - bits))) ^ x0
        x0 = x0 + keys[(block + 1) % 3]
        x1 = x1 + (keys[(block + 2) % 3] + np.uint32(block + 1))
    return x0, x1


_cipher = jax.jit(threefry)  # so that its hundred operations are traced once


def derive_key(key: Array, stream: Stream, index: Any = 0) -> Array:
    """The keys that ``stream`` numbers ``index``: shape (2, *index.shape)."""
    return jnp.stack(_cipher(key[0], key[1], np.uint32(stream), jnp.asarray(index).astype(jnp.uint32)))


def counter_of(number: Any) -> Counter:
    """From a Python integer, or a NumPy array of 64-bit ones."""
    return np.uint32(number >> 32), np.uint32(number & 0xFFFFFFFF)


def counter_add(counter: Counter, term: Any) -> Counter:
    low = counter[1] + xp.asarray(term).astype(np.uint32)
    return counter[0] + (low < counter[1]), low


def counter_distance(start: Counter, end: Counter, most: Any) -> Any:
    """end − start, but no more than ``most``, as a 32-bit integer. The end must not lie before the start."""
    high, low, most = end[0] - start[0] - (end[1] < start[1]), end[1] - start[1], xp.asarray(most).astype(np.uint32)
    return xp.where(high > 0, most, xp.minimum(low, most)).astype(np.int32)


def multiply_add(counter: Counter, factor: int, term: Any) -> Counter:
    """counter × factor + term in 64 bits, from 32-bit words since x64 may be off."""
    high, low = counter
    f0, f1 = np.uint32(factor & 0xFFFF), np.uint32(factor >> 16)
    l0, l1 = low & 0xFFFF, low >> 16
    middle = l1 * f0 + ((l0 * f0) >> 16)
    overflow = l1 * f1 + (middle >> 16) + ((l0 * f1 + (middle & 0xFFFF)) >> 16)
    product = low * np.uint32(factor)
    low = product + xp.asarray(term).astype(np.uint32)
    return high * np.uint32(factor) + overflow + (low < product), low


def uniform_grid() -> tuple[int, Any]:
    """The bits in a uniform, and the unsigned type as wide as the working precision."""
    return (23, np.uint32) if float_dtype() == np.float32 else (52, np.uint64)


def midpoint(cell: Array) -> Array:
    """(cell + ½)·2⁻ᵇ for a b-bit integer: never 0 or 1, and 1 − u is exact and on the same grid."""
    bits, word = uniform_grid()
    one = np.ones((), float_dtype())
    return lax.bitcast_convert_type(cell | one.view(word), float_dtype()) - (one - 2.0 ** -(bits + 1))


def cell_of(u: Array) -> Array:
    """The integer whose ``midpoint`` is u."""
    bits, word = uniform_grid()
    return (u * 2.0**bits).astype(f"int{8 * word().itemsize}").astype(word)


def _at_once(function: Callable[..., Any], *arrays: Any) -> tuple[Any, ...]:
    return function(*arrays)


def as_it_is(x: Array) -> tuple[Array]:
    return (x,)


@jax.jit
def _uniforms(k0: Array, k1: Array, high: Array, low: Array) -> tuple[Array, ...]:
    """One call of the cipher makes two in float32, or one in float64."""
    x0, x1 = threefry(k0, k1, high, low)
    if float_dtype() == np.float32:
        return midpoint(x0 >> 9), midpoint(x1 >> 9)
    return (midpoint((x0.astype(jnp.uint64) << 20) | (x1 >> 12).astype(jnp.uint64)),)


def _first_uniform(*words: Array) -> tuple[Array, ...]:
    return _uniforms(*words)[:1]


def draw_uniforms(key: Array, stream: Stream, dim: int, counter: Counter, keep: Keep = _at_once) -> Array:
    """The uniforms at a counter, shape (*its shape, dim). ``keep`` runs what is dear: see ``Backend.keep``."""
    rows = lax.iota(np.uint32, ceil_div(dim, 2) if float_dtype() == np.float32 else dim)
    keys = keep(_cipher, key[0], key[1], np.uint32(stream), rows)
    parts = keep(_uniforms if dim > 1 else _first_uniform, keys[0], keys[1], *(word[..., None] for word in counter))
    if len(parts) == 1:
        return parts[0]
    return keep(as_it_is, jnp.stack(parts, -1).reshape(*parts[0].shape[:-1], -1)[..., :dim])[0]
