"""Randomised quasi-Monte Carlo: scrambled Sobol nets, computed point by point on the device.

A coordinate's binary digits are held in a word with the first digit lowest. Carries in integer arithmetic run
upward, so each digit is then changed only by those before it, which is what a nested scramble needs.
"""

import dataclasses
import functools
import operator
from typing import ClassVar, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.sampling.directions import BITS, direction_numbers
from jaxvr.sampling.grid import cell_of, half_cell, midpoint, uniform_grid
from jaxvr.sampling.samplers import Member, Traits

MAX_DIM = 21_201

Words = TypeVar("Words", Array, np.ndarray)


def _reverse_bits(x: Words) -> Words:
    """Swap the halves of each word, then the halves of each half, and so on."""
    width = 8 * x.dtype.itemsize
    span = width // 2
    while span:
        low_halves = x.dtype.type((2**width - 1) // (2**span + 1))
        x = ((x & low_halves) << span) | ((x >> span) & low_halves)
        span //= 2
    return x


def unscrambled_digits(index: Words, dim: int) -> Words:
    """The digits of each coordinate of the point with this index, in Gray-code order as in SciPy."""
    gray = index ^ (index >> 1)
    terms = [((gray >> bit) & 1) * row for bit, row in enumerate(direction_numbers(dim))]
    return functools.reduce(operator.xor, terms)


def grid_cells(digits: Words, scramble: Words | None) -> Words:
    """The cells of the uniforms' grid for these digits. ``scramble`` has five rows of random words, or is None."""
    bits, word = uniform_grid()
    if scramble is not None:
        a, b, c, d, e = scramble
        # Multiplying by an odd number, and adding a multiple by an even one without carries, are both one to one.
        digits = digits * (a | 1) + b
        digits ^= digits * (c << 1)
        digits = digits * (d | 1) + e
        digits ^= digits * word(0x6A09E666)
    return _reverse_bits(digits) >> (8 * word().itemsize - bits)


@dataclasses.dataclass(frozen=True)
class Sobol:
    """Randomised quasi-Monte Carlo with independently scrambled Sobol nets, each of which is one group.

    A net has n / ``replicates`` points, rounded up to a power of two. The standard error comes from the
    spread of the nets' means, with ``replicates`` − 1 degrees of freedom. For a smooth model of low effective
    dimension the variance falls faster than 1/n. There may be up to 21,201 coordinates.

    The scramble is nested, like Owen's: each digit is flipped by a hash of those before it, through carries
    in integer arithmetic.

    Attributes:
        replicates: the number of independent nets.
        scramble: if false, the points are SciPy's unscrambled ones. They start at 0 and have no error bar, so
            only ``uniforms`` takes them.

    Example:
        Each coordinate of a net of 8 points has one point in each eighth of the unit interval.

        >>> import jax, jaxvr as vr
        >>> u = vr.uniforms(jax.random.key(0), dim=2, n=32, sampler=vr.Sobol(replicates=4))
        >>> u.shape
        (4, 8, 2)
        >>> sorted(int(8 * x) for x in u[0, :, 1].tolist())
        [0, 1, 2, 3, 4, 5, 6, 7]

    References:
        Joe and Kuo (2008), Constructing Sobol sequences with better two-dimensional projections.

        Owen (1995), Randomly permuted (t, m, s)-nets and (t, s)-sequences.

        Laine and Karras (2011), Stratified sampling for stochastic transparency.
    """

    replicates: int = 32
    scramble: bool = dataclasses.field(default=True, kw_only=True)
    layers: ClassVar[int] = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "replicates", checks.count("replicates", self.replicates))

    def traits(self) -> Traits:
        """A fixed number of nets, each with five shared uniforms for the scramble of each coordinate."""
        return Traits(layers=self.layers, nets=self.replicates, random=self.scramble)

    def group_size(self, dim: int) -> int:
        """The size of the largest net. A run uses as many of its first points as ``n`` asks for."""
        if dim > MAX_DIM:
            raise ValueError(f"Sobol has at most {MAX_DIM:,} dimensions, got dim={dim:,}. Use LatinHypercube.")
        return 2**BITS

    def point(self, member: Member, shared: Array, own: Array) -> Array:
        """Point number ``member`` of the net that ``shared`` scrambles."""
        _, word = uniform_grid()
        digits = unscrambled_digits(jnp.asarray(member).astype(jnp.uint32), len(own))
        # Behind the barrier, the unscrambled point is computed once for all replicates.
        digits = lax.optimization_barrier(digits).astype(word)
        if self.scramble:
            return midpoint(grid_cells(digits, cell_of(shared).reshape(self.layers, -1)))
        return midpoint(grid_cells(digits, None)) - half_cell()
