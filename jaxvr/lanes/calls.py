"""All that is static about one sum, and the settings under which it was asked for."""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvr.arrays import own_rules
from jaxvr.lanes import devices
from jaxvr.numerics import real

SUMMED, LARGEST, EACH = range(3)  # the fields of ``Terms``
MAX_LANES = 2**30

_choice = contextvars.ContextVar("backend", default="auto")
_stoppable = contextvars.ContextVar("stoppable", default=False)


@contextlib.contextmanager
def backend(name: str) -> Iterator[None]:
    """Force a back end for the calls that are made or traced inside.

    ``"portable"`` is plain JAX. ``"native"`` is machine code on the CPU's threads, and raises
    ``NotImplementedError``, naming the cause, for a model that it cannot compile. ``"auto"``, the default, takes
    the native one where it can and where that pays. Exports are always portable.
    """
    if name not in ("auto", "native", "portable"):
        raise ValueError(f'The back end must be "auto", "native" or "portable", got {name!r}.')
    with _holding(_choice, name):
        yield


@contextlib.contextmanager
def _holding(variable: contextvars.ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class Settings(NamedTuple):
    """A sum is differentiated and lowered long after it was asked for, so it takes these along."""

    choice: str
    x64: bool
    on_cpu: bool  # by default
    stoppable: bool  # whether Ctrl-C is to end it

    @classmethod
    def now(cls) -> "Settings":
        return cls(_choice.get(), real() == np.float64, devices.on_cpu(), _stoppable.get())

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        precision = contextlib.nullcontext() if self.x64 == (real() == np.float64) else jax.enable_x64(self.x64)
        with precision, own_rules(), _holding(_choice, self.choice), _holding(_stoppable, self.stoppable):
            yield


class Extent(NamedTuple):
    limit: int  # the most lanes
    kept: int = 0  # how many, from the first, give their ``each``
    grain: int = MAX_LANES  # a block of more lanes than this would often be mostly idle


class Result(NamedTuple):
    """One leaf of a body's terms. Its shape is without the axis of lanes."""

    position: int
    kind: int
    shape: tuple[int, ...]
    dtype: Any


@dataclasses.dataclass(frozen=True)
class Call:
    """The operands are the number of lanes, then the body's inputs.

    An input that is ``lanewise`` has a last axis of the kept lanes, and a body gets its block's part. Like ``each``,
    it counts as zero beyond them. ``batches`` has (size, which operands) for each leading axis, outermost first;
    every result has all those axes. A sum that is ``vanishing`` is zero, yet has the derivatives of the real one.
    """

    body: Any
    extent: Extent
    lanewise: tuple[bool, ...]
    results: tuple[Result, ...]
    settings: Settings
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = ()
    vanishing: bool = False

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(size for size, _ in self.batches)

    @property
    def copies(self) -> int:
        return math.prod(self.batch)

    @property
    def kept(self) -> int:
        return self.extent.kept if any(self.lanewise) or any(x.kind == EACH for x in self.results) else 0

    def shape_of(self, result: Result) -> tuple[int, ...]:
        return *self.batch, *result.shape, *[self.extent.kept] * (result.kind == EACH)

    def axes(self, operand: int) -> list[int]:
        """Which of the batch's axes an operand has."""
        return [axis for axis, (_, flags) in enumerate(self.batches) if flags[operand]]

    def own_shape(self, operand: int, x: Any) -> tuple[int, ...]:
        """An operand's shape without the axes of the batch or of lanes."""
        return x.shape[len(self.axes(operand)) : len(x.shape) - (operand > 0 and self.lanewise[operand - 1])]

    def wanted(self, terms: Any) -> list[Any]:
        leaves = jax.tree.leaves(terms)
        return [leaves[result.position] for result in self.results]
