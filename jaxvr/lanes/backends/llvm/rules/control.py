"""Rules for scans, while loops and branches.

All the lanes of a vector run every instruction. A lane that has left a loop, or has not taken a branch, is not
*active*: it runs along, and its results are thrown away. Only a while loop needs to know which lanes are active,
because it might never end for the others.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from jaxvr.jaxpr.interpreter import fixed_point
from jaxvr.lanes.backends.llvm.codegen import loops, memory
from jaxvr.lanes.backends.llvm.codegen.code import Code
from jaxvr.lanes.backends.llvm.codegen.indexing import Index, ravel_index
from jaxvr.lanes.backends.llvm.codegen.loops import ContinueIf
from jaxvr.lanes.backends.llvm.codegen.memory import Buffer, Offset
from jaxvr.lanes.backends.llvm.codegen.tensors import (
    MAX_REGISTER_ENTRIES,
    LazyTensor,
    RegisterTensor,
    StoredTensor,
    Tensor,
    copy_into,
    materialize,
)
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, Value, any_lane, constant, select, splat
from jaxvr.lanes.backends.llvm.passes.graph import Graph, Op, ScanOp, Variable, WhileOp


class GraphEmitter(Protocol):
    """What these rules need of the emitter."""

    code: Code

    def emit_graph(
        self, graph: Graph, inputs: list[Tensor], active: Value, donated: Sequence[Variable] = ()
    ) -> list[Tensor]: ...


class _LoopCarry:
    """How the arrays that a loop carries are laid out as a flat list of values.

    A small array is its entries. A large one is the addresses of two buffers: an iteration reads the first and writes
    the second, and then they change places.
    """

    def __init__(self, code: Code, init: list[Tensor], varying: list[bool]):
        self._code = code
        self._init = init
        self._varying = varying
        self.initial_values: list[Value] = []
        for x, varies in zip(init, varying, strict=True):
            if x.size <= MAX_REGISTER_ENTRIES:
                self.initial_values += map(splat, x.entries()) if varies else x.entries()
            else:
                spare = memory.allocate(code, x.size, x.dtype, varies)
                self.initial_values += [materialize(x, varies).buffer.pointer, spare.pointer]

    def _by_array(self, values: list[Value]) -> Iterator[tuple[Tensor, bool, list[Value]]]:
        start = 0
        for x, varies in zip(self._init, self._varying, strict=True):
            count = x.size if x.size <= MAX_REGISTER_ENTRIES else 2
            yield x, varies, values[start : start + count]
            start += count

    def unpack(self, values: list[Value]) -> list[Tensor]:
        scope = self._code.current
        arrays: list[Tensor] = []
        for x, varies, part in self._by_array(values):
            if x.size <= MAX_REGISTER_ENTRIES:
                arrays.append(RegisterTensor(x, varies, scope, part))
            else:
                arrays.append(StoredTensor(x.shape, Buffer(part[0], x.dtype, varies, scope)))
        return arrays

    def pack(self, values: list[Value], results: list[Tensor]) -> list[Value]:
        """The values for the next iteration, from those of this one and the arrays that it computed."""
        next_values: list[Value] = []
        for (_, varies, part), x in zip(self._by_array(values), results, strict=True):
            if x.size <= MAX_REGISTER_ENTRIES:
                next_values += x.entries()
                continue
            current, spare = part
            if isinstance(x, StoredTensor) and x.buffer.pointer is current:  # unchanged, or updated in place
                next_values += [current, spare]
            else:
                copy_into(x, Buffer(spare, x.dtype, varies, self._code.current))
                next_values += [spare, current]
        return next_values


def _varying(tensors: Sequence[Tensor]) -> list[bool]:
    return [x.varying for x in tensors]


def _varying_carry(init: list[Tensor], varying_after: Callable[[list[bool]], list[bool]]) -> list[bool]:
    """Which carried arrays come to differ between lanes, given which do so after one iteration."""

    def widen(before: list[bool]) -> list[bool]:
        return [old or new for old, new in zip(before, varying_after(before), strict=True)]

    return fixed_point(widen, _varying(init))


def _where(code: Code, test: Value, if_true: Tensor, if_false: Tensor) -> Tensor:
    varying = test.varying or if_true.varying or if_false.varying
    cost = if_true.cost + if_false.cost + 1
    return LazyTensor(if_true, varying, code.current, cost, lambda index: select(test, if_true[index], if_false[index]))


def _row(code: Code, like: Variable, x: Tensor, position: Offset) -> Tensor:
    return LazyTensor(like, x.varying, code.current, x.cost, lambda index: x[(position, *index)])


def _offset_in_row(shape: Sequence[int], position: Offset, index: Index) -> Offset:
    return ravel_index((position, *index), shape)


def _scan(emitter: GraphEmitter, op: ScanOp, operands: list[Tensor], active: Value) -> list[Tensor]:
    code = emitter.code
    loop = op.loop
    (body,) = op.graphs
    consts, init, xs = loop.split_operands(operands)
    body_inputs = loop.split_operands(body.inputs)

    def varying_results(varying_carry: list[bool]) -> tuple[list[bool], list[bool]]:
        return loop.split_results(body.varying_outputs([*_varying(consts), *varying_carry, *_varying(xs)]))

    varying_carry = _varying_carry(init, lambda before: varying_results(before)[0])
    _, varying_ys = varying_results(varying_carry)
    carry = _LoopCarry(code, init, varying_carry)
    ys = loop.split_results(op.outputs).ys
    buffers = [memory.allocate(code, y.size, y.dtype, varies) for y, varies in zip(ys, varying_ys, strict=True)]

    def iterate(i: Value, values: list[Value]) -> list[Value]:
        position = loop.length - 1 - i if loop.reverse else i
        rows = [_row(code, var, x, position) for var, x in zip(body_inputs.xs, xs, strict=True)]
        results = emitter.emit_graph(body, [*consts, *carry.unpack(values), *rows], active, body_inputs.carry)
        next_carry, new_rows = loop.split_results(results)
        for y, buffer, row in zip(ys, buffers, new_rows, strict=True):
            copy_into(row, buffer, functools.partial(_offset_in_row, y.shape, position))
        return carry.pack(values, next_carry)

    values = carry.initial_values
    if loop.length:
        values = loops.for_range(code, loop.length, values, iterate, stoppable=True)
    stacked = [StoredTensor(y.shape, buffer.snapshot()) for y, buffer in zip(ys, buffers, strict=True)]
    return [*carry.unpack(values), *stacked]


def _while(emitter: GraphEmitter, op: WhileOp, operands: list[Tensor], active: Value) -> list[Tensor]:
    code = emitter.code
    test, body = op.graphs
    test_consts, body_consts, init = op.loop.split_operands(operands)

    def test_varies(varying_carry: list[bool]) -> bool:
        return test.varying_outputs([*_varying(test_consts), *varying_carry])[0]

    def varying_after(before: list[bool]) -> list[bool]:
        if test_varies(before):  # the lanes make different numbers of iterations
            return [True] * len(before)
        return body.varying_outputs([*_varying(body_consts), *before])

    varying_carry = _varying_carry(init, varying_after)
    lanes_diverge = test_varies(varying_carry)
    carry = _LoopCarry(code, init, varying_carry)

    def iterate(values: list[Value], continue_if: ContinueIf) -> list[Value]:
        before = carry.unpack(values)
        (answer,) = emitter.emit_graph(test, [*test_consts, *before], active)
        running = answer[()] & active
        continue_if(any_lane(running) & loops.not_stopped(code))
        if not lanes_diverge:
            donated = body.inputs[len(body_consts) :]
            return carry.pack(values, emitter.emit_graph(body, [*body_consts, *before], active, donated))
        # The lanes that have finished keep their old values, so the body must not overwrite those.
        after = emitter.emit_graph(body, [*body_consts, *before], running)
        return carry.pack(values, [_where(code, running, new, old) for new, old in zip(after, before, strict=True)])

    return carry.unpack(loops.loop(code, carry.initial_values, iterate))


def _skippable_branch(emitter: GraphEmitter, branch: Graph, inputs: list[Tensor], active: Value) -> list[Tensor]:
    """A branch in a loop of one iteration, or of none if no lane is active. Its results are then zeros."""
    code = emitter.code

    def zeros(var: Variable) -> Tensor:
        return LazyTensor(var, False, code.current, 0, lambda index: constant(code, 0, var.dtype))

    carry = _LoopCarry(code, [zeros(var) for var in branch.outputs], branch.varying_outputs(_varying(inputs)))

    def at_most_once(values: list[Value], continue_if: ContinueIf) -> list[Value]:
        needed, *carried = values
        continue_if(needed)
        # The inputs are given this loop as their scope, or the operations on them would be moved out of it.
        pinned: list[Tensor] = [LazyTensor(x, x.varying, code.current, x.cost, x.__getitem__) for x in inputs]
        return [constant(code, False, BOOL), *carry.pack(carried, emitter.emit_graph(branch, pinned, active))]

    _, *results = loops.loop(code, [any_lane(active), *carry.initial_values], at_most_once)
    return carry.unpack(results)


def _is_taken(index: Value, branch: int, num_branches: int) -> Value:
    """An index that is out of range takes the nearest branch."""
    if branch == num_branches - 1:
        return index >= branch
    return index <= 0 if branch == 0 else index.eq(branch)


def _cond(emitter: GraphEmitter, op: Op, operands: list[Tensor], active: Value) -> list[Tensor]:
    """Every branch runs, and each lane selects its results. A branch with control flow of its own may be skipped."""
    index = operands[0][()]
    arguments = operands[1:]
    is_only_branch = len(op.graphs) == 1
    selected: list[Tensor] = []
    for j, branch in enumerate(op.graphs):
        taken = _is_taken(index, j, len(op.graphs))
        never_taken = taken.constant is not None and not taken.constant
        if never_taken and not is_only_branch:
            continue
        active_in_branch = active if is_only_branch else taken & active
        if any(inner.graphs for inner in branch.ops):
            results = _skippable_branch(emitter, branch, arguments, active_in_branch)
        else:
            results = emitter.emit_graph(branch, arguments, active_in_branch)
        if selected:
            results = [_where(emitter.code, taken, new, old) for new, old in zip(results, selected, strict=True)]
        selected = results
    return selected


RULES: dict[str, Callable[..., list[Tensor]]] = {"scan": _scan, "while": _while, "cond": _cond}
