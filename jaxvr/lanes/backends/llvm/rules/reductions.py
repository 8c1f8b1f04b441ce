"""The table of operations that run along axes: reductions, running totals and matrix products."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvr.lanes.backends.llvm.codegen import bounds, loops, memory
from jaxvr.lanes.backends.llvm.codegen.arithmetic import convert, maximum, minimum
from jaxvr.lanes.backends.llvm.codegen.code import Code
from jaxvr.lanes.backends.llvm.codegen.memory import Offset
from jaxvr.lanes.backends.llvm.codegen.tensors import (
    SMALL,
    Held,
    Index,
    Stored,
    Tensor,
    flat,
    index_value,
    nest,
    tabulate,
    unroll_for,
)
from jaxvr.lanes.backends.llvm.codegen.values import Value, constant, select, splat
from jaxvr.lanes.backends.llvm.passes.graph import Op
from jaxvr.lanes.backends.llvm.rules.views import spread, without

_LONG = 256  # terms; more are summed in double precision, since XLA's sums in a tree lose less than one in a row


def _lowest(dtype: np.dtype) -> Any:
    return -math.inf if dtype.kind == "f" else bounds.of_type(dtype)[0]  # type: ignore[index]


def _highest(dtype: np.dtype) -> Any:
    return math.inf if dtype.kind == "f" else bounds.of_type(dtype)[1]  # type: ignore[index]


# How two values combine, and the value that changes nothing.
_MONOIDS: dict[str, tuple[Callable[[Value, Value], Value], Callable[[np.dtype], Any]]] = {
    "sum": (operator.add, lambda dtype: 0),
    "prod": (operator.mul, lambda dtype: 1),
    "max": (maximum, _lowest),
    "min": (minimum, _highest),
    "and": (operator.and_, lambda dtype: ~np.zeros((), dtype)),
    "or": (operator.or_, lambda dtype: 0),
    "xor": (operator.xor, lambda dtype: 0),
}


def _working_type(monoid: str, dtype: np.dtype, terms: int) -> np.dtype:
    return np.dtype(np.float64) if monoid == "sum" and dtype.kind == "f" and terms > _LONG else dtype


def _start(code: Code, x: Any, dtype: np.dtype, varying: bool) -> Value:
    return splat(constant(code, x, dtype)) if varying else constant(code, x, dtype)


def _folded(
    code: Code, op: Op, monoid: str, shape: list[int], term: Callable[[Index, Index], Value], *inputs: Tensor
) -> Tensor:
    """For each index of the result, the terms over every index of ``shape``, combined."""
    (combine, neutral), varying = _MONOIDS[monoid], any(x.varying for x in inputs)
    dtype = _working_type(monoid, op.result.dtype, math.prod(shape))

    def compute(targets: list[Index]) -> list[Value]:
        def step(indices: list[Index], totals: list[Any]) -> list[Value]:
            for index in indices:
                terms = [convert(term(target, index), dtype) for target in targets]
                totals = [x if total is None else combine(total, x) for total, x in zip(totals, terms, strict=True)]
            return totals

        if 0 < math.prod(shape) <= max(SMALL, unroll_for(*inputs)) // max(len(targets), 1) or math.prod(shape) == 1:
            totals = step(list(np.ndindex(*shape)), [None] * len(targets))
        else:
            totals = nest(code, shape, 2, [_start(code, neutral(dtype), dtype, varying)] * len(targets), step)
        return [convert(total, op.result.dtype) for total in totals]

    return tabulate(code, op.result, varying, compute, split=op.name == "dot_general")


def _reduce(code: Code, op: Op, x: Tensor) -> Tensor:
    axes = op.params["axes"]
    shape = [x.shape[axis] for axis in axes]
    return _folded(code, op, op.name[len("reduce_") :], shape, lambda at, i: x[spread(at, axes, i)], x)


def _dot(code: Code, op: Op, a: Tensor, b: Tensor) -> Tensor:
    (summed_a, summed_b), (batch_a, batch_b) = op.params["dimension_numbers"]
    shared, middle = len(batch_a), len(a.shape) - len(summed_a)
    boolean = op.result.dtype == np.bool_

    def term(at: Index, i: Index) -> Value:
        x = convert(a[spread(at[shared:middle], [*batch_a, *summed_a], [*at[:shared], *i])], op.result.dtype)
        y = convert(b[spread(at[middle:], [*batch_b, *summed_b], [*at[:shared], *i])], op.result.dtype)
        return x & y if boolean else x * y

    return _folded(code, op, "or" if boolean else "sum", [a.shape[axis] for axis in summed_a], term, a, b)


def _place_of_extreme(code: Code, op: Op, x: Tensor) -> Tensor:
    """The first place of the largest or the smallest entry, or of a NaN."""
    (axis,), larger = op.params["axes"], op.name == "argmax"

    def compute(targets: list[Index]) -> list[Value]:
        def place(target: Index) -> Value:
            def step(indices: list[Index], carry: list[Value]) -> list[Value]:
                best, where = carry
                for index in indices:
                    value = x[spread(target, [axis], index)]
                    wins = ~(value <= best if larger else value >= best) & best.eq(best)
                    best, where = select(wins, value, best), select(wins, index_value(code, index[0]), where)
                return [best, where]

            worst = (_lowest if larger else _highest)(x.dtype)
            first = [_start(code, worst, x.dtype, x.varying), _start(code, 0, np.dtype(np.int32), x.varying)]
            return convert(nest(code, [x.shape[axis]], SMALL, first, step)[1], op.result.dtype)

        return [place(target) for target in targets]

    return tabulate(code, op.result, x.varying, compute)


def _running(code: Code, op: Op, x: Tensor) -> Tensor:
    monoid, axis = op.name[len("cum") :], op.params["axis"]
    (combine, neutral), length = _MONOIDS[monoid], x.shape[axis]

    def at(line: Index, i: Offset) -> Index:
        return tuple(spread(line, [axis], [length - 1 - i if op.params["reverse"] else i]))

    if x.size <= SMALL:
        found: dict[Index, Value] = {}
        for line in np.ndindex(*without(x.shape, [axis])):
            for i in range(length):
                found[at(line, i)] = combine(found[at(line, i - 1)], x[at(line, i)]) if i else x[at(line, i)]
        return Held(x, x.varying, code.current, [found[index] for index in np.ndindex(x.shape)])
    buffer, dtype = memory.allocate(code, x.size, x.dtype, x.varying), _working_type(monoid, x.dtype, length)

    def along(lines: list[Index], carry: list[Value]) -> list[Value]:
        def step(i: Value, totals: list[Value]) -> list[Value]:
            totals = [combine(t, convert(x[at(line, i)], dtype)) for t, line in zip(totals, lines, strict=True)]
            for total, line in zip(totals, lines, strict=True):
                buffer.store(flat(at(line, i), x.shape), convert(total, x.dtype))
            return totals

        loops.counted(code, length, [_start(code, neutral(dtype), dtype, x.varying)] * len(lines), step)
        return carry

    nest(code, without(x.shape, [axis]), 4, [], along)
    return Stored(x.shape, buffer.now())


REDUCTIONS: dict[str, Callable[..., Tensor]] = (
    {f"reduce_{name}": _reduce for name in _MONOIDS}
    | {f"cum{name}": _running for name in ("sum", "prod", "max", "min")}
    | {"argmax": _place_of_extreme, "argmin": _place_of_extreme, "dot_general": _dot}
)
