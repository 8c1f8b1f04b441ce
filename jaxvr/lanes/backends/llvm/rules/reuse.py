"""How each array in a graph is read, which decides whether it is stored and whether it may be overwritten."""

import collections
from collections.abc import Hashable

from jaxvr.lanes.backends.llvm.codegen.tensors import MAX_REGISTER_ENTRIES
from jaxvr.lanes.backends.llvm.passes.graph import Graph, Op, ScanOp, Variable
from jaxvr.lanes.backends.llvm.rules import control, elementwise, keys, updates, views

_READ_AGAIN = object()  # stands for a second reader, when one operation reads an entry several times


def is_interleaving(op: Op) -> bool:
    """Whether it joins arrays along an axis so short that it will be unrolled, and so one loop can fill the result."""
    return op.name in views.JOINS and op.result.shape[views.join_axis(op)] <= 2


def _reads_repeatedly(op: Op, position: int) -> bool:
    """Whether the operation may read an entry of this operand more than once, or in no order."""
    if len(op.outputs) > 1 and op.name not in control.RULES:
        return True
    if isinstance(op, ScanOp):
        return position < op.loop.num_consts
    if op.name == "reshape":
        return not views.only_changes_unit_axes(op)
    if op.name in ("broadcast_in_dim", "tile", "pad") or op.name in elementwise.COSTS or op.name in keys.RULES:
        return op.inputs[position].size < op.result.size
    return op.name in ("gather", "dynamic_slice", "dot_general", "while", "cond")


def repeatedly_read(graph: Graph) -> set[Variable]:
    """The arrays whose entries would be computed more than once, if they were left lazy.

    A reader stands for a loop that reads the array. An elementwise operation with one reader is fused into that
    reader's loop, in which equal work is shared.
    """
    readers: dict[Variable, set[Hashable]] = collections.defaultdict(set)
    for position, var in enumerate(graph.outputs):
        readers[var].add(position)
    for op in reversed(graph.ops):
        is_elementwise = op.name in elementwise.COSTS
        is_fused = is_elementwise and op.result.size > MAX_REGISTER_ENTRIES and len(readers[op.result]) == 1
        for position, var in enumerate(op.inputs):
            if is_fused:
                readers[var] |= readers[op.result]
            elif is_elementwise or is_interleaving(op):  # one loop reads all the operands
                readers[var].add(op)
            else:
                readers[var].add((op, position))
            if _reads_repeatedly(op, position):
                readers[var].add(_READ_AGAIN)
    return {var for var, loops in readers.items() if len(loops) > 1}


def final_updates(graph: Graph) -> set[Op]:
    """The updates after which nothing refers to the old array.

    A large result may be lazy, and then refers to its operands for as long as it lives. A small one never does.
    """
    lasting_references: collections.Counter[Variable] = collections.Counter()
    for op in graph.ops:
        if any(var.size > MAX_REGISTER_ENTRIES for var in op.outputs):
            lasting_references.update(op.inputs)
    read_later = set(graph.outputs)
    final = set()
    for op in reversed(graph.ops):
        if op.name in updates.COMBINERS and op.inputs[0] not in read_later and lasting_references[op.inputs[0]] == 1:
            final.add(op)
        read_later.update(op.inputs)
    return final
