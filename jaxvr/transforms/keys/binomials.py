"""JAX writes a binomial draw out in its caller's jaxpr. This makes it one call again, by matching all its equations."""

import functools
import itertools
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxvr.jaxpr import jaxprs
from jaxvr.numerics import float_dtype
from jaxvr.tracing.fingerprints import parameters_of

draw = jax.jit(jax.random.binomial, static_argnames=("shape", "dtype"))


@functools.lru_cache(maxsize=64)
def _reference(trials: Any, chance: Any, precision: Any) -> tuple[Any, list[Any]]:
    function = functools.partial(jax.random.binomial, shape=chance.shape, dtype=chance.dtype)
    closed = jax.make_jaxpr(function)(jax.eval_shape(jax.random.key, 0), trials, chance)
    return jaxprs.jaxpr_and_consts(closed)[0], [*map(parameters_of, closed.eqns)]


def _match(eqns: list[Any], start: int) -> tuple[int, list[Any], Any] | None:
    """If a draw starts at this equation: where it ends, its key, trials and chance, and its result."""
    aval = getattr(eqns[start].invars[0], "aval", None) if eqns[start].primitive.name == "lt" else None
    if aval is None or aval.dtype.kind != "f":
        return None
    kinds = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=weak) for weak in (False, True)]
    references = (_reference(*pair, float_dtype()) for pair in itertools.product(kinds, kinds))
    return next(filter(None, (_like(*reference, eqns, start) for reference in references)), None)


def _like(reference: Any, parameters: list[Any], eqns: list[Any], start: int) -> tuple[int, list[Any], Any] | None:
    same: dict[Any, Any] = {}

    def agree(ours: Any, theirs: Any) -> bool:
        ours = ours if isinstance(ours, Literal) else same.setdefault(ours, theirs)
        both = isinstance(ours, Literal) and isinstance(theirs, Literal)
        return np.array_equal(ours.val, theirs.val, equal_nan=True) if both else ours is theirs

    if len(window := eqns[start : start + len(parameters)]) < len(parameters):
        return None
    for ours, own, theirs in zip(reference.eqns, parameters, window, strict=True):
        alike = ours.primitive is theirs.primitive and len(ours.invars) == len(theirs.invars)
        if not (alike and all(map(agree, ours.invars, theirs.invars)) and own == parameters_of(theirs)):
            return None
        same.update(zip(ours.outvars, theirs.outvars, strict=True))
    return start + len(window), [same[x] for x in reference.invars], same[reference.outvars[0]]


def _may_hold_one(closed: Any) -> bool:
    """A draw has two loops."""
    eqns = jaxprs.jaxpr_and_consts(closed)[0].eqns
    inner = (x for eqn in eqns if jaxprs.can_rebuild(eqn) for x in jaxprs_in_params(eqn.params))
    return sum(eqn.primitive.name == "while" for eqn in eqns) >= 2 or any(map(_may_hold_one, inner))


def _run(closed: Any, *arguments: Any) -> list[Any]:
    jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
    eqns, made, start = [], set(), 0
    while start < len(jaxpr.eqns):
        eqn, start, found = jaxpr.eqns[start], start + 1, _match(jaxpr.eqns, start)
        if found is not None:
            start, operands, result = found
            whole = functools.partial(draw, shape=result.aval.shape, dtype=result.aval.dtype)
            (eqn,) = jax.make_jaxpr(whole)(*(x.aval for x in operands)).eqns
            eqn = eqn.replace(invars=operands, outvars=[result])
            made.add(id(eqn))
        eqns.append(eqn)

    def apply(eqn: Any, operands: list[Any]) -> list[Any]:
        opens = jaxprs.can_rebuild(eqn) and any(map(_may_hold_one, jaxprs_in_params(eqn.params)))
        return jaxprs.rebuild(eqn, operands, _run) if opens and id(eqn) not in made else jaxprs.bind(eqn, operands)

    return jaxprs.replay(jaxpr.replace(eqns=eqns), consts, arguments, apply)


def gathered(closed: Any) -> Any:
    """The same function, with each such draw as a call of ``draw``."""
    return jax.make_jaxpr(functools.partial(_run, closed))(*closed.in_avals) if _may_hold_one(closed) else closed
