"""Working back from a loop's results to the instructions of one stretch.

A cell of a stretch holds another entry of its array in each stretch, so it is named by a *column* of positions, with
``NONE`` for a stretch that has no use for it. Whatever reads an array requests columns of it. The array's own equation
then requests columns of its operands, and so on back to values that exist before the loop. Columns that agree wherever
both are used share a cell, so nothing is computed twice.

Where a column has ``NONE``, its cell holds an arbitrary value. An instruction that changes what is carried must
therefore be masked in those stretches.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var

from jaxvr.jaxpr import jaxprs, numpy_rules
from jaxvr.jaxpr.jaxprs import Atom, Operand
from jaxvr.jaxpr.passes.loop_fusion.grouping import LoopGroup, Times
from jaxvr.jaxpr.passes.loop_fusion.operations import (
    MAX_PER_STEP,
    NONE,
    SHORT,
    EntryMap,
    FlatProgram,
    Monoid,
    Positions,
    Recurrence,
    Reduction,
    Sequenced,
)
from jaxvr.jaxpr.passes.loop_fusion.stretch import (
    Carried,
    CarriedResult,
    Cell,
    Column,
    DeferredCall,
    FixedInput,
    Source,
    StoredResult,
    StretchLoop,
    TableInput,
)
from jaxvr.jaxpr.passes.scalarize import entries
from jaxvr.jaxpr.passes.scalarize.cost import count_per_entry, size_of


class Stretching(NamedTuple):
    """Time t falls in stretch (t + offset) // steps. An offset can keep what two steps share in one stretch."""

    steps: int
    offset: int = 0

    def stretch_of(self, times: Times) -> np.ndarray:
        return (np.maximum(times, 0) + self.offset) // self.steps


def plan_loop(
    group: LoopGroup, program: FlatProgram, on_demand: Mapping[Var, EntryMap], stretching: Stretching
) -> StretchLoop | None:
    """Plan a group's loop, or return None if an entry would be overwritten before a later stretch has read it.

    Args:
        on_demand: in the program's order, the arrays from before the loop whose entries it is to compute for itself.
    """
    planner = _Planner(group, program, on_demand, stretching)
    try:
        return planner.plan()
    except _LagTooLongError:
        return None


class _LagTooLongError(Exception):
    pass


def _at(positions: Positions, column: Column) -> Column:
    return np.where(column == NONE, NONE, positions[column])


def _only_value(column: Column) -> int | None:
    """Return the value that a column has wherever it is used, if there is just one."""
    used = column[column != NONE]
    return int(used[0]) if used.min() == used.max() else None


class _Requests:
    """The columns of one array that are needed, and the cell of each."""

    def __init__(self) -> None:
        self.columns: list[Column] = []
        self.cells: list[Cell] = []
        self._seen: dict[bytes, Cell] = {}

    def add(self, column: Column, new_cell: Callable[[], Cell]) -> Cell:
        key = column.tobytes()
        if key not in self._seen:
            self._seen[key] = self._merge(column, new_cell)
        return self._seen[key]

    def _merge(self, column: Column, new_cell: Callable[[], Cell]) -> Cell:
        if self.columns:
            others = np.array(self.columns)
            both_used = (others != NONE) & (column != NONE)
            agrees = both_used.any(1) & ~(both_used & (others != column)).any(1)
            if agrees.any():
                match = int(agrees.argmax())
                self.columns[match] = np.maximum(self.columns[match], column)
                return self.cells[match]
        self.columns.append(column)
        self.cells.append(new_cell())
        return self.cells[-1]


class _Planner:
    def __init__(
        self, group: LoopGroup, program: FlatProgram, on_demand: Mapping[Var, EntryMap], stretching: Stretching
    ):
        self.group = group
        self.program = program
        self.on_demand = on_demand
        self.stretching = stretching
        self.count = int(stretching.stretch_of(np.array(group.length - 1))) + 1
        self.loop = StretchLoop(self.count, group.is_sequential)
        self.new_cell = itertools.count().__next__
        self.requests: dict[Var, _Requests] = {}
        self.block: list[DeferredCall] = []  # Those of the operation that is being planned, in running order.
        self.schedule_cells: dict[bytes, Cell] = {}

    def plan(self) -> StretchLoop:
        blocks = []
        for var in self.group.exported:
            self._export(var)
        blocks.append(self.block)
        # Going backwards, all the requests for an array are in before its own equation is planned.
        for operation in reversed([*self.on_demand.values(), *self.group.members]):
            self.block = []
            if isinstance(operation, EntryMap):
                self._plan_entry_map(operation)
            elif isinstance(operation, Reduction):
                self._plan_reduction(operation)
            else:
                self._plan_recurrence(operation)
            blocks.append(self.block)
        for var, requests in self.requests.items():
            self._read_from_memory(var, requests)
        self.loop.instructions = [instruction for block in reversed(blocks) for instruction in block]
        return self.loop

    # Cells and instructions.

    def _request(self, atom: Atom, column: Column) -> Cell:
        if isinstance(atom, Literal):
            return self._fixed(atom, 0)
        return self.requests.setdefault(atom, _Requests()).add(column.astype(np.int32, copy=False), self.new_cell)

    def _take_requests(self, var: Atom) -> list[tuple[Column, Cell]]:
        assert isinstance(var, Var)
        requests = self.requests.pop(var, _Requests())
        return list(zip(requests.columns, requests.cells, strict=True))

    def _fixed(self, source: Source, position: int | None = None) -> Cell:
        cell = self.new_cell()
        self.loop.fixed.append(FixedInput(cell, source, position))
        return cell

    def _scheduled(self, column: Column) -> Cell:
        """Return a cell that holds a column's own numbers."""
        numbers = np.maximum(column, 0).astype(np.int32)
        key = numbers.tobytes()
        if key not in self.schedule_cells:
            self.schedule_cells[key] = self.new_cell()
            self.loop.tables.append(TableInput([self.schedule_cells[key]], numbers, np.arange(self.count)[:, None]))
        return self.schedule_cells[key]

    def _compute(
        self, function: Callable[..., Operand], operands: list[Cell], operations: int, result: Cell | None = None
    ) -> Cell:
        result = self.new_cell() if result is None else result
        self.block.append(DeferredCall(lambda *values: [function(*values)], operands, [result]))
        self.loop.operations += operations
        return result

    def _choose(self, choice: Column, options: Sequence[Cell], result: Cell | None = None) -> Cell:
        """Return a cell that holds, in each stretch, the option that ``choice`` numbers."""
        only = _only_value(choice)
        if only is not None:
            return self._compute(lambda value: value, [options[only]], 0, result)
        return self._compute(lax.select_n, [self._scheduled(choice), *options], len(options) - 1, result)

    def _where_used(self, column: Column, used: Cell, unused: Cell) -> Cell:
        return self._choose((column != NONE).astype(np.int32), [unused, used])

    def _read_from_memory(self, var: Var, requests: _Requests) -> None:
        changing = []
        for column, cell in zip(requests.columns, requests.cells, strict=True):
            position = _only_value(column)
            if position is None:
                changing.append((column, cell))
            else:
                self.loop.fixed.append(FixedInput(cell, var, position))
        if changing:
            changing.sort(key=lambda request: request[0][self.count // 2])  # A table is then often a mere reshape.
            columns, cells = zip(*changing, strict=True)
            indices = np.maximum(np.stack(columns, 1), 0)
            self.loop.tables.append(TableInput(list(cells), var, indices, self.program.varies[var]))

    def _deal_into_slots(self, times: Times) -> list[Column]:
        """Return columns of item numbers, which hold every item once, in its stretch and in order of time.

        A short first stretch fills the last slots and a short last one the first, so that in a regular schedule a slot
        always has the same step of its stretch.
        """
        order = np.argsort(times, kind="stable")
        stretches = self.stretching.stretch_of(times[order])
        counts = np.bincount(stretches, minlength=self.count)
        first_slots = counts.max() - counts
        if self.count > 1:
            first_slots[-1] = min(first_slots[-1], first_slots[-2])
        ranks = np.arange(len(order)) - (np.cumsum(counts) - counts)[stretches]
        slots = np.full((counts.max(), self.count), NONE, np.int32)
        slots[first_slots[stretches] + ranks, stretches] = order
        return list(slots)

    # The kinds of operation.

    def _plan_entry_map(self, entry_map: EntryMap) -> None:
        requests = self._take_requests(entry_map.result)
        if requests and entry_map.result in self.on_demand:
            self.loop.evaluations[entry_map.result] = sum(int((column != NONE).sum()) for column, _ in requests)
        for column, cell in requests:
            reads = [(atom, _at(positions, column)) for atom, positions in entry_map.reads]
            if entry_map.function is not None:
                operands = list(itertools.starmap(self._request, reads))
                function = functools.partial(_on_sequence, entry_map.function)
                self._compute(function, operands, max(len(operands) - 1, count_per_entry(entry_map.eqn)), cell)
                continue
            reads = [(atom, positions) for atom, positions in reads if (positions != NONE).any()]
            choice = np.where(column == NONE, NONE, np.argmax([positions != NONE for _, positions in reads], 0))
            self._choose(choice, list(itertools.starmap(self._request, reads)), cell)

    def _plan_reduction(self, reduction: Reduction) -> None:
        monoid = reduction.monoid
        identity = [self._fixed(part) for part in monoid.identity]
        results = []
        for positions, times in zip(reduction.rows, self.group.schedules[reduction], strict=True):
            before = [self.new_cell() for _ in identity]
            operands = list(before)
            for indices in self._deal_into_slots(times):
                parts = [self._request(reduction.eqn.invars[0], _at(positions, indices))]
                if len(identity) == 2:
                    convert = functools.partial(lax.convert_element_type, new_dtype=monoid.identity[1].dtype)
                    parts.append(self._compute(convert, [self._scheduled(indices)], 0))
                operands += [self._where_used(indices, *pair) for pair in zip(parts, identity, strict=True)]
            after = [self.new_cell() for _ in identity]
            self.block.append(DeferredCall(functools.partial(_add_to_total, monoid), operands, after))
            self.loop.operations += len(operands) * len(identity) ** 2
            self.loop.carried += map(Carried, monoid.identity, before, after)
            self.loop.monoid = monoid
            results.append(after[-1])
        self.loop.carried_results.append(CarriedResult(reduction.eqn.outvars[0], results))

    def _plan_recurrence(self, recurrence: Recurrence) -> None:
        slots = self._deal_into_slots(self.group.schedules[recurrence])
        consts = [self._fixed(const) for const in recurrence.consts]
        rows_by_input = [self._rows_for_slots(sequenced, slots) for sequenced in recurrence.inputs]
        before = [self.new_cell() for _ in recurrence.start]
        carry = before
        rows_by_slot = []
        for slot, steps in enumerate(slots):
            stepped = [self.new_cell() for _ in carry]
            rows_by_slot.append([self.new_cell() for _ in recurrence.outputs])
            operands = [*consts, *carry, *(rows[slot] for rows in rows_by_input)]
            self.block.append(DeferredCall(recurrence.step, operands, [*stepped, *rows_by_slot[-1]]))
            self.loop.operations += recurrence.operations
            carry = [self._where_used(steps, new, old) for new, old in zip(stepped, carry, strict=True)]
        self.loop.carried += map(Carried, recurrence.start, before, carry)
        self.loop.carried_results += [
            CarriedResult(var, [cell]) for var, cell in zip(recurrence.finals, carry, strict=False)
        ]
        for output, rows in zip(recurrence.outputs, zip(*rows_by_slot, strict=True), strict=True):
            self._serve_output(output, slots, rows)

    def _rows_for_slots(self, sequenced: Sequenced, slots: list[Column]) -> list[Cell]:
        """Return, for each slot of a recurrence, a cell with its row of one input."""
        atom, rows = sequenced
        width = rows[0].size
        by_step = rows.reshape(len(rows), width)
        is_computed = isinstance(atom, Var) and (atom in self.on_demand or self.group.is_streamed(atom))
        # A scan's rows lie along the first axis, so an array that exists can be read by whole rows.
        is_by_first_axis = (by_step == by_step[:, :1] + np.arange(width)).all() and jaxprs.aval_of(
            atom
        ).shape == rows.shape
        if is_by_first_axis and (not is_computed or width > MAX_PER_STEP):
            cells = [self.new_cell() for _ in slots]
            indices = by_step[np.maximum(np.stack(slots, 1), 0), 0] // width
            self.loop.tables.append(TableInput(cells, atom, indices, self.program.varies[atom], by_row=True))
            return cells
        assemble = functools.partial(_assemble_row, rows.shape[1:])
        return [
            self._compute(assemble, [self._request(atom, _at(positions, steps)) for positions in by_step.T], 0)
            for steps in slots
        ]

    def _serve_output(self, output: Sequenced, slots: list[Column], rows: Sequence[Cell]) -> None:
        """Fill the requests for a recurrence's output from the ``rows`` that the slots of a stretch write."""
        by_step = output.rows.reshape(len(output.rows), -1)
        width = by_step.shape[1]
        # For each entry of the output: the stretch that writes it, and its place among all that a stretch writes.
        stretch_of = np.empty(by_step.size, int)
        place_of = np.empty(by_step.size, int)
        for slot, steps in enumerate(slots):
            (stretches,) = np.nonzero(steps != NONE)
            stretch_of[by_step[steps[stretches]]] = stretches[:, None]
            place_of[by_step[steps[stretches]]] = slot * width + np.arange(width)

        @functools.cache
        def written_at(place: int) -> Cell:
            slot, position = divmod(place, width)
            return self._compute(
                lambda row: lax.index_in_dim(jnp.ravel(row), position, keepdims=False), [rows[slot]], 0
            )

        def choose_entries(column: Column, otherwise: Cell | None = None, result: Cell | None = None) -> Cell:
            places = np.unique(place_of[column[column != NONE]])
            options = [written_at(int(place)) for place in places]
            fallback = NONE if otherwise is None else len(options)
            choice = np.where(column == NONE, fallback, np.searchsorted(places, place_of[column]))
            return self._choose(choice, options if otherwise is None else [*options, otherwise], result)

        for column, cell in self._take_requests(output.atom):
            is_from_earlier = (column != NONE) & (stretch_of[column] < np.arange(self.count))
            if not is_from_earlier.any():
                choose_entries(column, result=cell)
                continue
            held = self.new_cell()
            writes = self._writes_to_hold(np.where(is_from_earlier, column, NONE), stretch_of)
            zero = np.zeros((), jaxprs.aval_of(output.atom).dtype)
            self.loop.carried.append(Carried(zero, held, choose_entries(writes, held)))
            choose_entries(np.where(is_from_earlier, NONE, column), held, cell)

    def _writes_to_hold(self, reads: Column, stretch_of: np.ndarray) -> Column:
        """Return the entry that each stretch must put in a carried cell, so that later ones find their ``reads``."""
        (readers,) = np.nonzero(reads != NONE)
        writes = np.full(self.count, NONE)
        writes[stretch_of[reads[readers]]] = reads[readers]
        last_writer = np.maximum.accumulate(np.where(writes == NONE, 0, np.arange(self.count)))
        if (writes[last_writer[readers - 1]] != reads[readers]).any():
            raise _LagTooLongError
        return writes

    def _export(self, var: Var) -> None:
        """Make a streamed array a result of the loop. A short one is carried, and a long one is stored."""
        times = self.group.times[var]
        if size_of(var.aval) <= SHORT:
            cells = []
            for position, stretch in enumerate(self.stretching.stretch_of(times)):
                column = np.where(np.arange(self.count) == stretch, position, NONE)
                before = self.new_cell()
                entry = self._request(var, column)
                # The last stretch overwrites whatever the others leave, so its entries need no mask.
                is_last = stretch == self.count - 1
                cells.append(
                    self._choose(np.zeros(1, int), [entry]) if is_last else self._where_used(column, entry, before)
                )
                self.loop.carried.append(Carried(np.zeros((), jaxprs.aval_of(var).dtype), before, cells[-1]))
            self.loop.carried_results.append(CarriedResult(var, cells))
            return
        slots = self._deal_into_slots(times)
        written = np.stack(slots, 1).ravel()
        places = np.empty(len(times), np.int32)
        places[written[written != NONE]] = np.flatnonzero(written != NONE)
        self.loop.stored_results.append(StoredResult(var, [self._request(var, slot) for slot in slots], places))


def _on_sequence(function: Callable[[Sequence[Operand]], Operand], *scalars: Operand) -> Operand:
    return function(scalars)


def _assemble_row(shape: tuple[int, ...], *scalars: Operand) -> Operand:
    return entries.to_array(entries.from_scalars(scalars, shape))


def _add_to_total(monoid: Monoid, *parts: Operand) -> Sequence[Operand]:
    """Combine a running total with a stretch's entries. All come as their parts, one after another."""
    size = len(monoid.identity)
    total, *terms = (parts[j : j + size] for j in range(0, len(parts), size))
    return monoid.combine(total, numpy_rules.reduce_pairwise(monoid.combine, terms))
