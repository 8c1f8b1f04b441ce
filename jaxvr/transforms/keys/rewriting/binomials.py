"""JAX writes a binomial draw out in its caller's jaxpr. This makes it one call again, by matching all its equations."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.interpreter import Evaluator
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Atom, Operand
from jaxvr.jaxpr.primitives import Structure
from jaxvr.numerics import float_dtype
from jaxvr.tracing.fingerprints import Fingerprint, equation_fingerprint

jitted_binomial = jax.jit(jax.random.binomial, static_argnames=("shape", "dtype"))


class _Pattern(NamedTuple):
    """The jaxpr of JAX's own draw, and what each of its equations does."""

    jaxpr: Jaxpr
    fingerprints: list[Fingerprint]


class _Match(NamedTuple):
    """A draw that is written out in ``length`` equations. Its operands are the key, the trials and the probability."""

    length: int
    operands: list[Atom]
    result: Atom


def outline_binomials(jaxpr: ClosedJaxpr) -> ClosedJaxpr:
    """Return the same function, with each binomial draw as a call of ``jitted_binomial``."""
    return _Outliner().trace(jaxpr) if _may_contain_draw(jaxpr) else jaxpr


class _Outliner(Evaluator[None]):
    def __init__(self) -> None:
        super().__init__(None)
        self._calls: set[JaxprEqn] = set()

    def enters(self, eqn: JaxprEqn) -> bool:
        return eqn not in self._calls and _may_draw_inside(eqn)

    def run(self, jaxpr: AnyJaxpr, arguments: Sequence[Operand]) -> list[Operand]:
        original, consts = jaxprs.jaxpr_and_consts(jaxpr)
        equations = []
        position = 0
        while position < len(original.eqns):
            match = _match_draw(original.eqns, position)
            if match is None:
                equations.append(original.eqns[position])
                position += 1
            else:
                equations.append(self._call_for(match))
                position += match.length
        return super().run(ClosedJaxpr(original.replace(eqns=equations), consts), arguments)

    def _call_for(self, match: _Match) -> JaxprEqn:
        result = jaxprs.aval_of(match.result)
        draw = functools.partial(jitted_binomial, shape=result.shape, dtype=result.dtype)
        (template,) = jax.make_jaxpr(draw)(*(atom.aval for atom in match.operands)).eqns
        call = template.replace(invars=match.operands, outvars=[match.result])
        self._calls.add(call)
        return call


def _may_contain_draw(jaxpr: AnyJaxpr) -> bool:
    """A quick test, which rests on a draw's having two while loops."""
    equations = jaxprs.open_jaxpr(jaxpr).eqns
    loops = sum(primitives.structure_of(eqn) is Structure.WHILE for eqn in equations)
    return loops >= 2 or any(map(_may_draw_inside, equations))


def _may_draw_inside(eqn: JaxprEqn) -> bool:
    if primitives.structure_of(eqn) in (Structure.FIRST_ORDER, Structure.CUSTOM_CALL, Structure.OPAQUE):
        return False
    return any(map(_may_contain_draw, jaxprs.inner_jaxprs(eqn)))


@functools.lru_cache(maxsize=64)
def _pattern_for(trials: jax.ShapeDtypeStruct, probability: jax.ShapeDtypeStruct, precision: np.dtype) -> _Pattern:
    """``precision`` is only part of the cache's key, since the jaxpr depends on whether x64 is on."""
    draw = functools.partial(jax.random.binomial, shape=probability.shape, dtype=probability.dtype)
    closed = jax.make_jaxpr(draw)(jax.eval_shape(jax.random.key, 0), trials, probability)
    return _Pattern(jaxprs.open_jaxpr(closed), [equation_fingerprint(eqn) for eqn in closed.eqns])


def _match_draw(equations: list[JaxprEqn], start: int) -> _Match | None:
    """Find the draw that starts at this equation, if one does. It would start by comparing its probability with ½."""
    if primitives.name_of(equations[start]) != "lt":
        return None
    probability = jaxprs.in_avals(equations[start])[0]
    if probability.dtype.kind != "f":
        return None
    types = [jax.ShapeDtypeStruct(probability.shape, probability.dtype, weak_type=weak) for weak in (False, True)]
    for trials_type, probability_type in itertools.product(types, types):
        pattern = _pattern_for(trials_type, probability_type, float_dtype())
        match = _match_pattern(pattern, equations[start : start + len(pattern.fingerprints)])
        if match is not None:
            return match
    return None


def _match_pattern(pattern: _Pattern, equations: list[JaxprEqn]) -> _Match | None:
    """Match the equations one by one, and bind each variable of the pattern to the atom that stands in its place."""
    if len(equations) < len(pattern.fingerprints):
        return None
    bindings: dict[Var, Atom] = {}

    def agrees(in_pattern: Atom, actual: Atom) -> bool:
        expected = in_pattern if isinstance(in_pattern, Literal) else bindings.setdefault(in_pattern, actual)
        if isinstance(expected, Literal) and isinstance(actual, Literal):
            return np.array_equal(expected.val, actual.val, equal_nan=True)
        return expected is actual

    for expected, fingerprint, actual in zip(pattern.jaxpr.eqns, pattern.fingerprints, equations, strict=True):
        if expected.primitive is not actual.primitive or len(expected.invars) != len(actual.invars):
            return None
        if not all(map(agrees, expected.invars, actual.invars)) or fingerprint != equation_fingerprint(actual):
            return None
        bindings.update(zip(expected.outvars, actual.outvars, strict=True))
    (result,) = pattern.jaxpr.outvars
    assert isinstance(result, Var)
    return _Match(len(equations), [bindings[var] for var in pattern.jaxpr.invars], bindings[result])
