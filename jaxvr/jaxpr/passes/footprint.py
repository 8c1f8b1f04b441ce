"""How much memory one point needs, read off its jaxpr."""

from collections.abc import Iterable, Sequence, Set
from typing import NamedTuple

from jax.extend.core import JaxprEqn, Literal, Var

from jaxvr.jaxpr import jaxprs, numpy_rules, primitives
from jaxvr.jaxpr.control_flow import Cond, Scan, While
from jaxvr.jaxpr.jaxprs import AnyJaxpr
from jaxvr.jaxpr.passes.scalarize.cost import equations_before_barriers, size_of
from jaxvr.jaxpr.primitives import Structure


class Footprint(NamedTuple):
    """The memory that a function needs for each point under ``vmap``.

    Attributes:
        widest: the number of entries in its largest array.
        live: the most bytes that are in use at one time.
        saved: the bytes of all its intermediate values, which a backward pass may keep.
        effects: whether it prints, makes an ordered callback, or touches a reference.
    """

    widest: int
    live: int
    saved: int
    effects: bool

    @property
    def in_reverse(self) -> "Footprint":
        """The footprint under reverse mode, where all that is saved is in use at one time."""
        return self._replace(live=self.saved)


def _bytes_of(variables: Iterable[Var]) -> int:
    # A token has no dtype, and counts as one word.
    return sum(size_of(var.aval) * getattr(getattr(var.aval, "dtype", None), "itemsize", 8) for var in variables)


def _widest(variables: Iterable[Var]) -> int:
    return max((size_of(var.aval) for var in variables), default=1)


def measure_fused(closed: AnyJaxpr, varying: Sequence[bool]) -> Footprint:
    """Measure a program in which arrays are reduced in front of a barrier, as loop fusion leaves them.

    XLA computes such arrays inside the reduction. Room is kept for one of them, in case it does not.
    """
    fused = {
        var
        for eqn in equations_before_barriers(closed)
        if primitives.info_of(eqn).elementwise or primitives.name_of(eqn) in numpy_rules.MOVEMENT_RULES
        for var in eqn.outvars
    }
    footprint = measure(closed, varying, fused)
    room = max((_bytes_of([var]) for var in fused if size_of(var.aval) <= footprint.widest), default=0)
    return footprint._replace(live=footprint.live + room)


def measure(closed: AnyJaxpr, varying: Sequence[bool], fused: Set[Var] = frozenset()) -> Footprint:
    """Measure what depends on the ``varying`` inputs. All else is held once for a whole block of points.

    Variables that are ``fused`` take no memory. This is a liveness analysis, which needs each variable's last use,
    so it walks the equations itself.
    """
    jaxpr = jaxprs.open_jaxpr(closed)
    last_use: dict[Var, JaxprEqn | None] = {}
    for eqn in jaxpr.eqns:
        last_use |= {atom: eqn for atom in eqn.invars if not isinstance(atom, Literal)}
    last_use |= {atom: None for atom in jaxpr.outvars if not isinstance(atom, Literal)}

    per_point = {var for var, varies in zip(jaxpr.invars, varying, strict=True) if varies}
    widest = _widest(per_point)
    in_use = peak = saved = _bytes_of(per_point)
    for eqn in jaxpr.eqns:
        varies = [not isinstance(atom, Literal) and atom in per_point for atom in eqn.invars]
        if not any(varies):
            continue
        inside = _measure_inside(eqn, varies)
        widest = max(widest, _widest(eqn.outvars), *(inner.widest for inner in inside), 1)
        peak = max(peak, in_use + _bytes_of(set(eqn.outvars) - fused) + sum(inner.live for inner in inside))
        saved += _bytes_of(eqn.outvars) + sum(inner.saved for inner in inside)

        operands = {atom for atom in eqn.invars if isinstance(atom, Var) and atom in per_point}
        used_later = [var for var in eqn.outvars if var in last_use]
        per_point.update(used_later)
        in_use += _bytes_of(set(used_later) - fused) - _bytes_of(
            var for var in operands - fused if last_use[var] is eqn
        )
    return Footprint(widest, peak, saved, bool(jaxpr.effects))


def _measure_inside(eqn: JaxprEqn, varying: list[bool]) -> list[Footprint]:
    """Measure each jaxpr in an equation. Whatever a loop carries is assumed to vary."""
    match primitives.structure_of(eqn):
        case Structure.SCAN:
            scan = Scan.of(eqn)
            consts, carry, xs = scan.split_operands(varying)
            step = measure(scan.body, [*consts, *[True] * len(carry), *xs])
            return [step._replace(saved=step.saved * scan.length)]
        case Structure.WHILE:
            loop = While.of(eqn)
            test_consts, body_consts, carry = loop.split_operands(varying)
            carry = [True] * len(carry)
            return [measure(loop.test, [*test_consts, *carry]), measure(loop.body, [*body_consts, *carry])]
    if primitives.name_of(eqn) == "cond":
        # Under vmap, a varying index gives each point its own copy of every operand.
        cond = Cond.of(eqn)
        index, arguments = cond.split_operands(varying)
        return [measure(branch, [index or varies for varies in arguments]) for branch in cond.branches]
    footprints = []
    for inner in jaxprs.inner_jaxprs(eqn):
        count = len(jaxprs.open_jaxpr(inner).invars)
        footprints.append(measure(inner, varying if count == len(varying) else [True] * count))
    return footprints
