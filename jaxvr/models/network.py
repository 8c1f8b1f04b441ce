"""Stochastic activity networks: the longest path through a directed acyclic graph."""

import collections
import dataclasses
import functools
import graphlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxvr import ppf
from jaxvr.arrays import library_settings
from jaxvr.models.base import Model, number
from jaxvr.ppf.domain import FINITE

_WRITTEN_OUT = 48  # arcs; larger networks loop, which runs slower but compiles in constant time


@dataclasses.dataclass(frozen=True)
class ActivityNetwork(Model):
    """The project's length T or, with a ``deadline``, whether T exceeds it.

    ``arcs`` are (from, to) pairs of any hashable nodes. ``durations`` has an inverse distribution
    function for each, such as ``functools.partial(ppf.exponential, scale=5.5)``; the numbers in a
    partial are the model's parameters. Arc j reads u[j], and a negative duration counts as 0. Arcs
    whose partials wrap the same function compile together, so prefer partials to lambdas.
    """

    arcs: Any
    durations: Any = dataclasses.field(metadata={"leaf": True})
    deadline: Any = number(None, FINITE)

    def __post_init__(self) -> None:
        super().__post_init__()
        arcs = tuple(map(tuple, self.arcs))
        if not arcs or any(len(arc) != 2 for arc in arcs):
            raise ValueError("`arcs` must list at least one (from, to) pair of nodes.")
        if len(self.durations) != len(arcs) or not all(map(callable, self.durations)):
            raise ValueError(f"`durations` must give a function of one uniform for each of the {len(arcs)} arcs.")
        _schedule(arcs)
        vars(self).update(arcs=arcs, durations=tuple(map(_as_pytree, self.durations)))

    @classmethod
    def elmaghraby(cls, deadline: Any = None) -> "ActivityNetwork":
        """The 13 arcs of Elmaghraby (1977), as in the SSJ tutorial: E[T] = 64.008, P[T > 90] = 0.1130."""
        starts, ends = (0, 0, 1, 1, 1, 2, 3, 3, 4, 4, 5, 6, 7), (1, 2, 2, 3, 5, 5, 6, 4, 7, 5, 8, 7, 8)
        means = (13, 5.5, 7, 5.2, 16.5, 14.7, 10.3, 6, 4, 20, 3.2, 3.2, 16.5)
        durations = [
            Partial(ppf.normal, loc=mean, scale=mean / 4)
            if j in (0, 1, 3, 10, 11)
            else Partial(ppf.exponential, scale=mean)
            for j, mean in enumerate(map(float, means))
        ]
        return cls(list(zip(starts, ends, strict=True)), durations, deadline)

    @property
    def dim(self) -> int:
        return len(self.arcs)

    @library_settings()
    def __call__(self, u: Array) -> Array:
        length = self.longest_path(u)
        return length if self.deadline is None else length > self.deadline

    @library_settings()
    def longest_path(self, u: Array) -> Array:
        """T, whatever the deadline."""
        order, starts, ends = _schedule(self.arcs)
        if self.dim <= _WRITTEN_OUT:
            reached: dict[int, Array] = {}
            for j, start, end in zip(order.tolist(), starts.tolist(), ends.tolist(), strict=True):
                finish = jnp.maximum(self.durations[j](u[j]), 0) + reached.get(start, 0)
                reached[end] = jnp.maximum(reached[end], finish) if end in reached else finish
            return functools.reduce(jnp.maximum, [time for node, time in reached.items() if node not in starts])

        def relax(times: Array, arc: Any) -> tuple[Array, None]:
            start, end, duration = arc
            finish = jnp.maximum(times[end], times[start] + jnp.maximum(duration, 0))
            return lax.dynamic_update_index_in_dim(times, finish, end, 0), None

        return lax.scan(relax, jnp.zeros(ends.max() + 1, u.dtype), (starts, ends, self._drawn(u)[order]))[0].max()

    def _drawn(self, u: Array) -> Array:
        """All durations, with one vectorised call for each family of distributions."""
        families = collections.defaultdict(list)
        for j, law in enumerate(self.durations):
            leaves, tree = jax.tree.flatten(law)
            numeric = all(isinstance(leaf, jax.Array | np.ndarray | np.number | float | int) for leaf in leaves)
            families[(tree, tuple(map(np.shape, leaves))) if numeric else j].append(j)
        parts = []
        for arcs in families.values():
            if len(arcs) == 1:
                parts.append(self.durations[arcs[0]](u[arcs[0]])[None])
            else:
                laws = jax.tree.map(lambda *leaves: jnp.array(leaves), *(self.durations[j] for j in arcs))
                parts.append(jax.vmap(lambda law, v: law(v))(laws, u[np.array(arcs)]))
        return jnp.concatenate(parts)[np.argsort(np.concatenate(list(families.values())))]


def _as_pytree(law: Any) -> Any:
    if isinstance(law, functools.partial):
        args, keywords = jax.tree.map(lambda x: float(x) if type(x) is int else x, (law.args, law.keywords))
        return Partial(law.func, *args, **keywords)
    return Partial(law) if jax.tree_util.all_leaves([law]) else law


@functools.lru_cache(maxsize=16)
def _schedule(arcs: tuple[tuple[Any, ...], ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arcs in an order that finishes each node before it is left, and their numbered ends."""
    sorter: graphlib.TopologicalSorter[Any] = graphlib.TopologicalSorter()
    for start, end in arcs:
        sorter.add(end, start)
    try:
        rank = {node: j for j, node in enumerate(sorter.static_order())}
    except graphlib.CycleError as error:
        raise ValueError(
            f"The arcs form a cycle: {' -> '.join(map(str, error.args[1]))}. Remove one of them."
        ) from None
    starts, ends = np.array([[rank[node] for node in arc] for arc in arcs], np.int32).T
    order = np.argsort(starts, kind="stable")
    return order, starts[order], ends[order]
