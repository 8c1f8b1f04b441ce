"""From a graph to code: applying each operation's rule, and choosing where its results are held."""

from collections.abc import Sequence

import numpy as np

from jaxvr.lanes.backends.llvm.codegen import memory
from jaxvr.lanes.backends.llvm.codegen.arithmetic import convert
from jaxvr.lanes.backends.llvm.codegen.code import Code, Scope, innermost
from jaxvr.lanes.backends.llvm.codegen.indexing import Index
from jaxvr.lanes.backends.llvm.codegen.memory import Buffer
from jaxvr.lanes.backends.llvm.codegen.tensors import (
    MAX_RECOMPUTED_COST,
    MAX_REGISTER_ENTRIES,
    EntryFunction,
    LazyTensor,
    RegisterTensor,
    StoredTensor,
    Tensor,
    materialize,
)
from jaxvr.lanes.backends.llvm.codegen.values import BOOL, LLVM_TYPES, Value, constant
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.passes.graph import Graph, Op, Variable
from jaxvr.lanes.backends.llvm.rules import control, elementwise, keys, reductions, reuse, updates, views

# Reading an entry of a lazy array recurses in Python, about three frames for each operation.
_MAX_LAZY_COST = 130


class Emitter:
    """Writes the code of a kernel's graphs.

    Attributes:
        tables: The large constant arrays that the code reads. They are passed to the kernel after its inputs.
    """

    def __init__(self, code: Code, num_inputs: int):
        self.code = code
        self.tables: list[np.ndarray] = []
        self._num_inputs = num_inputs

    def kernel_input(self, position: int, var: Variable) -> Tensor:
        if var.dtype not in LLVM_TYPES:  # nothing reads it, or the graph would have been refused
            var = Variable((0,), BOOL)
        pointer = memory.load_pointer(memory.element_address(memory.argument(self.code, "%inputs"), "ptr", position))
        return StoredTensor(var.shape, Buffer(pointer, var.dtype, False, self.code.root))

    def _constant(self, var: Variable) -> Tensor:
        assert var.constant is not None
        if var.size <= MAX_REGISTER_ENTRIES:
            entries = [constant(self.code, x, var.dtype) for x in var.constant.flat]
            return RegisterTensor(var, False, self.code.root, entries)
        self.tables.append(np.array(var.constant, order="C"))
        return self.kernel_input(self._num_inputs + len(self.tables) - 1, var)

    def emit_graph(
        self, graph: Graph, inputs: list[Tensor], active: Value, donated: Sequence[Variable] = ()
    ) -> list[Tensor]:
        """Emit the graph for the ``active`` lanes, and return its outputs. It may overwrite the ``donated`` inputs."""
        repeatedly_read = reuse.repeatedly_read(graph)
        final_updates = reuse.final_updates(graph)
        writable = set(donated)
        tensors: dict[Variable, Tensor] = {}

        def define(variables: Sequence[Variable], values: Sequence[Tensor]) -> None:
            for var, x in zip(variables, values, strict=True):
                tensors[var] = self._choose_storage(x, var in repeatedly_read)

        def read(var: Variable) -> Tensor:
            return tensors[var] if var in tensors else self._constant(var)

        define(graph.inputs, inputs)
        for op in graph.ops:
            operands = [read(var) for var in op.inputs]
            scope = self._scope_for(op, operands)
            for var, x in zip(op.inputs, operands, strict=True):
                # An expensive operand from an outer loop would be computed again in every iteration of the inner ones.
                if x.cost > MAX_RECOMPUTED_COST and x.scope is not scope and tensors[var] is x:
                    tensors[var] = self._materialize_in_own_scope(x)
            operands = [tensors.get(var, x) for var, x in zip(op.inputs, operands, strict=True)]
            with self.code.inside(scope):
                if op.name in updates.COMBINERS:
                    in_place = op in final_updates and op.inputs[0] in writable
                    results = [updates.update(self.code, op, operands, in_place)]
                    writable.add(op.result)
                else:
                    results = self._apply_rule(op, operands, active)
                define(op.outputs, results)
        return [read(var) for var in graph.outputs]

    def _scope_for(self, op: Op, operands: list[Tensor]) -> Scope:
        """The outermost loop that has the operands. A while loop stays put, as it may end only for the active lanes."""
        if op.contains_while:
            return self.code.current
        return innermost(self.code.root, *(x.scope for x in operands))

    def _materialize_in_own_scope(self, x: Tensor) -> Tensor:
        with self.code.inside(x.scope):
            return materialize(x)

    def _choose_storage(self, x: Tensor, is_read_repeatedly: bool) -> Tensor:
        """A small array goes to registers, and a large one stays lazy unless it would cost too much."""
        if x.size <= MAX_REGISTER_ENTRIES and not isinstance(x, RegisterTensor):
            return RegisterTensor(x, x.varying, x.scope, x.entries())
        if x.cost > (MAX_RECOMPUTED_COST if is_read_repeatedly else _MAX_LAZY_COST):
            return self._materialize_in_own_scope(x)
        return x

    def _apply_rule(self, op: Op, operands: list[Tensor], active: Value) -> list[Tensor]:
        if op.name in control.RULES:
            # One with no while loop inside may have been moved out of the scope in which ``active`` is defined.
            return control.RULES[op.name](self, op, operands, active if op.contains_while else active.like(True))
        if op.name in reductions.RULES:
            return [reductions.RULES[op.name](self.code, op, *operands)]
        if op.name in views.JOINS and op.result.size > MAX_REGISTER_ENTRIES:
            if reuse.is_interleaving(op):
                return [materialize(x) for x in self._lazy_results(op, operands)]
            return [updates.join_in_memory(self.code, op, operands)]
        if op.name == "reshape" and isinstance(operands[0], StoredTensor) and op.params["dimensions"] is None:
            return [StoredTensor(op.result.shape, operands[0].buffer)]
        return self._lazy_results(op, operands)

    def _lazy_results(self, op: Op, operands: list[Tensor]) -> list[Tensor]:
        functions, own_cost = self._entry_functions(op, operands)
        varying = any(x.varying for x in operands)
        cost = own_cost + max((x.cost for x in operands), default=0)
        return [
            LazyTensor(var, varying, self.code.current, cost, function)
            for var, function in zip(op.outputs, functions, strict=True)
        ]

    def _entry_functions(self, op: Op, operands: list[Tensor]) -> tuple[list[EntryFunction], int]:
        """For each result, the function from an index to that entry; and what the operation costs for an entry."""
        if op.name in elementwise.COSTS:
            scalar_rule = elementwise.rule_for(op)

            def elementwise_entry(index: Index) -> Value:
                return scalar_rule(*[x[index if x.shape else ()] for x in operands])

            return [elementwise_entry], elementwise.COSTS[op.name]
        if op.name == "iota":

            def iota_entry(index: Index) -> Value:
                return convert(memory.offset_value(self.code, index[op.params["dimension"]]), op.result.dtype)

            return [iota_entry], 0
        for rules, costs in ((views.RULES, views.COSTS), (keys.RULES, keys.COSTS)):
            if op.name in rules:
                functions = rules[op.name](op, *operands)
                return functions if isinstance(functions, list) else [functions], costs[op.name]
        raise Unsupported(op.source.describe())
