"""What is summed: a body, which says what a block of lanes gives, and what it may ask of a back end.

A lane is one independent piece of work, such as a group of points or a replication of a long run.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes import loop
from jaxvr.types import PyTree

State = TypeVar("State")


class Terms(NamedTuple):
    """What a body gives for a block of lanes, or a sum for all of them. Each field is a pytree.

    Attributes:
        summed: sums over the live lanes.
        largest: maxima over the live lanes. They are never negative, and have no derivative.
        each: a value for each lane, along a last axis.
        mantissas: with ``exponents``, which has the same structure, sums of mantissa·2^exponent that cannot overflow.
            Only the back ends for accelerators take them, and they have no derivative.
    """

    summed: PyTree = None
    largest: PyTree = None
    each: PyTree = None
    mantissas: PyTree = None
    exponents: PyTree = None


class Cost(NamedTuple):
    """What a body costs. This decides sizes and back ends, and never a result beyond its rounding.

    Attributes:
        footprint: the memory that one point needs.
        points: how many points a lane goes through, one after another.
        products: how many products of pairs of numbers a lane adds to the sums. It is infinite for a sum of sums.
        forward: with up to this many parameters, derivatives are cheaper in forward mode than in reverse.
    """

    footprint: Footprint
    points: int = 1
    products: float = 0
    forward: int = 2


@dataclasses.dataclass(frozen=True)
class Backend:
    """The loops that a body is written with. Each back end writes them in the form that suits its compiler.

    Attributes:
        reverse: whether the body is being differentiated in reverse mode.
    """

    reverse: bool = False

    def lanes(self, function: Callable[[PyTree], PyTree], lanes: PyTree) -> PyTree:
        """Apply a function to each lane of the block. The argument and the result have the lanes as a last axis."""
        raise NotImplementedError

    def each(self, function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
        """Within a lane, map a function over the first axis of a few items."""
        raise NotImplementedError

    def stretch(self, footprint: Footprint) -> int:
        """Return the most points that a lane should hold at once."""
        raise NotImplementedError

    def keep(self, function: Callable[..., tuple[Array, ...]], *arrays: Array) -> tuple[Array, ...]:
        """Apply an elementwise function whose results are costly, and are about to be read in pieces."""
        return function(*arrays)

    def repeat(
        self,
        step: Callable[[Array, State], State],
        state: State,
        count: Array | int,
        limit: int,
        go: Callable[[State], Array] | None = None,
    ) -> State:
        """Run ``state = step(i, state)`` for i below ``count``, while ``go(state)``. ``limit`` bounds the count."""
        if self.reverse:
            return loop.repeat(step, state, limit, count=None if isinstance(count, int) else count, go=go)

        def test(carry: tuple[Array, State]) -> Array:
            i, state = carry
            within_count = i < count
            return within_count if go is None else within_count & go(state)

        def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
            i, state = carry
            return i + 1, step(i, state)

        start: PyTree = (np.int32(0), state)
        return lax.while_loop(test, advance, start)[1]

    def scan(
        self, step: Callable[..., tuple[State, PyTree]], state: State, rows: PyTree, limits: tuple[int, int]
    ) -> tuple[State, PyTree]:
        """Scan ``step(limit, state, row)``, where the first row needs ``limits[0]`` and the others ``limits[1]``."""
        return lax.scan(functools.partial(step, max(limits)), state, rows)


class Body(Protocol):
    """A function in plain JAX. It must be hashable, since compiled code is cached under it."""

    @property
    def load(self) -> Cost: ...

    def __call__(self, backend: Backend, inputs: PyTree, lanes: Array, live: Array, /) -> Terms:
        """Return the terms of the lanes with these numbers. A lane that is not ``live`` repeats one that is."""


class LeafBody(Protocol):
    """A body as the primitive holds it: it takes a list of arrays, and only the leaves of its result matter."""

    @property
    def load(self) -> Cost: ...

    def __call__(self, backend: Backend, inputs: list[Array], lanes: Array, live: Array, /) -> PyTree: ...

    def __hash__(self) -> int: ...


@dataclasses.dataclass(frozen=True)
class FlattenedBody:
    """A body as a function of the leaves of its inputs."""

    body: Body
    tree: PyTreeDef

    @property
    def load(self) -> Cost:
        return self.body.load

    def __call__(self, backend: Backend, inputs: list[Array], lanes: Array, live: Array) -> Terms:
        return self.body(backend, jax.tree.unflatten(self.tree, inputs), lanes, live)


@dataclasses.dataclass(frozen=True)
class MapBody:
    """A body that sums nothing: lane j gives ``function(backend, inputs, j, *static)``."""

    function: Callable[..., PyTree]
    load: Cost
    static: tuple[object, ...] = ()

    def __call__(self, backend: Backend, inputs: PyTree, lanes: Array, live: Array) -> Terms:
        return Terms(each=backend.lanes(lambda lane: self.function(backend, inputs, lane, *self.static), lanes))
