"""The random bits that one point gives to each name.

A name that is in the table takes its bits from coordinates of the point. Any other is encrypted with a seed that comes
from the point's last coordinates, so that it is still fresh at each point. Seeded bits are complemented on one half of
the cube, which makes u and 1 − u antithetic in every draw.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.extend.random import define_prng_impl, threefry_prng_impl

from jaxvr.jaxpr import jaxprs
from jaxvr.sampling.generator import jitted_threefry
from jaxvr.sampling.grid import cell_of, uniform_grid
from jaxvr.transforms.keys.table import find_rows, name_of_draw

# One coordinate would have too few bits to keep the keys of a billion points apart.
SEED_COORDINATES = 3


class CountedBits(NamedTuple):
    """A draw as read from the table. All three have the draw's shape.

    Attributes:
        bits: words whose leading bits come from coordinates, and whose other bits are zero.
        uniforms: those coordinates.
        is_present: whether the table has the entry. Where it has not, the other two are meaningless.
    """

    bits: Array
    uniforms: Array
    is_present: Array


class PointBits(NamedTuple):
    """A point, as the source of a simulator's random bits.

    Attributes:
        uniforms: the coordinates that belong to counted draws.
        cells: the same as integers.
        table: the rows of the table of draws.
        seed: the two words that seed all other draws.
        complement: a word of all ones if seeded bits are to be complemented, and otherwise zero.
    """

    uniforms: Array
    cells: Array
    table: Array
    seed: Array
    complement: Array

    @classmethod
    def of(cls, u: Array, table: Array, counted: int) -> "PointBits":
        """Split a point into its first ``counted`` coordinates and the seed, if it has one."""
        if len(u) == counted:
            return cls(u, cell_of(u), table, jnp.zeros(2, jnp.uint32), jnp.zeros((), jnp.uint32))
        # The points u and 1 − u get the same seed, and opposite values of ``complement``.
        is_mirrored = u[counted] > 0.5
        seed = key_words_from(jnp.where(is_mirrored, 1 - u[counted:], u[counted:]))
        complement = jnp.where(is_mirrored, ~np.uint32(0), np.uint32(0))
        return cls(u[:counted], cell_of(u[:counted]), table, seed, complement)

    def seeded_words(self, key: Array) -> Array:
        """The words of the real key that stands for a name at this point."""
        words = jax.random.key_data(key)
        return jnp.stack(jitted_threefry(self.seed[0], self.seed[1], words[..., 0], words[..., 1]), -1)

    def seeded_key(self, key: Array) -> Array:
        """The real key that stands for a name at this point."""
        return jax.random.wrap_key_data(self.seeded_words(key), impl="threefry2x32")

    def complementing_key(self, key: Array) -> Array:
        """The same, of a kind that complements all bits drawn from it or its descendants, if this point does."""
        words = self.seeded_words(key)
        complement = jnp.broadcast_to(self.complement, (*words.shape[:-1], 1))
        return jax.random.wrap_key_data(jnp.concatenate([words, complement], -1), impl=_COMPLEMENTING_KEYS)

    def seeded_bits(self, draw: JaxprEqn, key: Array) -> Array:
        """The result of a ``random_bits`` equation as made from the seed, in words of at least 32 bits."""
        widened = draw.replace(params=draw.params | {"bit_width": word_width(draw)})
        (bits,) = jaxprs.bind(widened, [self.seeded_key(key)])
        return _complement(bits, self.complement)

    def encrypted_names(self, draw: JaxprEqn, key: Array) -> Array:
        """The same by one call of the cipher and not two, on a counter that starts at the draw's name."""
        name = name_of_draw(key, draw.params["bit_width"])
        entries = lax.iota(np.uint32, math.prod(draw.params["shape"]))
        first, second = jnp.broadcast_arrays(name[..., :1], name[..., 1:] + entries)
        high, low = jitted_threefry(self.seed[0], self.seed[1], first, second)
        bits = (high.astype(np.uint64) << 32) | low.astype(np.uint64) if word_width(draw) == 64 else high
        return _complement(bits, self.complement).reshape(jaxprs.out_avals(draw)[0].shape)

    def without_table(self) -> "PointBits":
        """The same point, for draws that are known not to be counted."""
        return self._replace(table=jnp.zeros((0, 4), np.uint32))

    def counted_bits(self, draw: JaxprEqn, key: Array) -> CountedBits:
        """The result of a ``random_bits`` equation as made from its coordinates. The table must have a row."""
        shape = (*key.shape, *draw.params["shape"])
        name = name_of_draw(key, draw.params["bit_width"])
        row = find_rows(self.table, name)
        entries = lax.iota(np.uint32, math.prod(draw.params["shape"]))
        coordinates = jnp.minimum(row.first + entries, len(self.cells) - 1).astype(jnp.int32)

        def gather(values: Array) -> Array:
            return values.at[coordinates].get(mode="promise_in_bounds", wrap_negative_indices=False)

        cell_width, _ = uniform_grid()
        leading_bits = gather(self.cells) >> max(cell_width - word_width(draw), 0)
        bits = leading_bits.astype(f"uint{word_width(draw)}") << missing_bits(draw)
        is_present = (row.name == name).all(-1, keepdims=True) & (entries < row.size)
        return CountedBits(bits.reshape(shape), gather(self.uniforms).reshape(shape), is_present.reshape(shape))


def word_width(draw: JaxprEqn) -> int:
    """The width of the words behind a ``random_bits`` equation. A narrower draw is the low bits of 32."""
    return max(draw.params["bit_width"], 32)


def missing_bits(draw: JaxprEqn) -> int:
    """How many low bits of those words a coordinate cannot supply."""
    cell_width, _ = uniform_grid()
    return max(word_width(draw) - cell_width, 0)


def key_words_from(u: Array) -> Array:
    """A key's two words, from ``SEED_COORDINATES`` uniforms. The third fills the bits that float32 leaves empty."""
    first, second, third = (cell_of(x).astype(jnp.uint32) for x in u)
    return jnp.stack([first ^ (third << 23), second ^ (third >> 9 << 23)])


def _complement(bits: Array, complement: Array) -> Array:
    # As a signed integer, the word extends to all ones or all zeros at any width.
    return bits ^ lax.bitcast_convert_type(complement, jnp.int32).astype(bits.dtype)


def _passing_on_complement(derive: Callable[..., Array]) -> Callable[..., Array]:
    """Make one of Threefry's derivations of keys copy a third word from the parent to each child."""

    def derive_with_complement(key: Array, argument: object) -> Array:
        children = derive(key[:2], argument)
        return jnp.concatenate([children, jnp.broadcast_to(key[2], (*children.shape[:-1], 1))], -1)

    return derive_with_complement


# With keys of this kind, a primitive such as that of ``gamma`` runs its own algorithm on complemented bits.
_COMPLEMENTING_KEYS = define_prng_impl(
    key_shape=(3,),
    seed=lambda seed: jnp.append(threefry_prng_impl.seed(seed), np.uint32(0)),
    split=_passing_on_complement(threefry_prng_impl.split),
    fold_in=_passing_on_complement(threefry_prng_impl.fold_in),
    random_bits=lambda key, width, shape: _complement(threefry_prng_impl.random_bits(key[:2], width, shape), key[2]),
    name="jaxvr_complementing",
    tag="complement",
)
