"""The discontinuities of one function, sorted by what is to be done about each."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.interpreter import Solution, fixed_point
from jaxvr.jaxpr.origins import Traceback
from jaxvr.transforms.discontinuities.detection.influence import (
    Dependence,
    Influence,
    InfluenceAnalysis,
    Site,
    union,
)
from jaxvr.transforms.discontinuities.detection.markers import MarkerKind, label_of, marker_p
from jaxvr.transforms.discontinuities.detection.marking import mark_discontinuities
from jaxvr.transforms.discontinuities.notices import Obstacle, Reason


@dataclasses.dataclass(frozen=True, eq=False)
class SiteInventory:
    """What ``take_inventory`` has found. Sites are keyed by their markers in ``jaxpr``, in the order of the program.

    Attributes:
        jaxpr: the function, with markers.
        sites: every discontinuity whose position is random.
        watched: the sites that a result feels, and that have a position to search. The search runs across one of
            them, and holds the others still.
        sought: the watched sites that a parameter moves, and whose boundary terms the search is to estimate.
        draws: the discrete draws whose laws a parameter moves.
        obstacles: the discontinuities that a parameter moves, and that cannot be followed, or not wholly.
        rows: for each sought site and each draw, which rows of the model's output get its boundary term.
        results: the dependence of each result.
        carried_by_while: the dependence of all that while loops carry.
        loop_draws: the markers of floats that are made from random bits inside a while loop.
        kinks: where the kinks lie that a parameter moves.
        can_rerun: whether the function may be run again, which side effects and references forbid.
    """

    jaxpr: ClosedJaxpr
    sites: dict[JaxprEqn, Site]
    watched: dict[JaxprEqn, Site]
    sought: dict[JaxprEqn, Site]
    draws: dict[JaxprEqn, Site]
    obstacles: list[Obstacle]
    rows: dict[JaxprEqn, np.ndarray]
    results: list[Dependence]
    carried_by_while: Dependence
    loop_draws: frozenset[JaxprEqn]
    kinks: list[Traceback | None]
    can_rerun: bool

    @property
    def has_kinks(self) -> bool:
        """Whether the pathwise derivative may itself have a discontinuity that the parameters move."""
        return any(Dependence.KINKED in dependence for dependence in self.results)

    @property
    def is_smooth(self) -> bool:
        """Whether the derivative in these parameters is surely continuous, in them and in any others."""
        return not self.sites and not any(x & (Dependence.KINKED | Dependence.UNMARKED_STEPS) for x in self.results)

    def abandoning_search(self, reason: Reason) -> "SiteInventory":
        """Return the inventory with every sought site turned into an obstacle."""
        obstacles = [Obstacle(site.traceback, reason) for site in self.sought.values()]
        return dataclasses.replace(self, sought={}, obstacles=[*self.obstacles, *obstacles])


def take_inventory(
    function: ClosedJaxpr, inputs: Sequence[Dependence], rows_result: int | None = 0, num_carried: int = 0
) -> SiteInventory:
    """Find the discontinuities of a function whose last input is its uniforms.

    A site whose level reaches a row through the user's ``stop_gradient`` is part of the user's own estimator, as in
    REINFORCE, DiCE or a straight-through estimator. That row gets no boundary term from it, by any path.

    Args:
        function: the jaxpr, without markers.
        inputs: the dependence of each input.
        rows_result: which result is the vector of the model's rows, if one is.
        num_carried: for the step of a long run, how many of the first results are the next step's state. That is
            the last inputs before the uniforms.
    """
    jaxpr = mark_discontinuities(function)
    analysis, solution = _solve(jaxpr, inputs, num_carried, carries_sites=False)
    felt = union(solution.outputs).felt
    relevant = {eqn: site for eqn, site in analysis.sites.items() if eqn in felt or analysis.uses_references}

    stopped_by_row = [frozenset[JaxprEqn]()]
    if rows_result is not None and _has_users_stop(jaxpr):
        # A step may stop the gradient of what an earlier step's site has done to the state.
        lasting, lasting_solution = _solve(jaxpr, inputs, num_carried, carries_sites=True)
        vector = solution.jaxpr.outvars[rows_result]
        stopped_by_row = [entry.stopped for entry in lasting.entries(vector, lasting_solution[vector])]
    rows = {eqn: np.array([eqn not in stopped for stopped in stopped_by_row]) for eqn in relevant}
    moved = {eqn: site for eqn, site in relevant.items() if site.is_moved and rows[eqn].any()}

    can_rerun = not analysis.uses_references and not jaxpr.effects
    watched = {eqn: site for eqn, site in relevant.items() if site.is_searchable and can_rerun}
    return SiteInventory(
        jaxpr=jaxpr,
        sites=analysis.sites,
        watched=watched,
        sought={eqn: site for eqn, site in watched.items() if eqn in moved},
        draws={eqn: site for eqn, site in moved.items() if site.kind is MarkerKind.DRAW and can_rerun},
        obstacles=[
            Obstacle(site.traceback, (site.obstacle or Reason.SIDE_EFFECTS) if can_rerun else Reason.SIDE_EFFECTS)
            for site in moved.values()
            if site.obstacle or not can_rerun
        ],
        rows=rows,
        results=[influence.dependence for influence in solution.outputs],
        carried_by_while=analysis.carried_by_while,
        loop_draws=frozenset(analysis.loop_draws),
        kinks=list(analysis.kinks.values()),
        can_rerun=can_rerun,
    )


def _solve(
    jaxpr: ClosedJaxpr, inputs: Sequence[Dependence], num_carried: int, carries_sites: bool
) -> tuple[InfluenceAnalysis, Solution[Influence]]:
    """Analyse a function that may be a step. Its state keeps its dependence, and with ``carries_sites`` its sites."""
    analysis = InfluenceAnalysis()
    state = slice(len(inputs) - 1 - num_carried, -1)
    solutions = []

    def widen(influences: list[Influence]) -> list[Influence]:
        solutions.append(analysis.solve(jaxpr, influences))
        after = [x if carries_sites else Influence(x.dependence) for x in solutions[-1].outputs[:num_carried]]
        widened = list(influences)
        widened[state] = map(analysis.join, influences[state], after)
        return widened

    fixed_point(widen, [*map(Influence, inputs)])
    return analysis, solutions[-1]


def _has_users_stop(jaxpr: ClosedJaxpr) -> bool:
    markers = (eqn for eqn in jaxprs.all_equations(jaxpr) if eqn.primitive is marker_p)
    return any(label_of(marker).kind is MarkerKind.USER_STOP for marker in markers)
