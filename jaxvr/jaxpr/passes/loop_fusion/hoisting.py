"""Turning what a scan reads from an array at each step into an input that it scans over.

A loop that reads ``u[t]``, or that draws from a key of its own at each step, holds all its uniforms as a constant and
indexes them. If the indices are the same in every lane, a small scan of their own computes them beforehand. The reads
are then one gather outside the loop, and the model looks like one that drew everything first.
"""

import functools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.control_flow import Scan
from jaxvr.jaxpr.interpreter import GuidedEvaluator, Solution
from jaxvr.jaxpr.jaxprs import Atom, Operand
from jaxvr.jaxpr.passes.loop_fusion.grouping import variables_read
from jaxvr.jaxpr.passes.loop_fusion.operations import is_long
from jaxvr.jaxpr.passes.variation import find_varying

T = TypeVar("T")


def hoist_reads(closed: ClosedJaxpr, varying: Sequence[bool]) -> ClosedJaxpr:
    """Rewrite the scans of a flattened program."""
    if not jaxprs.contains_primitive(closed, "scan"):
        return closed
    return _Hoister(find_varying(closed, varying), None).trace(closed)


def _with_signature(
    closed: ClosedJaxpr, inputs: Sequence[Var], eqns: Sequence[JaxprEqn], outputs: Sequence[Atom]
) -> ClosedJaxpr:
    jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return ClosedJaxpr(jaxpr.replace(invars=inputs, eqns=eqns, outvars=outputs, debug_info=unnamed), consts)


def _run_scan(
    loop: Scan, body: ClosedJaxpr, consts: list[Operand], start: list[Operand], xs: list[Operand]
) -> list[Operand]:
    """Run a loop of the same length and direction with another body."""

    def step(carry: list[Operand], rows: list[Operand]) -> tuple[list[Operand], list[Operand]]:
        results = jaxprs.evaluate(body, *consts, *carry, *rows)
        return results[: len(start)], results[len(start) :]

    last, ys = lax.scan(step, start, xs, loop.length, loop.reverse, loop.unroll)
    return [*last, *ys]


def _is_hoistable_read(eqn: JaxprEqn, loop: Scan, varies: Solution[bool]) -> bool:
    if primitives.name_of(eqn) not in ("gather", "dynamic_slice"):
        return False
    source, *indices = eqn.invars
    if not any(source is var for var in varies.jaxpr.invars[: loop.num_consts]):
        return False
    # If the steps read the array many times over, the gathered rows would be larger than it is.
    is_read_about_once = loop.length * jaxprs.out_avals(eqn)[0].size <= 2 * jaxprs.aval_of(source).size
    return varies[source] and is_long(source) and is_read_about_once and not any(varies[index] for index in indices)


def _invariant(items: Sequence[T], varying: Sequence[bool]) -> list[T]:
    return [item for item, varies in zip(items, varying, strict=True) if not varies]


def _indices_of_every_step(
    loop: Scan, body: ClosedJaxpr, varying: list[bool], operands: list[Operand], indices: list[Atom]
) -> list[Operand] | None:
    """Run the invariant part of a scan alone, and return the stacked values of some of its variables.

    Return None if that part cannot be separated, as when an inner while loop computes both kinds of value.
    """
    jaxpr = jaxprs.open_jaxpr(body)
    flags = loop.split_operands(varying)
    carried = _invariant(loop.split_results(jaxpr.outvars).carry, flags.carry)
    outputs = [*carried, *indices]
    part = jaxprs.prune(_with_signature(body, jaxpr.invars, jaxpr.eqns, outputs), [True] * len(outputs))
    pruned = jaxprs.open_jaxpr(part)
    inputs = _invariant(pruned.invars, varying)
    if not variables_read(pruned.eqns).isdisjoint(set(pruned.invars) - set(inputs)):
        return None
    consts, start, xs = map(_invariant, loop.split_operands(operands), flags)
    invariant_body = _with_signature(part, inputs, pruned.eqns, pruned.outvars)
    return _run_scan(loop, invariant_body, consts, start, xs)[len(carried) :]


class _Hoister(GuidedEvaluator[None, bool]):
    def scan(self, loop: Scan, operands: list[Operand]) -> list[Operand]:
        varying = self.solution.inside(loop.eqn, loop.body).inputs
        body = hoist_reads(loop.body, varying)  # An inner loop's reads become this one's.
        varies = find_varying(body, varying)
        jaxpr = varies.jaxpr
        consts, start, xs = loop.split_operands(operands)
        reads = [eqn for eqn in jaxpr.eqns if _is_hoistable_read(eqn, loop, varies)]
        index_atoms = [index for read in reads for index in read.invars[1:]]
        stacked_indices = _indices_of_every_step(loop, body, varying, operands, index_atoms) if reads else None
        if stacked_indices is None:
            return _run_scan(loop, body, consts, start, xs)

        indices = iter(stacked_indices)
        const_of: dict[Atom, Operand] = dict(zip(jaxpr.invars, consts, strict=False))
        for read in reads:
            read_row = functools.partial(_read_row, read, jnp.asarray(const_of[read.invars[0]]))
            xs.append(jax.vmap(read_row)([next(indices) for _ in read.invars[1:]]))
        inputs = [*jaxpr.invars, *(read.outvars[0] for read in reads)]
        others = [eqn for eqn in jaxpr.eqns if eqn not in reads]
        return _run_scan(loop, _with_signature(body, inputs, others, jaxpr.outvars), consts, start, xs)


def _read_row(read: JaxprEqn, source: Operand, indices: list[Operand]) -> Operand:
    return jaxprs.bind(read, [source, *indices])[0]
