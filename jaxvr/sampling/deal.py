"""Turning a sampler into arrays of points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr import checks
from jaxvr.numerics import ceil_div, real, stored
from jaxvr.sampling.generator import Counter, Stream, draw, multiply_add, row_keys
from jaxvr.sampling.samplers import MAX_GROUP, Sampler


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


def is_net(sampler: Sampler) -> bool:
    """Whether more evaluations make its groups longer, as Sobol's, rather than more numerous."""
    return getattr(sampler, "replicates", None) is not None


def groups_for(sampler: Any, dim: int, n: int) -> tuple[int, int]:
    """(groups, k) for at least n evaluations."""
    k = group_size(sampler, dim)
    if not is_net(sampler):
        return ceil_div(n, k), k
    size = 1 << (ceil_div(n, sampler.replicates) - 1).bit_length()
    if size > k:
        raise ValueError(f"n={n:,} needs nets of {size:,} points, past the limit of {k:,}. Raise `replicates`.")
    return sampler.replicates, size


def random_groups_for(sampler: Sampler, dim: int, n: int) -> tuple[int, int]:
    """``groups_for``, for a sampler whose groups must carry an error bar."""
    if not getattr(getattr(sampler, "inner", sampler), "scramble", True):
        raise ValueError("Unscrambled Sobol points are not random, so they have no error bar. Use Sobol().")
    return groups_for(sampler, dim, n)


class Dealer:
    """The points of one key, addressed by (group, member) and, in a long run, by step.

    A point depends on its address alone, so blocks and devices can take the points in any order.
    """

    def __init__(self, key: Array, sampler: Sampler, dim: int, k: int):
        self.sampler, self.dim, self.k = sampler, dim, k
        self.width = dim * getattr(sampler, "layers", 1)
        self.shared_keys, self.own_keys = stored(
            lambda: (row_keys(key, Stream.SHARED, self.width), row_keys(key, Stream.OWN, dim))
        )

    def _point(self, member: Any, shared: Array, own: Array) -> Array:
        point = self.sampler.point(member, shared, own)
        if jnp.shape(point) != (self.dim,):
            raise ValueError(f"The sampler's `point` must have shape ({self.dim},), got {jnp.shape(point)}.")
        return jnp.asarray(point, real())

    def _draws(self, group: Counter, member: Any, step: Any) -> tuple[Array, Array]:
        # Steps take the high word, which fewer than 2³² replications leave empty.
        step = jnp.asarray(step).astype(jnp.uint32)
        high, low = multiply_add(group, self.k, member)
        shared = draw(self.shared_keys, self.width, (group[0] + step, group[1]))
        return shared, draw(self.own_keys, self.dim, (high + step, low))

    def each_member(self, group: Counter) -> list[Array]:
        """k arrays of shape (dim, groups). For small k this lets 1 − u fuse into the model."""
        shared, _ = self._draws(group, 0, 0)
        along_groups = jax.vmap(self._point, (None, 1, 1), 1)
        return [along_groups(j, shared, self._draws(group, j, 0)[1]) for j in range(self.k)]

    def tile(self, group: Counter, members: Array, steps: Any = None, members_last: bool = False) -> Array:
        """Shape (dim, [steps,] members, groups), or with the last two exchanged."""
        axis = -1 if members_last else -2  # the members' axis; the groups have the other
        other = -3 - axis
        high, low = (jnp.expand_dims(word, axis) for word in group)
        step = 0 if steps is None else steps[:, None, None]
        shared, own = self._draws((high, low), jnp.expand_dims(members, other), step)
        point = jax.vmap(jax.vmap(self._point, (None, -1, -1), -1), (0, None, axis), axis)
        if steps is not None:
            point = jax.vmap(point, (None, 1, 1), 1)
        return stored(lambda: point(members, shared.squeeze(axis), own))
