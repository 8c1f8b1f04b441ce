"""The sampler protocol, and the samplers that reflect, rotate or stratify a point."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import on_host
from jaxvr.sampling.grid import cell_of, midpoint, signed_word, uniform_grid
from jaxvr.types import NDArray

MAX_REFLECTED = 20
MAX_GROUP = 2**30

# The number of a point within its group, which may be traced.
Member: TypeAlias = NDArray | np.integer | int


class Traits(NamedTuple):
    """What a sampler needs beyond the defaults, as returned by its optional method ``traits()``.

    Attributes:
        layers: a group shares ``layers * dim`` uniforms.
        nets: if not None, there are always this many groups, and a larger n makes each longer, as in randomised
            quasi-Monte Carlo. Their length is a power of two, up to the sampler's ``group_size``.
        random: false if the points are fixed, and so have no error bar.

    Example:
        >>> import jaxvr as vr
        >>> vr.Sobol(replicates=16).traits()
        Traits(layers=5, nets=16, random=True)
    """

    layers: int = 1
    nets: int | None = None
    random: bool = True


class Sampler(Protocol):
    """The protocol of a sampler, which makes independent groups of k points.

    Each point must be uniform on the open unit cube, so that the mean of a model over a group is unbiased. The
    points of one group may depend on each other in any way. The standard error comes from the spread of the
    groups' means.

    A sampler need not inherit from this class. It may also have a method ``traits()``, which returns its
    ``Traits``.

    Example:
        A sampler whose groups are a point and the same point with its coordinates reversed:

        >>> import jax, jax.numpy as jnp, jaxvr as vr
        >>> class Reversed:
        ...     def group_size(self, dim):
        ...         return 2
        ...
        ...     def point(self, member, shared, own):
        ...         return jnp.where(member == 0, shared, shared[::-1])
        >>> u = vr.uniforms(jax.random.key(0), dim=3, n=8, sampler=Reversed())
        >>> u.shape, bool((u[:, 0] == u[:, 1, ::-1]).all())
        ((4, 2, 3), True)
    """

    def group_size(self, dim: int) -> int:
        """The number k of points in a group.

        Args:
            dim: the number of coordinates in a point.

        Returns:
            A positive Python integer.
        """

    def point(self, member: Member, shared: Array, own: Array) -> Array:
        """One point of a group. Uniforms that it does not read are never generated.

        Args:
            member: the number of the point, from 0 to k − 1. It may be traced.
            shared: ``layers * dim`` uniforms that are the same for the whole group.
            own: ``dim`` uniforms that are fresh for this point.

        Returns:
            The point, with shape (dim,).
        """


@dataclasses.dataclass(frozen=True)
class Independent:
    """Crude Monte Carlo: independent points, in groups of one. This is the default sampler.

    The mean of n evaluations has variance Var[f(U)]/n, against which every ``variance_reduction`` is measured.

    Example:
        >>> import jax, jaxvr as vr
        >>> vr.uniforms(jax.random.key(0), dim=3, n=4, sampler=vr.Independent()).shape
        (4, 1, 3)
    """

    def group_size(self, dim: int) -> int:
        """Always 1."""
        return 1

    def point(self, member: Member, shared: Array, own: Array) -> Array:
        """The group's uniforms, as they are."""
        return shared


CRUDE = Independent()


@dataclasses.dataclass(frozen=True)
class _Flipping:
    """The base of the samplers that replace u by 1 − u in the coordinates ``flip``."""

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

    def _flipped_coordinates(self, dim: int) -> list[int]:
        flip = list(range(dim) if self.flip is None else self.flip)
        if flip and max(flip) >= dim:
            raise ValueError(f"`flip` lists coordinate {max(flip)}, but dim={dim} has only 0 to {dim - 1}.")
        return flip


@dataclasses.dataclass(frozen=True)
class Antithetic(_Flipping):
    """Antithetic variates: pairs of points U and 1 − U.

    The variance is that of crude Monte Carlo times 1 + ρ, where ρ is the correlation of f(U) and f(1 − U). If the
    model is monotone in each flipped coordinate then ρ ≤ 0, so the pair cannot lose.

    Attributes:
        flip: the coordinates to flip, or None for all. The second point draws the others afresh (concordant
            sampling).

    Example:
        >>> import jax, jaxvr as vr
        >>> u = vr.uniforms(jax.random.key(0), dim=2, n=8, sampler=vr.Antithetic())
        >>> u.shape, bool((u[:, 0] + u[:, 1] == 1).all())
        ((4, 2, 2), True)

    References:
        Hammersley and Morton (1956), A new Monte Carlo technique: antithetic variates.
    """

    def group_size(self, dim: int) -> int:
        """Always 2."""
        self._flipped_coordinates(dim)  # It raises if ``flip`` does not fit the dimension.
        return 2

    def point(self, member: Member, shared: Array, own: Array) -> Array:
        """The shared uniforms for member 0, and their flip for member 1."""
        dim = len(own)
        is_flipped = np.isin(np.arange(dim), self._flipped_coordinates(dim))
        second = 1 - shared if is_flipped.all() else jnp.where(is_flipped, 1 - shared, own)
        if on_host(member):
            return second if member else shared
        return jnp.where(member == 0, shared, second)


@dataclasses.dataclass(frozen=True)
class Reflections(_Flipping):
    """Groups of all 2ᵈ ways of replacing u by 1 − u in d coordinates of one point.

    A group's mean cancels every part of the model that is odd about ½ in any of those coordinates.

    Attributes:
        flip: the d ≤ 20 coordinates to flip, or None for all. The others are common to the group.

    Example:
        >>> import jax, jaxvr as vr
        >>> vr.uniforms(jax.random.key(0), dim=5, n=16, sampler=vr.Reflections(flip=[0, 1, 4])).shape
        (2, 8, 5)
    """

    def group_size(self, dim: int) -> int:
        """2ᵈ, for d flipped coordinates."""
        flipped = len(self._flipped_coordinates(dim))
        if flipped > MAX_REFLECTED:
            raise ValueError(
                f"Reflections of {flipped} coordinates make groups of 2**{flipped} points, too many to "
                f"run. Pass `flip` with at most {MAX_REFLECTED} coordinates, or use Antithetic()."
            )
        return 2**flipped

    def point(self, member: Member, shared: Array, own: Array) -> Array:
        """The shared uniforms, with coordinate ``flip[j]`` flipped if bit j of ``member`` is set."""
        flip = self._flipped_coordinates(len(own))
        bit_of_coordinate = np.zeros(len(own), np.int32)
        bit_of_coordinate[flip] = 1 << np.arange(len(flip))
        return jnp.where((member & bit_of_coordinate) != 0, 1 - shared, shared)


@dataclasses.dataclass(frozen=True)
class _ChosenSize:
    """The base of the samplers whose group size is an argument."""

    k: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", checks.count("k", self.k, maximum=MAX_GROUP))

    def group_size(self, dim: int) -> int:
        """The given k."""
        return self.k


@dataclasses.dataclass(frozen=True)
class Rotation(_ChosenSize):
    """Rotation sampling: groups of the k points U + l/k mod 1, for l = 0 … k − 1.

    Every coordinate is shifted by the same amount. In one dimension this is systematic sampling.

    Attributes:
        k: the number of points in a group.

    Example:
        >>> import jax, jaxvr as vr
        >>> u = vr.uniforms(jax.random.key(0), dim=1, n=4, sampler=vr.Rotation(4))
        >>> ((u[0, :, 0] - u[0, 0, 0]) % 1).tolist()
        [0.0, 0.25, 0.5, 0.75]

    References:
        Fishman and Huang (1983), Antithetic variates revisited.
    """

    def point(self, member: Member, shared: Array, own: Array) -> Array:
        """The shared uniforms, shifted by ``member``/k modulo 1."""
        bits, _ = uniform_grid()
        # A shift by whole cells keeps every point on the grid, and so off 0 and 1.
        shift = cell_of(jnp.asarray(member, shared.dtype) / self.k)
        return midpoint((cell_of(shared) + shift) & (2**bits - 1))


@dataclasses.dataclass(frozen=True)
class LatinHypercube(_ChosenSize):
    """Latin hypercube sampling: groups of k points, with one in each of k equal strata of every coordinate.

    As k grows, this stratified sampling removes the variance of the model's additive part, Σⱼ E[f(U) | Uⱼ].

    Strata are matched to points by a swap-or-not shuffle, which places one point without holding the
    permutation, so memory does not grow with k.

    Attributes:
        k: the number of points in a group, and of strata.

    Example:
        >>> import jax, jaxvr as vr
        >>> u = vr.uniforms(jax.random.key(0), dim=2, n=5, sampler=vr.LatinHypercube(5))
        >>> [sorted(int(5 * x) for x in coordinate) for coordinate in u[0].T.tolist()]
        [[0, 1, 2, 3, 4], [0, 1, 2, 3, 4]]

    References:
        McKay, Beckman and Conover (1979), A comparison of three methods for selecting values of input variables
        in the analysis of output from a computer code.

        Hoang, Morris and Rogaway (2012), An enciphering scheme based on a card shuffle.
    """

    @property
    def layers(self) -> int:
        """The number of rounds in the shuffle, each of which reads one shared uniform for each coordinate."""
        # After r rounds, two points keep their distance in two coordinates with chance 4⁻ʳ, which
        # adds about k·4⁻ʳ to the relative variance. This keeps that under 1%.
        return self.k.bit_length() // 2 + 5

    def traits(self) -> Traits:
        """A layer of shared uniforms for each round of the shuffle."""
        return Traits(layers=self.layers)

    def point(self, member: Member, shared: Array, own: Array) -> Array:
        """A uniform point within the strata that the group's shuffle gives to ``member``."""
        stratum = self._shuffle(member, shared.reshape(self.layers, -1))
        return self._place_in_stratum(stratum.astype(jnp.int32), own)

    def _shuffle(self, member: Member, rounds: Array) -> Array:
        """The member's stratum in each coordinate.

        A round pairs each stratum s with pivot − s mod k, and a coin that the pair shares decides whether they swap.
        """
        k = np.uint32(self.k)
        pivots = jnp.minimum((rounds * self.k).astype(jnp.int32).astype(jnp.uint32), k - 1)
        seeds = cell_of(rounds).astype(jnp.uint32)
        stratum = jnp.asarray(member).astype(jnp.uint32)
        for layer in range(self.layers):
            partner = pivots[layer] - stratum
            # A negative difference has wrapped to a huge number, so the minimum reduces it modulo k.
            partner = jnp.minimum(partner, partner + k)
            if layer == self.layers - 1:
                # The last round always swaps, which makes each point's stratum uniform.
                stratum = partner
            else:
                coin = (jnp.maximum(stratum, partner) ^ seeds[layer]) * np.uint32(0x9E3779B1)
                coin = (coin ^ (coin >> 15)) * np.uint32(0x85EBCA6B)
                stratum = jnp.where(coin >> 31, partner, stratum)
        return stratum

    def _place_in_stratum(self, stratum: Array, jitter: Array) -> Array:
        """The grid point at (stratum + jitter)/k, moved by a cell if rounding has left the stratum."""
        bits, word = uniform_grid()
        cell = cell_of((stratum + jitter) / self.k).astype(signed_word())
        # This is the midpoint's distance from the start of the stratum, in units of 2⁻⁽ᵇ⁺¹⁾ of its width.
        # Both products wrap, but their difference is small and so comes out exact.
        position = (2 * cell + 1) * self.k - (stratum.astype(signed_word()) << (bits + 1))
        cell = cell + (position < 0) - (position >= 2 ** (bits + 1))
        return midpoint(jnp.clip(cell, 0, 2**bits - 1).astype(word))
