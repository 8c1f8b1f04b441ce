"""Each equation that loop fusion can follow, described by which entries of its operands it reads.

A *position* is an index into an array's entries in row-major order, and ``NONE`` stands for no entry.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxvr.jaxpr import jaxprs, numpy_rules, primitives
from jaxvr.jaxpr.control_flow import Scan
from jaxvr.jaxpr.jaxprs import Atom, Operand
from jaxvr.jaxpr.passes.scalarize import arithmetic, cost
from jaxvr.jaxpr.passes.variation import find_varying
from jaxvr.jaxpr.primitives import Structure

NONE = -1
SHORT = 32  # An array with no more entries is cheap to hold.
MAX_PER_STEP = 64  # The entries of one array that a single step may read or write.
_MAX_POSITIONS = 2**16  # Planning holds tables that are as large as the arrays, so larger ones are left alone.
_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze", "transpose")

Positions: TypeAlias = np.ndarray
Total: TypeAlias = tuple[Operand, ...]


def is_long(atom: Atom) -> bool:
    return cost.size_of(atom.aval) > SHORT


def _positions_in(atom: Atom) -> Positions:
    aval = jaxprs.aval_of(atom)
    return np.arange(aval.size, dtype=np.int32).reshape(aval.shape)


class Read(NamedTuple):
    """For each entry of a result, the position that it reads in an operand."""

    operand: Atom
    positions: Positions


@dataclasses.dataclass(frozen=True, eq=False)
class EntryMap:
    """An equation whose every entry is a function of a few entries of its operands.

    Attributes:
        function: it takes a scalar from each of ``reads``. It is None if the equation only copies entries, and then
            each entry has a position in just one of them.
    """

    eqn: JaxprEqn
    reads: list[Read]
    function: Callable[[Sequence[Operand]], Operand] | None

    @property
    def result(self) -> Var:
        return self.eqn.outvars[0]


class Monoid(NamedTuple):
    """How a reduction combines entries, in any order.

    A total is a tuple of scalars, the last of which is the result. An entry's own total is its value, followed by
    its index if the ``identity`` has two parts.
    """

    identity: Total
    combine: Callable[[Total, Total], Total]


@dataclasses.dataclass(frozen=True, eq=False)
class Reduction:
    """A reduction. Entry i of its result combines the operand's entries at ``rows[i]``."""

    eqn: JaxprEqn
    rows: Positions
    monoid: Monoid


class Sequenced(NamedTuple):
    """An array that a recurrence reads or writes. Step i has the entries at ``rows[i]``, in the shape of a row."""

    atom: Atom
    rows: Positions


@dataclasses.dataclass(frozen=True, eq=False)
class Recurrence:
    """A scan or a cumulative reduction. Its steps are numbered in the order in which they run.

    Attributes:
        step: it takes the constants, the carry and a row of each input, and gives the carry and a row of each output.
        start: the first carry, as atoms or as NumPy arrays.
        finals: the variables that take the last carry. A cumulative reduction has none.
        operations: about how many scalar operations a step has.
    """

    eqn: JaxprEqn
    length: int
    step: Callable[..., list[Operand]]
    consts: list[Atom]
    start: Sequence[Atom | np.ndarray]
    inputs: list[Sequenced]
    finals: list[Var]
    outputs: list[Sequenced]
    operations: int

    @property
    def is_scan(self) -> bool:
        return primitives.structure_of(self.eqn) is Structure.SCAN


Operation: TypeAlias = EntryMap | Reduction | Recurrence


class FlatProgram:
    """A flattened jaxpr, with what each of its varying equations is. A short reduction is an entry map as well."""

    def __init__(self, closed: ClosedJaxpr, varying: Sequence[bool]):
        self.closed = closed
        self.varies = find_varying(closed, varying)
        jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
        self._producers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
        self._values = {
            var: value
            for var, value in zip(jaxpr.constvars, consts, strict=True)
            if not isinstance(value, jax.core.Tracer)
        }
        self.entry_maps: dict[JaxprEqn, EntryMap] = {}
        self.reductions: dict[JaxprEqn, Reduction] = {}
        self.recurrences: dict[JaxprEqn, Recurrence] = {}
        for eqn in jaxpr.eqns:
            sizes = [cost.size_of(atom.aval) for atom in (*eqn.invars, *eqn.outvars)]
            # A loop looks through an invariant broadcast too, and so finds one value in place of a table.
            is_followed = any(self.varies.operands(eqn)) or primitives.name_of(eqn) in _RESHAPES
            if is_followed and all(0 < size <= _MAX_POSITIONS for size in sizes):
                self._describe(eqn)

    def _describe(self, eqn: JaxprEqn) -> None:
        name = primitives.name_of(eqn)
        info = primitives.info_of(eqn)
        if primitives.structure_of(eqn) is Structure.SCAN:
            recurrence = _scan_as_recurrence(Scan.of(eqn))
            if recurrence is not None:
                self.recurrences[eqn] = recurrence
        elif not all(cost.has_plain_dtype(atom.aval) for atom in (*eqn.invars, *eqn.outvars)):
            return
        elif info.elementwise:
            shape = jaxprs.out_avals(eqn)[0].shape
            reads = [Read(atom, np.broadcast_to(_positions_in(atom), shape).ravel()) for atom in eqn.invars]
            self.entry_maps[eqn] = EntryMap(eqn, reads, functools.partial(arithmetic.bind_on_scalars, eqn))
        elif info.moved is not None and not info.identity and len(eqn.outvars) == 1:
            copy = self._as_copy(eqn, info.moved)
            if copy is not None:
                self.entry_maps[eqn] = copy
        elif not eqn.invars or not _accumulates_well(jaxprs.in_avals(eqn)[0].dtype):
            return
        elif info.accumulates:
            self.recurrences[eqn] = _cumulative_as_recurrence(eqn)
        elif info.reduces or name in ("argmin", "argmax"):
            reduction = Reduction(eqn, arithmetic.reduced_rows(eqn, _positions_in(eqn.invars[0])), _monoid_of(eqn))
            self.reductions[eqn] = reduction
            if reduction.rows.shape[1] <= SHORT:
                reads = [Read(eqn.invars[0], column) for column in reduction.rows.T]
                self.entry_maps[eqn] = EntryMap(eqn, reads, functools.partial(arithmetic.reduce_row, eqn))

    def _as_copy(self, eqn: JaxprEqn, moved: slice) -> EntryMap | None:
        """Find where each entry comes from, by applying the primitive to the positions of its operands."""
        name = primitives.name_of(eqn)
        if name == "scatter" and not eqn.params["unique_indices"]:
            return None
        sources = range(len(eqn.invars))[moved]
        operands = []
        firsts = []  # The entries of all the sources are numbered in one sequence.
        count = 0
        for place, atom in enumerate(eqn.invars):
            if place in sources:
                operands.append(_positions_in(atom) + np.int32(count))
                firsts.append(count)
                count += cost.size_of(atom.aval)
            elif self._is_constant(atom):
                operands.append(np.asarray(self._evaluate(atom)))
            else:
                return None
        if name in numpy_rules.MOVEMENT_RULES:
            origins = numpy_rules.MOVEMENT_RULES[name](eqn.params, *operands)
        else:
            params = eqn.params | {"fill_value": NONE} if "fill_value" in eqn.params else eqn.params
            with jax.core.eval_context():
                origins = eqn.primitive.bind(*operands, **params)
        origins = np.ravel(np.asarray(origins))
        if (origins == NONE).any():
            return None
        reads = []
        for atom, first in zip(eqn.invars[moved], firsts, strict=True):
            is_from_here = (first <= origins) & (origins < first + cost.size_of(atom.aval))
            reads.append(Read(atom, np.where(is_from_here, origins - first, NONE).astype(np.int32)))
        return EntryMap(eqn, reads, None)

    def _ancestors(self, atom: Atom) -> set[Var]:
        """Return a variable and those that it is computed from, back to the ones whose values are at hand."""
        ancestors: set[Var] = set()
        pending = [atom]
        while pending:
            var = pending.pop()
            if not isinstance(var, Literal) and var not in ancestors and var not in self._values:
                ancestors.add(var)
                pending += self._producers[var].invars if var in self._producers else []
        return ancestors

    def _is_constant(self, atom: Atom) -> bool:
        """Whether it depends on no input, and not on the platform or the device."""
        return all(var in self._producers and _is_pure(self._producers[var]) for var in self._ancestors(atom))

    def _evaluate(self, atom: Atom) -> Operand:
        """Compute a constant now, in NumPy where that is possible."""

        def value_of(atom: Atom) -> Operand:
            return np.asarray(atom.val, jaxprs.aval_of(atom).dtype) if isinstance(atom, Literal) else self._values[atom]

        needed = self._ancestors(atom)
        for eqn in self.varies.jaxpr.eqns:
            if needed.isdisjoint(eqn.outvars):
                continue
            operands = list(map(value_of, eqn.invars))
            results = (
                numpy_rules.fold_constants(eqn, operands) if all(isinstance(x, np.ndarray) for x in operands) else None
            )
            if results is None:
                with jax.core.eval_context():
                    results = [np.asarray(x) if cost.has_plain_dtype(x) else x for x in jaxprs.bind(eqn, operands)]
            self._values.update(zip(eqn.outvars, results, strict=True))
        return value_of(atom)


def _is_pure(eqn: JaxprEqn) -> bool:
    """Whether it surely ends, and gives here and now what it would give when the program runs."""
    inside = [inner_eqn for inner in jaxprs.inner_jaxprs(eqn) for inner_eqn in jaxprs.all_equations(inner)]
    names = {primitives.name_of(each) for each in (eqn, *inside)}
    has_tracers = any(
        isinstance(const, jax.core.Tracer)
        for inner in jaxprs.inner_jaxprs(eqn)
        for const in jaxprs.jaxpr_and_consts(inner)[1]
    )
    return not has_tracers and names <= (primitives.TABLE.keys() | {"scan", "cond"}) - {"platform_index", "axis_index"}


def _accumulates_well(dtype: np.dtype) -> bool:
    """A running sum in half precision would lose digits that XLA's own keeps."""
    return dtype.kind in "biu" or dtype in (np.float32, np.float64)


def _identity_of(combiner: str | None, dtype: np.dtype) -> np.generic:
    if combiner in ("add", "or", "xor"):
        return dtype.type(0)
    if combiner == "mul":
        return dtype.type(1)
    if combiner == "and":
        return ~dtype.type(0)
    if dtype.kind == "b":
        return np.bool_(combiner == "min")
    lowest, highest = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return dtype.type(highest if combiner == "min" else lowest)


def _monoid_of(eqn: JaxprEqn) -> Monoid:
    dtype = jaxprs.in_avals(eqn)[0].dtype
    combiner = primitives.info_of(eqn).reduces
    if combiner is not None:
        return Monoid((_identity_of(combiner, dtype),), lambda a, b: (arithmetic.COMBINERS[combiner](a[0], b[0]),))

    extreme = "min" if primitives.name_of(eqn) == "argmin" else "max"
    is_better = lax.lt if extreme == "min" else lax.gt

    def combine(first: Total, second: Total) -> Total:
        # As in JAX, NaN beats every number, and the lower index wins a tie.
        first_is_nan = lax.ne(first[0], first[0])
        second_is_nan = lax.ne(second[0], second[0])
        beats = is_better(second[0], first[0]) | (second_is_nan & ~first_is_nan)
        ties = lax.eq(second[0], first[0]) | (second_is_nan & first_is_nan)
        wins = beats | (ties & lax.lt(second[1], first[1]))
        return lax.select(wins, second[0], first[0]), lax.select(wins, second[1], first[1])

    return Monoid((_identity_of(extreme, dtype), _identity_of("min", jaxprs.out_avals(eqn)[0].dtype)), combine)


def _in_running_order(atom: Atom, axis: int, reverse: bool) -> Sequenced:
    rows = np.moveaxis(_positions_in(atom), axis, 0)
    return Sequenced(atom, rows[::-1] if reverse else rows)


def _scan_as_recurrence(loop: Scan) -> Recurrence | None:
    consts, start, xs = loop.split_operands(loop.eqn.invars)
    finals, ys = loop.split_results(loop.eqn.outvars)
    # A last stretch may run steps past the end and discard them. A while loop in such a step might never end.
    if not 1 < loop.length <= _MAX_POSITIONS or jaxprs.contains_primitive(loop.body, "while"):
        return None
    if not cost.are_small([y.aval for y in ys], loop.length * MAX_PER_STEP):
        return None
    return Recurrence(
        loop.eqn,
        loop.length,
        functools.partial(jaxprs.evaluate, loop.body),
        consts,
        start,
        [_in_running_order(x, 0, loop.reverse) for x in xs],
        finals,
        [_in_running_order(y, 0, loop.reverse) for y in ys],
        max(cost.count_operations(loop.body), 1),
    )


def _cumulative_as_recurrence(eqn: JaxprEqn) -> Recurrence:
    combiner = primitives.info_of(eqn).accumulates
    source, result = (
        _in_running_order(x, eqn.params["axis"], eqn.params["reverse"]) for x in (*eqn.invars, *eqn.outvars)
    )
    start = np.full(source.rows.shape[1:], _identity_of(combiner, jaxprs.out_avals(eqn)[0].dtype))

    def step(total: Operand, row: Operand) -> list[Operand]:
        return [arithmetic.COMBINERS[combiner](total, row)] * 2

    return Recurrence(eqn, len(source.rows), step, [], [start], [source], [], [result], start.size)
