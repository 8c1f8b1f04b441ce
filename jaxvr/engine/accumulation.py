"""The moments of the columns that a body's lanes give, taken in a step at a time.

The first step brings a tile of columns back one by one, and they fix the frame. Later steps are summed in that frame,
in the lanes. One that strays too far from it is taken again in a frame that fits.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvr.arrays import branch, frozen, xp
from jaxvr.engine.groups import Inputs
from jaxvr.lanes.bodies import Backend, Body, Load, Terms
from jaxvr.lanes.calls import MAX_LANES, Extent
from jaxvr.lanes.devices import Devices
from jaxvr.lanes.total import total
from jaxvr.numerics import ceil_div, real, select
from jaxvr.sampling.generator import Counter, counter_of, gap, multiply_add, plus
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

    body: Body
    lanes: int
    tile: int
    most: int
    grain: int
    devices: Devices
    shape: tuple[int, int, int]  # the moments' rows, controls and folds
    series: int = 0

    @property
    def steps(self) -> int:
        rest = ceil_div(self.lanes, self.devices.size) - self.tile
        return 1 if rest <= 0 else 1 + ceil_div(rest, self.most) + _STRAYS

    def start(self) -> Progress:
        return Progress(moments.empty(*self.shape), counter_of(0))

    def _share(self, first: Counter, count: Any, rank: Any) -> tuple[Counter, Any]:
        """A device's part of so many lanes. It starts at an even one, so that a lane's fold is the same on any mesh."""
        if self.devices.size == 1:
            return first, count
        part = ceil_div(count, 2 * self.devices.size) * 2
        before = xp.minimum(rank * part, count)
        own = xp.minimum(count - before, part)
        return plus(first, xp.where(own > 0, before, 0)), own

    def _total(self, source: Any, frame: Frame, first: Counter, count: Any, extent: Extent, **options: Any) -> Terms:
        dealer, model = source
        if not self.series:
            return total(self.body, Inputs(dealer, model, first, frame), extent, count, **options)
        frames = jax.tree.map(lambda x: x.reshape(self.series, len(x) // self.series, *x.shape[1:]), frame)
        own = np.arange(self.series, dtype=np.uint32), frames
        found = total(self.body, Inputs(dealer, model, first, None), extent, count, own=own, **options)
        return jax.tree.map(lambda x: x.reshape(self.shape[0], *x.shape[2:]), found)

    def advance(self, source: Any, progress: Progress, goal: Counter, alpha: Any) -> Progress:
        """One step toward ``goal`` lanes in all. ``source`` is the dealer and the model."""
        (before, done), size, folds = progress, self.devices.size, self.shape[2]
        first: Any = self.steps == 1 or (done[0] == 0) & (done[1] == 0)
        count = gap(done, goal, xp.where(first, self.tile * size, self.most * size))
        start, own = self._share(done, count, self.devices.rank())
        extent = Extent(self.tile if self.steps == 1 else self.most, self.tile, self.grain)
        sums, (peak, taken), columns = self._total(source, before.frame, start, own, extent)

        def fitted() -> tuple[Moments, Any]:
            return moments.add(before, columns, count=own, taken=taken, alpha=alpha), np.False_

        def extended() -> tuple[Moments, Any]:
            ready = moments.reaching(before, peak)
            strayed = self.devices.anyone((ready.frame.scale != before.frame.scale).any())
            sizes = [xp.asarray((own + folds - 1 - f) // folds, dtype=real()) for f in range(folds)]
            whole = [fold._replace(size=n) for fold, n in zip(sums, sizes, strict=True)]
            return select(strayed, ready, moments.plus(ready, whole)), strayed

        after, again = branch(first, fitted, extended)
        return Progress(after, plus(done, xp.where(again, 0, count)))

    def pooled(self, source: Any, progress: Progress, restore: bool) -> Moments:
        """The moments of all devices. With ``restore``, they get their derivatives in the source."""
        found, done = self.devices.pool(progress.moments), progress.done
        if not restore:
            return found
        inputs = source, frozen(found.frame), done, xp.asarray(self.devices.rank(), dtype=np.int32)
        if self.lanes <= MAX_LANES:
            change = self.table(inputs, np.uint32(0), vanishing=True)
        else:
            chunks = ((done[0] << 2) + (done[1] >> 30) + 1).astype(np.int32)
            extent = Extent(self.lanes // MAX_LANES + 1, grain=1)
            change = total(_Chunks(self), inputs, extent, chunks, vanishing=True).summed
        return found._replace(table=found.table + self.devices.gather(change).sum(0))

    def table(self, inputs: Any, chunk: Any, **options: Any) -> Any:
        """This device's sums, but for their size, over one chunk of the lanes that were done."""
        source, frame, done, rank = inputs
        first = multiply_add((np.uint32(0), chunk), MAX_LANES, 0)
        start, own = self._share(first, gap(first, done, MAX_LANES), rank)
        extent = Extent(ceil_div(min(self.lanes, MAX_LANES), self.devices.size) + 1, 0, self.grain)
        sums = self._total(source, frame, start, own, extent, **options).summed
        return xp.stack([moments.packed(fold._replace(size=np.zeros((), real()))) for fold in sums])


@dataclasses.dataclass(frozen=True)
class _Chunks:
    """More lanes than one sum can count, as a sum of sums."""

    accumulation: Accumulation

    @property
    def load(self) -> Load:
        return self.accumulation.body.load._replace(products=math.inf, forward=0)

    def __call__(self, backend: Backend, inputs: Any, lanes: Array, live: Array) -> Terms:
        return Terms(self.accumulation.table(inputs, lanes[0].astype(np.uint32)))
