"""Scrambled Sobol nets, computed point by point on the device."""

import dataclasses
import functools
import operator
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxvr import checks
from jaxvr.sampling.directions import BITS, directions
from jaxvr.sampling.generator import cell_of, midpoint, uniform_grid
from jaxvr.sampling.samplers import Traits

MAX_DIM = 21_201


def _mirrored(x: Array) -> Array:
    """x with its bits in the opposite order."""
    width = 8 * x.dtype.itemsize
    span = width // 2
    while span:
        mask = x.dtype.type((2**width - 1) // (2**span + 1))
        x = ((x & mask) << span) | ((x >> span) & mask)
        span //= 2
    return x


def plain(index: Any, dim: int) -> Any:
    """A point's digits, with the first lowest. This and ``cells`` take NumPy's arrays too."""
    gray = index ^ (index >> 1)
    return functools.reduce(operator.xor, [((gray >> bit) & 1) * row for bit, row in enumerate(directions(dim))])


def cells(x: Any, words: Any) -> Any:
    """The grid's cells for such digits, scrambled by five random ``words`` if there are any."""
    bits, word = uniform_grid()
    if words is not None:
        a, b, c, d, e = words
        x = x * (a | 1) + b
        x ^= x * (c << 1)
        x = x * (d | 1) + e
        x ^= x * word(0x6A09E666)
    return _mirrored(x) >> (8 * word().itemsize - bits)


@dataclasses.dataclass(frozen=True)
class Sobol:
    """``replicates`` independently scrambled Sobol nets, each one group.

    A net has n / replicates points, rounded up to a power of two. The error bar comes from the
    spread of the nets' means, with ``replicates`` − 1 degrees of freedom.

    The scramble is nested, like Owen's (1995): each digit is flipped by a hash of those before it,
    through carries in integer arithmetic (Laine and Karras 2011). ``scramble=False`` gives SciPy's
    unscrambled points, which start at 0 and have no error bar; only ``uniforms`` takes it.
    """

    replicates: int = 32
    scramble: bool = dataclasses.field(default=True, kw_only=True)
    layers: ClassVar[int] = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "replicates", checks.count("replicates", self.replicates))

    def traits(self) -> Traits:
        return Traits(self.layers, self.replicates, self.scramble)

    def group_size(self, dim: int) -> int:
        """The largest net. A run uses as long a start of it as ``n`` asks for."""
        if dim > MAX_DIM:
            raise ValueError(f"Sobol has at most {MAX_DIM:,} dimensions, got dim={dim:,}. Use LatinHypercube.")
        return 2**BITS

    def point(self, member: Any, shared: Array, own: Array) -> Array:
        bits, word = uniform_grid()
        # The barrier has the plain point worked out once for all replicates.
        x = lax.optimization_barrier(plain(jnp.asarray(member).astype(jnp.uint32), len(own))).astype(word)
        if self.scramble:
            return midpoint(cells(x, cell_of(shared).reshape(self.layers, -1)))
        return midpoint(cells(x, None)) - 2.0 ** -(bits + 1)
