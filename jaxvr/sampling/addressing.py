"""Turning a sampler into points."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.numerics import ceil_div, float_dtype
from jaxvr.sampling.generator import Counter, Keep, Stream, as_it_is, draw_uniforms, multiply_add
from jaxvr.sampling.samplers import MAX_GROUP, Sampler, Traits


def group_size(sampler: Sampler, dim: int) -> int:
    """The sampler's k, once it is known to follow the protocol."""
    if isinstance(sampler, type):
        raise TypeError(f"`sampler` is the class {sampler.__name__}. Call it: {sampler.__name__}(...).")
    if not all(callable(getattr(sampler, name, None)) for name in ("group_size", "point")):
        raise TypeError(
            f"`sampler` must be a sampler such as jaxvr.Antithetic(), got {sampler!r}. "
            "One of your own needs the methods `group_size` and `point`."
        )
    return checks.count("the sampler's group size", sampler.group_size(dim), maximum=MAX_GROUP)


def traits_of(sampler: Any) -> Traits:
    """What its method ``traits`` says. A sampler without one may say the same in attributes."""
    if callable(getattr(sampler, "traits", None)) and isinstance(traits := sampler.traits(), Traits):
        return traits
    random = getattr(getattr(sampler, "inner", sampler), "scramble", True)
    return Traits(getattr(sampler, "layers", 1), getattr(sampler, "replicates", None), random)


def groups_for(sampler: Sampler, dim: int, n: int) -> tuple[int, int]:
    """(groups, k) for at least n evaluations."""
    k, nets = group_size(sampler, dim), traits_of(sampler).nets
    if nets is None:
        return ceil_div(n, k), k
    size = 1 << (ceil_div(n, nets) - 1).bit_length()
    if size > k:
        raise ValueError(f"n={n:,} needs nets of {size:,} points, past the limit of {k:,}. Raise `replicates`.")
    return nets, size


def random_groups_for(sampler: Sampler, dim: int, n: int) -> tuple[int, int]:
    """``groups_for``, for a sampler whose groups must carry an error bar."""
    if not traits_of(sampler).random:
        raise ValueError("Unscrambled Sobol points are not random, so they have no error bar. Use Sobol().")
    return groups_for(sampler, dim, n)


def point_of(sampler: Sampler, dim: int, member: Array, shared: Array, own: Array) -> Array:
    """The sampler's point, checked. In a group of one or two it is given each ``member`` as a plain number."""

    def checked(member: Any) -> Array:
        point = sampler.point(member, shared, own)
        if jnp.shape(point) != (dim,):
            raise ValueError(f"The sampler's `point` must have shape ({dim},), got {jnp.shape(point)}.")
        return jnp.asarray(point, float_dtype())

    k = group_size(sampler, dim)
    if k > 2:
        return checked(member)
    return checked(np.int32(0)) if k == 1 else jnp.where(member == 0, checked(np.int32(0)), checked(np.int32(1)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PointSource:
    """The points of one key, addressed by (group, member) and, in a long run, by step.

    A point depends on its address alone, so lanes, blocks and devices can take the points in any order.
    ``point`` is ``point_of`` as a pytree. With several ``copies``, as many independent points stand side by side.
    """

    key: Array
    point: Any
    dim: int = dataclasses.field(metadata={"static": True})
    k: int = dataclasses.field(metadata={"static": True})
    layers: int = dataclasses.field(metadata={"static": True})
    copies: int = dataclasses.field(default=1, metadata={"static": True})

    def group(self, number: Counter, keep: Keep, steps: Any = None) -> Callable[[Any], Array]:
        """The function from a member of this group to its point, or to its points at an array of ``steps``."""

        def uniforms(stream: Stream, count: int, counter: Counter) -> list[Array]:
            # Steps take the high word, which fewer than 2³² replications leave empty.
            high = counter[0] if steps is None else counter[0] + steps.astype(jnp.uint32)
            drawn = draw_uniforms(self.key, stream, count * self.copies, (high, counter[1]), keep)
            return [drawn] if self.copies == 1 else jnp.split(drawn, self.copies, -1)

        shared = uniforms(Stream.SHARED, self.dim * self.layers, number)

        def point(member: Any) -> Array:
            own = uniforms(Stream.OWN, self.dim, multiply_add(number, self.k, member))
            one = self.point if steps is None else jax.vmap(self.point.__call__, (None, 0, 0))
            points = [one(member, *pair) for pair in zip(shared, own, strict=True)]
            whole = points[0] if self.copies == 1 else jnp.concatenate(points, -1)
            return whole if self.k <= 2 else keep(as_it_is, whole)[0]

        return point
