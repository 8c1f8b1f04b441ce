"""From a jaxpr to a graph, with calls inlined, expansions applied and unused operations dropped."""

from collections.abc import Sequence

import jax
from jax.core import AbstractValue
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.control_flow import Cond, Scan, While
from jaxvr.jaxpr.interpreter import Interpreter, rule
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.lanes.backends.llvm.codegen.code import MAX_INSTRUCTIONS
from jaxvr.lanes.backends.llvm.codegen.values import LLVM_TYPES
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.passes.expansions import expand
from jaxvr.lanes.backends.llvm.passes.graph import (
    KEY,
    Graph,
    Op,
    ScanOp,
    SourceEquation,
    Variable,
    WhileOp,
    holds_threefry_keys,
)


def flatten(closed: ClosedJaxpr) -> Graph:
    """Raises ``Unsupported`` for side effects and unusable types. An operation with no rule is refused later."""
    return _GraphBuilder().build(closed)


def _check_types(graph: Graph) -> None:
    for var in (*graph.outputs, *(var for op in graph.ops for var in op.inputs)):
        if var.size >= 2**31:
            raise Unsupported("arrays of 2³¹ entries or more")
        if var.dtype not in LLVM_TYPES:
            raise Unsupported(f"arrays of type {var.dtype}")


def _output_variables(eqn: JaxprEqn) -> list[Variable]:
    return [Variable.of(var.aval) for var in eqn.outvars]


class _GraphBuilder(Interpreter[Variable]):
    def __init__(self) -> None:
        self._ops: list[Op] = []  # of the graph that is being built

    def build(self, closed: ClosedJaxpr, owner: JaxprEqn | None = None) -> Graph:
        """The graph of a whole program, or of one of the jaxprs in the loop or branch ``owner``."""
        outer_ops = self._ops
        self._ops = []
        inputs = [Variable.of(var.aval) for var in jaxprs.open_jaxpr(closed).invars]
        outputs = self.run(closed, inputs) if owner is None else self.run_inside(owner, closed, inputs)
        graph = Graph(inputs, self._ops, outputs).pruned()
        self._ops = outer_ops
        _check_types(graph)
        return graph

    def _source(self, eqn: JaxprEqn) -> SourceEquation:
        return SourceEquation(eqn, self.enclosing)

    def _append(self, op: Op) -> list[Variable]:
        self._ops.append(op)
        if len(self._ops) > MAX_INSTRUCTIONS:
            raise Unsupported(f"a body of more than {MAX_INSTRUCTIONS:,} operations")
        return op.outputs

    def _append_equation(
        self, name: str, eqn: JaxprEqn, operands: list[Variable], graphs: Sequence[Graph] = (), **new_params: object
    ) -> list[Variable]:
        params = {**eqn.params, **new_params}
        return self._append(Op(name, params, operands, _output_variables(eqn), self._source(eqn), graphs))

    def constant(self, aval: AbstractValue, value: Operand) -> Variable:
        return Variable.of(aval, value)

    def apply(self, eqn: JaxprEqn, operands: list[Variable]) -> list[Variable]:
        if not primitives.is_call(eqn):
            expansion = expand(eqn)
            if expansion is not None:
                return self.run_inside(eqn, expansion, operands)
            if primitives.info_of(eqn).identity:
                return operands
            if eqn.effects:
                raise Unsupported(f"{self._source(eqn).describe()}, which has side effects")
        return super().apply(eqn, operands)

    def default(self, eqn: JaxprEqn, operands: list[Variable]) -> list[Variable]:
        return self._append_equation(primitives.name_of(eqn), eqn, operands)

    def opaque(self, eqn: JaxprEqn, operands: list[Variable]) -> list[Variable]:
        """No rule has the empty name, so the operation is refused unless its results are unused."""
        return self._append_equation("", eqn, operands)

    def scan(self, loop: Scan, operands: list[Variable]) -> list[Variable]:
        eqn = loop.eqn
        graphs = [self.build(loop.body, eqn)]
        return self._append(ScanOp("scan", {}, operands, _output_variables(eqn), self._source(eqn), graphs, loop=loop))

    def while_loop(self, loop: While, operands: list[Variable]) -> list[Variable]:
        eqn = loop.eqn
        graphs = [self.build(loop.test, eqn), self.build(loop.body, eqn)]
        outputs = _output_variables(eqn)
        return self._append(WhileOp("while", {}, operands, outputs, self._source(eqn), graphs, loop=loop))

    def cond(self, cond: Cond, operands: list[Variable]) -> list[Variable]:
        graphs = [self.build(branch, cond.eqn) for branch in cond.branches]
        return self._append_equation("cond", cond.eqn, operands, graphs)

    @rule("reduce_sum", "reduce_max")
    def drop_unit_axes(self, eqn: JaxprEqn, operands: list[Variable]) -> list[Variable] | None:
        """A body that is traced for a block of one lane reduces over axes of length 1, which takes no loop."""
        if all(operands[0].shape[axis] == 1 for axis in eqn.params["axes"]):
            return self._append_equation("squeeze", eqn, operands)
        return None

    @rule("gather")
    def fill_both_key_words(self, eqn: JaxprEqn, operands: list[Variable]) -> list[Variable] | None:
        fill_value = eqn.params["fill_value"]
        if fill_value and holds_threefry_keys(eqn.outvars[0].aval):
            return self._append_equation("gather", eqn, operands, fill_value=KEY.type(fill_value * (2**32 + 1)))
        return None

    @rule("random_bits", "random_split")
    def record_threefry_mode(self, eqn: JaxprEqn, operands: list[Variable]) -> list[Variable]:
        """The bits depend on a setting, as it stood when the equation was traced."""
        with eqn.ctx.manager:
            partitionable = jax.config.values["jax_threefry_partitionable"]
        return self._append_equation(primitives.name_of(eqn), eqn, operands, partitionable=partitionable)
