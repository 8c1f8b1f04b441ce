"""The two sides of the engine: a job, which says what one lane does, and a back end, which runs many lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from jaxvr.engine.devices import Team
from jaxvr.tracing.footprint import Footprint

State = TypeVar("State")
Body = Callable[..., Any]  # (back end, inputs, row, lane) -> arrays; hashable, and plain JAX


class Backend(Protocol):
    @property
    def depth(self) -> int:
        """How many points a lane should work through in turn. With 1, lanes are many and are summed afterwards."""

    def points(self, footprint: Footprint) -> int:
        """How many points make a tile."""

    def grid(self, body: Body, inputs: Any, shape: tuple[int, int], effort: int = 1) -> Any:
        """The body's results for every (row, lane), along two last axes. ``effort`` is the points in a lane."""

    # The rest are for use inside a body.

    def each(self, function: Callable[[Any], Any], items: Any) -> Any:
        """``function`` of each of a few items, stacked."""

    def repeat(
        self,
        step: Callable[[Any, State], State],
        state: State,
        count: Any,
        limit: int,
        go: Callable[[State], Any] | None = None,
    ) -> State:
        """``state = step(i, state)`` for i below ``count``, while ``go(state)``. ``limit`` is a static bound on it."""

    def keep(self, function: Callable[..., tuple[Any, ...]], *arrays: Any) -> tuple[Any, ...]:
        """``function(*arrays)``, element by element: results that are dear, and are about to be read in pieces."""


class Sample(NamedTuple):
    """A call of ``Backend.grid`` that stands for all of a run's: they differ in values and in shape alone."""

    body: Body
    inputs: Any
    lanes: int  # the most in a row


class Run(Protocol):
    """One device's way through the tiles of a job."""

    passes: int  # tiles

    def sample(self) -> Sample: ...

    def start(self) -> Any: ...

    def room(self, i: int, state: Any) -> int:
        """How many tiles from tile i a back end with depth may take in at once."""

    def advance(self, i: Any, tiles: int, state: Any) -> Any: ...

    @property
    def go(self) -> Callable[[Any], Any] | None:
        """Whether to go on from a state, if the run can end early."""

    def finish(self, state: Any) -> Any: ...


class Job(Protocol):
    """All that is static about a call. It is hashable, and compiled code is cached under it."""

    @property
    def team(self) -> Team: ...

    @property
    def footprint(self) -> Footprint: ...

    @property
    def evaluations(self) -> int:
        """The most that it will make."""

    @property
    def dim(self) -> int: ...

    @property
    def products(self) -> int:
        """How many products with controls are summed for each group."""

    def begin(self, backend: Backend, operands: Any) -> Run: ...
