"""Unsigned 64-bit arithmetic on pairs of 32-bit words, since JAX has no wider integers unless x64 is on.

Every function takes NumPy and JAX arrays alike, and works element by element.
"""

from typing import TypeAlias

import numpy as np

from jaxvr.arrays import xp
from jaxvr.types import NDArray, Scalar

Word: TypeAlias = NDArray | np.uint32
# The high and the low 32 bits.
Counter: TypeAlias = tuple[Word, Word]


def counter_of(number: int | np.integer | np.ndarray) -> Counter:
    """Split a Python integer, or a NumPy array of 64-bit integers, into its two words."""
    return np.uint32(number >> 32), np.uint32(number & 0xFFFFFFFF)


def counter_add(counter: Counter, term: Scalar) -> Counter:
    """counter + term, for a term of 32 bits."""
    high, low = counter
    total = low + xp.asarray(term).astype(np.uint32)
    carry = total < low
    return high + carry, total


def counter_distance(start: Counter, end: Counter, most: Scalar) -> NDArray:
    """end − start, but no more than ``most``, as a 32-bit integer. The end must not lie before the start."""
    borrow = end[1] < start[1]
    high = end[0] - start[0] - borrow
    low = end[1] - start[1]
    limit = xp.asarray(most).astype(np.uint32)
    return xp.where(high > 0, limit, xp.minimum(low, limit)).astype(np.int32)


def multiply_high(a: Word, b: Word) -> Word:
    """The high word of the 64-bit product of two words, by long multiplication of their 16-bit halves."""
    a_high, a_low = a >> 16, a & 0xFFFF
    b_high, b_low = b >> 16, b & 0xFFFF
    first_cross = a_high * b_low + ((a_low * b_low) >> 16)
    second_cross = a_low * b_high + (first_cross & 0xFFFF)
    return a_high * b_high + (first_cross >> 16) + (second_cross >> 16)


def multiply_add(counter: Counter, factor: Word | int, term: Scalar) -> Counter:
    """counter × factor + term modulo 2⁶⁴, for a factor and a term of 32 bits."""
    high, low = counter
    multiplier = np.uint32(factor) if isinstance(factor, int) else factor
    product = high * multiplier + multiply_high(low, multiplier), low * multiplier
    return counter_add(product, term)
