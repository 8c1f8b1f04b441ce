"""All that is static about one sum, and the settings under which it was asked for."""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxvr.arrays import library_settings
from jaxvr.lanes import devices
from jaxvr.numerics import exact_exp2, float_dtype

SUMMED, LARGEST, EACH, MANTISSA, EXPONENT = range(5)  # the fields of ``Terms``
MAX_LANES = 2**30

_choice = contextvars.ContextVar("backend", default="auto")
_stoppable = contextvars.ContextVar("stoppable", default=False)


@contextlib.contextmanager
def backend(name: str) -> Iterator[None]:
    """Force a back end for the calls that are made or traced inside.

    ``"portable"`` is plain ``vmap``. ``"native"`` is machine code on the CPU's threads, and raises
    ``NotImplementedError``, naming the cause, for a model that it cannot compile. ``"fused"`` is the program that an
    accelerator gets, on any device. ``"auto"``, the default, chooses by the platform that a program is compiled for.
    Exports never hold machine code.
    """
    if name not in ("auto", "native", "fused", "portable"):
        raise ValueError(f'The back end must be "auto", "native", "fused" or "portable", got {name!r}.')
    with _holding(_choice, name), _holding(devices.accelerating, name == "fused"):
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
    on_cpu: bool
    stoppable: bool  # whether Ctrl-C is to end it

    @classmethod
    def now(cls) -> "Settings":
        return cls(_choice.get(), float_dtype() == np.float64, devices.on_cpu(), _stoppable.get())

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        precision = contextlib.nullcontext() if self.x64 == (float_dtype() == np.float64) else jax.enable_x64(self.x64)
        with (
            precision,
            library_settings(),
            _holding(_choice, self.choice),
            _holding(_stoppable, self.stoppable),
            _holding(devices.accelerating, not self.on_cpu),
        ):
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

    def combined(self, a: list[Any], b: list[Any]) -> list[Any]:
        """The results for two sets of lanes as one, but for ``each``. A result may be a list of its numbers."""
        rules = {SUMMED: lax.add, LARGEST: lax.max, EXPONENT: lax.max}
        kinds = [result.kind for result in self.results]
        found = [
            jax.tree.map(rules[kind], x, y) if kind in rules else x for kind, x, y in zip(kinds, a, b, strict=True)
        ]

        def scaled(x: Any, own: Any, common: Any) -> Any:
            return x * exact_exp2(own - common)

        for m, e in zip(
            *([j for j, kind in enumerate(kinds) if kind == part] for part in (MANTISSA, EXPONENT)), strict=True
        ):
            found[m] = jax.tree.map(lax.add, *(jax.tree.map(scaled, x[m], x[e], found[e]) for x in (a, b)))
        return found
