"""What is summed: a body, which says what a block of lanes gives, and what it may ask of a back end."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes import loop

State = TypeVar("State")


class Terms(NamedTuple):
    """Pytrees, for a block of lanes or for all of them."""

    summed: Any = None  # over the live lanes
    largest: Any = None  # among the live lanes; never negative, and with no derivative
    each: Any = None  # with the lanes as a last axis
    # Two of one structure: sums of mantissa·2^exponent, of any size. Only accelerators take them, and only underived.
    mantissas: Any = None
    exponents: Any = None


class Cost(NamedTuple):
    """What a body costs. It decides sizes and back ends, and never a result beyond its rounding."""

    footprint: Footprint  # of one point
    points: int = 1  # that a lane goes through one after another
    products: float = 0  # of pairs of numbers, that a lane sums
    forward: int = 2  # up to so many parameters, derivatives are cheaper in forward mode than in reverse


@dataclasses.dataclass(frozen=True)
class Backend:
    """How a body's loops are written. ``reverse`` says that it is being differentiated in reverse mode."""

    reverse: bool = False

    def lanes(self, function: Callable[[Any], Any], lanes: Any) -> Any:
        """``function`` for each lane of the block. What it takes and what it gives have the lanes as a last axis."""
        raise NotImplementedError

    def each(self, function: Callable[[Any], Any], items: Any) -> Any:
        """In a lane: ``function`` of each of a few items, stacked."""
        raise NotImplementedError

    def stretch(self, footprint: Footprint) -> int:
        """How many points a lane should hold at once, at most."""
        raise NotImplementedError

    def keep(self, function: Callable[..., tuple[Any, ...]], *arrays: Any) -> tuple[Any, ...]:
        """``function(*arrays)``, element by element: results that are dear, and are about to be read in pieces."""
        return function(*arrays)

    def repeat(
        self, step: Callable[[Any, State], State], state: State, count: Any, limit: int, go: Any = None
    ) -> State:
        """``state = step(i, state)`` for i below ``count``, while ``go(state)``. ``limit`` is a static bound on it."""
        if self.reverse:
            return loop.repeat(step, state, limit, count=None if isinstance(count, int) else count, go=go)

        def more(carry: Any) -> Any:
            return carry[0] < count if go is None else (carry[0] < count) & go(carry[1])

        return lax.while_loop(more, lambda carry: (carry[0] + 1, step(*carry)), (np.int32(0), state))[1]

    def scan(self, step: Callable[..., Any], state: Any, rows: Any, limits: tuple[int, int]) -> Any:
        """``lax.scan`` of ``step(limit, state, row)``. The first row needs one limit, and the others another."""
        return lax.scan(functools.partial(step, max(limits)), state, rows)


class Body(Protocol):
    """Plain JAX, and hashable: compiled code is cached under it."""

    @property
    def load(self) -> Cost: ...

    def __call__(self, backend: Backend, inputs: Any, lanes: Array, live: Array, /) -> Terms:
        """The terms of the lanes with these numbers. One that is not ``live`` repeats a lane that is."""


@dataclasses.dataclass(frozen=True)
class Flat:
    """A body on the leaves of its inputs."""

    body: Body
    tree: Any

    @property
    def load(self) -> Cost:
        return self.body.load

    def __call__(self, backend: Backend, inputs: list[Any], lanes: Array, live: Array) -> Terms:
        return self.body(backend, jax.tree.unflatten(self.tree, inputs), lanes, live)


@dataclasses.dataclass(frozen=True)
class Each:
    """A body that sums nothing: lane j gives ``function(backend, inputs, j, *static)``."""

    function: Callable[..., Any]
    load: Cost
    static: tuple[Any, ...] = ()

    def __call__(self, backend: Backend, inputs: Any, lanes: Array, live: Array) -> Terms:
        return Terms(each=backend.lanes(lambda lane: self.function(backend, inputs, lane, *self.static), lanes))
