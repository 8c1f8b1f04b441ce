"""Floating-point helpers that every layer uses. They take NumPy and JAX arrays alike."""

import operator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr.arrays import on_host, xp
from jaxvr.types import Flag, Numeric

T = TypeVar("T")


def float_dtype() -> np.dtype:
    """The working precision: float32, or float64 under x64."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def ceil_div(a: Numeric, b: int) -> Numeric:
    return -(-a // b)


def floor_power_of_two(count: int) -> int:
    """The greatest power of two that is no more than ``count``, and at least 1."""
    return 1 << (max(count, 1).bit_length() - 1)


def balanced_size(whole: int, most: int) -> int:
    """The size of the fewest equal parts, none over ``most``, that cover ``whole``."""
    return ceil_div(whole, ceil_div(whole, most))


def dot(a: Numeric, b: Numeric) -> Numeric:
    """A matrix product at full precision; accelerators default to fewer bits."""
    return a @ b if on_host(a, b) else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def safe_sqrt(x: Numeric) -> Numeric:
    """√max(x, 0), with a zero gradient at 0. NaN stays NaN."""
    not_positive = x <= 0
    return xp.where(not_positive, 0, xp.sqrt(xp.where(not_positive, 1, x)))


def safe_divide(a: Numeric, b: Numeric) -> Numeric:
    """a / b, and 0 with a finite gradient where b is 0."""
    return xp.where(b == 0, 0, a / xp.where(b == 0, 1, b))


def compensated_add(total: T, lost: T, term: T) -> tuple[T, T]:
    """Kahan's summation on pytrees: ``lost`` is what rounding has kept out of ``total`` so far."""
    term = jax.tree.map(operator.add, term, lost)
    after = jax.tree.map(operator.add, total, term)
    return after, jax.tree.map(lambda t, a, b: t - (a - b), term, after, total)


def tree_where(condition: Flag, a: T, b: T) -> T:
    """``where`` on pytrees."""
    return jax.tree.map(lambda x, y: xp.where(condition, x, y), a, b)


def power_of_two(size: Numeric) -> Numeric:
    """A scale near ``size`` that divides without rounding, and whose reciprocal is a normal number."""
    info = np.finfo(float_dtype())
    clipped = xp.minimum(xp.maximum(size, 4 * info.tiny), 0.125 / info.tiny).astype(float_dtype())
    bits = clipped.view(f"uint{info.bits}")
    mantissa_mask = bits.dtype.type(2**info.nmant - 1)
    return (bits & ~mantissa_mask).view(float_dtype())


def reciprocal_of_power(scale: Numeric) -> Numeric:
    """1 / ``power_of_two(...)``, with no division: its exponent is mirrored about that of 1."""
    word = f"uint{8 * float_dtype().itemsize}"
    return (2 * np.ones((), float_dtype()).view(word) - scale.view(word)).view(float_dtype())


def exponent_of(size: Numeric) -> Numeric:
    """The exponent of a number that is not negative, as floats hold it: 0 for zero, and positive otherwise."""
    info = np.finfo(float_dtype())
    return (size.view(f"int{info.bits}") >> info.nmant).astype(np.int32)


def unit_for(exponent: Numeric) -> Numeric:
    """The power of two that brings a number with this ``exponent_of`` to between 2 and 4."""
    info = np.finfo(float_dtype())
    return _from_exponent_field(2 * info.maxexp - 1 - xp.maximum(exponent, 1))


def exact_exp2(power: Numeric) -> Numeric:
    """2 to a whole power: 0 below the normal range, and the largest such number above it."""
    info = np.finfo(float_dtype())
    return _from_exponent_field(xp.minimum(xp.maximum(power + (info.maxexp - 1), 0), 2 * info.maxexp - 2))


def _from_exponent_field(field: Numeric) -> Numeric:
    """The power of two whose biased exponent this is."""
    info = np.finfo(float_dtype())
    return (field.astype(f"int{info.bits}") << info.nmant).view(float_dtype())
