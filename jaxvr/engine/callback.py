"""Calling a NumPy function from compiled code on a CPU."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_WORDS = np.array([2**32, 1], np.uint64)  # a Threefry key as the one number that a kernel takes


def _carrier(dtype: Any) -> np.dtype:
    """A type of at least four bytes that holds every value of this one."""
    return np.dtype(dtype if dtype.itemsize >= 4 else np.float32 if jnp.issubdtype(dtype, jnp.floating) else np.int32)


def through_host(function: Callable[..., Sequence[Any]], results: Sequence[Any], *operands: Any) -> list[Any]:
    """``function(*operands)``, whose results have the given shapes and types.

    Values travel as 32-bit words. A callback's thread does not share its caller's x64 setting, and would
    round wider types. The results travel as one array, since each array costs a tenth of a millisecond.
    """
    keyed = [jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) for x in operands]
    plain = [jax.random.key_data(x) if is_key else x for x, is_key in zip(operands, keyed, strict=True)]
    kinds = [(x.shape, x.dtype) for x in plain]
    sizes = [math.prod(x.shape) * _carrier(x.dtype).itemsize // 4 for x in results]

    def on_host(*words: Any) -> np.ndarray:
        values = [np.asarray(x).view(dtype).reshape(shape) for x, (shape, dtype) in zip(words, kinds, strict=True)]
        found = function(
            *((x.astype(np.uint64) @ _WORDS if is_key else x) for x, is_key in zip(values, keyed, strict=True))
        )
        parts = [
            np.broadcast_to(x, kind.shape).astype(_carrier(kind.dtype)) for x, kind in zip(found, results, strict=True)
        ]
        return np.concatenate([x.ravel().view(np.uint32) for x in parts])

    sent = [lax.bitcast_convert_type(x, np.uint32).ravel() if x.dtype.itemsize == 8 else x for x in plain]
    words = jax.pure_callback(on_host, jax.ShapeDtypeStruct((sum(sizes),), np.uint32), *sent)
    found = []
    for part, kind in zip(jnp.split(words, np.cumsum(sizes)[:-1]), results, strict=True):
        carrier = _carrier(kind.dtype)
        part = lax.bitcast_convert_type(part.reshape(-1, 2) if carrier.itemsize == 8 else part, carrier)
        found.append(part.astype(kind.dtype).reshape(kind.shape))
    return found
