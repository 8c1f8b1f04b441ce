"""Cutting a lane's program where one or two numbers stand between the model and the terms of its sums.

XLA's cost model counts a model once for each operand of a reduction that depends on it. With a dozen sums it would
rather send the model's values through memory. But the terms are usually cheap functions of the same one or two
numbers, such as the powers of a model's value. ``reductions.reduce_through_bottleneck`` gives the reduction only those
numbers, and computes the terms inside the reducer.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.jaxprs import Atom
from jaxvr.jaxpr.passes.scalarize import cost
from jaxvr.jaxpr.passes.scalarize.scalarizer import Scalarizer

# A value is expensive if a longer chain of operations leads to it. A lane's number, and whether it is live, take fewer.
_CHEAP_DEPTH = 16
_MAX_TAIL = 256  # The operations that a reducer may hold.

# Several arrays, each as the list of its entries. Under ``vmap`` an entry has the axes of the lanes.
Scalars: TypeAlias = list[list[Array]]


class Bottleneck(NamedTuple):
    """A lane's program in two parts.

    Attributes:
        head: the model. It takes the program's inputs, and gives all that the tail reads.
        tail: scalar arithmetic from the head's results to the program's.
        expensive: for each result of the head, whether it is expensive. Together those hold one number or two float32s.
    """

    head: ClosedJaxpr
    tail: Callable[[Scalars], Scalars]
    expensive: list[bool]


class _Cut(NamedTuple):
    """The ``tail`` equations, and the variables that cross into them, which hold ``width`` expensive numbers."""

    width: int
    tail_operations: int
    crossing: list[Var]
    tail: list[JaxprEqn]


def variables_among(atoms: Iterable[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def find(closed: ClosedJaxpr, varying: Sequence[bool]) -> Bottleneck | None:
    """Return the program cut at a late bottleneck, or None if it has none."""
    jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
    expensive = _expensive_variables(jaxpr, varying)
    cut = min(_late_cuts(jaxpr, expensive), key=lambda cut: cut.width, default=None)
    if cut is None:
        return None
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    tail = _as_scalar_arithmetic(jaxpr.replace(constvars=[], invars=cut.crossing, eqns=cut.tail, debug_info=unnamed))
    if tail is None:
        return None
    head = ClosedJaxpr(jaxpr.replace(outvars=cut.crossing, debug_info=unnamed), consts)
    return Bottleneck(jaxprs.prune(head, [True] * len(cut.crossing)), tail, [var in expensive for var in cut.crossing])


def _expensive_variables(jaxpr: Jaxpr, varying: Sequence[bool]) -> set[Var]:
    depth = {var: 0 for var, varies in zip(jaxpr.invars, varying, strict=True) if varies}
    for eqn in jaxpr.eqns:
        operand_depths = [depth[var] for var in variables_among(eqn.invars) if var in depth]
        if operand_depths:
            depth |= dict.fromkeys(eqn.outvars, max(operand_depths) + cost.count_equation(eqn))
    return {var for var in depth if depth[var] > _CHEAP_DEPTH and cost.size_of(var.aval) > 0}


def _late_cuts(jaxpr: Jaxpr, expensive: set[Var]) -> list[_Cut]:
    """Grow the tail backwards from the results, an equation at a time, and note each cut that is narrow enough."""
    cuts: list[_Cut] = []
    crossing = list(dict.fromkeys(variables_among(jaxpr.outvars)))
    tail: list[JaxprEqn] = []
    tail_operations = 0
    for eqn in reversed(jaxpr.eqns):
        # After the first cut we look only a little further, in case two numbers narrow to one.
        if tail_operations > _MAX_TAIL or (cuts and tail_operations > cuts[0].tail_operations + _CHEAP_DEPTH):
            break
        if not any(var in expensive and var in crossing for var in eqn.outvars):
            continue
        width = _packed_width(crossing, expensive)
        if width is not None:
            cuts.append(_Cut(width, tail_operations, crossing, tail))
        crossing = [var for var in dict.fromkeys([*crossing, *variables_among(eqn.invars)]) if var not in eqn.outvars]
        tail = [eqn, *tail]
        tail_operations += cost.count_equation(eqn)
    return cuts


def _packed_width(crossing: list[Var], expensive: set[Var]) -> int | None:
    """Return how many expensive numbers cross, if one operand can hold them."""
    if not all(cost.has_plain_dtype(var.aval) for var in crossing):
        return None
    avals = [jaxprs.aval_of(var) for var in crossing if var in expensive]
    width = sum(aval.size for aval in avals)
    fits = width == 1 or (width == 2 and all(aval.dtype == np.float32 for aval in avals))
    return width if fits else None


def _as_scalar_arithmetic(tail: Jaxpr) -> Callable[[Scalars], Scalars] | None:
    """Return the tail as a function of scalars, unless it needs an array or a loop, which a reducer cannot hold."""

    def on_scalars(operands: Scalars) -> Scalars:
        return Scalarizer().evaluate_to_scalars(tail, operands, [True] * len(operands))

    examples = [[jax.ShapeDtypeStruct((), aval.dtype)] * aval.size for aval in map(jaxprs.aval_of, tail.invars)]
    closed, shapes = jax.make_jaxpr(on_scalars, return_shape=True)(examples)
    closed = jaxprs.prune(closed, [True] * len(closed.out_avals))
    if closed.consts or not all(map(_is_scalar_operation, closed.eqns)):
        return None
    tree = jax.tree.structure(shapes)
    return lambda operands: jax.tree.unflatten(tree, jaxprs.evaluate(closed, *jax.tree.leaves(operands)))


def _is_scalar_operation(eqn: JaxprEqn) -> bool:
    return primitives.info_of(eqn).elementwise and not jaxprs.out_avals(eqn)[0].shape
