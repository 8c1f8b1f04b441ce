"""Splitting a scan in two: first all that its passes can do apart, then what they hand on to one another.

A pass that turns a uniform into a variate and then steps a path is one long chain, on which the processor waits. Two
loops of short chains run up to 1.4 times as fast.
"""

import dataclasses

from jaxvr.lanes.backends.llvm.passes.graph import Graph, Op, Var

_WORTH = 12  # operations that must leave the chain
_ROOM = 1024  # numbers that the first loop may hand to the second


def split_scans(graph: Graph) -> Graph:
    ops: list[Op] = []
    for op in graph.ops:
        op = dataclasses.replace(op, graphs=[*map(split_scans, op.graphs)])
        ops += _split(op) if op.name == "scan" and op.params["carried"] else [op]
    return Graph(graph.inputs, ops, graph.outputs)


def _split(op: Op) -> list[Op]:
    (body,), length, a, b = (
        op.graphs,
        op.params["length"],
        op.params["fixed"],
        op.params["fixed"] + op.params["carried"],
    )
    chained, own, early = set(body.inputs[a:b]), set(body.inputs[b:]), set[Op]()
    for inner in body.ops:
        if inner.graphs or not chained.isdisjoint(inner.inputs):
            chained.update(inner.outputs)
        elif not own.isdisjoint(inner.inputs):
            own.update(inner.outputs)
            early.add(inner)
    late, made = [inner for inner in body.ops if inner not in early], own - set(body.inputs)
    handed = [*dict.fromkeys(x for x in (*(x for inner in late for x in inner.inputs), *body.outputs) if x in made)]
    if len(early) < _WORTH or not 0 < length * sum(x.size for x in handed) <= _ROOM:
        return [op]
    stacks = [Var((length, *x.shape), x.dtype) for x in handed]
    first = Graph.needing([*body.inputs[:a], *body.inputs[b:]], body.ops, handed)
    return [
        Op("scan", op.params | {"carried": 0}, [*op.inputs[:a], *op.inputs[b:]], stacks, [first]),
        Op(
            "scan",
            op.params,
            [*op.inputs, *stacks],
            op.outputs,
            [Graph.needing([*body.inputs, *handed], late, body.outputs)],
        ),
    ]
