"""Stochastic activity networks: the longest path through a directed acyclic graph."""

import collections
import dataclasses
import functools
import graphlib
from collections.abc import Callable, Hashable, Sequence
from typing import Annotated, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxvr import checks, ppf
from jaxvr.arrays import library_settings
from jaxvr.models.base import LEAF, Finite, PyTreeModel
from jaxvr.types import NDArray

Arc: TypeAlias = Sequence[Hashable]  # (from, to)
QuantileFunction: TypeAlias = Callable[[Array], Array]

# A network with more arcs runs as a loop, which is slower but compiles in constant time.
_MAX_UNROLLED_ARCS = 48


class _Schedule(NamedTuple):
    """The arcs in topological order, so that all arcs into a node come before any that leaves it."""

    arcs: np.ndarray  # the position of each in the user's list
    starts: np.ndarray  # the number of the node that it leaves
    ends: np.ndarray  # the number of the node that it enters


@dataclasses.dataclass(frozen=True)
class ActivityNetwork(PyTreeModel):
    """A project's length T, or with a ``deadline`` the indicator of T > deadline.

    T is the largest sum of durations along any path of a directed acyclic graph. Arc j reads u[j], and a negative
    duration counts as 0.

    Attributes:
        arcs: (from, to) pairs of any hashable nodes.
        durations: an inverse distribution function for each arc, such as
            ``functools.partial(ppf.exponential, scale=5.5)``. The numbers in a partial are the model's parameters.
            Arcs whose partials wrap the same function compile together, so prefer partials to lambdas.
        deadline: if not None, the model's mean is the probability that T exceeds it.

    Example:
        The larger of two independent exponentials of mean 1 has mean 1.5.

        >>> import jax, jaxvr as vr
        >>> network = vr.models.ActivityNetwork([("start", "a"), ("start", "b")], [vr.ppf.exponential] * 2)
        >>> print(f"{vr.estimate(jax.random.key(0), network, n=2**16).mean:.1f}")
        1.5

    References:
        Elmaghraby (1977), Activity Networks: Project Planning and Control by Network Models.
    """

    arcs: Sequence[Arc]
    durations: Annotated[Sequence[QuantileFunction], LEAF]
    deadline: Finite = None

    def __post_init__(self) -> None:
        super().__post_init__()
        arcs = tuple(map(tuple, self.arcs))
        if not arcs or any(len(arc) != 2 for arc in arcs):
            raise ValueError("`arcs` must list at least one (from, to) pair of nodes.")
        if len(self.durations) != len(arcs) or not all(map(callable, self.durations)):
            raise ValueError(f"`durations` must give a function of one uniform for each of the {len(arcs)} arcs.")
        _sort_topologically(arcs)  # It raises if there is a cycle.
        vars(self).update(arcs=arcs, durations=tuple(map(_expose_parameters, self.durations)))

    @classmethod
    def elmaghraby(cls, deadline: Finite = None) -> "ActivityNetwork":
        """The 13 arcs of Elmaghraby (1977), as in the SSJ tutorial: E[T] = 64.008, and P[T > 90] = 0.1130."""
        starts = (0, 0, 1, 1, 1, 2, 3, 3, 4, 4, 5, 6, 7)
        ends = (1, 2, 2, 3, 5, 5, 6, 4, 7, 5, 8, 7, 8)
        means = (13.0, 5.5, 7.0, 5.2, 16.5, 14.7, 10.3, 6.0, 4.0, 20.0, 3.2, 3.2, 16.5)
        normal_arcs = (0, 1, 3, 10, 11)
        durations = [
            Partial(ppf.normal, loc=mean, scale=mean / 4) if j in normal_arcs else Partial(ppf.exponential, scale=mean)
            for j, mean in enumerate(means)
        ]
        return cls(list(zip(starts, ends, strict=True)), durations, deadline)

    @property
    def dim(self) -> int:
        """One uniform for each arc."""
        return len(self.arcs)

    @library_settings()
    def __call__(self, u: Array) -> Array:
        """T, or whether it exceeds the deadline if there is one."""
        length = self.longest_path(u)
        return length if self.deadline is None else length > self.deadline

    @library_settings()
    def longest_path(self, u: Array) -> Array:
        """T, whatever the deadline."""
        schedule = _sort_topologically(self.arcs)
        if self.dim <= _MAX_UNROLLED_ARCS:
            return self._longest_path_unrolled(schedule, u)
        return self._longest_path_in_loop(schedule, u)

    def _longest_path_unrolled(self, schedule: _Schedule, u: Array) -> Array:
        times: dict[int, Array] = {}
        for j, start, end in zip(*(column.tolist() for column in schedule), strict=True):
            finish = jnp.maximum(self.durations[j](u[j]), 0) + times.get(start, 0)
            times[end] = jnp.maximum(times[end], finish) if end in times else finish
        final_times = [time for node, time in times.items() if node not in schedule.starts]
        return functools.reduce(jnp.maximum, final_times)

    def _longest_path_in_loop(self, schedule: _Schedule, u: Array) -> Array:
        def relax(times: Array, arc: tuple[NDArray, NDArray, Array]) -> tuple[Array, None]:
            start, end, duration = arc
            finish = jnp.maximum(times[end], times[start] + jnp.maximum(duration, 0))
            return lax.dynamic_update_index_in_dim(times, finish, end, 0), None

        durations = self._draw_durations(u)[schedule.arcs]
        initial_times = jnp.zeros(schedule.ends.max() + 1, u.dtype)
        times, _ = lax.scan(relax, initial_times, (schedule.starts, schedule.ends, durations))
        return times.max()

    def _draw_durations(self, u: Array) -> Array:
        """All durations, with one vectorised call for each family of distributions."""
        families: dict[Hashable, list[int]] = collections.defaultdict(list)
        for j, quantile in enumerate(self.durations):
            leaves, tree = jax.tree.flatten(quantile)
            can_stack = all(isinstance(leaf, jax.Array | np.ndarray | np.number | float | int) for leaf in leaves)
            family = (tree, tuple(map(np.shape, leaves))) if can_stack else j
            families[family].append(j)

        parts = []
        for arcs in families.values():
            if len(arcs) == 1:
                parts.append(self.durations[arcs[0]](u[arcs[0]])[None])
            else:
                stacked = jax.tree.map(lambda *leaves: jnp.array(leaves), *(self.durations[j] for j in arcs))
                parts.append(jax.vmap(lambda quantile, v: quantile(v))(stacked, u[np.array(arcs)]))
        drawn_order = np.concatenate(list(families.values()))
        return jnp.concatenate(parts)[np.argsort(drawn_order)]


def _expose_parameters(quantile: QuantileFunction) -> QuantileFunction:
    """The function as a pytree. The numbers in a partial become its leaves, as floats."""
    if not isinstance(quantile, functools.partial):
        return checks.as_pytree(quantile)
    args, keywords = jax.tree.map(lambda x: float(x) if type(x) is int else x, (quantile.args, quantile.keywords))
    return Partial(quantile.func, *args, **keywords)


@functools.lru_cache(maxsize=16)
def _sort_topologically(arcs: tuple[Arc, ...]) -> _Schedule:
    sorter: graphlib.TopologicalSorter[Hashable] = graphlib.TopologicalSorter()
    for start, end in arcs:
        sorter.add(end, start)
    try:
        rank = {node: j for j, node in enumerate(sorter.static_order())}
    except graphlib.CycleError as error:
        cycle = " -> ".join(map(str, error.args[1]))
        raise ValueError(f"The arcs form a cycle: {cycle}. Remove one of them.") from None
    starts, ends = np.array([[rank[node] for node in arc] for arc in arcs], np.int32).T
    order = np.argsort(starts, kind="stable")
    return _Schedule(order, starts[order], ends[order])
