"""From a graph to code: finding each operation's rule, and choosing which arrays reach memory."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvr.lanes.backends.llvm.codegen import memory
from jaxvr.lanes.backends.llvm.codegen.arithmetic import convert
from jaxvr.lanes.backends.llvm.codegen.code import Code, innermost
from jaxvr.lanes.backends.llvm.codegen.memory import Buffer
from jaxvr.lanes.backends.llvm.codegen.tensors import (
    CHEAP,
    SMALL,
    Formula,
    Held,
    Index,
    Stored,
    Tensor,
    index_value,
    stored,
)
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, ELEMENTS, POINTER, Value, constant, emit
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.passes.graph import Graph, Op, Var, described
from jaxvr.lanes.backends.llvm.rules import elementwise, updates
from jaxvr.lanes.backends.llvm.rules.control import CONTROL
from jaxvr.lanes.backends.llvm.rules.keys import KEYS
from jaxvr.lanes.backends.llvm.rules.reductions import REDUCTIONS
from jaxvr.lanes.backends.llvm.rules.views import VIEWS, keeps_order

_DEEPEST = 130  # operations in one formula; working it out recurses about three times as deep
_CIPHER = 100  # operations in Threefry
_JOINS = ("concatenate", "stack")


def _interleaves(op: Op) -> bool:
    """Whether it joins arrays along an axis that will be unrolled, so that one loop can fill it."""
    return op.name in _JOINS and op.result.shape[op.params["axis" if op.name == "stack" else "dimension"]] <= 2


def _rereads(op: Op, position: int) -> bool:
    """Whether the operation may read an entry of this operand more than once, or in no order."""
    if op.name == "scan":
        return position < op.params["fixed"]
    if op.name == "reshape":
        return not keeps_order(op)
    if op.name in ("broadcast_in_dim", "tile", "pad") or op.name in elementwise.COSTS or op.name in KEYS:
        return op.inputs[position].size < op.result.size
    return op.name in ("gather", "dynamic_slice", "dot_general", "while", "cond")


def _shared(graph: Graph) -> set[Var]:
    """The arrays whose entries would be worked out more than once, were they left as formulas."""
    readers: dict[Var, set[Any]] = collections.defaultdict(set)
    for position, var in enumerate(graph.outputs):
        readers[var].add(position)
    for op in reversed(graph.ops):
        fused = op.name in elementwise.COSTS and op.result.size > SMALL and len(readers[op.result]) == 1
        for position, var in enumerate(op.inputs):
            readers[var] |= (
                readers[op.result]
                if fused
                else {op if _interleaves(op) or op.name in elementwise.COSTS else (op, position)}
            )
            if _rereads(op, position) or (len(op.outputs) > 1 and op.name not in CONTROL):
                readers[var].add(None)
    return {var for var, found in readers.items() if len(found) > 1}


def _overwritable(graph: Graph) -> set[Op]:
    """The updates after which nothing refers to the old array. Small results hold no reference."""
    later, lasting, found = set(graph.outputs), collections.Counter[Var](), set()
    for op in graph.ops:
        if any(var.size > SMALL for var in op.outputs):
            lasting.update(op.inputs)
    for op in reversed(graph.ops):
        if op.name in updates.UPDATES and op.inputs[0] not in later and lasting[op.inputs[0]] == 1:
            found.add(op)
        later.update(op.inputs)
    return found


class Emitter:
    """``tables`` collects the constant arrays, which the kernel passes after its inputs."""

    def __init__(self, code: Code, inputs: int):
        self.code, self.inputs = code, inputs
        self.tables: list[np.ndarray] = []

    def input(self, position: int, var: Var) -> Tensor:
        if var.dtype not in ELEMENTS:  # so nothing reads it
            var = Var((0,), BOOL)
        slot = memory.element(memory.argument(self.code, "%inputs"), "ptr", position)
        pointer = emit(f"load ptr, {slot.typed}", [slot], POINTER, False)
        return Stored(var.shape, Buffer(pointer, var.dtype, False, self.code.root))

    def _constant(self, var: Var) -> Tensor:
        assert var.constant is not None
        if var.size <= SMALL:
            return Held(var, False, self.code.root, [constant(self.code, x, var.dtype) for x in var.constant.flat])
        self.tables.append(np.array(var.constant, order="C"))
        return self.input(self.inputs + len(self.tables) - 1, var)

    def run(self, graph: Graph, inputs: list[Tensor], active: Value, own: Sequence[Var] = ()) -> list[Tensor]:
        """Emit the graph, and give its results. Each operation goes in the outermost loop that has its operands."""
        shared, overwritable, owned = _shared(graph), _overwritable(graph), set(own)
        known: dict[Var, Tensor] = {}

        def keep(variables: Sequence[Var], tensors: Sequence[Tensor]) -> None:
            for var, x in zip(variables, tensors, strict=True):
                if x.size <= SMALL and not isinstance(x, Held):
                    x = Held(x, x.varying, x.scope, x.entries())
                elif x.cost > (CHEAP if var in shared else _DEEPEST):
                    with self.code.at(x.scope):
                        x = stored(x)
                known[var] = x

        def read(var: Var) -> Tensor:
            return known[var] if var in known else self._constant(var)

        keep(graph.inputs, inputs)
        for op in graph.ops:
            operands = [read(var) for var in op.inputs]
            # A while loop may end only for the lanes that reach it, so it stays where it is.
            scope = self.code.current if op.open_ended else innermost(self.code.root, *(x.scope for x in operands))
            for var, x in zip(op.inputs, operands, strict=True):
                if x.cost > CHEAP and x.scope is not scope:  # the same in every pass of the loops between
                    with self.code.at(x.scope):
                        known[var] = stored(known[var]) if known[var] is x else known[var]
            operands = [known.get(var, x) for var, x in zip(op.inputs, operands, strict=True)]
            with self.code.at(scope):
                if op.name in updates.UPDATES:
                    results = [updates.update(self.code, op, operands, op in overwritable and op.inputs[0] in owned)]
                    owned.add(op.result)
                elif op.name in CONTROL:
                    lanes = active if op.open_ended else active.like(True)
                    results = CONTROL[op.name](self.code, op, operands, lanes, self.run)
                else:
                    results = self._apply(op, operands)
                keep(op.outputs, results)
        return [read(var) for var in graph.outputs]

    def _apply(self, op: Op, operands: list[Tensor]) -> list[Tensor]:
        code, name, cost = self.code, op.name, 0
        picks: Any
        if name in REDUCTIONS:
            return [REDUCTIONS[name](code, op, *operands)]
        if name in _JOINS and op.result.size > SMALL and not _interleaves(op):
            return [updates.joined(code, op, operands)]
        if name == "reshape" and isinstance(operands[0], Stored) and op.params["dimensions"] is None:
            return [Stored(op.result.shape, operands[0].buffer)]
        if name in elementwise.COSTS:
            function, cost = elementwise.function_of(op), elementwise.COSTS[name]

            def picks(index: Index) -> Value:
                return function(*[x[index if x.shape else ()] for x in operands])

        elif name == "iota":

            def picks(index: Index) -> Value:
                return convert(index_value(code, index[op.params["dimension"]]), op.result.dtype)

        elif name in VIEWS:
            picks, cost = VIEWS[name](op, *operands), int(name in ("gather", "pad"))
        elif name in KEYS:
            picks, cost = KEYS[name](op, *operands), 1 if "wrap" in name else _CIPHER
        else:
            raise Unsupported(described(name, op.source))
        varying, cost = any(x.varying for x in operands), cost + max([x.cost for x in operands], default=0)
        picks = picks if isinstance(picks, list) else [picks]
        found: list[Tensor] = [
            Formula(v, varying, code.current, cost, f) for v, f in zip(op.outputs, picks, strict=True)
        ]
        return [stored(found[0])] if name in _JOINS and op.result.size > SMALL else found
