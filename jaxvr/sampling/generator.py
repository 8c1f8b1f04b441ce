"""Uniforms as a pure function of (key, stream, coordinate, 64-bit counter).

The cipher is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), the one behind
``jax.random``, unrolled so that it vectorises. Each pair of coordinates has a key of its own, so a
counter never has to hold n × dim, and the first coordinates do not depend on ``dim``.
"""

import enum
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import xp
from jaxvr.numerics import ceil_div, float_dtype
from jaxvr.sampling.counters import Counter
from jaxvr.sampling.grid import midpoint
from jaxvr.types import NDArray, Scalar

# 32-bit words in any type that has the integer operators: NumPy's and JAX's arrays, and the native back end's values.
AnyWords: TypeAlias = Any
# ``materialize(function, *arrays)`` gives ``function(*arrays)``. A back end supplies it, and may have the results
# written to memory, so that the compiler does not repeat the cipher for each slice that a model reads.
Materialize: TypeAlias = Callable[..., tuple[Array, ...]]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


class Stream(enum.IntEnum):
    """The high counter word under which each use of a key derives its own keys, so that no two uses overlap.

    ``jax.random.split`` and ``fold_in`` keep that word near zero, so they never reach these. The values decide
    the points that a key gives, and must never change.
    """

    SHARED = 0xD1CE0000  # the uniforms that a group's points share
    OWN = 0xD1CE0001  # the uniforms that belong to one point
    START = 0xD1CE0002  # the initial states of replications
    HORIZON = 0xD1CE0003  # the horizons of replications
    TUNING = 0xD1CE0004  # the iterations of an optimiser
    PROBE = 0xD1CE0005  # pilot runs
    LEVELS = 0xD1CE0006  # the levels or stages of a sequential method
    BOUNDARY = 0xD1CE0007  # the paths on which the boundary terms of a long run are sampled
    CHOICES = 0xD1CE0008  # which discontinuity such a path visits


def threefry(k0: AnyWords, k1: AnyWords, x0: AnyWords, x1: AnyWords) -> tuple[AnyWords, AnyWords]:
    """Encrypt the counter (x0, x1) under the key (k0, k1)."""
    schedule = (k0, k1, k0 ^ k1 ^ _KEY_PARITY)
    x0 = x0 + k0
    x1 = x1 + k1
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            x0 = x0 + x1
            x1 = ((x1 << bits) | (x1 >> (32 - bits))) ^ x0
        x0 = x0 + schedule[(block + 1) % 3]
        x1 = x1 + (schedule[(block + 2) % 3] + np.uint32(block + 1))
    return x0, x1


# Under ``jit`` its hundred operations are traced once, and not at each use.
jitted_threefry = jax.jit(threefry)


def derive_key(key: NDArray, stream: Stream, index: Scalar = 0) -> Array:
    """The key with this ``index`` in a stream, as words of shape (2, *index.shape)."""
    return jnp.stack(jitted_threefry(key[0], key[1], np.uint32(stream), jnp.asarray(index).astype(jnp.uint32)))


def identity(x: Array) -> tuple[Array]:
    """The function to give to a ``Materialize`` for an array that has been computed already."""
    return (x,)


def _call(function: Callable[..., tuple[Array, ...]], *arrays: NDArray) -> tuple[Array, ...]:
    """The ``Materialize`` that leaves the choice to the compiler."""
    return function(*arrays)


@jax.jit
def _uniforms(k0: Array, k1: Array, high: Array, low: Array) -> tuple[Array, ...]:
    """The uniforms of one call of the cipher: two in float32, or one in float64."""
    x0, x1 = threefry(k0, k1, high, low)
    if float_dtype() == np.float32:
        return midpoint(x0 >> 9), midpoint(x1 >> 9)
    return (midpoint((x0.astype(jnp.uint64) << 20) | (x1 >> 12).astype(jnp.uint64)),)


def _first_uniform(*words: Array) -> tuple[Array, ...]:
    return _uniforms(*words)[:1]


def draw_uniforms(key: NDArray, stream: Stream, dim: int, counter: Counter, materialize: Materialize = _call) -> Array:
    """The ``dim`` uniforms at each counter, with shape (*the counter's shape, dim)."""
    cipher_calls = ceil_div(dim, 2) if float_dtype() == np.float32 else dim
    k0, k1 = materialize(jitted_threefry, key[0], key[1], np.uint32(stream), lax.iota(np.uint32, cipher_calls))
    high, low = (xp.expand_dims(word, -1) for word in counter)
    parts = materialize(_uniforms if dim > 1 else _first_uniform, k0, k1, high, low)
    if len(parts) == 1:
        return parts[0]
    interleaved = jnp.stack(parts, -1).reshape(*parts[0].shape[:-1], -1)
    return materialize(identity, interleaved[..., :dim])[0]
