"""The plan of a run that ends, and the walk through its tiles: from a model to the moments of its group means."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvr.arrays import branch, xp
from jaxvr.engine.body import STRETCH, Groups, Inputs, Members, Place, Rows
from jaxvr.engine.devices import Team
from jaxvr.engine.jobs import Backend, Run, Sample
from jaxvr.engine.tiling import Tiling
from jaxvr.numerics import ceil_div, real, select
from jaxvr.sampling.deal import Dealer
from jaxvr.sampling.generator import multiply_add
from jaxvr.stats import moments, onebyone, running
from jaxvr.stats.count import Count
from jaxvr.stats.frame import Frame
from jaxvr.stats.layout import Layout
from jaxvr.stats.moments import Moments
from jaxvr.stats.result import Estimate, Evidence, conclude
from jaxvr.stats.running import Columns, Running
from jaxvr.tracing import footprint
from jaxvr.tracing.footprint import Footprint
from jaxvr.tracing.shapes import Shapes

_WHOLE = 256  # points; with depth, a lane takes groups up to this size whole
_ABREAST = 512  # nets; more are walked through a block at a time, unless they have to grow together
_CALL = 2**27  # uniforms in one call of a back end with depth: some hundredths of a second
_RESULTS = 2**20  # numbers that the lanes of one such call give back


class Operands(NamedTuple):
    dealer: Dealer
    model: Rows
    alpha: Any = None  # fixed coefficients, shape (q, p)
    goal: Any = None  # what a run that can end early is after


def describe(model: Any, *inputs: Any) -> tuple[Layout, Footprint]:
    """Of ``model.rows`` on inputs of these shapes, which differ from point to point."""
    return _described(Shapes.of(model), Shapes.of(inputs))


@functools.lru_cache(maxsize=256)
def _described(model: Shapes, inputs: Shapes) -> tuple[Layout, Footprint]:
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
    layout: Layout
    footprint: Footprint
    folds: int
    team: Team

    @property
    def evaluations(self) -> int:
        return self.groups * self.k

    @property
    def products(self) -> int:
        return self.layout.rows * self.layout.crossed

    @property
    def lanes(self) -> int:
        """How many lanes to use at a time if each keeps sums of its own."""
        return min(max(_RESULTS // (self.layout.rows * (self.layout.crossed + 10)), 64), 4096) // 64 * 64

    def tiling(self, backend: Backend, most: int | None = None) -> Tiling:
        """With ``most``, tiles of no more points, which end where they would on any other back end."""
        # Many controls need long tiles, to fix a frame and to fill a matrix product.
        points = backend.points(self.footprint)
        points = max(
            min(points, self.lanes) if backend.depth > 1 and not self.nets else points,
            min(4 * self.layout.crossed, 4096),
        )
        abreast = self.nets and (most is not None or self.groups <= min(_ABREAST, points))
        tiling = Tiling.of(self.groups, self.k, min(points, most or points), self.team, abreast, even=most is None)
        if backend.depth == 1 or most is not None or self.evaluations > 2**53:
            tiling.check()
        return tiling if abreast or backend.depth == 1 else dataclasses.replace(tiling, down=self.k)

    def begin(self, backend: Backend, operands: Operands) -> Run:
        return Walk(self, self.tiling(backend), backend, operands)


class Tally(NamedTuple):
    """The moments of the finished blocks, and those within each group of the block in hand."""

    between: Moments
    within: Running | None
    taken: Any


class Walk:
    """One device's way through its tiles."""

    go = None

    def __init__(self, plan: Plan, tiling: Tiling, backend: Backend, operands: Operands):
        self.plan, self.tiling, self.backend, self.operands = plan, tiling, backend, operands
        self.passes, self.deep, rows = tiling.passes, backend.depth > 1, plan.layout.rows
        self.whole = tiling.chunks == 1 and plan.k <= (_WHOLE if self.deep and not plan.nets else 2)
        self.lanes = plan.lanes
        swapped, wide = plan.groups < 16 if self.deep else tiling.down > tiling.across, plan.groups > 2**32
        self.body: Any = Groups(plan.k, wide) if self.whole else Members(swapped, wide, rows)

    def _inputs(self, place: Place, frame: Frame) -> Inputs:
        numbers = [np.int32(x) if isinstance(x, int) else x for x in place[1:]]
        summing = self.whole and self.deep
        return Inputs(
            self.operands.dealer, self.operands.model, Place(place.group, *numbers), frame if summing else None
        )

    def sample(self) -> Sample:
        inputs = self._inputs(Place(*self.tiling.block(0)), self.start().between.frame)
        return Sample(self.body, inputs, self.lanes if self.whole or self.body.swapped else self.plan.groups)

    def start(self) -> Tally:
        plan, rows = self.plan, self.plan.layout.rows
        within = running.empty((rows, self.tiling.across), 4) if self.tiling.chunks > 1 else None
        return Tally(moments.empty(rows, plan.layout.crossed, plan.folds), within, np.zeros(rows, real()))

    def room(self, i: int, tally: Any) -> int:
        tiling = self.tiling
        tiles = _CALL // (tiling.across * tiling.down * self.plan.dim)
        if tiling.chunks == 1:  # the first groups come back one by one, to fix the frame
            tiles = min(tiles, self.lanes * (8 * self.backend.depth if self.whole and i else 1) // tiling.across)
        return max(tiles, 1)

    def advance(self, i: Any, tiles: int, tally: Tally) -> Tally:
        """Take in ``tiles`` tiles from number i."""
        tiling = self.tiling
        turn, chunk = divmod(i, tiling.chunks)
        turn, chunk = 0 if self._lone else turn, 0 if tiling.chunks == 1 else chunk
        place = Place(*tiling.block(turn, tiles if tiling.chunks == 1 else 1))
        if self.whole:
            return tally._replace(between=self._groups(tally.between, turn, place))
        member = chunk * tiling.down
        place = place._replace(member=member, end=xp.minimum(member + tiles * tiling.down, tiling.k).astype(np.int32))
        fresh = running.empty((self.plan.layout.rows, self._width(place)), 4)
        within, taken = self._members(fresh if tally.within is None else select(chunk == 0, fresh, tally.within), place)
        if tally.within is None:
            return tally._replace(between=self._add(tally.between, turn, running.read(within), place.groups, taken))
        tally = Tally(tally.between, within, taken)
        if self._lone:  # closed when it is read
            return tally
        closed = branch(chunk == tiling.chunks - 1, lambda: self._close(tally, turn), lambda: tally.between)
        return tally._replace(between=closed)

    @property
    def _lone(self) -> bool:
        """Whether each device has one block."""
        return self.passes == self.tiling.chunks

    def _width(self, place: Place) -> int:
        return place.groups if self.deep else self.tiling.across

    def _groups(self, between: Moments, turn: Any, place: Place) -> Moments:
        # After the first call, lanes sum for themselves as many groups as divide evenly among them.
        while self.deep and turn > 0 and (turns := min(place.groups // self.lanes, self.backend.depth)):
            lanes = place.groups // (self.lanes * turns) * self.lanes
            between = self._summed(between, place._replace(lanes=lanes, turns=turns))
            place = Place(multiply_add(place.group, 1, lanes * turns), place.groups - lanes * turns)
        if (width := self._width(place)) == 0:
            return between
        found = self.backend.grid(self.body, self._inputs(place, between.frame), (1, width), self.plan.k)
        columns, taken = jax.tree.map(lambda x: x[:, 0], found[0] if self.deep else found)
        return self._add(between, turn, columns, place.groups, taken[:, 0])

    def _summed(self, between: Moments, place: Place) -> Moments:
        """Take in groups that the lanes sum for themselves. An even count of lanes keeps each to one fold."""
        for _ in range(2):  # once more if the frame proves not to fit
            frame, effort = between.frame, place.turns * self.plan.k
            _, totals, peak = self.backend.grid(self.body, self._inputs(place, frame), (1, place.lanes), effort)
            folds, peak = onebyone.gathered(totals, peak, frame.q, between.folds)
            between = moments.reaching(between, peak)
            if (between.frame.scale == frame.scale).all():
                break
        return moments.plus(between, [sums._replace(size=place.turns * place.lanes // len(folds)) for sums in folds])

    def _members(self, within: Running, place: Place) -> tuple[Running, Any]:
        width, parts = self._width(place), self.tiling.down
        if self.deep:
            stretches = ceil_div(int(place.end - place.member), STRETCH)
            place = place._replace(
                turns=ceil_div(stretches, min(ceil_div(self.lanes // 4, width), ceil_div(stretches, 4)))
            )
            parts = ceil_div(stretches, place.turns)
        shape, axis = ((width, parts), 2) if self.body.swapped else ((parts, width), 1)
        found, taken = self.backend.grid(self.body, self._inputs(place, Frame.identity(0, 0)), shape, int(place.turns))
        if self.deep:
            return running.absorb(within, found, axis), taken[:, 0, 0]
        return running.add(within, found, axis, place.end - place.member), taken[:, 0, 0]

    def _add(self, between: Moments, turn: Any, columns: Columns, count: Any, taken: Any) -> Moments:
        return moments.add(between, columns, first=turn == 0, count=count, taken=taken, alpha=self.operands.alpha)

    def _close(self, tally: Tally, turn: Any) -> Moments:
        assert tally.within is not None
        return self._add(tally.between, turn, running.read(tally.within), self.tiling.block(turn)[1], tally.taken)

    def evidence(self, tally: Tally, k: Any, groups: Count, n: Count) -> Evidence:
        """What all devices have found so far."""
        own = self._close(tally, 0) if self._lone and tally.within is not None else tally.between
        k = xp.asarray(k, dtype=real())
        return Evidence(self.tiling.team.pool(own), self.operands.alpha, k, groups, n, (self.operands.dealer.key,))

    def finish(self, tally: Tally) -> Estimate:
        plan = self.plan
        return conclude(self.evidence(tally, plan.k, Count(plan.groups), Count(plan.evaluations)), plan.layout)
