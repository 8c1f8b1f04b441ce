"""How much memory one point needs, read off its jaxpr."""

import math
from typing import Any, NamedTuple

from jax.extend.core import Literal, jaxprs_in_params

from jaxvr.jaxpr import jaxprs


class Footprint(NamedTuple):
    widest: int  # numbers in the largest array
    live: int  # bytes in use at one time
    saved: int  # bytes that a backward pass may keep
    effects: bool  # whether it prints, calls back in order, or touches a reference

    @property
    def in_reverse(self) -> "Footprint":
        """Under reverse mode, where all that is saved is in use at one time."""
        return self._replace(live=self.saved)


def _numbers(var: Any) -> int:
    return math.prod(getattr(var.aval, "shape", ()))


def _bytes(variables: Any) -> int:
    return sum(_numbers(var) * getattr(getattr(var.aval, "dtype", None), "itemsize", 8) for var in variables)


def measure(closed: Any, varying: list[bool]) -> Footprint:
    """The footprint of what depends on the ``varying`` inputs. All else is held once for a whole block."""
    jaxpr = jaxprs.jaxpr_and_consts(closed)[0]
    held = {var for var, flag in zip(jaxpr.invars, varying, strict=True) if flag}
    last_use = {var: j for j, eqn in enumerate(jaxpr.eqns) for var in eqn.invars if not isinstance(var, Literal)}
    last_use |= {var: len(jaxpr.eqns) for var in jaxpr.outvars if not isinstance(var, Literal)}
    widest, now = max(map(_numbers, held), default=1), _bytes(held)
    live = saved = now
    for j, eqn in enumerate(jaxpr.eqns):
        flags = [not isinstance(var, Literal) and var in held for var in eqn.invars]
        if not any(flags):
            continue
        inside = [measure(inner, _inner_flags(eqn, inner, flags)) for inner in jaxprs_in_params(eqn.params)]
        made = _bytes(eqn.outvars)
        widest = max(widest, *map(_numbers, eqn.outvars), *(x.widest for x in inside), 1)
        live = max(live, now + made + sum(x.live for x in inside))
        saved += made + sum(x.saved for x in inside) * (eqn.params["length"] if eqn.primitive.name == "scan" else 1)
        done = {var for var, flag in zip(eqn.invars, flags, strict=True) if flag and last_use[var] == j}
        held.update(var for var in eqn.outvars if var in last_use)
        now += _bytes(var for var in eqn.outvars if var in last_use) - _bytes(done)
    return Footprint(widest, live, saved, bool(jaxpr.effects))


def _inner_flags(eqn: Any, inner: Any, flags: list[bool]) -> list[bool]:
    """Which inputs of a jaxpr inside the equation vary. Whatever a loop carries is taken to."""
    name, count = eqn.primitive.name, len(jaxprs.jaxpr_and_consts(inner)[0].invars)
    if name == "scan":
        fixed, carried = jaxprs.scan_parts(eqn)
        return [*flags[:fixed], *[True] * carried, *flags[fixed + carried :]]
    if name == "while":
        for_test, for_body, carry = jaxprs.while_parts(eqn.params, flags)
        is_test = jaxprs.jaxpr_and_consts(inner)[0] is jaxprs.jaxpr_and_consts(eqn.params["cond_jaxpr"])[0]
        return [*(for_test if is_test else for_body), *[True] * len(carry)]
    if name == "cond":  # under vmap, a varying condition copies every operand for each point
        return [flags[0] or flag for flag in flags[1:]]
    return flags if count == len(flags) else [True] * count
