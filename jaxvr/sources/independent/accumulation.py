"""Accumulating the moments of a run's lanes, a step at a time.

Sums are taken in a frame (``stats/sums/frame.py``), which must be known before the lanes can sum anything. So:

1. The first step runs one *tile* of lanes and brings their columns back one by one. They fix the frame.
2. Each later step runs many more lanes, which sum their columns in that frame.
3. A later step may meet a value far outside the frame, such as a rare event that the tile missed. On a CPU the frame
   is then rescaled and the step is taken again. An accelerator would have to wait for the host to decide that, so
   there the sums carry exponents of their own, and no step is repeated.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvr.arrays import cond, tree_stop_gradient, xp
from jaxvr.lanes.bodies import Backend, Cost, Terms
from jaxvr.lanes.calls import MAX_LANES, Extent
from jaxvr.lanes.devices import Devices
from jaxvr.lanes.primitive import sum_lanes
from jaxvr.numerics import ceil_div, float_dtype, tree_where
from jaxvr.sampling.addressing import PointSource
from jaxvr.sampling.counters import Counter, counter_add, counter_distance, counter_of, multiply_add
from jaxvr.sources.independent.bodies import BodyInputs, GroupPerLane, MemberPerLane
from jaxvr.sources.recorders import Recorder
from jaxvr.stats.sums import moments
from jaxvr.stats.sums.frame import Frame
from jaxvr.stats.sums.moments import Moments
from jaxvr.types import Flag, NDArray, Scalar

_MOST_REPEATED_STEPS = 64  # for a loop that needs a bound


class Accumulated(NamedTuple):
    """The state of a run."""

    moments: Moments  # of this device's lanes
    done: Counter  # how many lanes all devices have done


class Experiment(NamedTuple):
    """The points, and what is recorded at each."""

    points: PointSource
    recorder: Recorder


class MomentsShape(NamedTuple):
    rows: int
    crossed: int  # how many rows have their products with every row kept
    folds: int


class _Share(NamedTuple):
    """The lanes that one device takes in one sum."""

    first: Counter
    size: Scalar


class _FinishedRun(NamedTuple):
    """What it takes to sum a device's lanes again."""

    experiment: Experiment
    frame: Frame
    done: Counter
    rank: NDArray


@dataclasses.dataclass(frozen=True)
class Accumulation:
    """How a run's lanes are divided into steps, and among devices.

    Attributes:
        body: what a lane does.
        lanes: how many there are in all.
        tile: how many one device takes in the first step.
        step_size: the most that one device takes in a later step.
        grain: the unit in which a back end that works in blocks may cut a sum short.
        devices: those that share the work.
        shape: of the moments.
        separate_sums: with a member to a lane, the number of groups. Each is summed apart, and their rows follow one
            another in the moments. 0 with a group to a lane.
        with_exponents: whether the sums carry exponents, so that no step is repeated.
        may_stop_early: whether the run may end before its last lane.
    """

    body: GroupPerLane | MemberPerLane
    lanes: int
    tile: int
    step_size: int
    grain: int
    devices: Devices
    shape: MomentsShape
    separate_sums: int
    with_exponents: bool
    may_stop_early: bool

    @property
    def steps(self) -> int:
        """The most that the run can take."""
        after_tile = ceil_div(self.lanes, self.devices.size) - self.tile
        if after_tile <= 0:
            return 1
        repeats = 0 if self.with_exponents else _MOST_REPEATED_STEPS
        return 1 + ceil_div(after_tile, self.step_size) + repeats

    def start(self) -> Accumulated:
        return Accumulated(moments.empty(*self.shape), counter_of(0))

    def advance(
        self, experiment: Experiment, state: Accumulated, goal: Counter, alpha: NDArray | None, later: bool = False
    ) -> Accumulated:
        """One step toward ``goal`` lanes in all. ``later`` promises that it is not the first."""
        before, done = state
        is_first: Flag = not later and (self.steps == 1 or (done[0] == 0) & (done[1] == 0))
        limit = xp.where(is_first, self.tile * self.devices.size, self.step_size * self.devices.size)
        count = counter_distance(done, goal, limit)
        share = self._share(done, count, self.devices.rank())

        def run_lanes(most: int, returned: int, with_exponents: bool = False) -> Terms:
            extent = Extent(most, returned, self.grain)
            return self._sum(experiment, before.frame, share, extent, with_exponents=with_exponents)

        # Without exponents both kinds of step have one body, so one kernel serves them, outside the ``cond``.
        either = None if self.with_exponents else run_lanes(self.tile if self.steps == 1 else self.step_size, self.tile)

        def first_step() -> tuple[Moments, Flag]:
            terms = either or run_lanes(self.tile, self.tile)
            _, subtracted = terms.largest
            return moments.add(before, terms.each, count=share.size, taken=subtracted, alpha=alpha), np.False_

        def later_step() -> tuple[Moments, Flag]:
            terms = either or run_lanes(self.step_size, 0, with_exponents=True)
            return self._add_sums(before, terms, share.size)

        after, repeat = cond(is_first, first_step, later_step)
        return Accumulated(after, counter_add(done, xp.where(repeat, 0, count)))

    def _add_sums(self, before: Moments, terms: Terms, count: Scalar) -> tuple[Moments, Flag]:
        """The moments after a later step of ``count`` lanes, and whether that step must be repeated instead."""
        peak, _ = terms.largest
        rescaled = moments.rescaled_for(before, peak)
        if self.with_exponents:
            wide_sums = zip(terms.mantissas, terms.exponents, strict=True)
            sums = [moments.narrowed(*wide, before.frame, rescaled.frame) for wide in wide_sums]
            repeat: Flag = np.False_
        else:
            sums = terms.summed
            repeat = self.devices.anyone((rescaled.frame.scale != before.frame.scale).any())
        sizes = [moments.fold_size(count, fold, self.shape.folds) for fold in range(self.shape.folds)]
        counted = [
            fold._replace(size=xp.asarray(size, dtype=float_dtype())) for fold, size in zip(sums, sizes, strict=True)
        ]
        return tree_where(repeat, rescaled, moments.add_sums(rescaled, counted)), repeat

    def pooled(self, experiment: Experiment, state: Accumulated, restore: bool) -> Moments:
        """The moments of all devices. With ``restore``, they get their derivatives in the experiment.

        Those come from a vanishing sum over all the lanes that were done: it is zero and costs nothing, but has the
        derivatives of the real sum.
        """
        pooled = self.devices.pool(state.moments)
        if not restore:
            return pooled
        rank = xp.asarray(self.devices.rank(), dtype=np.int32)
        run = _FinishedRun(experiment, tree_stop_gradient(pooled.frame), state.done, rank)
        if self.lanes <= MAX_LANES:
            zeros = self.table_of_chunk(run, np.uint32(0), vanishing=True)
        else:
            high, low = state.done
            chunks = ((high << 2) + (low >> 30) + 1).astype(np.int32)  # done // MAX_LANES + 1, in 32 bits
            extent = Extent(self.lanes // MAX_LANES + 1, grain=1)
            zeros = sum_lanes(_ChunkPerLane(self), run, extent, chunks, vanishing=True).summed
        return pooled._replace(table=pooled.table + self.devices.gather(zeros).sum(0))

    def table_of_chunk(self, run: _FinishedRun, chunk: NDArray | np.uint32, vanishing: bool = False) -> NDArray:
        """This device's sums, but for their size, over one chunk of ``MAX_LANES`` among the lanes that were done."""
        first = multiply_add((np.uint32(0), chunk), MAX_LANES, 0)
        share = self._share(first, counter_distance(first, run.done, MAX_LANES), run.rank)
        # On a mesh a share is rounded up to an even number.
        most = ceil_div(min(self.lanes, MAX_LANES), self.devices.size) + (self.devices.size > 1)
        extent = Extent(most, 0, self.grain if self.may_stop_early else MAX_LANES)
        sums = self._sum(run.experiment, run.frame, share, extent, vanishing=vanishing).summed
        return xp.stack([moments.packed(fold._replace(size=np.zeros((), float_dtype()))) for fold in sums])

    def _share(self, first: Counter, count: Scalar, rank: Scalar) -> _Share:
        """A device's part of so many lanes. It starts at an even one, so that a lane's fold is the same on any mesh."""
        if self.devices.size == 1:
            return _Share(first, count)
        each = ceil_div(count, 2 * self.devices.size) * 2
        offset = xp.minimum(rank * each, count)
        size = xp.minimum(count - offset, each)
        return _Share(counter_add(first, xp.where(size > 0, offset, 0)), size)

    def _sum(
        self,
        experiment: Experiment,
        frame: Frame,
        share: _Share,
        extent: Extent,
        *,
        with_exponents: bool = False,
        vanishing: bool = False,
    ) -> Terms:
        """The terms of a share of the lanes, in this frame."""
        body = dataclasses.replace(self.body, with_exponents=with_exponents)
        groups = self.separate_sums
        if not groups:
            inputs = BodyInputs(*experiment, share.first, frame)
            return sum_lanes(body, inputs, extent, share.size, vanishing=vanishing)
        frames = jax.tree.map(lambda x: x.reshape(groups, len(x) // groups, *x.shape[1:]), frame)
        by_group = np.arange(groups, dtype=np.uint32), frames
        inputs = BodyInputs(*experiment, share.first, None)
        terms = sum_lanes(body, inputs, extent, share.size, batched=by_group, vanishing=vanishing)
        return jax.tree.map(lambda x: x.reshape(self.shape.rows, *x.shape[2:]), terms)


@dataclasses.dataclass(frozen=True)
class _ChunkPerLane:
    """More lanes than one sum can count, as a sum of sums."""

    accumulation: Accumulation

    @property
    def load(self) -> Cost:
        return self.accumulation.body.load._replace(products=math.inf, forward=0)

    def __call__(self, backend: Backend, run: _FinishedRun, lanes: Array, live: Array) -> Terms:
        return Terms(self.accumulation.table_of_chunk(run, lanes[0].astype(np.uint32)))
