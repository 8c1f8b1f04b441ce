"""The interpreter that traces a jaxpr again on scalars.

An array that is large, or whose primitive has no rule, is put together and bound as it is. Each operation is traced
outside every loop that it does not depend on.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, set_current_trace, take_current_trace

from jaxvr.jaxpr import jaxprs, numpy_rules, primitives
from jaxvr.jaxpr.control_flow import Cond, Scan, While
from jaxvr.jaxpr.interpreter import Interpreter
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Operand
from jaxvr.jaxpr.passes.scalarize import arithmetic, cost, entries, indexing
from jaxvr.jaxpr.passes.scalarize.entries import Entries
from jaxvr.jaxpr.primitives import Structure

# An array as it enters or leaves a loop or the pass: whole, or as a list of its entries in row-major order.
Packed: TypeAlias = Array | list[Array]

# A rule takes an equation and the entries of its operands. It gives those of the result, or None to decline.
_RULES: dict[str, Callable[..., Entries | None]] = {
    "argmin": arithmetic.reduction,
    "argmax": arithmetic.reduction,
    "dot_general": arithmetic.matrix_product,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "gather": indexing.gather,
    "pad": indexing.pad,
}
_RULES.update(dict.fromkeys(primitives.REDUCTIONS, arithmetic.reduction))
_RULES.update(dict.fromkeys(primitives.CUMULATIVE_REDUCTIONS, arithmetic.cumulative_reduction))
_RULES.update(dict.fromkeys(indexing.SCATTERS, indexing.scatter))
# Other identities, such as barriers and sharding constraints, mean something to the compiler.
_DROPPED = ("stop_gradient", "copy", "copy_p", "name")
# A table that all lanes share is looked up in memory, inside the kernel, unless choosing among its entries is cheaper.
_LOOKUPS = ("gather", "dynamic_slice")
_MAX_CHOICES = 16
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "slice")


@dataclasses.dataclass(eq=False)
class LaneArray:
    """One of a lane's arrays, which is held ``whole`` or as ``entries``.

    Attributes:
        depth: the innermost of the open loops that it depends on, where 0 is outside them all.
        varying: whether it may differ from lane to lane.
        whole: a NumPy array if the value is known while tracing.
        viewed_entries: for a whole array that is a view of another, a function that picks the other's entries. The
            copies that a broadcast makes thus stay one scalar, and the slices of an array one operand of a kernel.
        materialized: ``whole`` behind an optimisation barrier, once an entry has been read from it.
    """

    aval: ShapedArray
    depth: int
    varying: bool
    whole: Operand = None
    entries: Entries | None = None
    viewed_entries: Callable[[], Entries] | None = None
    materialized: Operand = None

    @property
    def is_known(self) -> bool:
        return isinstance(self.whole, np.ndarray)

    @property
    def is_concrete(self) -> bool:
        """Whether it is known, or is a key whose value is."""
        return self.whole is not None and not self.varying and not isinstance(self.whole, jax.core.Tracer)

    def as_array(self) -> Operand:
        if self.entries is None:
            return self.whole
        return entries.to_array(self.entries)


class _Level(NamedTuple):
    """An open loop.

    Attributes:
        trace: that of its body.
        entries_read: what has been read there from whole arrays.
        invariants: the results of the operations there that are the same in all lanes. Each unrolled step repeats
            them, and every copy would be one more operand of the kernel.
    """

    trace: jax.core.Trace
    entries_read: dict[LaneArray, Entries]
    invariants: dict[Hashable, list[LaneArray]]


def _concrete(aval: ShapedArray, value: Operand) -> LaneArray:
    if cost.has_plain_dtype(aval) and not isinstance(value, jax.core.Tracer):
        value = np.asarray(value, aval.dtype)
    return LaneArray(aval, depth=0, varying=False, whole=value)


def _identity_of(array: LaneArray) -> Hashable:
    """Each use of a literal is an object of its own, so a known scalar is identified by its bits."""
    if array.is_known and array.aval.size == 1:
        return array.aval.shape, array.whole.dtype, array.whole.tobytes()
    return array


def _is_better_whole(eqn: JaxprEqn, operands: list[LaneArray]) -> bool:
    name = primitives.name_of(eqn)
    if name in _LOOKUPS:
        return not operands[0].varying and operands[0].aval.size > _MAX_CHOICES
    return name == "dot_general" and not arithmetic.is_small_product(eqn)


def _as_one_row(scalars: list[Array]) -> Array:
    """Each output of a scan is written by a kernel of its own. The barrier keeps the step's work out of that kernel."""
    return scalars[0] if len(scalars) == 1 else jnp.stack(lax.optimization_barrier(scalars))


class Scalarizer(Interpreter[LaneArray]):
    """Create it where the values that all lanes share are traced, and call ``evaluate`` anywhere inside.

    Args:
        max_entries: arrays up to this size are split.
        before_stacking: it is applied to the entries of an array that has to be put together for a primitive.
    """

    def __init__(
        self,
        max_entries: int = cost.MAX_ENTRIES,
        before_stacking: Callable[[list[Array]], Sequence[Array]] = lambda scalars: scalars,
    ):
        self.max_entries = max_entries
        self.before_stacking = before_stacking
        self._kept_whole: dict[Jaxpr, set[JaxprEqn]] = {}
        with take_current_trace() as trace:
            self._levels = [_Level(trace, {}, {})]

    def evaluate(
        self, jaxpr: AnyJaxpr, operands: Sequence[Packed], varying: Sequence[bool], split_results: Sequence[bool]
    ) -> list[Packed]:
        """Run a jaxpr for one lane.

        Args:
            operands: those that are not ``varying`` must be whole, and from the outermost trace.
            split_results: for each result, whether to return a list of its entries.
        """
        avals = map(jaxprs.aval_of, jaxprs.open_jaxpr(jaxpr).invars)
        with self._new_level():
            arguments = [
                self._unpack(aval, operand) if varies else LaneArray(aval, depth=0, varying=False, whole=operand)
                for aval, operand, varies in zip(avals, operands, varying, strict=True)
            ]
            return [
                self._scalars_of(result) if split else result.as_array()
                for result, split in zip(self.run(jaxpr, arguments), split_results, strict=True)
            ]

    def evaluate_to_scalars(
        self, jaxpr: AnyJaxpr, operands: Sequence[Packed], varying: Sequence[bool]
    ) -> list[list[Array]]:
        """Run a jaxpr for one lane, and return the entries of every result."""
        split_results = [True] * len(jaxprs.open_jaxpr(jaxpr).outvars)
        return cast(list[list[Array]], self.evaluate(jaxpr, operands, varying, split_results))

    # Moving between whole arrays and entries.

    @property
    def _depth(self) -> int:
        return len(self._levels) - 1

    @contextlib.contextmanager
    def _new_level(self) -> Iterator[None]:
        with take_current_trace() as trace:
            self._levels.append(_Level(trace, {}, {}))
        try:
            yield
        finally:
            self._levels.pop()

    def _at_depth(self, depth: int) -> contextlib.AbstractContextManager[None]:
        return set_current_trace(self._levels[depth].trace)

    def _are_small(self, *avals: ShapedArray) -> bool:
        return cost.are_small(avals, self.max_entries)

    def _from_entries(self, aval: ShapedArray, values: Entries) -> LaneArray:
        return LaneArray(aval, self._depth, varying=True, entries=values)

    def _entries_of(self, array: LaneArray) -> Entries:
        if array.entries is not None:
            return array.entries
        if array.viewed_entries is not None:
            return array.viewed_entries()
        if array.is_known:
            return entries.tabulate(array.aval.shape, array.whole.__getitem__)
        for level in self._levels:
            if array in level.entries_read:
                return level.entries_read[array]
        source = self._materialize(array)
        values = entries.from_scalars(source.ravel() if array.aval.shape else [source], array.aval.shape)
        self._levels[-1].entries_read[array] = values
        return values

    def _materialize(self, array: LaneArray) -> Operand:
        """Without a barrier, XLA would compute the array again in every lane, and for every entry that is read."""
        if array.varying and array.aval.size == 1:
            return array.whole
        if array.materialized is None:
            with self._at_depth(array.depth):
                array.materialized = lax.optimization_barrier(array.whole)
        return array.materialized

    def _scalars_of(self, array: LaneArray) -> list[Array]:
        return entries.to_scalars(self._entries_of(array))

    def _pack(self, array: LaneArray) -> Packed:
        return self._scalars_of(array) if self._are_small(array.aval) else jnp.asarray(array.as_array())

    def _unpack(self, aval: ShapedArray, packed: Packed) -> LaneArray:
        if isinstance(packed, list) and packed:
            return self._from_entries(aval, entries.from_scalars(packed, aval.shape))
        whole = jnp.zeros(aval.shape, aval.dtype) if isinstance(packed, list) else packed
        return LaneArray(aval, self._depth, varying=True, whole=whole)

    # Equations that hold no jaxpr.

    def constant(self, aval: AbstractValue, value: Operand) -> LaneArray:
        assert isinstance(aval, ShapedArray)
        return _concrete(aval, value)

    def default(self, eqn: JaxprEqn, operands: list[LaneArray]) -> list[LaneArray]:
        if primitives.name_of(eqn) in _DROPPED:
            return operands
        results = self._fold_constants(eqn, operands)
        if results is None and self._should_split(eqn, operands):
            results = self._apply_to_entries(eqn, operands)
        if results is not None:
            return results
        if eqn.effects or primitives.is_callback(eqn) or any(operand.varying for operand in operands):
            return self._bind_whole(eqn, operands)
        invariants = self._levels[max((operand.depth for operand in operands), default=0)].invariants
        key = (eqn.primitive, tuple(eqn.params.items()), *map(_identity_of, operands))
        if key not in invariants:
            invariants[key] = self._bind_whole(eqn, operands)
        return invariants[key]

    def _fold_constants(self, eqn: JaxprEqn, operands: list[LaneArray]) -> list[LaneArray] | None:
        avals = jaxprs.out_avals(eqn)
        values = [operand.whole for operand in operands]
        if all(operand.is_known for operand in operands):
            folded = numpy_rules.fold_constants(eqn, values)
            if folded is not None:
                return list(map(_concrete, avals, folded))
        # A primitive with no operands, such as the platform's number, is for the target to answer.
        if not operands or not all(operand.is_concrete for operand in operands):
            return None
        if any(cost.size_of(aval) > cost.MAX_ENTRIES for aval in avals):
            return None
        with jax.core.eval_context():
            return list(map(_concrete, avals, jaxprs.bind(eqn, values)))

    def _should_split(self, eqn: JaxprEqn, operands: list[LaneArray]) -> bool:
        if self.jaxpr not in self._kept_whole:
            self._kept_whole[self.jaxpr] = cost.equations_before_barriers(self.jaxpr)
        return (
            any(operand.varying for operand in operands)
            and eqn not in self._kept_whole[self.jaxpr]
            and self._are_small(*jaxprs.in_avals(eqn), *jaxprs.out_avals(eqn))
        )

    def _apply_to_entries(self, eqn: JaxprEqn, operands: list[LaneArray]) -> list[LaneArray] | None:
        name = primitives.name_of(eqn)
        results: Entries | None
        if primitives.info_of(eqn).elementwise:
            results = arithmetic.elementwise(eqn, *map(self._entries_of, operands))
        elif _is_better_whole(eqn, operands):
            return None
        elif name in _RULES:
            results = _RULES[name](eqn, *map(self._entries_of, operands))
        elif name in numpy_rules.MOVEMENT_RULES:
            results = self._rearrange(eqn, operands)
        else:
            return None
        if results is None:
            return None
        per_result = results if eqn.primitive.multiple_results else [results]
        return list(map(self._from_entries, jaxprs.out_avals(eqn), per_result))

    def _rearrange(self, eqn: JaxprEqn, operands: list[LaneArray]) -> Entries:
        rule = numpy_rules.MOVEMENT_RULES[primitives.name_of(eqn)]
        return rule(eqn.params, *map(self._entries_of, operands))

    def _put_together(self, array: LaneArray) -> Operand:
        if array.entries is None or array.aval.size == 1:
            return array.as_array()
        return jnp.stack(list(self.before_stacking(self._scalars_of(array)))).reshape(array.aval.shape)

    def _bind_whole(self, eqn: JaxprEqn, operands: list[LaneArray]) -> list[LaneArray]:
        varying = any(operand.varying for operand in operands)
        # A loop is not moved out of a branch or another loop, since it may end only when it is reached.
        stays = varying or primitives.structure_of(eqn) is not Structure.FIRST_ORDER
        depth = self._depth if stays else max((operand.depth for operand in operands), default=0)
        arrays = list(map(self._put_together, operands))
        with self._at_depth(depth):
            values = jaxprs.bind(eqn, arrays)
        avals = jaxprs.out_avals(eqn)
        results = [LaneArray(aval, depth, varying, jnp.asarray(x)) for aval, x in zip(avals, values, strict=True)]
        if primitives.name_of(eqn) in _VIEWS and len(operands) == 1 and self._are_small(operands[0].aval, *avals):
            results[0].viewed_entries = functools.partial(self._rearrange, eqn, operands)
        if primitives.name_of(eqn) in _LOOKUPS and varying:
            results[0].materialized = results[0].whole  # It needs no barrier, which would split the kernel.
        return results

    # Loops and branches.

    def apply_without_rule(self, eqn: JaxprEqn, operands: list[LaneArray]) -> list[LaneArray]:
        if primitives.is_control_flow(eqn) and not any(operand.varying for operand in operands):
            return self._bind_whole(eqn, operands)
        return super().apply_without_rule(eqn, operands)

    def opaque(self, eqn: JaxprEqn, operands: list[LaneArray]) -> list[LaneArray]:
        return self._bind_whole(eqn, operands)

    def _run_body(
        self, eqn: JaxprEqn, body: AnyJaxpr, consts: list[LaneArray], arguments: Sequence[Packed]
    ) -> list[Packed]:
        """Run a loop's or a branch's jaxpr, in the trace that JAX has opened for it."""
        avals = map(jaxprs.aval_of, jaxprs.open_jaxpr(body).invars[len(consts) :])
        with self._new_level():
            results = self.run_inside(eqn, body, [*consts, *map(self._unpack, avals, arguments)])
            return list(map(self._pack, results))

    def _unpack_results(self, eqn: JaxprEqn, results: Sequence[Packed]) -> list[LaneArray]:
        return list(map(self._unpack, jaxprs.out_avals(eqn), results))

    def while_loop(self, loop: While, operands: list[LaneArray]) -> list[LaneArray]:
        if loop.is_batched:
            return self._bind_whole(loop.eqn, operands)
        test_consts, body_consts, start = loop.split_operands(operands)
        last = lax.while_loop(
            lambda carry: self._run_body(loop.eqn, loop.test, test_consts, carry)[0][0],
            lambda carry: self._run_body(loop.eqn, loop.body, body_consts, carry),
            list(map(self._pack, start)),
        )
        return self._unpack_results(loop.eqn, last)

    def cond(self, cond: Cond, operands: list[LaneArray]) -> list[LaneArray]:
        index_array, arguments = cond.split_operands(operands)
        (index,) = self._scalars_of(index_array)
        if any(map(self._must_stay_a_branch, cond.branches)):
            branches = [functools.partial(self._run_body, cond.eqn, branch, arguments, []) for branch in cond.branches]
            return self._unpack_results(cond.eqn, lax.switch(index, branches))
        outcomes = [list(map(self._pack, self.run_inside(cond.eqn, branch, arguments))) for branch in cond.branches]
        choose = functools.partial(lax.select_n, jnp.clip(index, 0, len(outcomes) - 1))
        return self._unpack_results(cond.eqn, jax.tree.map(choose, *outcomes))

    def _must_stay_a_branch(self, branch: AnyJaxpr) -> bool:
        """Whether a branch is too long to run when it is not taken, or might then never end."""
        is_long = cost.count_operations(branch, self.max_entries) > cost.MAX_UNROLLED
        return is_long or jaxprs.contains_primitive(branch, "while")

    def scan(self, loop: Scan, operands: list[LaneArray]) -> list[LaneArray]:
        if cost.is_unrolled(loop, self.max_entries):
            return self._unroll(loop, operands)
        consts, start, xs = loop.split_operands(operands)

        def step(carry: list[Packed], rows: list[Array]) -> tuple[list[Packed], list[Array]]:
            carry, ys = loop.split_results(self._run_body(loop.eqn, loop.body, consts, [*carry, *rows]))
            return carry, [_as_one_row(y) if isinstance(y, list) else y for y in ys]

        arrays = [x.as_array() for x in xs]
        last, ys = lax.scan(step, list(map(self._pack, start)), arrays, loop.length, loop.reverse)
        avals = loop.split_results(jaxprs.out_avals(loop.eqn)).ys
        stacked = [y.reshape(aval.shape) for y, aval in zip(ys, avals, strict=True)]
        return self._unpack_results(loop.eqn, [*last, *stacked])

    def _unroll(self, loop: Scan, operands: list[LaneArray]) -> list[LaneArray]:
        consts, carry, xs = loop.split_operands(operands)
        direction = -1 if loop.reverse else 1
        rows_by_step = []
        for step in range(loop.length)[::direction]:
            rows = [self._row(x, step) for x in xs]
            carry, rows = loop.split_results(self.run_inside(loop.eqn, loop.body, [*consts, *carry, *rows]))
            rows_by_step.append(rows)
        avals = loop.split_results(jaxprs.out_avals(loop.eqn)).ys
        return [*carry, *map(self._stack, avals, zip(*rows_by_step[::direction], strict=True))]

    def _row(self, array: LaneArray, index: int) -> LaneArray:
        aval = ShapedArray(array.aval.shape[1:], array.aval.dtype)
        if array.varying and self._are_small(array.aval):
            return self._from_entries(aval, self._entries_of(array)[index, ...])
        depth = self._depth if array.varying else array.depth
        with self._at_depth(depth):
            return LaneArray(aval, depth, array.varying, array.whole[index, ...])

    def _stack(self, aval: ShapedArray, rows: Sequence[LaneArray]) -> LaneArray:
        if self._are_small(aval):
            return self._from_entries(aval, np.stack([self._entries_of(row) for row in rows]))
        return self._unpack(aval, jnp.stack([row.as_array() for row in rows]))
