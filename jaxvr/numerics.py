"""Floating-point helpers that every layer uses. They take NumPy and JAX arrays alike."""

import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr.arrays import on_host, xp

T = TypeVar("T")


def float_dtype() -> Any:
    """The working precision: float32, or float64 under x64."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def ceil_div(a: Any, b: int) -> Any:
    return -(-a // b)


def floor_power_of_two(count: int) -> int:
    """The greatest power of two that is no more than ``count``, and at least 1."""
    return 1 << (max(count, 1).bit_length() - 1)


def balanced_size(whole: int, most: int) -> int:
    """The size of the fewest equal parts, none over ``most``, that cover ``whole``."""
    return ceil_div(whole, ceil_div(whole, most))


def dot(a: Any, b: Any) -> Any:
    """A matrix product at full precision; accelerators default to fewer bits."""
    return a @ b if on_host(a, b) else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def safe_sqrt(x: Any) -> Any:
    """√max(x, 0), with a zero gradient at 0. NaN stays NaN."""
    flat = x <= 0
    return xp.where(flat, 0, xp.sqrt(xp.where(flat, 1, x)))


def safe_divide(a: Any, b: Any) -> Any:
    """a / b, and 0 with a finite gradient where b is 0."""
    return xp.where(b == 0, 0, a / xp.where(b == 0, 1, b))


def compensated_add(total: T, lost: T, term: T) -> tuple[T, T]:
    """Kahan's summation on pytrees: ``lost`` is what rounding has kept out of ``total`` so far."""
    term = jax.tree.map(operator.add, term, lost)
    after = jax.tree.map(operator.add, total, term)
    return after, jax.tree.map(lambda t, a, b: t - (a - b), term, after, total)


def tree_where(condition: Any, a: T, b: T) -> T:
    """``where`` on pytrees."""
    return jax.tree.map(lambda x, y: xp.where(condition, x, y), a, b)


def power_of_two(size: Any) -> Any:
    """A scale near ``size`` that divides without rounding, and whose reciprocal is a normal number."""
    info = np.finfo(float_dtype())
    word = xp.minimum(xp.maximum(size, 4 * info.tiny), 0.125 / info.tiny).astype(float_dtype()).view(f"uint{info.bits}")
    return (word & ~word.dtype.type(2**info.nmant - 1)).view(float_dtype())


def reciprocal_of_power(scale: Any) -> Any:
    """1 / ``power_of_two(...)``, with no division."""
    word = f"uint{8 * float_dtype().itemsize}"
    return (2 * np.ones((), float_dtype()).view(word) - scale.view(word)).view(float_dtype())


def exponent_of(size: Any) -> Any:
    """The exponent of a number that is not negative, as floats hold it: 0 for zero, and positive otherwise."""
    info = np.finfo(float_dtype())
    return (size.view(f"int{info.bits}") >> info.nmant).astype(np.int32)


def unit_for(exponent: Any) -> Any:
    """The power of two that brings a number with this ``exponent_of`` to between 2 and 4."""
    info = np.finfo(float_dtype())
    return ((2 * info.maxexp - 1 - xp.maximum(exponent, 1)).astype(f"int{info.bits}") << info.nmant).view(float_dtype())


def exact_exp2(power: Any) -> Any:
    """2 to a whole power: 0 below the normal range, and the largest such number above it."""
    info = np.finfo(float_dtype())
    field = xp.minimum(xp.maximum(power + (info.maxexp - 1), 0), 2 * info.maxexp - 2)
    return (field.astype(f"int{info.bits}") << info.nmant).view(float_dtype())
