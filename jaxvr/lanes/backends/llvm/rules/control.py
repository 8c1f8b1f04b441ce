"""The table of control flow. Lanes that a branch or a loop has left behind run along, and keep their old values."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from jaxvr.jaxpr import jaxprs
from jaxvr.lanes.backends.llvm.codegen import loops, memory
from jaxvr.lanes.backends.llvm.codegen.code import Code
from jaxvr.lanes.backends.llvm.codegen.memory import Buffer
from jaxvr.lanes.backends.llvm.codegen.tensors import SMALL, Formula, Held, Stored, Tensor, copy, flat, stored
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, Value, any_lane, constant, select, splat
from jaxvr.lanes.backends.llvm.passes.graph import Graph, Op, Var


class Run(Protocol):
    def __call__(self, graph: Graph, inputs: list[Tensor], active: Value, own: Sequence[Var] = ()) -> list[Tensor]:
        """Emit a graph for the ``active`` lanes. It may overwrite the inputs that it ``own``s."""


class _Carry:
    """Arrays that pass from one turn of a loop to the next: small ones as values, large ones as two buffers."""

    def __init__(self, code: Code, first: list[Tensor], varying: list[bool]):
        self.code, self.kinds, self.values = code, list(zip(first, varying, strict=True)), list[Value]()
        for x, varies in self.kinds:
            if x.size <= SMALL:
                self.values += map(splat, x.entries()) if varies else x.entries()
            else:
                spare = memory.allocate(code, x.size, x.dtype, varies)
                self.values += [stored(x, varies).buffer.pointer, spare.pointer]

    def _parts(self, values: list[Value]) -> list[list[Value]]:
        supply = iter(values)
        return [[next(supply) for _ in range(x.size if x.size <= SMALL else 2)] for x, _ in self.kinds]

    def arrays(self, values: list[Value]) -> list[Tensor]:
        scope = self.code.current
        return [
            Held(x, varies, scope, part)
            if x.size <= SMALL
            else Stored(x.shape, Buffer(part[0], x.dtype, varies, scope))
            for (x, varies), part in zip(self.kinds, self._parts(values), strict=True)
        ]

    def following(self, values: list[Value], results: list[Tensor]) -> list[Value]:
        found: list[Value] = []
        for (_, varies), part, x in zip(self.kinds, self._parts(values), results, strict=True):
            if x.size <= SMALL:
                found += x.entries()
            elif isinstance(x, Stored) and x.buffer.pointer is part[0]:
                found += part
            else:
                copy(x, Buffer(part[1], x.dtype, varies, self.code.current))
                found += part[::-1]
        return found


def _settled(flags: list[bool], step: Callable[[list[bool]], list[bool]]) -> list[bool]:
    """Which carried arrays come to vary between lanes."""
    while (more := [a or b for a, b in zip(flags, step(flags), strict=False)]) != flags:
        flags = more
    return flags


def _varies(tensors: Sequence[Tensor]) -> list[bool]:
    return [x.varying for x in tensors]


def _where(code: Code, test: Value, yes: Tensor, no: Tensor) -> Tensor:
    varying, cost = test.varying or yes.varying or no.varying, yes.cost + no.cost + 1
    return Formula(yes, varying, code.current, cost, lambda index: select(test, yes[index], no[index]))


def _scan(code: Code, op: Op, inputs: list[Tensor], active: Value, run: Run) -> list[Tensor]:
    (body,), length, a, carried = op.graphs, op.params["length"], op.params["fixed"], op.params["carried"]
    fixed, first, rows = inputs[:a], inputs[a : a + carried], inputs[a + carried :]

    def results_vary(flags: list[bool]) -> list[bool]:
        return body.varying([*_varies(fixed), *flags, *_varies(rows)])

    flags = _settled(_varies(first), results_vary)
    carry = _Carry(code, first, flags)
    stacks = list(zip(op.outputs, results_vary(flags), strict=True))[carried:]
    buffers = [memory.allocate(code, var.size, var.dtype, varies) for var, varies in stacks]

    def step(i: Value, values: list[Value]) -> list[Value]:
        t = length - 1 - i if op.params["reverse"] else i
        sliced: list[Tensor] = [
            Formula(var, x.varying, code.current, x.cost, lambda index, x=x: x[(t, *index)])  # type: ignore[misc]
            for var, x in zip(body.inputs[a + carried :], rows, strict=True)
        ]
        results = run(body, [*fixed, *carry.arrays(values), *sliced], active, body.inputs[a : a + carried])
        for (var, _), buffer, x in zip(stacks, buffers, results[carried:], strict=True):
            copy(x, buffer, lambda index, shape=var.shape: flat((t, *index), shape))  # type: ignore[misc]
        return carry.following(values, results[:carried])

    last = loops.counted(code, length, carry.values, step, stoppable=True) if length else carry.values
    return [*carry.arrays(last), *(Stored(var.shape, b.now()) for (var, _), b in zip(stacks, buffers, strict=True))]


def _while(code: Code, op: Op, inputs: list[Tensor], active: Value, run: Run) -> list[Tensor]:
    (test, body), (for_test, for_body, first) = op.graphs, jaxprs.while_parts(op.params, inputs)

    def lanes_part(flags: list[bool]) -> bool:
        return test.varying([*_varies(for_test), *flags])[0]

    flags = _settled(_varies(first), lambda f: [v or lanes_part(f) for v in body.varying([*_varies(for_body), *f])])
    carry, apart = _Carry(code, first, flags), lanes_part(flags)

    def step(values: list[Value], proceed: Callable[[Value], None]) -> list[Value]:
        old = carry.arrays(values)
        going = run(test, [*for_test, *old], active)[0][()] & active
        proceed(any_lane(going) & loops.running(code))
        if not apart:
            return carry.following(values, run(body, [*for_body, *old], active, body.inputs[len(for_body) :]))
        new = run(body, [*for_body, *old], going)
        return carry.following(values, [_where(code, going, a, b) for a, b in zip(new, old, strict=True)])

    return carry.arrays(loops.loop(code, carry.values, step))


def _unless_idle(code: Code, branch: Graph, inputs: list[Tensor], active: Value, run: Run) -> list[Tensor]:
    """A branch in a loop of one pass, or of none if no lane takes it. Its results are then zeros."""

    def zeros(var: Var) -> Tensor:
        return Formula(var, False, code.current, 0, lambda index: constant(code, 0, var.dtype))

    carry = _Carry(code, [*map(zeros, branch.outputs)], branch.varying(_varies(inputs)))

    def once(values: list[Value], proceed: Callable[[Value], None]) -> list[Value]:
        proceed(values[0])
        # What depends on nothing in this loop would be moved out of it.
        inside: list[Tensor] = [Formula(x, x.varying, code.current, x.cost, x.__getitem__) for x in inputs]
        return [constant(code, False, BOOL), *carry.following(values[1:], run(branch, inside, active))]

    return carry.arrays(loops.loop(code, [any_lane(active), *carry.values], once)[1:])


def _cond(code: Code, op: Op, inputs: list[Tensor], active: Value, run: Run) -> list[Tensor]:
    which, found = inputs[0][()], list[Tensor]()
    for j, branch in enumerate(op.graphs):
        taken = which >= j if j == len(op.graphs) - 1 else which <= 0 if j == 0 else which.eq(j)
        if taken.constant is None or taken.constant or len(op.graphs) == 1:
            lanes, dear = taken & active if len(op.graphs) > 1 else active, any(inner.graphs for inner in branch.ops)
            results = _unless_idle(code, branch, inputs[1:], lanes, run) if dear else run(branch, inputs[1:], lanes)
            found = [_where(code, taken, a, b) for a, b in zip(results, found, strict=True)] if found else results
    return found


CONTROL: dict[str, Callable[..., Any]] = {"scan": _scan, "while": _while, "cond": _cond}
