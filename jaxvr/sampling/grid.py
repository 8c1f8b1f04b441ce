"""The grid on which every uniform lies.

The unit interval is cut into 2ᵇ equal *cells*, with b = 23 in float32 and 52 in float64, and a uniform is the
midpoint of a cell. So it is never 0 or 1, and 1 − u is exact and lies on the same grid. Samplers and inverse
distribution functions rely on both facts.
"""

import numpy as np
from jax import Array, lax

from jaxvr.numerics import float_dtype
from jaxvr.types import NDArray


def uniform_grid() -> tuple[int, type[np.unsignedinteger]]:
    """The number of bits in a uniform, and the unsigned type as wide as the working precision."""
    return (23, np.uint32) if float_dtype() == np.float32 else (52, np.uint64)


def half_cell() -> float:
    """Half the width of a cell, which is also the least uniform."""
    bits, _ = uniform_grid()
    return 2.0 ** -(bits + 1)


def signed_word() -> np.dtype:
    """The signed integer type as wide as the working precision."""
    return np.dtype(f"int{8 * float_dtype().itemsize}")


def midpoint(cell: NDArray) -> Array:
    """The uniform (cell + ½)·2⁻ᵇ, for a b-bit unsigned integer."""
    _, word = uniform_grid()
    one = np.ones((), float_dtype())
    # With the exponent of 1 and the cell as its fraction, a float is 1 + cell·2⁻ᵇ.
    from_one_to_two = lax.bitcast_convert_type(cell | one.view(word), float_dtype())
    return from_one_to_two - (one - half_cell())


def cell_of(u: Array) -> Array:
    """The cell in which u lies, as an unsigned integer. This is the inverse of ``midpoint``."""
    bits, word = uniform_grid()
    # Processors convert a float to a signed integer faster than to an unsigned one.
    return (u * 2.0**bits).astype(signed_word()).astype(word)
