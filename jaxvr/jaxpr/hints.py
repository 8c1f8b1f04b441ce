"""Notes that our own functions leave in a jaxpr, for the derivative through jumps.

A note is two of JAX's ``name`` equations in a row: one on an extra value, which nothing reads and compilers therefore
drop, and one on the result.
"""

from typing import Any

from jax import Array
from jax.ad_checkpoint import checkpoint_name

EXTRA, STAIR, EQUAL = "jaxvr: extra", "jaxvr: stair", "jaxvr: equal"


def stair(level: Array, position: Array) -> Array:
    """``level``, which is the whole part of a continuous ``position``, however it was found."""
    checkpoint_name(position, EXTRA)
    return checkpoint_name(level, STAIR)


def equal(value: Array, smooth: Array) -> Array:
    """``value``, which was made from bits, and equals ``smooth`` but for rounding."""
    checkpoint_name(smooth, EXTRA)
    return checkpoint_name(value, EQUAL)


def kind_of(eqn: Any) -> str | None:
    return eqn.params["name"] if eqn.primitive.name == "name" else None
