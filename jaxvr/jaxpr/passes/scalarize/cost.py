"""What is small enough to be split into scalars, and how many operations it then becomes."""

import math
from collections.abc import Iterable

import numpy as np
from jax.core import AbstractValue
from jax.extend.core import JaxprEqn

from jaxvr.jaxpr import jaxprs, numpy_rules, primitives
from jaxvr.jaxpr.control_flow import Scan
from jaxvr.jaxpr.jaxprs import AnyJaxpr
from jaxvr.jaxpr.primitives import Structure

MAX_ENTRIES = 256  # A larger array stays whole, and a longer loop stays a loop.
MAX_UNROLLED = 6000  # The operations that one loop or branch may become when it is written out.

# XLA expands each of these into polynomials.
SPECIAL_FUNCTIONS = {"erf", "erfc", "erf_inv", "lgamma", "digamma", "asinh", "acosh", "atanh", "sinh", "cosh"}
_EXPANSION = 40  # The operations that one of them becomes.


def count_per_entry(eqn: JaxprEqn) -> int:
    """Return the operations for one entry of a first-order equation."""
    return _EXPANSION if primitives.name_of(eqn) in SPECIAL_FUNCTIONS else 1


def size_of(aval: AbstractValue) -> int:
    """Return the number of entries. A token counts as one."""
    return math.prod(getattr(aval, "shape", ()))


def has_plain_dtype(aval: AbstractValue) -> bool:
    """Whether it is an array of numbers, and not of keys, nor a token."""
    return isinstance(getattr(aval, "dtype", None), np.dtype)


def are_small(avals: Iterable[AbstractValue], max_entries: int = MAX_ENTRIES) -> bool:
    """Whether all of these arrays can be split into scalars."""
    return all(has_plain_dtype(aval) and 0 < size_of(aval) <= max_entries for aval in avals)


def _fits_unrolled(length: int, body_operations: int) -> bool:
    return length <= MAX_ENTRIES and 0 < length * body_operations <= MAX_UNROLLED


def is_unrolled(loop: Scan, max_entries: int = MAX_ENTRIES) -> bool:
    """Whether a scan is short enough to be written out in full."""
    return _fits_unrolled(loop.length, count_operations(loop.body, max_entries))


def equations_before_barriers(jaxpr: AnyJaxpr) -> set[JaxprEqn]:
    """Return the optimisation barriers, and the equations that nothing but barriers depends on.

    Their arrays stay whole. They are bound for memory, so as scalars they would gain nothing, and spill registers.
    """
    jaxpr = jaxprs.open_jaxpr(jaxpr)
    before_barriers = set()
    read_elsewhere = set(map(id, jaxpr.outvars))
    for eqn in reversed(jaxpr.eqns):
        if primitives.name_of(eqn) == "optimization_barrier" or read_elsewhere.isdisjoint(map(id, eqn.outvars)):
            before_barriers.add(eqn)
        else:
            read_elsewhere.update(map(id, eqn.invars))
    return before_barriers


def count_operations(jaxpr: AnyJaxpr, max_entries: int = MAX_ENTRIES) -> int:
    """Estimate the length of the scalar program, as if all its values differed from lane to lane.

    This measures code, not work: a loop that is not unrolled counts its body once.
    """
    kept_whole = equations_before_barriers(jaxpr)
    return sum(count_equation(eqn, 1 if eqn in kept_whole else max_entries) for eqn in jaxprs.open_jaxpr(jaxpr).eqns)


def count_equation(eqn: JaxprEqn, max_entries: int = MAX_ENTRIES) -> int:
    """Estimate the scalar operations that one equation becomes."""
    structure = primitives.structure_of(eqn)
    if structure is not Structure.FIRST_ORDER:
        inside = sum(count_operations(inner, max_entries) for inner in jaxprs.inner_jaxprs(eqn))
        if structure is Structure.SCAN and _fits_unrolled(Scan.of(eqn).length, inside):
            return inside * Scan.of(eqn).length
        return inside
    if primitives.name_of(eqn) in numpy_rules.MOVEMENT_RULES:
        return 0
    avals = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    entries = max(map(size_of, avals), default=0) if are_small(avals, max_entries) else 1
    return entries * count_per_entry(eqn)
