"""Turning a sampler into points, each of which is a function of its address."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.numerics import ceil_div, float_dtype
from jaxvr.sampling.counters import Counter, multiply_add
from jaxvr.sampling.generator import Materialize, Stream, draw_uniforms, identity
from jaxvr.sampling.samplers import MAX_GROUP, Member, Sampler, Traits
from jaxvr.types import NDArray


def group_size(sampler: Sampler, dim: int) -> int:
    """The number of points in one of the sampler's groups, after checking that it follows the protocol."""
    if isinstance(sampler, type):
        raise TypeError(f"`sampler` is the class {sampler.__name__}. Call it: {sampler.__name__}(...).")
    if not all(callable(getattr(sampler, name, None)) for name in ("group_size", "point")):
        raise TypeError(
            f"`sampler` must be a sampler such as jaxvr.Antithetic(), got {sampler!r}. "
            "One of your own needs the methods `group_size` and `point`."
        )
    return checks.count("the sampler's group size", sampler.group_size(dim), maximum=MAX_GROUP)


def traits_of(sampler: Sampler) -> Traits:
    """The result of the sampler's method ``traits``. A sampler without one may say the same in attributes."""
    method = getattr(sampler, "traits", None)
    traits = method() if callable(method) else None
    if isinstance(traits, Traits):
        return traits
    wrapped = getattr(sampler, "inner", sampler)
    return Traits(
        layers=getattr(sampler, "layers", 1),
        nets=getattr(sampler, "replicates", None),
        random=getattr(wrapped, "scramble", True),
    )


def groups_for(sampler: Sampler, dim: int, n: int) -> tuple[int, int]:
    """The number of groups, and of points in each, that make at least n evaluations."""
    k = group_size(sampler, dim)
    nets = traits_of(sampler).nets
    if nets is None:
        return ceil_div(n, k), k
    net_size = 1 << (ceil_div(n, nets) - 1).bit_length()
    if net_size > k:
        raise ValueError(f"n={n:,} needs nets of {net_size:,} points, past the limit of {k:,}. Raise `replicates`.")
    return nets, net_size


def random_groups_for(sampler: Sampler, dim: int, n: int) -> tuple[int, int]:
    """``groups_for``, for a use that needs an error bar and therefore random groups."""
    if not traits_of(sampler).random:
        raise ValueError("Unscrambled Sobol points are not random, so they have no error bar. Use Sobol().")
    return groups_for(sampler, dim, n)


def point_of(sampler: Sampler, dim: int, member: Array, shared: Array, own: Array) -> Array:
    """The sampler's point, checked for its shape and cast to the working precision."""

    def checked_point(member: Member) -> Array:
        point = sampler.point(member, shared, own)
        if jnp.shape(point) != (dim,):
            raise ValueError(f"The sampler's `point` must have shape ({dim},), got {jnp.shape(point)}.")
        return jnp.asarray(point, float_dtype())

    # A sampler with groups of one or two is given concrete members, so it may branch on them in Python.
    k = group_size(sampler, dim)
    if k == 1:
        return checked_point(np.int32(0))
    if k == 2:
        return jnp.where(member == 0, checked_point(np.int32(0)), checked_point(np.int32(1)))
    return checked_point(member)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PointSource:
    """The points of one key, addressed by (group, member) and, in a long run, by step.

    A point depends on its address alone, so lanes, blocks and devices can take the points in any order.

    Attributes:
        key: the two words of the key.
        point: ``point_of`` for the sampler, as a pytree that is called with (member, shared, own).
        dim: the number of coordinates in the sampler's point.
        k: the number of points in a group.
        layers: a group shares ``layers * dim`` uniforms.
        copies: this many independent points are joined into one of ``copies * dim`` coordinates.
    """

    key: Array
    point: Callable[[Member, Array, Array], Array]
    dim: int = dataclasses.field(metadata={"static": True})
    k: int = dataclasses.field(metadata={"static": True})
    layers: int = dataclasses.field(metadata={"static": True})
    copies: int = dataclasses.field(default=1, metadata={"static": True})

    def group(
        self, number: Counter, materialize: Materialize, steps: NDArray | None = None
    ) -> Callable[[Member], Array]:
        """The function from a member of this group to its point, or to its points at an array of ``steps``."""

        def uniforms_by_copy(stream: Stream, count: int, counter: Counter) -> list[Array]:
            high, low = counter
            if steps is not None:
                # Steps take the high word, which fewer than 2³² replications leave empty.
                high = high + steps.astype(jnp.uint32)
            uniforms = draw_uniforms(self.key, stream, count * self.copies, (high, low), materialize)
            return [uniforms] if self.copies == 1 else jnp.split(uniforms, self.copies, -1)

        shared = uniforms_by_copy(Stream.SHARED, self.dim * self.layers, number)

        def point_of_member(member: Member) -> Array:
            own = uniforms_by_copy(Stream.OWN, self.dim, multiply_add(number, self.k, member))
            # ``vmap`` hashes its function. A bound method hashes by identity, and the pytree itself may not hash.
            place = self.point if steps is None else jax.vmap(self.point.__call__, (None, 0, 0))  # type: ignore[operator]
            copies = [place(member, *uniforms) for uniforms in zip(shared, own, strict=True)]
            point = copies[0] if self.copies == 1 else jnp.concatenate(copies, -1)
            # The point of a single or a pair is cheap to compute again wherever it is read. Others are not.
            return point if self.k <= 2 else materialize(identity, point)[0]

        return point_of_member
