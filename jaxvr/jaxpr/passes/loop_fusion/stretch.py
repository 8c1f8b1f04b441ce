"""The straight-line program of one stretch, and the loop that runs it.

Its values are numbered *cells*. A *column* is an array with an item for each stretch.
"""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, Var

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.jaxprs import Atom, Operand
from jaxvr.jaxpr.passes.loop_fusion.operations import Monoid, Positions

Cell: TypeAlias = int
Column: TypeAlias = np.ndarray
Source: TypeAlias = Atom | np.ndarray | np.generic  # A value from before the loop.


class DeferredCall(NamedTuple):
    function: Callable[..., Sequence[Operand]]
    operands: list[Cell]
    results: list[Cell]


class FixedInput(NamedTuple):
    """A value that is the same in every stretch: a whole array, or the entry at a ``position``."""

    cell: Cell
    source: Source
    position: int | None = None


class TableInput(NamedTuple):
    """Cells that take other parts of an array in each stretch.

    Attributes:
        indices: for each stretch and each cell, a position; or with ``by_row``, an index on the array's first axis.
    """

    cells: list[Cell]
    source: Source
    indices: Positions
    varying: bool = False
    by_row: bool = False


class Carried(NamedTuple):
    """A stretch finds a value in the cell ``before``, and leaves the next one in the cell ``after``."""

    start: Source
    before: Cell
    after: Cell


class CarriedResult(NamedTuple):
    """A result that is the last value of one carried cell, or has such a value as each of its entries."""

    var: Var
    cells: list[Cell]


class StoredResult(NamedTuple):
    """A result that every stretch writes ``cells`` of. Its entries lie at ``places`` among all that are written."""

    var: Var
    cells: list[Cell]
    places: Positions


@dataclasses.dataclass(eq=False)
class StretchLoop:
    """A loop of ``count`` stretches, which takes the place of some equations.

    Attributes:
        is_sequential: if not, the stretches run side by side. See ``LoopGroup.is_sequential`` for what they can carry.
        monoid: that of their totals, if they do.
        operations: about how many scalar operations a stretch has.
        evaluations: for each array whose entries are computed on demand, how many are, over all the stretches.
    """

    count: int
    is_sequential: bool
    fixed: list[FixedInput] = dataclasses.field(default_factory=list)
    tables: list[TableInput] = dataclasses.field(default_factory=list)
    carried: list[Carried] = dataclasses.field(default_factory=list)
    instructions: list[DeferredCall] = dataclasses.field(default_factory=list)
    monoid: Monoid | None = None
    carried_results: list[CarriedResult] = dataclasses.field(default_factory=list)
    stored_results: list[StoredResult] = dataclasses.field(default_factory=list)
    operations: int = 0
    evaluations: dict[Var, int] = dataclasses.field(default_factory=dict)

    @property
    def invars(self) -> list[Var]:
        sources = [x.source for x in self.fixed] + [x.source for x in self.tables] + [x.start for x in self.carried]
        return list(dict.fromkeys(source for source in sources if isinstance(source, Var)))

    @property
    def outvars(self) -> list[Var]:
        return [result.var for result in self.carried_results] + [result.var for result in self.stored_results]

    def run(self, operands: Sequence[Operand]) -> list[Array]:
        """Trace the loop on the values of ``invars``, and return those of ``outvars``."""
        values = dict(zip(self.invars, operands, strict=True))

        def value_of(source: Source) -> Operand:
            if isinstance(source, Literal):
                return np.asarray(source.val, jaxprs.aval_of(source).dtype)[()]
            return values[source] if isinstance(source, Var) else source

        fixed = {x.cell: _entry_at(value_of(x.source), x.position) for x in self.fixed}
        table_cells, tables = _joined_tables(self.tables, value_of)
        start = [value_of(x.start) for x in self.carried]

        def stretch(carry: list[Operand], rows: list[Array]) -> tuple[list[Operand], list[Array]]:
            cells = fixed | {x.before: value for x, value in zip(self.carried, carry, strict=True)}
            for row_cells, row in zip(table_cells, rows, strict=True):
                cells |= {cell: lax.index_in_dim(row, j, keepdims=False) for j, cell in enumerate(row_cells)}
            for function, operand_cells, result_cells in self.instructions:
                cells.update(zip(result_cells, function(*(cells[cell] for cell in operand_cells)), strict=True))
            written = [jnp.stack([cells[cell] for cell in result.cells]) for result in self.stored_results]
            return [cells[x.after] for x in self.carried], written

        if self.is_sequential:
            last, written = lax.scan(stretch, start, tables, self.count)
        else:
            last, written = self._combine(jax.vmap(stretch, (None, 0), axis_size=self.count)(start, tables)[0]), []
        final = {x.after: value for x, value in zip(self.carried, last, strict=True)}
        results = [_assemble([final[cell] for cell in x.cells], x.var) for x in self.carried_results]
        for result, rows in zip(self.stored_results, written, strict=True):
            results.append(_take(rows.ravel(), result.places).reshape(jaxprs.aval_of(result.var).shape))
        return results

    def _combine(self, partial_totals: list[Array]) -> list[Array]:
        """Reduce the totals of stretches that ran side by side.

        The barrier also tells the scalar pass to leave the arrays before it whole.
        """
        assert self.monoid is not None
        if len(partial_totals) == 1:
            return [lax.optimization_barrier(*lax.reduce(tuple(partial_totals), *self.monoid, [0]))]
        # XLA counts the cost of the entries once for each operand of a reduction, and with two would store them.
        both = lax.optimization_barrier(lax.complex(*partial_totals).sum())
        return [both.real, both.imag]


def _entry_at(array: Operand, position: int | None) -> Operand:
    if position is None or np.ndim(array) == 0:
        return array
    return array[np.unravel_index(position, array.shape)]


def _assemble(values: list[Array], var: Var) -> Array:
    array = values[0] if len(values) == 1 else jnp.stack(values)
    return array.reshape(jaxprs.aval_of(var).shape)


def _take(array: Operand, indices: Positions) -> Operand:
    """Index the first axis, with a slice where that will do."""
    if isinstance(array, np.ndarray):
        return array[indices]
    first = int(indices.flat[0])
    if np.array_equal(indices.ravel(), first + np.arange(indices.size)):
        return array[first : first + indices.size].reshape(*indices.shape, *array.shape[1:])
    return array.at[indices].get(mode="promise_in_bounds")


def _joined_tables(
    inputs: Sequence[TableInput], value_of: Callable[[Source], Operand]
) -> tuple[list[list[Cell]], list[Array]]:
    """Gather each stretch's inputs beforehand. Invariant scalars of one type share a table, which is read at once."""
    cells: dict[int | str, list[Cell]] = collections.defaultdict(list)
    tables = collections.defaultdict(list)
    for place, table in enumerate(inputs):
        array = value_of(table.source)
        kind = place if table.varying or table.by_row else str(array.dtype)
        cells[kind] += table.cells
        tables[kind].append(_take(array if table.by_row else array.ravel(), table.indices))
    return list(cells.values()), [jnp.concatenate(parts, 1) for parts in tables.values()]
