"""All that is static about one sum over lanes. It is the parameter of the primitive, and the key of compiled code."""

import dataclasses
import enum
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
from jax import Array, lax
from jax.typing import DTypeLike

from jaxvr.lanes.bodies import LeafBody
from jaxvr.lanes.settings import Settings
from jaxvr.numerics import exact_exp2
from jaxvr.types import PyTree

MAX_LANES = 2**30


class TermKind(enum.IntEnum):
    """How the lanes' values of one result are combined. These are the fields of ``Terms``, in order."""

    SUMMED = 0
    LARGEST = 1
    EACH = 2
    MANTISSA = 3
    EXPONENT = 4


class Extent(NamedTuple):
    """How many lanes a sum has.

    Attributes:
        limit: the most lanes that it can have. The real number may be traced.
        kept: how many lanes, from the first, give back their ``Terms.each``.
        grain: a block of more lanes than this would often be mostly idle.
    """

    limit: int
    kept: int = 0
    grain: int = MAX_LANES


class Result(NamedTuple):
    """One leaf of a body's terms.

    Attributes:
        position: its place among the leaves.
        shape: without the axis of lanes.
    """

    position: int
    kind: TermKind
    shape: tuple[int, ...]
    dtype: DTypeLike


class BatchAxis(NamedTuple):
    """An axis that ``vmap`` has added to a sum.

    Attributes:
        mapped: for each operand, whether it has the axis.
    """

    size: int
    mapped: tuple[bool, ...]


class Shaped(Protocol):
    """An array, or the type of one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> DTypeLike: ...


@dataclasses.dataclass(frozen=True)
class Call:
    """A sum over lanes. Its operands are the number of lanes and then the body's inputs, so input j is operand j + 1.

    Attributes:
        lanewise: for each input, whether it has a last axis of the kept lanes. The body then gets its block's part.
            Like ``Terms.each``, such an input counts as zero beyond the kept lanes.
        results: the leaves of the body's terms that are needed.
        batches: the leading axes, the outermost first. Every result has all of them.
        vanishing: whether the sum is zero, while it still has the derivatives of the real one.
    """

    body: LeafBody
    extent: Extent
    lanewise: tuple[bool, ...]
    results: tuple[Result, ...]
    settings: Settings
    batches: tuple[BatchAxis, ...] = ()
    vanishing: bool = False

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return tuple(axis.size for axis in self.batches)

    @property
    def copies(self) -> int:
        """The number of sums in the batch."""
        return math.prod(self.batch)

    @property
    def kept(self) -> int:
        """The number of kept lanes, or 0 if nothing reads or writes them."""
        has_lane_axis = any(self.lanewise) or any(result.kind == TermKind.EACH for result in self.results)
        return self.extent.kept if has_lane_axis else 0

    def shape_of(self, result: Result) -> tuple[int, ...]:
        """Return the whole shape of a result, with the axes of the batch and of the lanes."""
        lanes = (self.extent.kept,) if result.kind == TermKind.EACH else ()
        return *self.batch, *result.shape, *lanes

    def axes(self, operand: int) -> list[int]:
        """Return which of the batch's axes an operand has."""
        return [number for number, axis in enumerate(self.batches) if axis.mapped[operand]]

    def input_shape(self, position: int, value: Shaped) -> tuple[int, ...]:
        """Return the shape of one of the body's inputs, without the axes of the batch or of the lanes."""
        shape = value.shape[len(self.axes(1 + position)) :]
        return shape[:-1] if self.lanewise[position] else shape

    def select_results(self, terms: PyTree) -> list[Array]:
        """Pick this call's results from what its body has returned."""
        leaves = jax.tree.leaves(terms)
        return [leaves[result.position] for result in self.results]

    def positions_of(self, kind: TermKind) -> list[int]:
        """Return which of the results are of one kind."""
        return [position for position, result in enumerate(self.results) if result.kind == kind]

    def combine(self, first: Sequence[PyTree], second: Sequence[PyTree]) -> list[PyTree]:
        """Combine the results of two sets of lanes. A result is an array or a list of its numbers.

        Results of the kind ``EACH`` are taken from the first.
        """
        operations = {TermKind.SUMMED: lax.add, TermKind.LARGEST: lax.max, TermKind.EXPONENT: lax.max}
        combined = [
            jax.tree.map(operations[result.kind], x, y) if result.kind in operations else x
            for result, x, y in zip(self.results, first, second, strict=True)
        ]
        pairs = zip(self.positions_of(TermKind.MANTISSA), self.positions_of(TermKind.EXPONENT), strict=True)
        for mantissa, exponent in pairs:
            aligned = [jax.tree.map(_rescale, x[mantissa], x[exponent], combined[exponent]) for x in (first, second)]
            combined[mantissa] = jax.tree.map(lax.add, *aligned)
        return combined


def _rescale(mantissa: Array, exponent: Array, new_exponent: Array) -> Array:
    return mantissa * exact_exp2(exponent - new_exponent)
