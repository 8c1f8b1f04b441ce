"""Which markers of a jaxpr matter: those that the parameters move, that chance moves, and that a result feels."""

import dataclasses
import enum
import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from jaxvr.jaxpr import jaxprs, origins
from jaxvr.transforms.discontinuities.kinks import Algebra
from jaxvr.transforms.discontinuities.marking import Kind, mark, marked


class Trait(enum.Flag):
    MOVED = enum.auto()  # it has a derivative in the parameters
    SMOOTH = enum.auto()  # it has one in the uniforms
    RANDOM = enum.auto()  # it depends on them in any way
    ROUGH = enum.auto()  # it varies continuously by chance, but not through a derivative in the uniforms
    STICKY = enum.auto()  # it may stick at a value
    STOPPED = enum.auto()  # it had a derivative in the parameters before ``stop_gradient``
    COARSE = enum.auto()  # its dependence on the uniforms has been rounded to under 32 bits


NOTHING, UNIFORM, _ANYTHING = Trait(0), Trait.SMOOTH | Trait.RANDOM, ~Trait(0)
_FLAT = ("floor", "ceil", "round", "sign")
_STICKING = ("max", "min", "clamp", "select_n", "reduce_max", "reduce_min", "cummax", "cummin", "sort", "cond")

BITS = "it rests on a draw that has no coordinate of its own, so the place of the jump cannot be searched for"
COARSE = "it rests on floats of under 32 bits, which are too coarse to show where it lies"
UNKNOWN = "it comes from a sort, a callback or another operation whose steps are not known"
RULE = "it lies in a function with a derivative rule of its own, to which it is left"
HIDDEN = "it lies inside an operation that cannot be taken apart"
OPAQUE = "it rests on a callback, or on something else that has no derivative in the uniforms"
EFFECTS = "the model has side effects or references, and cannot be run again to find it"


class Influence(NamedTuple):
    """Of a value. Markers are named by the ``id`` of their equations."""

    traits: Trait = NOTHING
    causes: frozenset[int] = frozenset()  # the markers that it depends on
    felt: frozenset[int] = frozenset()  # those among them that may make it jump, and are not to be ignored

    def __or__(self, other: Any) -> "Influence":
        return Influence(self.traits | other.traits, self.causes | other.causes, self.felt | other.felt)

    def flat(self) -> "Influence":
        return self._replace(traits=self.traits & Trait.RANDOM)


def union(influences: Any) -> Influence:
    return functools.reduce(operator.or_, influences, Influence())


@dataclasses.dataclass(frozen=True)
class Site:
    """A marker that chance moves. ``visits`` is None inside a while loop."""

    kind: Kind
    size: int
    visits: int | None
    moved: bool
    searchable: bool
    causes: frozenset[int]
    place: Any
    obstacle: str | None


class _Context(NamedTuple):
    visits: int | None = 1
    causes: frozenset[int] = frozenset()  # of being here at all


class Analysis:
    """Follows influences through a marked jaxpr, and notes its ``sites`` on the way."""

    def __init__(self) -> None:
        self.sites: dict[int, Site] = {}
        self.looping = NOTHING  # the traits that while loops carry, which reverse mode cannot follow
        self.referring = False

    def through(self, closed: Any, given: list[Influence], context: _Context | None = None) -> list[Influence]:
        (jaxpr, consts), context = jaxprs.jaxpr_and_consts(closed), context or _Context()
        algebra = Algebra(jaxpr)

        def apply(eqn: Any, operands: list[Influence]) -> list[Influence]:
            if eqn.primitive.name == "select_n" and _continuous(algebra, eqn):
                operands[0] = operands[0]._replace(felt=operands[0].felt - {id(algebra.makers[eqn.invars[0]])})
            found = self._step(eqn, operands, context)
            return [x if _has_derivative(var.aval) else x.flat() for x, var in zip(found, eqn.outvars, strict=True)]

        return jaxprs.replay(jaxpr, [Influence()] * len(consts), given, apply, lambda _: Influence())

    def _step(self, eqn: Any, operands: list[Influence], context: _Context) -> list[Influence]:
        name, whole = eqn.primitive.name, union(operands)
        if eqn.primitive is mark:
            return [self._marker(eqn, operands, context)]
        if jaxprs.is_control(eqn):
            return self._control(eqn, operands, context)
        if any(isinstance(x.aval, jax.ref.AbstractRef) for x in eqn.invars):
            self.referring, whole = True, whole._replace(traits=_ANYTHING)
        elif name == "stop_gradient":  # it is the user's word that this is to count as a constant
            stopped = Trait.STOPPED if Trait.MOVED in whole.traits else NOTHING
            whole = Influence(whole.traits & ~Trait.MOVED | stopped, whole.causes)
        elif name in _FLAT:
            whole = whole.flat()
        elif (name in _STICKING and Trait.RANDOM in whole.traits) or name in jaxprs.CUSTOM_CALLS:
            whole |= Influence(Trait.STICKY)
        if Trait.SMOOTH in whole.traits and any(_is_coarse(x.aval) for x in eqn.outvars):
            whole |= Influence(Trait.COARSE)
        if Trait.MOVED in whole.traits and not origins.is_shared(eqn):
            whole |= self._inside(eqn, operands)
        return [whole] * len(eqn.outvars)

    def _noted(self, eqn: Any, site: Site) -> Influence:
        self.sites[id(eqn)] = site
        return Influence(NOTHING, frozenset({id(eqn)}), frozenset({id(eqn)}))

    def _marker(self, eqn: Any, operands: list[Influence], context: _Context) -> Influence:
        kind, level, position = eqn.params["kind"], operands[0], union(operands[1:])
        traits, result = position.traits, level.flat() | position.flat()
        if kind is Kind.BITS:
            return level | Influence(Trait.ROUGH) if Trait.RANDOM in level.traits else level
        if kind is Kind.CALLBACK:  # JAX makes its users stop the gradient there, so that says nothing of their wish
            kind, traits = Kind.UNKNOWN, traits | Trait.MOVED if Trait.STOPPED in traits else traits
        elif kind is Kind.UNKNOWN:  # what a sort takes along keeps its derivatives
            result |= level
        if not traits & (Trait.SMOOTH | Trait.ROUGH) or (kind is Kind.EQUALITY and Trait.STICKY not in traits):
            return result
        causes = {UNKNOWN: kind is Kind.UNKNOWN, BITS: Trait.ROUGH in traits, COARSE: Trait.COARSE in traits}
        obstacle = next((cause for cause, holds in causes.items() if holds), None)
        site = Site(
            kind,
            math.prod(eqn.outvars[0].aval.shape),
            context.visits,
            Trait.MOVED in traits,
            Trait.SMOOTH in traits and kind is not Kind.UNKNOWN,
            result.causes | context.causes,
            eqn.params["place"].value,
            obstacle,
        )
        return result | self._noted(eqn, site)

    def _inside(self, eqn: Any, operands: list[Influence]) -> Influence:
        """An operation that stays whole is an obstacle if anything jumps within it."""
        custom = eqn.primitive.name in jaxprs.CUSTOM_CALLS
        for inner in [jaxprs.callee(eqn)] if custom else jaxprs_in_params(eqn.params):
            closed, analysis = marked(jaxprs.as_closed(inner)), Analysis()
            traits = [x.traits for x in operands] if custom else [union(operands).traits] * len(closed.in_avals)
            felt = union(analysis.through(closed, [*map(Influence, traits)])).felt
            if site := next((x for name, x in analysis.sites.items() if name in felt and x.moved), None):
                return self._noted(
                    eqn, dataclasses.replace(site, searchable=False, obstacle=RULE if custom else HIDDEN)
                )
        return Influence()

    def _control(self, eqn: Any, operands: list[Influence], context: _Context) -> list[Influence]:
        name, params = eqn.primitive.name, eqn.params
        if name == "cond":
            inner = context._replace(causes=context.causes | operands[0].causes)
            results = zip(*(self.through(branch, operands[1:], inner) for branch in params["branches"]), strict=True)
            return [union(each) | operands[0] | Influence(Trait.STICKY) for each in results]
        if name == "scan":
            (fixed, carried), visits = jaxprs.scan_parts(eqn), context.visits and context.visits * params["length"]
            carry, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
            while True:
                found = self.through(
                    params["jaxpr"], [*operands[:fixed], *carry, *rows], context._replace(visits=visits)
                )
                if carry == (carry := [a | b for a, b in zip(carry, found, strict=False)]):
                    return [*carry, *found[carried:]]
        (for_test, for_body, carry), test = jaxprs.while_parts(params, operands), Influence()
        while True:
            inner, before = _Context(None, context.causes | test.causes), (carry, test)
            (test,) = self.through(params["cond_jaxpr"], [*for_test, *carry], inner)
            found = self.through(params["body_jaxpr"], [*for_body, *carry], inner)
            carry = [a | b | test for a, b in zip(carry, found, strict=True)]
            if (carry, test) == before:
                self.looping |= union(carry).traits
                return carry


def _has_derivative(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)


def _is_coarse(aval: Any) -> bool:
    return _has_derivative(aval) and aval.dtype.itemsize < 4


def _continuous(algebra: Algebra, select: Any) -> bool:
    test, *cases = select.invars
    maker: Any = None if isinstance(test, Literal) else algebra.makers.get(test)
    simple = maker is not None and maker.primitive is mark and maker.params["kind"] is Kind.TEST
    return simple and len(maker.invars) == 4 and algebra.agree(*cases, *maker.invars[2:])
