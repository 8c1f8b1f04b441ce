"""The job of a simulation that ends: how its points are laid out in lanes and steps, and the run through them."""

import dataclasses
from typing import NamedTuple

import jax

from jaxvr.arrays import xp
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes import devices
from jaxvr.lanes.bodies import Cost
from jaxvr.lanes.calls import MAX_LANES
from jaxvr.lanes.devices import Devices
from jaxvr.numerics import balanced_size, ceil_div, float_dtype, floor_power_of_two
from jaxvr.sampling.addressing import PointSource
from jaxvr.sampling.counters import Counter, counter_distance, counter_of
from jaxvr.sources.execution.jobs import Run
from jaxvr.sources.independent.accumulation import Accumulated, Accumulation, Experiment, MomentsShape
from jaxvr.sources.independent.bodies import GroupPerLane, MemberPerLane
from jaxvr.sources.recorders import Recorder
from jaxvr.stats.analysis.inference import read_off
from jaxvr.stats.readout import Evidence, MeanErrors, Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.sums import moments
from jaxvr.stats.sums.count import Count
from jaxvr.types import NDArray, PyTree, Scalar

TILE = 4096  # the most lanes that come back one by one
_SMALL_TILE = 64  # enough to fix a frame without controls
_TILE_NUMBERS = 2**20  # that a tile's lanes may hold in their sums
_WORK = 2**34  # of one step on a CPU, in bytes computed: about a tenth of a second
_ACCELERATOR_SPEEDUP = 256  # how many times that work a step takes on an accelerator
_EXPENSIVE_STEPS = 64  # into which the run of a callback is divided, at least
_EXPENSIVE_POINTS = 2**12  # in one of them, at most
_MOST_SEPARATE_SUMS = 512  # up to so many large groups are summed side by side, with their members as the lanes


class Operands(NamedTuple):
    """What varies between the calls that share a plan."""

    points: PointSource
    recorder: Recorder
    alpha: NDArray | None = None  # fixed coefficients, shape (q, p)
    mean_errors: MeanErrors | None = None
    goal: PyTree = None  # what a run that can end early is after


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything static about a run of so many ``groups`` of k points.

    The groups are ``nets`` if they grow in size rather than in number, as randomised quasi-Monte Carlo's do.
    """

    dim: int
    groups: int
    k: int
    nets: bool
    layout: OutputLayout
    footprint: Footprint
    folds: int
    devices: Devices
    expensive: bool  # whether the model is a callback, whose cost the footprint does not show

    def __post_init__(self) -> None:
        if self.evaluations > 2**53:
            raise ValueError(f"{self.evaluations:,} evaluations are too many for one call. Run several and merge them.")

    @property
    def evaluations(self) -> int:
        return self.groups * self.k

    def begin(self, operands: Operands, copies: int) -> Run:
        return PlanRun(self, self.accumulation(copies), operands)

    def accumulation(self, copies: int, first_look: int | None = None) -> Accumulation:
        """The division into steps, for so many ``copies`` of the run under ``vmap``.

        A run that may end early has its ``first_look`` after so many lanes: members of nets, or else groups.
        """
        rows = self.layout.rows
        crossed = self.layout.crossed
        by_member = self.nets if first_look is not None else self._has_few_large_groups
        body: GroupPerLane | MemberPerLane
        if by_member:
            lanes, points_per_lane = self.k, self.groups
            shape = MomentsShape(self.groups * rows, 0, 1)
            body = MemberPerLane(Cost(self.footprint))
        else:
            lanes, points_per_lane = self.groups, self.k
            shape = MomentsShape(rows, crossed, self.folds)
            load = Cost(self.footprint, self.k if self.k > 2 else 1, rows * crossed)
            body = GroupPerLane(load, self.k, rows, self.folds, long_counter=self.groups > 2**32)

        share = self._per_device(lanes) if self.devices.size > 1 else lanes
        tile = _tile_size(share, shape, copies, by_member)
        if first_look is not None:
            tile = min(tile, self._per_device(first_look))
        with_exponents = not devices.on_cpu() and not self.footprint.effects
        step_size = self._step_size(share, tile, points_per_lane, with_exponents)
        if first_look is not None:
            grain = ceil_div(first_look, self.devices.size)
        else:
            grain = MAX_LANES if with_exponents else max(tile, step_size // 8)
        if self.expensive:
            # Small equal steps leave few lanes idle, and let a bar move, Ctrl-C act and a checkpoint be written.
            first = lanes if first_look is None else first_look
            step_size = self._per_device(max(min(first // _EXPENSIVE_STEPS, _EXPENSIVE_POINTS // points_per_lane), 1))
            tile = min(max(step_size, min(_SMALL_TILE // 2, share), min(4 * crossed, TILE)), share)
            step_size = max(step_size, tile)
            grain = max(step_size // 2, 1)
        return Accumulation(
            body=body,
            lanes=lanes,
            tile=tile,
            step_size=step_size,
            grain=grain,
            devices=self.devices,
            shape=shape,
            separate_sums=self.groups if by_member else 0,
            with_exponents=with_exponents,
            may_stop_early=first_look is not None,
        )

    @property
    def _has_few_large_groups(self) -> bool:
        return self.groups <= _MOST_SEPARATE_SUMS and (self.nets or self.k > max(self.groups, 2))

    def _per_device(self, lanes: int) -> int:
        """An even number, so that a lane's fold is the same on any mesh."""
        return ceil_div(lanes, 2 * self.devices.size) * 2

    def _step_size(self, share: int, tile: int, points_per_lane: int, on_accelerator: bool) -> int:
        """The lanes of one later step on one device. Ctrl-C and the progress bar act between steps."""
        work_per_lane = points_per_lane * (self.footprint.saved + 32 * self.dim)
        affordable = _WORK * (_ACCELERATOR_SPEEDUP if on_accelerator else 1) // work_per_lane
        countable = MAX_LANES // self.devices.size
        size = max(min(floor_power_of_two(affordable), floor_power_of_two(countable), share), tile)
        if on_accelerator and share > tile:  # all of a step's blocks are run, so the steps are made equal
            return ceil_div(balanced_size(share - tile, size), 2) * 2
        return size


def _tile_size(share: int, shape: MomentsShape, copies: int, by_member: bool) -> int:
    """The lanes of the first step, on a device that has ``share`` lanes in all."""
    numbers_per_lane = copies * shape.rows * (shape.crossed + 10)
    room = max(min(_TILE_NUMBERS // numbers_per_lane, TILE), min(_SMALL_TILE, TILE))
    if share <= room:
        return share
    tile = floor_power_of_two(min(room, _SMALL_TILE if by_member else share // 8))
    for_controls = min(4 * shape.crossed, TILE)  # many controls need many columns to fix a frame
    return min(max(tile, for_controls), share)


class PlanRun:
    """One device's way through a plan. See ``jobs.Run``."""

    def __init__(self, plan: Plan, accumulation: Accumulation, operands: Operands):
        self.plan = plan
        self.accumulation = accumulation
        self.operands = operands
        self.experiment = Experiment(operands.points, operands.recorder)
        self.steps = accumulation.steps
        self.regular = accumulation.with_exponents
        self.end = counter_of(accumulation.lanes)

    def start(self) -> Accumulated:
        return self.accumulation.start()

    def going(self, state: Accumulated) -> NDArray:
        return counter_distance(state.done, self.end, 1) > 0

    def advance(self, state: Accumulated, later: bool = False, goal: Counter | None = None) -> Accumulated:
        """One step toward ``goal`` lanes, or toward all of them."""
        # Separate sums have no controls; α is applied to their means, in ``evidence``.
        alpha = None if self.accumulation.separate_sums else self.operands.alpha
        return self.accumulation.advance(self.experiment, state, self.end if goal is None else goal, alpha, later)

    def fraction(self, state: Accumulated) -> NDArray:
        high, low = (xp.asarray(word, dtype=float_dtype()) for word in state.done)
        return (high * 2.0**32 + low) / float(self.accumulation.lanes)

    def finish(self, state: Accumulated, restore: bool) -> Readout:
        plan = self.plan
        return read_off(self.evidence(state, restore, plan.k, Count(plan.groups), Count(plan.evaluations)), plan.layout)

    def evidence(self, state: Accumulated, restore: bool, k: Scalar, groups: Count, n: Count) -> Evidence:
        """The moments of the group means, over all devices."""
        layout = self.plan.layout
        alpha = self.operands.alpha
        pooled = self.accumulation.pooled(self.experiment, state, restore)
        if self.accumulation.separate_sums:
            columns = jax.tree.map(lambda x: x.reshape(-1, layout.rows).T, moments.as_groups(pooled))
            empty = moments.empty(layout.rows, layout.crossed, self.plan.folds)
            pooled = moments.add(empty, columns, taken=pooled.frame.taken[: layout.rows], alpha=alpha)
        keys = (self.operands.points.key,)
        size = xp.asarray(k, dtype=float_dtype())
        return Evidence(pooled, alpha, size, groups, n, keys, mean_errors=self.operands.mean_errors)
