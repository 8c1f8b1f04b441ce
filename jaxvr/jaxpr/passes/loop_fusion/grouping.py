"""Choosing the equations that can share one loop, and the time at which each of their entries is ready.

Time is counted in steps of the group's *seed*, which is a recurrence or a long reduction. An array that is computed
inside the loop is *streamed*. An entry of it is ready when all that it reads is, and has the time ``NONE`` if it reads
nothing from the loop.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Var

from jaxvr.jaxpr.jaxprs import Atom
from jaxvr.jaxpr.passes.loop_fusion.operations import (
    MAX_PER_STEP,
    NONE,
    SHORT,
    EntryMap,
    FlatProgram,
    Operation,
    Positions,
    Recurrence,
    Reduction,
    is_long,
)
from jaxvr.jaxpr.passes.scalarize.cost import size_of

_MAX_STEPS_AT_ONCE = 4  # The steps that another recurrence may take for one of the seed's.

Times: TypeAlias = np.ndarray


class Statement(Protocol):
    """An equation, or a loop that has replaced some."""

    @property
    def invars(self) -> Sequence[Atom]: ...

    @property
    def outvars(self) -> Sequence[Var]: ...


def variables_read(statements: Iterable[Statement]) -> set[Var]:
    return {atom for statement in statements for atom in statement.invars if not isinstance(atom, Literal)}


def statements_needed(statements: Sequence[Statement], results: Iterable[Atom]) -> list[Statement]:
    """Return the statements that some results depend on, in order."""
    needed = {atom for atom in results if not isinstance(atom, Literal)}
    kept = []
    for statement in reversed(statements):
        if not needed.isdisjoint(statement.outvars):
            kept.append(statement)
            needed |= variables_read([statement])
    return kept[::-1]


@dataclasses.dataclass
class LoopGroup:
    """The operations of one loop, and the statements on either side of it.

    Attributes:
        members: in the program's order.
        times: for each streamed array, the time of each entry.
        schedules: for a recurrence, the time of each step. For a reduction, that of each entry of its ``rows``.
        exported: the streamed arrays that are needed after the loop.
    """

    length: int
    before: list[Statement] = dataclasses.field(default_factory=list)
    members: list[Operation] = dataclasses.field(default_factory=list)
    after: list[Statement] = dataclasses.field(default_factory=list)
    times: dict[Var, Times] = dataclasses.field(default_factory=dict)
    schedules: dict[Operation, Times] = dataclasses.field(default_factory=dict)
    exported: list[Var] = dataclasses.field(default_factory=list)

    @property
    def is_sequential(self) -> bool:
        """Whether the stretches must run one after another.

        They can run side by side if all that they carry is one plain total, or two sums in float32 as a pair has.
        """
        reductions = [member for member in self.members if isinstance(member, Reduction)]
        totals = [x for x in reductions for _ in range(len(x.rows) * len(x.monoid.identity))]
        if len(reductions) < len(self.members) or len(totals) > 2:
            return True
        are_sums = (x.eqn.primitive is lax.reduce_sum_p and x.monoid.identity[0].dtype == np.float32 for x in totals)
        return len(totals) == 2 and not all(are_sums)

    def is_streamed(self, atom: Atom) -> bool:
        return not isinstance(atom, Literal) and atom in self.times

    def times_at(self, atom: Atom, positions: Positions) -> Times:
        if isinstance(atom, Literal) or atom not in self.times:
            return np.full(positions.shape, NONE)
        return np.where(positions == NONE, NONE, self.times[atom][positions])


def group_alone(entry_map: EntryMap, statements: Sequence[Statement]) -> LoopGroup:
    """Return a group of one step, which computes a short array without the long ones that it is taken from."""
    place = statements.index(entry_map.eqn)
    times = {entry_map.result: np.zeros(size_of(entry_map.result.aval), int)}
    before, after = list(statements[:place]), list(statements[place + 1 :])
    return LoopGroup(1, before, [entry_map], after, times, exported=[entry_map.result])


def group_around(
    seed: Recurrence | Reduction, program: FlatProgram, statements: Sequence[Statement], allow_lags: bool
) -> LoopGroup:
    """Gather all that can run in the seed's loop.

    With ``allow_lags``, an entry may combine others of different times, as a price's return does. Whether the earlier
    ones can be carried until then depends on the length of a stretch, so planning may still fail.
    """
    group = LoopGroup(seed.length if isinstance(seed, Recurrence) else seed.rows.shape[1])
    builder = _GroupBuilder(group, program, seed, allow_lags)
    seed_inputs = set(statements_needed(statements, seed.eqn.invars))
    too_late: set[Var] = set()  # These are known only when the loop has ended.
    for statement in statements:
        operands = variables_read([statement])
        can_join = statement not in seed_inputs and too_late.isdisjoint(operands)
        if can_join and isinstance(statement, JaxprEqn) and builder.join(statement):
            too_late.update(var for var in statement.outvars if not group.is_streamed(var))
        elif too_late.isdisjoint(operands) and not any(map(group.is_streamed, operands)):
            group.before.append(statement)
        else:
            group.after.append(statement)
            too_late.update(statement.outvars)
    _trim(group, program, statements)
    return group


def _most_at_once(times: Times) -> int:
    return int(np.unique(times, return_counts=True)[1].max())


def _spread_evenly(count: int, length: int) -> Times:
    """Return the times of ``count`` items that keep pace with ``length`` steps."""
    return ((np.arange(count) + 1) * length - 1) // count


@dataclasses.dataclass
class _GroupBuilder:
    group: LoopGroup
    program: FlatProgram
    seed: Recurrence | Reduction
    allow_lags: bool

    def join(self, eqn: JaxprEqn) -> bool:
        """Add an equation to the group, if it can be streamed."""
        reads_stream = any(map(self.group.is_streamed, eqn.invars))
        if eqn in self.program.recurrences:
            return isinstance(self.seed, Recurrence) and self._join_recurrence(self.program.recurrences[eqn])
        if eqn in self.program.reductions and self._join_reduction(self.program.reductions[eqn]):
            return True
        return reads_stream and eqn in self.program.entry_maps and self._join_entry_map(self.program.entry_maps[eqn])

    def _has_lags(self, times: Times, axis: int) -> bool:
        return bool(((times != NONE) & (times != times.max(axis, keepdims=True))).any())

    def _join_entry_map(self, entry_map: EntryMap) -> bool:
        read_times = np.stack([self.group.times_at(*read) for read in entry_map.reads])
        times = read_times.max(0)
        if not self.allow_lags and self._has_lags(read_times, 0):
            return False
        # A copy costs nothing until it is read, so even a broadcast of one entry may join.
        if entry_map.function is not None and _most_at_once(times) > MAX_PER_STEP:
            return False
        self.group.members.append(entry_map)
        self.group.times[entry_map.result] = times
        return True

    def _join_reduction(self, reduction: Reduction) -> bool:
        (operand,) = reduction.eqn.invars
        results, count = reduction.rows.shape
        if results > SHORT:
            return False
        if self.group.is_streamed(operand):
            times = self.group.times_at(operand, reduction.rows)
            if not self._has_lags(times, 1):
                return False  # It is within each step, or of one step only.
        elif count > SHORT and count % self.group.length == 0:
            # It probably reads what the seed does, as a control that sums the normals would.
            times = np.broadcast_to(_spread_evenly(count, self.group.length), reduction.rows.shape)
        else:
            return False
        if _most_at_once(times) > MAX_PER_STEP:
            return False
        self.group.members.append(reduction)
        self.group.schedules[reduction] = times
        return True

    def _join_recurrence(self, recurrence: Recurrence) -> bool:
        held_whole = [*recurrence.consts, *(x for x in recurrence.start if not isinstance(x, np.ndarray))]
        if any(map(self.group.is_streamed, held_whole)):
            return False
        streamed = [x for x in recurrence.inputs if self.group.is_streamed(x.atom)]
        if any(x.rows[0].size > MAX_PER_STEP for x in (*streamed, *recurrence.outputs)):
            return False
        if streamed:
            rows = [self.group.times_at(*x).reshape(recurrence.length, -1) for x in streamed]
            times = np.maximum.accumulate(np.concatenate(rows, 1).max(1).clip(0))
        elif recurrence is self.seed or self._runs_beside_seed(recurrence):
            times = _spread_evenly(recurrence.length, self.group.length)
        else:
            return False
        if _most_at_once(times) > _MAX_STEPS_AT_ONCE:
            return False
        self.group.members.append(recurrence)
        self.group.schedules[recurrence] = times
        for output, rows_written in recurrence.outputs:
            assert isinstance(output, Var)
            self.group.times[output] = np.empty(rows_written.size, int)
            self.group.times[output][rows_written.reshape(recurrence.length, -1)] = times[:, None]
        return True

    def _runs_beside_seed(self, recurrence: Recurrence) -> bool:
        """Whether it may well read the seed's uniforms, as a second model or a coarser level does."""
        reads_long_array = any(self.program.varies[x.atom] and is_long(x.atom) for x in recurrence.inputs)
        return reads_long_array and recurrence.length * _MAX_STEPS_AT_ONCE >= self.group.length


def _trim(group: LoopGroup, program: FlatProgram, statements: Sequence[Statement]) -> None:
    """Move an entry map out of the loop if its operands are no more to export than its result, and set the exports."""
    results = {atom for atom in program.varies.jaxpr.outvars if not isinstance(atom, Literal)}
    needed_after = variables_read(group.after) | results
    read_inside: set[Var] = set()
    after = set(group.after)
    for member in group.members[::-1]:
        operands = variables_read([member.eqn])
        if isinstance(member, EntryMap) and member.result not in read_inside:
            extra = [
                var
                for var in operands - needed_after
                if group.is_streamed(var) or (program.varies[var] and is_long(var))
            ]
            if sum(size_of(var.aval) for var in extra) <= size_of(member.result.aval):
                group.members.remove(member)
                del group.times[member.result]
                after.add(member.eqn)
                needed_after |= operands
                continue
        read_inside |= operands
    group.after = [statement for statement in statements if statement in after]
    group.exported = [var for var in group.times if var in needed_after]
