"""Finding a uniform's row in a table of quantiles.

The row comes from the uniform's own bits: the exponent and the leading digits of its distance from the nearer
end. So rows are evenly spaced within each halving of the tail, and finding one takes no logarithm.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.numerics import reciprocal_of_power
from jaxvr.types import NDArray


@dataclasses.dataclass(frozen=True)
class OctaveRows:
    """The rows of a table: first those below the median, and then those above, each from the tail inward.

    A side has 2^``digits`` rows for each of ``octaves`` halvings of the tail below ½, and one row for ½ itself.
    """

    digits: int
    octaves: int

    @property
    def knots(self) -> np.ndarray:
        """The tail probabilities at which one side's rows start. The last is ½."""
        row = np.arange((self.octaves << self.digits) + 1)
        mantissa = 1 + (row % 2**self.digits) / 2**self.digits
        exponent = (row >> self.digits) - self.octaves - 1
        return np.ldexp(mantissa, exponent)

    def find(self, u: Array) -> tuple[Array, Array]:
        """The row of u, and the fraction of the way along it, toward the median, at which u lies."""
        info = jnp.finfo(u.dtype)
        signed = f"int{info.bits}"
        least_tail = 2.0 ** -(self.octaves + 1)
        dropped_bits = info.nmant - self.digits

        tail = jnp.where(u > 0.5, 1 - u, u)
        tail = jnp.where(tail > least_tail, tail, least_tail)  # Unlike a maximum, this also replaces NaN.
        word = lax.bitcast_convert_type(tail, signed)
        row_start = lax.bitcast_convert_type(word >> dropped_bits << dropped_bits, u.dtype)
        octave_start = lax.bitcast_convert_type(word >> info.nmant << info.nmant, u.dtype)
        inverse_width = 2**self.digits * reciprocal_of_power(octave_start)

        row_in_side = ((word - np.array(least_tail, u.dtype).view(signed)) >> dropped_bits).astype(jnp.int32)
        rows_per_side = (self.octaves << self.digits) + 1
        return row_in_side + jnp.where(u > 0.5, rows_per_side, 0), (tail - row_start) * inverse_width


def look_up(column: NDArray, row: Array) -> Array:
    """The entries of a table's column. A row past the end reads the last one."""
    return jnp.asarray(column).at[row].get(mode="clip", wrap_negative_indices=False)
