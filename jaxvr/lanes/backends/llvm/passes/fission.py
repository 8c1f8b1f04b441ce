"""Loop fission: a scan becomes one that does the work that does not depend on the carry, and one that does the rest.

An iteration that turns a uniform into a variate and then steps a path is one long chain of dependent instructions, on
which the processor waits. It can overlap the iterations of two loops with shorter chains.
"""

import dataclasses

from jaxvr.lanes.backends.llvm.passes.graph import Graph, Op, ScanOp, Variable

_MIN_MOVED_OPS = 12  # fewer do not pay for the second loop
_MAX_PASSED_ENTRIES = 1024  # numbers that the first loop may store for the second


def split_scans(graph: Graph) -> Graph:
    """Split every scan, at any depth, that gains by it."""
    ops: list[Op] = []
    for op in graph.ops:
        op = dataclasses.replace(op, graphs=[split_scans(inner) for inner in op.graphs])
        ops += _split(op) if isinstance(op, ScanOp) and op.loop.num_carry else [op]
    return Graph(graph.inputs, ops, graph.outputs)


def _independent_ops(op: ScanOp) -> set[Op]:
    """The operations of the body that depend on the scanned rows and not on the carry. Loops and branches stay."""
    (body,) = op.graphs
    _, carry, rows = op.loop.split_operands(body.inputs)
    from_carry = set(carry)
    from_rows = set(rows)
    independent = set()
    for inner in body.ops:
        if inner.graphs or not from_carry.isdisjoint(inner.inputs):
            from_carry.update(inner.outputs)
        elif not from_rows.isdisjoint(inner.inputs):
            from_rows.update(inner.outputs)
            independent.add(inner)
    return independent


def _split(op: ScanOp) -> list[Op]:
    (body,) = op.graphs
    loop = op.loop
    moved = _independent_ops(op)
    remaining = [inner for inner in body.ops if inner not in moved]
    moved_results = {var for inner in moved for var in inner.outputs}
    read_later = [*(var for inner in remaining for var in inner.inputs), *body.outputs]
    passed = list(dict.fromkeys(var for var in read_later if var in moved_results))
    passed_entries = loop.length * sum(var.size for var in passed)
    if len(moved) < _MIN_MOVED_OPS or not 0 < passed_entries <= _MAX_PASSED_ENTRIES:
        return [op]

    stacked = [Variable((loop.length, *var.shape), var.dtype) for var in passed]
    operands = loop.split_operands(op.inputs)
    body_inputs = loop.split_operands(body.inputs)
    first = dataclasses.replace(
        op,
        inputs=[*operands.consts, *operands.xs],
        outputs=stacked,
        graphs=[Graph([*body_inputs.consts, *body_inputs.xs], body.ops, passed).pruned()],
        loop=dataclasses.replace(loop, num_carry=0),
    )
    second = dataclasses.replace(
        op,
        inputs=[*op.inputs, *stacked],
        graphs=[Graph([*body.inputs, *passed], remaining, body.outputs).pruned()],
    )
    return [first, second]
