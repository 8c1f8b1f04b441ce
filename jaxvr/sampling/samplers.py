"""The sampler protocol, and the samplers that flip, rotate or stratify a point."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import on_host
from jaxvr.sampling.generator import cell_of, midpoint, uniform_grid

MAX_REFLECTED = 20
MAX_GROUP = 2**30


class Traits(NamedTuple):
    """What a sampler needs beyond the usual.

    Attributes:
        layers: ``shared`` has this many times ``dim`` uniforms.
        nets: if not None, there are always this many groups, and a larger n makes each longer. Their
            length is a power of two, up to ``group_size``.
        random: false if the points are fixed, and so have no error bar.
    """

    layers: int = 1
    nets: int | None = None
    random: bool = True


class Sampler(Protocol):
    """Deals independent groups of k points, each point uniform on the open unit cube.

    It may also have a method ``traits()``, which returns its ``Traits``.
    """

    def group_size(self, dim: int) -> int:
        """k, the number of points in a group."""

    def point(self, member: Any, shared: Array, own: Array) -> Array:
        """Point number ``member`` (0 to k − 1, maybe traced) of a group, shape (dim,).

        ``shared`` are uniforms common to the group, ``own`` are ``dim`` fresh ones for this point.
        Whichever goes unused is never generated.
        """


@dataclasses.dataclass(frozen=True)
class Independent:
    """Crude Monte Carlo: groups of one."""

    def group_size(self, dim: int) -> int:
        return 1

    def point(self, member: Any, shared: Array, own: Array) -> Array:
        return shared


CRUDE = Independent()


@dataclasses.dataclass(frozen=True)
class _Flipping:
    flip: Iterable[int] | None = None

    def __post_init__(self) -> None:
        if self.flip is None:
            return
        if not isinstance(self.flip, Iterable):
            raise TypeError(f"`flip` must list coordinates, got {self.flip!r}. Write flip=[{self.flip}].")
        flip = tuple(checks.count("flip", j, minimum=0) for j in self.flip)
        if len(set(flip)) < len(flip):
            raise ValueError(f"`flip` lists a coordinate twice: {list(flip)}. List each once.")
        object.__setattr__(self, "flip", flip)

    def _coordinates(self, dim: int) -> list[int]:
        flip = list(range(dim) if self.flip is None else self.flip)
        if flip and max(flip) >= dim:
            raise ValueError(f"`flip` lists coordinate {max(flip)}, but dim={dim} has only 0 to {dim - 1}.")
        return flip


@dataclasses.dataclass(frozen=True)
class Antithetic(_Flipping):
    """Pairs U and 1 − U.

    With ``flip``, only those coordinates are flipped and the second point draws the others afresh
    (concordant sampling). If the model is monotone in each flipped one, the pair cannot lose.
    """

    def group_size(self, dim: int) -> int:
        self._coordinates(dim)
        return 2

    def point(self, member: Any, shared: Array, own: Array) -> Array:
        flipped = np.isin(np.arange(len(own)), self._coordinates(len(own)))
        second = 1 - shared if flipped.all() else jnp.where(flipped, 1 - shared, own)
        return (second if member else shared) if on_host(member) else jnp.where(member == 0, shared, second)


@dataclasses.dataclass(frozen=True)
class Reflections(_Flipping):
    """All 2ᵈ ways of flipping d coordinates of one point; the others are common to the group."""

    def group_size(self, dim: int) -> int:
        flipped = len(self._coordinates(dim))
        if flipped > MAX_REFLECTED:
            raise ValueError(
                f"Reflections of {flipped} coordinates make groups of 2**{flipped} points, too many to "
                f"run. Pass `flip` with at most {MAX_REFLECTED} coordinates, or use Antithetic()."
            )
        return 2**flipped

    def point(self, member: Any, shared: Array, own: Array) -> Array:
        flip = self._coordinates(len(own))
        bit = np.zeros(len(own), np.int32)
        bit[flip] = 1 << np.arange(len(flip))
        return jnp.where(member & bit != 0, 1 - shared, shared)


@dataclasses.dataclass(frozen=True)
class _KWay:
    k: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", checks.count("k", self.k, maximum=MAX_GROUP))

    def group_size(self, dim: int) -> int:
        return self.k


@dataclasses.dataclass(frozen=True)
class Rotation(_KWay):
    """The k points U + l/k mod 1, for l = 0 … k − 1."""

    def point(self, member: Any, shared: Array, own: Array) -> Array:
        bits, _ = uniform_grid()
        # Turning by whole cells keeps every point on the grid, and so off 0 and 1.
        turn = cell_of(jnp.asarray(member, shared.dtype) / self.k)
        return midpoint((cell_of(shared) + turn) & (2**bits - 1))


@dataclasses.dataclass(frozen=True)
class LatinHypercube(_KWay):
    """k points with one in each of k equal strata of every coordinate (McKay, Beckman, Conover 1979).

    Strata are matched by a swap-or-not shuffle (Hoang, Morris and Rogaway 2012), which places one
    point without holding the permutation, so memory does not grow with k.
    """

    @property
    def layers(self) -> int:
        # After r rounds, two points keep their distance in two coordinates with chance 4⁻ʳ, which
        # adds about k·4⁻ʳ to the relative variance. This keeps that under 1%.
        return self.k.bit_length() // 2 + 5

    def traits(self) -> Traits:
        return Traits(layers=self.layers)

    def point(self, member: Any, shared: Array, own: Array) -> Array:
        k = np.uint32(self.k)
        layers = shared.reshape(self.layers, -1)
        pivots = jnp.minimum((layers * self.k).astype(jnp.int32).astype(jnp.uint32), k - 1)
        seeds = cell_of(layers).astype(jnp.uint32)
        stratum = jnp.asarray(member).astype(jnp.uint32)
        for layer in range(self.layers):
            mirror = pivots[layer] - stratum
            mirror = jnp.minimum(mirror, mirror + k)
            coin = (jnp.maximum(stratum, mirror) ^ seeds[layer]) * np.uint32(0x9E3779B1)
            coin = (coin ^ (coin >> 15)) * np.uint32(0x85EBCA6B)
            # The last mirror is always taken, which makes each point's stratum uniform.
            stratum = mirror if layer == self.layers - 1 else jnp.where(coin >> 31, mirror, stratum)
        return self._inside(stratum.astype(jnp.int32), own)

    def _inside(self, stratum: Array, jitter: Array) -> Array:
        """The grid point at (stratum + jitter)/k, moved by a cell if rounding left the stratum."""
        bits, word = uniform_grid()
        signed = f"int{8 * word().itemsize}"
        cell = cell_of((stratum + jitter) / self.k).astype(signed)
        # Both products wrap, but their difference is small and so comes out exact.
        position = (2 * cell + 1) * self.k - (stratum.astype(signed) << (bits + 1))
        cell = cell + (position < 0) - (position >= 2 ** (bits + 1))
        return midpoint(jnp.clip(cell, 0, 2**bits - 1).astype(word))
