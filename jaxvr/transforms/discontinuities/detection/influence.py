"""Which markers of a jaxpr matter: those that the parameters move, that are random, and that a result feels."""

import dataclasses
import enum
import functools
import math
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jax.core import AbstractValue
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxvr.jaxpr import jaxprs, origins, primitives
from jaxvr.jaxpr.control_flow import Cond, Scan, While
from jaxvr.jaxpr.interpreter import Analysis, rule
from jaxvr.jaxpr.jaxprs import Atom, Operand
from jaxvr.jaxpr.origins import Traceback
from jaxvr.jaxpr.primitives import Continuity, Structure
from jaxvr.transforms.discontinuities.detection import kinks
from jaxvr.transforms.discontinuities.detection.library import Dataflow
from jaxvr.transforms.discontinuities.detection.markers import MarkerKind, label_of, marker_p
from jaxvr.transforms.discontinuities.detection.marking import mark_discontinuities
from jaxvr.transforms.discontinuities.notices import Reason


class Dependence(enum.Flag):
    """How a value depends on the parameters and on the uniforms."""

    NONE = 0
    MOVED = enum.auto()  # It has a derivative in the parameters.
    RANDOM = enum.auto()  # It depends on the uniforms in any way.
    SMOOTH = enum.auto()  # It has a derivative in the uniforms.
    FROM_BITS = enum.auto()  # It varies continuously at random, but not through a derivative in the uniforms.
    FROM_LOOP_BITS = enum.auto()  # The same, but only at a point that makes a draw inside a while loop.
    STICKY = enum.auto()  # It may equal one value with a positive probability, as max(x, 0) does.
    KINKED = enum.auto()  # Its derivative in the parameters may have a discontinuity that they move.
    UNMARKED_STEPS = enum.auto()  # It may be discontinuous in the uniforms where no marker says so.
    STOPPED = enum.auto()  # It had a derivative in the parameters before a ``stop_gradient``.
    DETACHED = enum.auto()  # A hint says that the parameters move it, but its program has no derivative in them.
    COARSE = enum.auto()  # Its dependence on the uniforms has been rounded to under 32 bits.

    UNIFORM = RANDOM | SMOOTH
    BITS = FROM_BITS | FROM_LOOP_BITS
    VARYING = SMOOTH | BITS  # Any of these makes it vary continuously at random.


@dataclasses.dataclass(frozen=True)
class Influence:
    """What a value depends on. A marker is named by its equation.

    Attributes:
        causes: the random markers that it depends on.
        felt: those among them that may make it discontinuous.
        stopped: those that have reached it through a ``stop_gradient`` of the user's.
    """

    dependence: Dependence = Dependence.NONE
    causes: frozenset[JaxprEqn] = frozenset()
    felt: frozenset[JaxprEqn] = frozenset()
    stopped: frozenset[JaxprEqn] = frozenset()

    def __or__(self, other: "Influence") -> "Influence":
        return Influence(
            self.dependence | other.dependence,
            self.causes | other.causes,
            self.felt | other.felt,
            self.stopped | other.stopped,
        )

    def adding(self, dependence: Dependence) -> "Influence":
        return dataclasses.replace(self, dependence=self.dependence | dependence)

    def piecewise_constant(self) -> "Influence":
        """Return the influence on a function of this value that has no derivative."""
        dependence = self.dependence & (Dependence.RANDOM | Dependence.UNMARKED_STEPS)
        return dataclasses.replace(self, dependence=dependence)


def union(influences: Iterable[Influence]) -> Influence:
    return functools.reduce(Influence.__or__, influences, Influence())


@dataclasses.dataclass(frozen=True)
class Site:
    """A discontinuity whose position is random.

    Attributes:
        size: the entries of its level.
        visits: how often it is reached at most, or None inside a while loop.
        dependence: that of its position.
        is_searchable: whether it has a position with a derivative in the uniforms.
        causes: the sites that its position depends on, or that decide whether it is reached.
        obstacle: why it cannot be followed, or not wholly.
    """

    kind: MarkerKind
    size: int
    visits: int | None
    dependence: Dependence
    is_searchable: bool
    causes: frozenset[JaxprEqn]
    traceback: Traceback | None
    obstacle: Reason | None

    @property
    def is_moved(self) -> bool:
        return Dependence.MOVED in self.dependence


class InfluenceAnalysis(Analysis[Influence]):
    """Follows influences through a marked jaxpr.

    Attributes:
        sites: the site of each random marker, and of each whole equation that hides a discontinuity.
        carried_by_while: all that while loops carry. Reverse mode cannot differentiate that.
        uses_references: whether values flow through mutable references, which the analysis cannot follow.
        loop_draws: the markers of floats that are made from random bits inside a while loop.
        kinks: where each equation lies that has a kink which a parameter moves.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sites: dict[JaxprEqn, Site] = {}
        self.carried_by_while = Dependence.NONE
        self.uses_references = False
        self.loop_draws: set[JaxprEqn] = set()
        self.kinks: dict[JaxprEqn, Traceback | None] = {}
        self._entries: dict[Var, list[Influence]] = {}
        self._dataflows: dict[Jaxpr, Dataflow] = {}
        self._hidden_sites: dict[tuple[JaxprEqn, tuple[Dependence, ...]], list[Site]] = {}

    def join(self, first: Influence, second: Influence) -> Influence:
        return first | second

    def constant(self, aval: AbstractValue, value: Operand) -> Influence:
        return Influence()

    def apply(self, eqn: JaxprEqn, operands: list[Influence]) -> list[Influence]:
        results = super().apply(eqn, operands)
        is_kinked = any(Dependence.KINKED in result.dependence for result in results)
        if is_kinked and not any(Dependence.KINKED in operand.dependence for operand in operands):
            traceback = label_of(eqn).traceback if eqn.primitive is marker_p else origins.user_traceback(eqn)
            self.kinks[eqn] = traceback
        pairs = zip(results, eqn.outvars, strict=True)
        return [result if _is_inexact(var.aval) else result.piecewise_constant() for result, var in pairs]

    def default(self, eqn: JaxprEqn, operands: list[Influence]) -> list[Influence]:
        influence = union(operands)
        if Continuity.KINK in primitives.result_continuity(eqn):
            influence = _after_kink(influence)
        if Dependence.SMOOTH in influence.dependence and _rounds_coarsely(eqn):
            influence = influence.adding(Dependence.COARSE)
        return [influence] * len(eqn.outvars)

    def entries(self, vector: Atom, influence: Influence) -> list[Influence]:
        """Return the influence on each entry of a vector, given that on the whole.

        Entries are told apart only through concatenations and slices, which is how a model's rows are put together.
        """
        if isinstance(vector, Literal) or vector not in self._entries:
            return [influence] * jaxprs.aval_of(vector).size
        return self._entries[vector]

    @rule("concatenate")
    def concatenate(self, eqn: JaxprEqn, operands: list[Influence]) -> None:
        if jaxprs.out_avals(eqn)[0].ndim == 1:
            parts = map(self.entries, eqn.invars, operands)
            self._entries[eqn.outvars[0]] = [entry for part in parts for entry in part]

    @rule("slice")
    def slice_entries(self, eqn: JaxprEqn, operands: list[Influence]) -> list[Influence] | None:
        (vector,) = eqn.invars
        if isinstance(vector, Literal) or vector not in self._entries:
            return None
        (step,) = eqn.params["strides"] or (1,)
        entries = self._entries[vector][eqn.params["start_indices"][0] : eqn.params["limit_indices"][0] : step]
        self._entries[eqn.outvars[0]] = entries
        return [union({id(entry): entry for entry in entries}.values())]

    @rule("floor", "ceil", "round", "sign")
    def step_function(self, eqn: JaxprEqn, operands: list[Influence]) -> list[Influence] | None:
        is_complex = jnp.issubdtype(jaxprs.out_avals(eqn)[0].dtype, jnp.complexfloating)
        return None if is_complex else [operands[0].piecewise_constant()]

    @rule("select_n")
    def select(self, eqn: JaxprEqn, operands: list[Influence]) -> list[Influence]:
        predicate, *cases = operands
        if self.jaxpr not in self._dataflows:
            self._dataflows[self.jaxpr] = Dataflow(self.jaxpr)
        test = kinks.harmless_test(eqn, self._dataflows[self.jaxpr]) if predicate.felt else None
        if test in self.sites:
            predicate = dataclasses.replace(predicate, felt=predicate.felt - {test})
            if self.sites[test].is_moved:
                predicate = predicate.adding(Dependence.KINKED)
        influence = union([predicate, *cases])
        return [influence.adding(Dependence.STICKY) if Dependence.RANDOM in influence.dependence else influence]

    @rule("stop_gradient")
    def stop_gradient(self, eqn: JaxprEqn, operands: list[Influence]) -> list[Influence]:
        (influence,) = operands
        dependence = influence.dependence & ~(Dependence.MOVED | Dependence.KINKED)
        if Dependence.MOVED in influence.dependence:
            dependence |= Dependence.STOPPED
        return [dataclasses.replace(influence, dependence=dependence)]

    @rule(marker_p)
    def marker(self, eqn: JaxprEqn, operands: list[Influence]) -> list[Influence]:
        level = operands[0]
        position = union(operands[1:])
        match label_of(eqn).kind:
            case MarkerKind.USER_STOP:
                return [dataclasses.replace(level, felt=frozenset(), stopped=level.stopped | level.felt)]
            case MarkerKind.CONTINUOUS:
                if Dependence.MOVED in position.dependence & ~level.dependence:
                    dependence = position.dependence & ~Dependence.MOVED | Dependence.DETACHED
                    position = dataclasses.replace(position, dependence=dependence)
                return [position.adding(Dependence.KINKED) if _is_moved_and_varies(position) else position]
            case MarkerKind.BITS if Dependence.RANDOM not in level.dependence:
                return [level]
            case MarkerKind.BITS if self._visits() is None:
                self.loop_draws.add(eqn)
                return [level.adding(Dependence.FROM_LOOP_BITS | Dependence.UNMARKED_STEPS)]
            case MarkerKind.BITS:
                return [level.adding(Dependence.FROM_BITS | Dependence.UNMARKED_STEPS)]
        return [self._discontinuity(eqn, level, position)]

    def _discontinuity(self, marker: JaxprEqn, level: Influence, position: Influence) -> Influence:
        label = label_of(marker)
        kind = label.kind
        dependence = position.dependence
        result = position.piecewise_constant()
        if kind is MarkerKind.DRAW:
            result = result.adding(Dependence.RANDOM)  # Its law stands for all the steps that computed it.
        else:
            result |= level if kind is MarkerKind.UNKNOWN else level.piecewise_constant()
            is_harmless_equality = kind is MarkerKind.EQUALITY and Dependence.STICKY not in dependence
            if not dependence & Dependence.VARYING or is_harmless_equality:
                return result
        if kind is MarkerKind.CALLBACK and Dependence.STOPPED in dependence:
            dependence |= Dependence.MOVED  # JAX demands that stop of its users, so it says nothing of their wish.
        if kind is MarkerKind.STAIRS and Dependence.DETACHED in dependence:
            kind = MarkerKind.UNKNOWN
            dependence |= Dependence.MOVED
        has_position = kind in (MarkerKind.TEST, MarkerKind.EQUALITY, MarkerKind.STAIRS)
        site = Site(
            kind=kind,
            size=math.prod(jaxprs.out_avals(marker)[0].shape),
            visits=self._visits(),
            dependence=dependence,
            is_searchable=has_position and Dependence.SMOOTH in dependence,
            causes=result.causes | union(outer.predicate or Influence() for outer in self.enclosing).causes,
            traceback=label.traceback,
            obstacle=_obstacle(kind, dependence),
        )
        return result | self._record(marker, site)

    def _visits(self) -> int | None:
        structures = [(outer.eqn, primitives.structure_of(outer.eqn)) for outer in self.enclosing]
        if any(structure is Structure.WHILE for _, structure in structures):
            return None
        return math.prod(Scan.of(eqn).length for eqn, structure in structures if structure is Structure.SCAN)

    def _record(self, eqn: JaxprEqn, site: Site) -> Influence:
        self.sites[eqn] = site
        return Influence(causes=frozenset({eqn}), felt=frozenset({eqn}))

    def cond(self, cond: Cond, operands: list[Influence]) -> list[Influence]:
        return [result.adding(Dependence.STICKY) for result in super().cond(cond, operands)]

    def while_loop(self, loop: While, operands: list[Influence]) -> list[Influence]:
        results = super().while_loop(loop, operands)
        self.carried_by_while |= union(results).dependence
        return results

    def custom_call(self, eqn: JaxprEqn, operands: list[Influence]) -> list[Influence]:
        """Nobody can say whether a derivative rule stands for a discontinuity in its function, so it is reported."""
        dependences = tuple(operand.dependence for operand in operands)
        if not union(operands).dependence & Dependence.VARYING:
            return [union(operands)] * len(eqn.outvars)
        if (eqn, dependences) not in self._hidden_sites:
            self._hidden_sites[eqn, dependences] = _sites_inside(jaxprs.callee(eqn), dependences)
        return self._hiding(eqn, operands, self._hidden_sites[eqn, dependences], Reason.CUSTOM_RULE)

    def opaque(self, eqn: JaxprEqn, operands: list[Influence]) -> list[Influence]:
        influence = union(operands)
        if primitives.uses_reference(eqn):
            self.uses_references = True
            return [influence.adding(~Dependence.NONE)] * len(eqn.outvars)
        if not influence.dependence & Dependence.VARYING:
            return [influence] * len(eqn.outvars)
        if not primitives.name_of(eqn):  # Another library's primitive may do more than run its jaxprs.
            traceback = origins.user_traceback(eqn, self.enclosing)
            site = Site(MarkerKind.UNKNOWN, 1, None, influence.dependence, False, frozenset(), traceback, None)
            return self._hiding(eqn, operands, [site], Reason.UNKNOWN_OPERATION)
        sites = []
        for inner in jaxprs.inner_jaxprs(eqn):
            sites += _sites_inside(inner, [influence.dependence] * len(jaxprs.open_jaxpr(inner).invars))
        return self._hiding(eqn, operands, sites, Reason.HIDDEN)

    def _hiding(self, eqn: JaxprEqn, operands: list[Influence], sites: list[Site], reason: Reason) -> list[Influence]:
        """Return the results of an equation that stays whole, with these sites inside it."""
        influence = _after_kink(union(operands))
        if sites:
            influence = influence.adding(Dependence.UNMARKED_STEPS)
        moved = [site for site in sites if site.is_moved]
        if moved:
            traceback = moved[0].traceback
            if origins.line_of(traceback) == origins.line_of(None):  # It lies in a library, so name the user's call.
                traceback = origins.user_traceback(eqn, self.enclosing)
            site = dataclasses.replace(moved[0], is_searchable=False, traceback=traceback, obstacle=reason)
            influence |= self._record(eqn, site)
        return [influence] * len(eqn.outvars)


def _sites_inside(jaxpr: jaxprs.AnyJaxpr, dependences: Sequence[Dependence]) -> list[Site]:
    """Return the sites that the results of an unmarked jaxpr feel."""
    analysis = InfluenceAnalysis()
    felt = union(analysis.run(mark_discontinuities(jaxpr), [*map(Influence, dependences)])).felt
    return [site for eqn, site in analysis.sites.items() if eqn in felt]


def _obstacle(kind: MarkerKind, dependence: Dependence) -> Reason | None:
    if kind is MarkerKind.DRAW:
        return None
    if kind in (MarkerKind.UNKNOWN, MarkerKind.CALLBACK):
        return Reason.UNKNOWN_OPERATION
    if Dependence.FROM_BITS in dependence:
        return Reason.NO_COORDINATE
    if Dependence.COARSE in dependence:
        return Reason.COARSE_FLOATS
    return Reason.LATE_IN_LOOP if Dependence.FROM_LOOP_BITS in dependence else None


def _is_moved_and_varies(influence: Influence) -> bool:
    return Dependence.MOVED in influence.dependence and bool(influence.dependence & Dependence.VARYING)


def _after_kink(influence: Influence) -> Influence:
    if Dependence.RANDOM in influence.dependence:
        influence = influence.adding(Dependence.STICKY)
    return influence.adding(Dependence.KINKED) if _is_moved_and_varies(influence) else influence


def _is_inexact(aval: AbstractValue) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)


def _rounds_coarsely(eqn: JaxprEqn) -> bool:
    if primitives.name_of(eqn) == "reduce_precision":
        return eqn.params["mantissa_bits"] < jnp.finfo(jnp.float32).nmant
    return any(_is_inexact(aval) and aval.dtype.itemsize < 4 for aval in jaxprs.out_avals(eqn))
