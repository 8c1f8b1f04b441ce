"""Turning a sampler into arrays of points."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvr import checks, lanes
from jaxvr.lanes import Value
from jaxvr.numerics import ceil_div, real, stored
from jaxvr.sampling.generator import Counter, Stream, draw, multiply_add, row_keys
from jaxvr.sampling.samplers import MAX_GROUP, Antithetic, Sampler

Groups = Callable[[], Counter]  # gives the numbers of some groups; see ``draw``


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

    def _shared(self, groups: Groups, step: Any = 0) -> Array:
        return draw(self.shared_keys, self.width, lambda: _at_step(groups(), step))

    def _own(self, groups: Groups, member: Any, step: Any = 0) -> Array:
        return draw(self.own_keys, self.dim, lambda: _at_step(multiply_add(groups(), self.k, member), step))

    def each_member(self, groups: Groups, steps: Any = None) -> list[Value]:
        """k arrays of shape (dim, [steps,] groups). For small k this lets 1 − u fuse into the model."""
        step = 0 if steps is None else steps[:, None]
        shared = _of_points(self._shared(groups, step))
        if type(self.sampler) is Antithetic and self.sampler.flip is None:
            return [shared, Value(1 - shared.array, shared.lanes, complement=shared.array)]
        owns = [_of_points(self._own(groups, j, step)) for j in range(self.k)]
        return [_of_points(lanes.apply(functools.partial(self._point, j), shared, own)) for j, own in enumerate(owns)]

    def tile(self, groups: Groups, members: Array, steps: Any = None, members_last: bool = False) -> Value:
        """Shape (dim, [steps,] members, groups), or with the last two exchanged."""

        def spaced() -> Counter:
            high, low = groups()
            return (high[:, None], low[:, None]) if members_last else (high[None], low[None])

        step = 0 if steps is None else steps[:, None, None]
        members = members[None] if members_last else members[:, None]
        members = members if steps is None else members[None]
        shared = stored(lambda: self._shared(spaced, step))
        inputs = (Value(members, members.shape), _of_points(shared), _of_points(self._own(spaced, members, step)))
        return _of_points(stored(lambda: lanes.apply(self._point, *inputs)))


def _of_points(array: Array) -> Value:
    return Value(array, array.shape[1:])


def _at_step(counter: Counter, step: Any) -> Counter:
    """Steps take the high word, which fewer than 2³² replications leave empty."""
    return counter[0] + jnp.asarray(step).astype(jnp.uint32), counter[1]
