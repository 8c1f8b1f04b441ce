"""Rules for operations that run along axes: reductions, cumulative reductions and matrix products.

A rule takes the code, the operation and its operands. It emits its loops at once, and returns the finished array.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxvr.jaxpr import primitives
from jaxvr.lanes.backends.llvm.codegen import bounds, loops, memory
from jaxvr.lanes.backends.llvm.codegen.arithmetic import convert, maximum, minimum
from jaxvr.lanes.backends.llvm.codegen.code import Code
from jaxvr.lanes.backends.llvm.codegen.indexing import Index, drop_axes, insert_axes, ravel_index
from jaxvr.lanes.backends.llvm.codegen.memory import Offset, offset_value
from jaxvr.lanes.backends.llvm.codegen.tensors import (
    MAX_REGISTER_ENTRIES,
    UNROLL,
    RegisterTensor,
    StoredTensor,
    Tensor,
    fold_indices,
    for_indices,
    tabulate,
    unroll_for,
)
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, DOUBLE, INDEX, Number, Value, constant, select, splat
from jaxvr.lanes.backends.llvm.passes.graph import Op

# XLA sums in a tree, which loses less than a running sum does. So more terms than this are summed in double precision.
_MAX_SINGLE_PRECISION_TERMS = 256


def _lowest(dtype: np.dtype) -> float:
    limits = bounds.of_type(dtype)
    return -math.inf if limits is None else limits.low


def _highest(dtype: np.dtype) -> float:
    limits = bounds.of_type(dtype)
    return math.inf if limits is None else limits.high


class _Monoid(NamedTuple):
    """How two values combine, and for each type the value that changes nothing."""

    combine: Callable[[Value, Value], Value]
    identity: Callable[[np.dtype], Number]

    def accumulator_type(self, dtype: np.dtype, num_terms: int) -> np.dtype:
        is_long_sum = self.combine is operator.add and num_terms > _MAX_SINGLE_PRECISION_TERMS
        return DOUBLE if is_long_sum and dtype.kind == "f" else dtype


# By the name of the binary primitive.
_MONOIDS = {
    "add": _Monoid(operator.add, lambda dtype: 0),
    "mul": _Monoid(operator.mul, lambda dtype: 1),
    "max": _Monoid(maximum, _lowest),
    "min": _Monoid(minimum, _highest),
    "and": _Monoid(operator.and_, lambda dtype: ~np.zeros((), dtype)),
    "or": _Monoid(operator.or_, lambda dtype: 0),
    "xor": _Monoid(operator.xor, lambda dtype: 0),
}


def _initial_value(code: Code, x: Number, dtype: np.dtype, varying: bool) -> Value:
    value = constant(code, x, dtype)
    return splat(value) if varying else value


def _reduce_terms(
    code: Code,
    op: Op,
    monoid: _Monoid,
    reduced_shape: Sequence[int],
    term: Callable[[Index, Index], Value],
    operands: Sequence[Tensor],
) -> Tensor:
    """For each index of the result, combine ``term(result_index, index)`` over every index of ``reduced_shape``."""
    varying = any(x.varying for x in operands)
    num_terms = math.prod(reduced_shape)
    dtype = monoid.accumulator_type(op.result.dtype, num_terms)

    def compute(result_indices: list[Index]) -> list[Value]:
        def terms_at(index: Index) -> list[Value]:
            return [convert(term(result_index, index), dtype) for result_index in result_indices]

        def accumulate(indices: Sequence[Index], totals: list[Value]) -> list[Value]:
            for index in indices:
                totals = [monoid.combine(total, x) for total, x in zip(totals, terms_at(index), strict=True)]
            return totals

        max_unrolled_terms = unroll_for(*operands) // max(len(result_indices), 1)
        if 0 < num_terms <= max(max_unrolled_terms, 1):
            first, *others = np.ndindex(*reduced_shape)
            totals = accumulate(others, terms_at(first))
        else:
            identity = _initial_value(code, monoid.identity(dtype), dtype, varying)
            totals = fold_indices(code, reduced_shape, 2, [identity] * len(result_indices), accumulate)
        return [convert(total, op.result.dtype) for total in totals]

    # Neighbouring entries of a matrix product share an operand, so several are computed together even on a long axis.
    return tabulate(code, op.result, varying, compute, split_axes=op.name == "dot_general")


def _reduce(monoid: _Monoid, code: Code, op: Op, x: Tensor) -> Tensor:
    axes = op.params["axes"]

    def term(result_index: Index, reduced_index: Index) -> Value:
        return x[insert_axes(result_index, axes, reduced_index)]

    return _reduce_terms(code, op, monoid, [x.shape[axis] for axis in axes], term, [x])


def _dot_general(code: Code, op: Op, a: Tensor, b: Tensor) -> Tensor:
    (contracted_a, contracted_b), (batch_a, batch_b) = op.params["dimension_numbers"]
    dtype = op.result.dtype
    # The result's axes are those of the batch, then the free ones of a, then the free ones of b.
    end_of_batch = len(batch_a)
    end_of_a = len(a.shape) - len(contracted_a)

    def term(result_index: Index, contracted_index: Index) -> Value:
        common = [*result_index[:end_of_batch], *contracted_index]
        x = convert(a[insert_axes(result_index[end_of_batch:end_of_a], [*batch_a, *contracted_a], common)], dtype)
        y = convert(b[insert_axes(result_index[end_of_a:], [*batch_b, *contracted_b], common)], dtype)
        return x & y if dtype == BOOL else x * y

    monoid = _MONOIDS["or" if dtype == BOOL else "add"]
    return _reduce_terms(code, op, monoid, [a.shape[axis] for axis in contracted_a], term, [a, b])


def _arg_extreme(code: Code, op: Op, x: Tensor) -> Tensor:
    """The first position of the largest or the smallest entry, or of a NaN."""
    (axis,) = op.params["axes"]
    largest = op.name == "argmax"
    worst = _lowest(x.dtype) if largest else _highest(x.dtype)

    def search(result_index: Index) -> Value:
        def compare(indices: list[Index], carry: list[Value]) -> list[Value]:
            best, best_position = carry
            for index in indices:
                value = x[insert_axes(result_index, [axis], index)]
                no_better = value <= best if largest else value >= best  # false if either is NaN
                replaces = ~no_better & best.eq(best)
                best = select(replaces, value, best)
                best_position = select(replaces, offset_value(code, index[0]), best_position)
            return [best, best_position]

        init = [_initial_value(code, worst, x.dtype, x.varying), _initial_value(code, 0, INDEX, x.varying)]
        _, position = fold_indices(code, [x.shape[axis]], UNROLL, init, compare)
        return convert(position, op.result.dtype)

    return tabulate(code, op.result, x.varying, lambda result_indices: [search(index) for index in result_indices])


def _accumulate(monoid: _Monoid, code: Code, op: Op, x: Tensor) -> Tensor:
    """A cumulative reduction. A line is the entries along its axis, and is named by an index into the other axes."""
    axis = op.params["axis"]
    length = x.shape[axis]
    other_axes_shape = drop_axes(x.shape, [axis])

    def index_at(line: Index, step: Offset) -> Index:
        return tuple(insert_axes(line, [axis], [length - 1 - step if op.params["reverse"] else step]))

    if x.size <= MAX_REGISTER_ENTRIES:
        entries: dict[Index, Value] = {}
        for line in np.ndindex(*other_axes_shape):
            for step in range(length):
                index = index_at(line, step)
                entries[index] = monoid.combine(entries[index_at(line, step - 1)], x[index]) if step else x[index]
        return RegisterTensor(x, x.varying, code.current, [entries[index] for index in np.ndindex(x.shape)])

    buffer = memory.allocate(code, x.size, x.dtype, x.varying)
    dtype = monoid.accumulator_type(x.dtype, length)

    def accumulate_lines(lines: list[Index]) -> None:
        def advance(step: Value, totals: list[Value]) -> list[Value]:
            totals = [
                monoid.combine(total, convert(x[index_at(line, step)], dtype))
                for total, line in zip(totals, lines, strict=True)
            ]
            for total, line in zip(totals, lines, strict=True):
                buffer.store(ravel_index(index_at(line, step), x.shape), convert(total, x.dtype))
            return totals

        identity = _initial_value(code, monoid.identity(dtype), dtype, x.varying)
        loops.for_range(code, length, [identity] * len(lines), advance)

    for_indices(code, other_axes_shape, UNROLL, accumulate_lines)
    return StoredTensor(x.shape, buffer.snapshot())


RULES: dict[str, Callable[..., Tensor]] = {
    "argmax": _arg_extreme,
    "argmin": _arg_extreme,
    "dot_general": _dot_general,
    **{
        name: functools.partial(_reduce, _MONOIDS[info.reduces])
        for name, info in primitives.TABLE.items()
        if info.reduces in _MONOIDS
    },
    **{
        name: functools.partial(_accumulate, _MONOIDS[info.accumulates])
        for name, info in primitives.TABLE.items()
        if info.accumulates in _MONOIDS
    },
}
