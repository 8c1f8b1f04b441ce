"""The plan of a run that ends, and the way through it: from a model to the moments of its group means."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax

from jaxvr.arrays import xp
from jaxvr.jaxpr.passes import footprint
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes import devices
from jaxvr.lanes.bodies import Cost
from jaxvr.lanes.calls import MAX_LANES
from jaxvr.lanes.devices import Devices
from jaxvr.numerics import balanced_size, ceil_div, float_dtype, floor_power_of_two
from jaxvr.sampling.addressing import PointSource
from jaxvr.sampling.generator import Counter, counter_distance, counter_of
from jaxvr.sources.independent.accumulation import Accumulation, Progress
from jaxvr.sources.independent.groups import Groups, Members, Rows
from jaxvr.sources.jobs import Run
from jaxvr.stats import moments
from jaxvr.stats.count import Count
from jaxvr.stats.layout import OutputLayout
from jaxvr.stats.result import Estimate, Evidence, conclude
from jaxvr.tracing.shapes import Shapes

TILE = 4096  # the most lanes that come back one by one
_NUMBERS = 2**20  # that a tile's lanes hold in their sums
_WORK = 2**34  # of one step on a CPU, in bytes computed: about a tenth of a second. An accelerator takes 256 times that
_SERIES = 512  # up to so many large groups are summed side by side, with their members as the lanes


class Operands(NamedTuple):
    points: PointSource
    model: Rows
    alpha: Any = None  # fixed coefficients, shape (q, p)
    goal: Any = None  # what a run that can end early is after


def describe(model: Any, *inputs: Any) -> tuple[OutputLayout, Footprint]:
    """Of ``model.rows`` on inputs of these shapes, which differ from point to point."""
    return _described(Shapes.of(model), Shapes.of(inputs))


@functools.lru_cache(maxsize=256)
def _described(model: Shapes, inputs: Shapes) -> tuple[OutputLayout, Footprint]:
    layouts = []

    def rows(model: Any, *inputs: Any) -> Any:
        z, _, layout = model.rows(*inputs)
        layouts.append(layout)
        return z

    closed = jax.make_jaxpr(rows)(model.examples(), *inputs.examples())
    return layouts[0], footprint.measure(closed, [False] * len(model.types) + [True] * len(inputs.types))


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything static about a run. The groups are ``nets`` if they grow in size rather than in number."""

    dim: int
    groups: int
    k: int
    nets: bool
    layout: OutputLayout
    footprint: Footprint
    folds: int
    devices: Devices

    def __post_init__(self) -> None:
        if self.evaluations > 2**53:
            raise ValueError(f"{self.evaluations:,} evaluations are too many for one call. Run several and merge them.")

    @property
    def evaluations(self) -> int:
        return self.groups * self.k

    def accumulation(self, copies: int, first_look: int | None = None) -> Accumulation:
        """A run that may end early has its ``first_look`` after so many lanes: members of nets, or else groups."""
        rows, crossed, size = self.layout.rows, self.layout.crossed, self.devices.size
        few = self.groups <= _SERIES and (self.nets or self.k > max(self.groups, 2))
        series = self.groups if (few if first_look is None else self.nets) else 0
        if series:
            lanes, points, shape = self.k, series, (series * rows, 0, 1)
            body: Any = Members(Cost(self.footprint))
        else:
            lanes, points, shape = self.groups, self.k, (rows, crossed, self.folds)
            load = Cost(self.footprint, self.k if self.k > 2 else 1, rows * crossed)
            body = Groups(load, self.k, rows, self.folds, self.groups > 2**32)
        share = ceil_div(lanes, 2 * size) * 2 if size > 1 else lanes
        room = max(min(_NUMBERS // (copies * shape[0] * (shape[1] + 10)), TILE), min(64, TILE))
        tile = floor_power_of_two(min(room, 64 if series else share // 8))
        if share <= room:
            tile = share
        tile = min(max(tile, min(4 * shape[1], TILE)), share)  # many controls need many columns to fix a frame
        if first_look is not None:
            tile = min(tile, ceil_div(first_look, 2 * size) * 2)
        widening = not devices.on_cpu() and not self.footprint.effects
        work = _WORK * (256 if widening else 1) // (points * (self.footprint.saved + 32 * self.dim))
        most = max(min(floor_power_of_two(work), floor_power_of_two(MAX_LANES // size), share), tile)
        if widening and share > tile:  # all of a step's blocks are run, so the steps are made equal
            most = ceil_div(balanced_size(share - tile, most), 2) * 2
        grain = ceil_div(first_look, size) if first_look else MAX_LANES if widening else max(tile, most // 8)
        return Accumulation(body, lanes, tile, most, grain, self.devices, shape, series, widening, bool(first_look))

    def begin(self, operands: Operands, copies: int) -> Run:
        return Walk(self, self.accumulation(copies), operands)


class Walk:
    """One device's way through a plan."""

    def __init__(self, plan: Plan, accumulation: Accumulation, operands: Operands):
        self.plan, self.accumulation, self.operands = plan, accumulation, operands
        self.regular = accumulation.widening
        self.steps, self.start, self.end = accumulation.steps, accumulation.start, counter_of(accumulation.lanes)

    def going(self, progress: Progress) -> Any:
        return counter_distance(progress.done, self.end, 1) > 0

    def advance(self, progress: Progress, later: bool = False, goal: Counter | None = None) -> Progress:
        alpha = None if self.accumulation.series else self.operands.alpha
        return self.accumulation.advance(self.operands[:2], progress, self.end if goal is None else goal, alpha, later)

    def fraction(self, progress: Progress) -> Any:
        high, low = (xp.asarray(word, dtype=float_dtype()) for word in progress.done)
        return (high * 2.0**32 + low) / float(self.accumulation.lanes)

    def evidence(self, progress: Progress, restore: bool, k: Any, groups: Count, n: Count) -> Evidence:
        """What all devices have found so far."""
        (points, model, alpha, _), plan, rows = self.operands, self.plan, self.plan.layout.rows
        found = self.accumulation.pooled((points, model), progress, restore)
        if self.accumulation.series:
            columns = jax.tree.map(lambda x: x.reshape(-1, rows).T, moments.in_brief(found))
            nothing = moments.empty(rows, plan.layout.crossed, plan.folds)
            found = moments.add(nothing, columns, taken=found.frame.taken[:rows], alpha=alpha)
        return Evidence(found, alpha, xp.asarray(k, dtype=float_dtype()), groups, n, (points.key,))

    def finish(self, progress: Progress, restore: bool) -> Estimate:
        plan = self.plan
        return conclude(
            self.evidence(progress, restore, plan.k, Count(plan.groups), Count(plan.evaluations)), plan.layout
        )
