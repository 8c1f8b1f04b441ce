"""The pass itself: which loops to make, how long their stretches are, and what is better held than computed again."""

import collections
from collections.abc import Iterator, Sequence

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.control_flow import Scan
from jaxvr.jaxpr.interpreter import GuidedEvaluator
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Atom, Operand
from jaxvr.jaxpr.passes.loop_fusion import flattening, grouping, hoisting
from jaxvr.jaxpr.passes.loop_fusion.grouping import LoopGroup, Statement
from jaxvr.jaxpr.passes.loop_fusion.operations import SHORT, EntryMap, FlatProgram, Recurrence, Reduction, is_long
from jaxvr.jaxpr.passes.loop_fusion.planning import Stretching, plan_loop
from jaxvr.jaxpr.passes.loop_fusion.stretch import StretchLoop
from jaxvr.jaxpr.passes.scalarize import cost
from jaxvr.jaxpr.primitives import Structure

_MAX_STEPS = 64  # In a stretch.
_LENGTHS_TRIED = 5
_MAX_SEEDS = 8  # Each loop is a kernel to compile.
_MAX_SHORT_READS = 16  # Of long arrays, outside every loop. With more, it is better to hold the arrays.
_CHEAP_ENTRY = 16  # Operations. XLA itself fuses a reduction of entries that cost no more.
_TOLERATED_REPEATS = 1.3  # The evaluations for each entry of an array, past which it is held.
# An A100 does about ten operations in the time in which it moves a byte, and a carried number is read and written.
_CARRY_COST = 80


def fuse_loops(closed: ClosedJaxpr, varying: Sequence[bool], budget: int) -> ClosedJaxpr:
    """Return a program with the same results, up to rounding, that holds as few long arrays as it can.

    Args:
        closed: the program of one lane.
        varying: which of its inputs differ from lane to lane. What follows from the others is left as it is.
        budget: about how many scalar operations a stretch may have. A program that is no longer is not changed.
    """
    if closed.effects or any(map(primitives.is_callback, jaxprs.all_equations(closed))):
        return closed  # A stretch may run steps that it discards, which a callback would see.
    if not _needs_loops(closed, budget):
        return closed
    flat = _prune(flattening.flatten(closed))
    return _Fuser(_prune(hoisting.hoist_reads(flat, varying)), varying, budget).fuse()


def _prune(closed: ClosedJaxpr) -> ClosedJaxpr:
    return jaxprs.prune(closed, [True] * len(closed.out_avals))


def _needs_loops(jaxpr: AnyJaxpr, budget: int) -> bool:
    """Whether it would not become a short straight line of scalar operations as it stands."""
    for eqn in jaxprs.all_equations(jaxpr):
        if any(cost.size_of(var.aval) > cost.MAX_ENTRIES for var in eqn.outvars):
            return True
        if primitives.structure_of(eqn) is Structure.SCAN and not cost.is_unrolled(Scan.of(eqn)):
            return True
    return cost.count_operations(jaxpr) > budget


class _InsideControlFlow(GuidedEvaluator[None, bool]):
    """Binds the equations that stay, and fuses loops in each body and branch that they have."""

    budget: int

    def run_inside(
        self, eqn: JaxprEqn, jaxpr: AnyJaxpr, arguments: Sequence[Operand], predicate: Operand = None
    ) -> list[Operand]:
        # A body that fits one kernel is left alone. It is often a stretch of a long run already.
        if _needs_loops(jaxpr, max(self.budget, cost.MAX_UNROLLED)):
            jaxpr = _Fuser(jaxprs.as_closed(jaxpr), self.solution.inside(eqn, jaxpr).inputs, self.budget).fuse()
        return jaxprs.evaluate(jaxpr, *arguments)


class _Fuser:
    """Fuses the loops of one flattened jaxpr.

    Attributes:
        held: the long arrays that are computed whole, and read from memory by the loops.
    """

    def __init__(self, closed: ClosedJaxpr, varying: Sequence[bool], budget: int):
        self.program = FlatProgram(closed, varying)
        self.jaxpr = jaxprs.open_jaxpr(closed)
        self.budget = budget
        self.held: set[Var] = set()

    def fuse(self) -> ClosedJaxpr:
        # What the loops would compute a second time is known only once they are planned. They are then planned again.
        while True:
            statements = self._make_loops()
            repeated = self._computed_twice(statements)
            if not repeated:
                break
            self.held |= repeated
        return jax.make_jaxpr(lambda *arguments: self._run(statements, arguments))(*self.program.closed.in_avals)

    def _run(self, statements: list[Statement], arguments: Sequence[Operand]) -> list[Operand]:
        consts = self.program.closed.consts
        values = dict(zip([*self.jaxpr.constvars, *self.jaxpr.invars], [*consts, *arguments], strict=True))
        evaluator = _InsideControlFlow(self.program.varies, None)
        evaluator.budget = self.budget

        def read(atom: Atom) -> Operand:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for statement in statements:
            operands = list(map(read, statement.invars))
            if isinstance(statement, StretchLoop):
                results = statement.run(operands)
            else:
                assert isinstance(statement, JaxprEqn)
                results = evaluator.apply(statement, operands)
            values.update(zip(statement.outvars, results, strict=True))
        return list(map(read, self.jaxpr.outvars))

    def _computed_twice(self, statements: list[Statement]) -> set[Var]:
        evaluations: collections.Counter[Var] = collections.Counter()
        for statement in statements:
            if isinstance(statement, StretchLoop):
                evaluations.update(statement.evaluations)
        computed_whole = {var for statement in statements for var in statement.outvars}
        copies = {x.result for x in self.program.entry_maps.values() if x.function is None}
        return {
            var
            for var, count in evaluations.items()
            if var in computed_whole or (var not in copies and count > _TOLERATED_REPEATS * cost.size_of(var.aval) + 4)
        }

    def _make_loops(self) -> list[Statement]:
        statements: list[Statement] = list(self.jaxpr.eqns)
        seeds_tried = 0
        for seed in self._seeds():
            if seed.eqn in statements and seeds_tried < _MAX_SEEDS:
                seeds_tried += 1
                statements = self._fuse_around(seed, statements)
        return self._detach_short_reads(statements) if seeds_tried else statements

    def _seeds(self) -> list[Recurrence | Reduction]:
        """Return the operations that deserve a loop: the recurrences in order, and then the long reductions."""
        recurrences = filter(self._deserves_loop, self.program.recurrences.values())
        reductions = (x for x in self.program.reductions.values() if len(x.rows) <= SHORT < x.rows.shape[1])
        return [*recurrences, *reductions]

    def _deserves_loop(self, recurrence: Recurrence) -> bool:
        if any(self.program.varies[x.atom] and is_long(x.atom) for x in recurrence.inputs):
            return recurrence.length >= 4
        inner_loops = (
            Scan.of(eqn)
            for body in jaxprs.inner_jaxprs(recurrence.eqn)
            for eqn in jaxprs.all_equations(body)
            if primitives.structure_of(eqn) is Structure.SCAN
        )
        is_too_long_to_unroll = (
            recurrence.length > cost.MAX_ENTRIES or recurrence.length * recurrence.operations > self.budget
        )
        return (
            is_too_long_to_unroll
            and 2 * recurrence.operations <= self.budget
            and all(map(cost.is_unrolled, inner_loops))
        )

    def _on_demand(self, group: LoopGroup) -> dict[Var, EntryMap]:
        """Return the long arrays from before the loop whose entries it can compute for itself."""
        entry_maps = (self.program.entry_maps.get(x) for x in group.before if isinstance(x, JaxprEqn))
        return {x.result: x for x in entry_maps if x and is_long(x.result) and x.result not in self.held}

    def _replace(self, group: LoopGroup, loop: StretchLoop) -> list[Statement]:
        return grouping.statements_needed([*group.before, loop, *group.after], self.jaxpr.outvars)

    def _fuse_around(self, seed: Recurrence | Reduction, statements: list[Statement]) -> list[Statement]:
        for allow_lags in (True, False):
            group = grouping.group_around(seed, self.program, statements, allow_lags)
            if seed not in group.members:
                break
            loop = self._best_loop(group)
            if loop is not None:
                return self._replace(group, loop) if _is_a_gain(seed, loop) else statements
        return statements

    def _best_loop(self, group: LoopGroup) -> StretchLoop | None:
        """Plan stretches of several lengths. Prefer one within the budget, and then the least work and traffic."""
        on_demand = self._on_demand(group)
        plans = [plan_loop(group, self.program, on_demand, x) for x in self._stretchings(group, on_demand)]

        def badness(loop: StretchLoop) -> tuple[int, int]:
            carry_cost = _CARRY_COST * (len(loop.carried) + 1) if loop.is_sequential else 0
            return max(loop.operations - self.budget * 9 // 8, 0), loop.count * (loop.operations + carry_cost)

        return min(filter(None, plans), key=badness, default=None)

    def _stretchings(self, group: LoopGroup, on_demand: dict[Var, EntryMap]) -> Iterator[Stretching]:
        # One call of the cipher gives two uniforms. An even stretch with the right offset keeps them together.
        if not group.is_sequential:
            yield from (Stretching(1), Stretching(2), Stretching(2, 1))
            return
        # A long trial finds room for lags, but takes too long to plan if each step reads many entries.
        widths = (x.rows[0].size for member in group.members if isinstance(member, Recurrence) for x in member.inputs)
        trial_steps = min(max(8 * SHORT // max(widths, default=1), 4), SHORT, group.length)
        trial = plan_loop(group, self.program, on_demand, Stretching(trial_steps))
        if trial is None:
            return
        per_step = max(trial.operations, 1) / trial_steps
        longest = min(max(int(self.budget / per_step), 2), _MAX_STEPS, group.length + 1)
        even = range(longest - longest % 2, longest // 2, -2)[:_LENGTHS_TRIED]
        for steps in even:
            yield from (Stretching(steps), Stretching(steps, 1))
        yield from (Stretching(n) for n in range(longest // 2, longest + 1) if group.length % n == 0 and n not in even)

    def _is_short_read(self, entry_map: EntryMap) -> bool:
        reads_long_array = any(self.program.varies[atom] and is_long(atom) for atom in entry_map.eqn.invars)
        return reads_long_array and not is_long(entry_map.result)

    def _detach_short_reads(self, statements: list[Statement]) -> list[Statement]:
        """Compute on their own the few entries that are read outside the loops, so that no long array is left."""
        entry_maps = (self.program.entry_maps.get(x) for x in statements if isinstance(x, JaxprEqn))
        reads = [x for x in entry_maps if x and self._is_short_read(x)]
        if len(reads) > _MAX_SHORT_READS:
            return statements
        for read in reads:
            if read.eqn not in statements:
                continue
            group = grouping.group_alone(read, statements)
            loop = plan_loop(group, self.program, self._on_demand(group), Stretching(1))
            if loop is not None and loop.evaluations:
                statements = self._replace(group, loop)
        return statements


def _is_a_gain(seed: Recurrence | Reduction, loop: StretchLoop) -> bool:
    """A scan always gains from stretches. XLA does the others well enough, unless a loop saves holding an array."""
    if isinstance(seed, Reduction):
        return loop.count * loop.operations > _CHEAP_ENTRY * seed.rows.size
    return seed.is_scan or not loop.stored_results
