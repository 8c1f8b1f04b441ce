"""The moments of the columns that a body's lanes give, taken in a step at a time.

The first step brings a tile of columns back one by one, and they fix the frame. Later steps are summed in that frame,
in the lanes. On a CPU, one that strays too far from it is taken again in a frame that fits. An accelerator would have
to wait for the host to decide that, so there the terms carry exponents of their own.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvr.arrays import cond, tree_stop_gradient, xp
from jaxvr.lanes.bodies import Backend, Cost, Terms
from jaxvr.lanes.calls import MAX_LANES, Extent
from jaxvr.lanes.devices import Devices
from jaxvr.lanes.primitive import sum_lanes
from jaxvr.numerics import ceil_div, float_dtype, tree_where
from jaxvr.sampling.generator import Counter, counter_add, counter_distance, counter_of, multiply_add
from jaxvr.sources.independent.groups import Groups, Inputs, Members
from jaxvr.stats import moments
from jaxvr.stats.frame import Frame
from jaxvr.stats.moments import Moments

_STRAYS = 64  # bounds the steps that are taken again, for a loop that needs a bound


class Progress(NamedTuple):
    moments: Moments  # of this device
    done: Counter  # the lanes of all devices


@dataclasses.dataclass(frozen=True)
class Accumulation:
    """Over up to so many ``lanes``, of which a device takes a ``tile`` in the first step and ``most`` in a later one.

    With ``series``, there are so many separate sums, and their rows follow one another in the moments.
    """

    body: Groups | Members
    lanes: int
    tile: int
    most: int
    grain: int
    devices: Devices
    shape: tuple[int, int, int]  # the moments' rows, controls and folds
    series: int
    widening: bool  # whether terms carry exponents, so that no step is taken again
    early: bool  # whether it may end before its last lane

    @property
    def steps(self) -> int:
        rest = ceil_div(self.lanes, self.devices.size) - self.tile
        return 1 if rest <= 0 else 1 + ceil_div(rest, self.most) + _STRAYS * (not self.widening)

    def start(self) -> Progress:
        return Progress(moments.empty(*self.shape), counter_of(0))

    def _share(self, first: Counter, count: Any, rank: Any) -> tuple[Counter, Any]:
        """A device's part of so many lanes. It starts at an even one, so that a lane's fold is the same on any mesh."""
        if self.devices.size == 1:
            return first, count
        part = ceil_div(count, 2 * self.devices.size) * 2
        before = xp.minimum(rank * part, count)
        own = xp.minimum(count - before, part)
        return counter_add(first, xp.where(own > 0, before, 0)), own

    def _total(
        self, source: Any, frame: Frame, first: Counter, extent: Extent, count: Any, far: bool = False, **options: Any
    ) -> Terms:
        (points, model), body = source, dataclasses.replace(self.body, far=far)
        if not self.series:
            return sum_lanes(body, Inputs(points, model, first, frame), extent, count, **options)
        frames = jax.tree.map(lambda x: x.reshape(self.series, len(x) // self.series, *x.shape[1:]), frame)
        own = np.arange(self.series, dtype=np.uint32), frames
        found = sum_lanes(body, Inputs(points, model, first, None), extent, count, own=own, **options)
        return jax.tree.map(lambda x: x.reshape(self.shape[0], *x.shape[2:]), found)

    def advance(self, source: Any, progress: Progress, goal: Counter, alpha: Any, later: bool = False) -> Progress:
        """One step toward ``goal`` lanes in all; one that is known to be ``later`` than the first, if so.

        ``source`` is the points and the model.
        """
        (before, done), size, folds = progress, self.devices.size, self.shape[2]
        first: Any = not later and (self.steps == 1 or (done[0] == 0) & (done[1] == 0))
        count = counter_distance(done, goal, xp.where(first, self.tile * size, self.most * size))
        start, own = self._share(done, count, self.devices.rank())

        def summed(limit: int, kept: int, far: bool = False) -> Terms:
            return self._total(source, before.frame, start, Extent(limit, kept, self.grain), own, far)

        # One kernel serves both kinds of step, unless their bodies differ.
        either = None if self.widening else summed(self.tile if self.steps == 1 else self.most, self.tile)

        def fitted() -> tuple[Moments, Any]:
            terms = either or summed(self.tile, self.tile)
            return moments.add(before, terms.each, count=own, taken=terms.largest[1], alpha=alpha), np.False_

        def extended() -> tuple[Moments, Any]:
            terms = either or summed(self.most, 0, far=True)
            ready = moments.reaching(before, terms.largest[0])
            if self.widening:
                folded, strayed = zip(terms.mantissas, terms.exponents, strict=True), np.False_
                sums = [moments.narrowed(x, e, before.frame, ready.frame) for x, e in folded]
            else:
                sums, strayed = terms.summed, self.devices.anyone((ready.frame.scale != before.frame.scale).any())
            sizes = [xp.asarray((own + folds - 1 - f) // folds, dtype=float_dtype()) for f in range(folds)]
            whole = [fold._replace(size=n) for fold, n in zip(sums, sizes, strict=True)]
            return tree_where(strayed, ready, moments.plus(ready, whole)), strayed

        after, again = cond(first, fitted, extended)
        return Progress(after, counter_add(done, xp.where(again, 0, count)))

    def pooled(self, source: Any, progress: Progress, restore: bool) -> Moments:
        """The moments of all devices. With ``restore``, they get their derivatives in the source."""
        found, done = self.devices.pool(progress.moments), progress.done
        if not restore:
            return found
        inputs = source, tree_stop_gradient(found.frame), done, xp.asarray(self.devices.rank(), dtype=np.int32)
        if self.lanes <= MAX_LANES:
            change = self.table(inputs, np.uint32(0), vanishing=True)
        else:
            chunks = ((done[0] << 2) + (done[1] >> 30) + 1).astype(np.int32)
            extent = Extent(self.lanes // MAX_LANES + 1, grain=1)
            change = sum_lanes(_Chunks(self), inputs, extent, chunks, vanishing=True).summed
        return found._replace(table=found.table + self.devices.gather(change).sum(0))

    def table(self, inputs: Any, chunk: Any, **options: Any) -> Any:
        """This device's sums, but for their size, over one chunk of the lanes that were done."""
        source, frame, done, rank = inputs
        first = multiply_add((np.uint32(0), chunk), MAX_LANES, 0)
        start, own = self._share(first, counter_distance(first, done, MAX_LANES), rank)
        extent = Extent(
            ceil_div(min(self.lanes, MAX_LANES), self.devices.size) + (self.devices.size > 1),
            0,
            self.grain if self.early else MAX_LANES,
        )
        sums = self._total(source, frame, start, extent, own, **options).summed
        return xp.stack([moments.packed(fold._replace(size=np.zeros((), float_dtype()))) for fold in sums])


@dataclasses.dataclass(frozen=True)
class _Chunks:
    """More lanes than one sum can count, as a sum of sums."""

    accumulation: Accumulation

    @property
    def load(self) -> Cost:
        return self.accumulation.body.load._replace(products=math.inf, forward=0)

    def __call__(self, backend: Backend, inputs: Any, lanes: Array, live: Array) -> Terms:
        return Terms(self.accumulation.table(inputs, lanes[0].astype(np.uint32)))
