"""What a lane does in a simulation that ends: from its number to uniforms, to rows, and to the terms of the moments."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.arrays import tree_stop_gradient
from jaxvr.lanes.bodies import Backend, Cost, Terms
from jaxvr.numerics import balanced_size, ceil_div
from jaxvr.sampling.addressing import PointSource
from jaxvr.sampling.counters import Counter
from jaxvr.sources.recorders import Recorder
from jaxvr.stats.sums import moments, running
from jaxvr.stats.sums.frame import Frame
from jaxvr.stats.sums.running import GroupSummary, Running
from jaxvr.types import NDArray


class BodyInputs(NamedTuple):
    """What all lanes of a sum share."""

    points: PointSource
    recorder: Recorder
    first_lane: Counter  # the number of lane 0 within the whole run
    frame: Frame | None  # None where each group has its own


@dataclasses.dataclass(frozen=True)
class GroupPerLane:
    """A lane takes a whole group of k points."""

    load: Cost
    k: int
    rows: int
    folds: int
    long_counter: bool  # whether the groups' numbers may pass 2³²
    with_exponents: bool = False  # see ``_terms``

    def __call__(self, backend: Backend, inputs: BodyInputs, lanes: Array, live: Array) -> Terms:
        high, first_low = inputs.first_lane
        stretch = self.k if self.k <= 2 else balanced_size(self.k, backend.stretch(self.load.footprint))

        def group(lane: Array) -> tuple[GroupSummary, NDArray]:
            low = first_low + lane.astype(jnp.uint32)
            carry = low < first_low if self.long_counter else None
            number = (np.uint32(0) if carry is None else high + carry, low)
            point = inputs.points.group(number, backend.keep)

            def evaluate(members: NDArray) -> tuple[Array, Array]:
                z, subtracted = backend.each(lambda member: inputs.recorder.rows(point(member))[:2], members)
                return z, tree_stop_gradient(subtracted[0])

            if stretch < self.k:
                return self._in_stretches(backend, evaluate, stretch)
            z, subtracted = evaluate(np.arange(self.k, dtype=np.int32))
            return running.of_groups(z, 0), subtracted

        columns, subtracted = backend.lanes(group, lanes)
        assert inputs.frame is not None
        return _terms(self, inputs.frame, columns, subtracted, lanes, live)

    def _in_stretches(
        self, backend: Backend, evaluate: Callable[[NDArray], tuple[Array, Array]], stretch: int
    ) -> tuple[GroupSummary, NDArray]:
        """The summary of a group that is too large to hold, from ``stretch`` members at a time."""

        def add_stretch(index: Array, state: tuple[Running, NDArray]) -> tuple[Running, NDArray]:
            # The last stretch repeats the last member, and ``running.add`` leaves the repeats out.
            members = jnp.minimum(index * stretch + np.arange(stretch, dtype=np.int32), self.k - 1)
            z, subtracted = evaluate(members)
            return running.add(state[0], z, 0, jnp.minimum(self.k - index * stretch, stretch)), subtracted

        empty = running.empty((self.rows,), 4)
        count = ceil_div(self.k, stretch)
        sums, subtracted = backend.repeat(add_stretch, (empty, empty.shift), count, count)
        return running.read(sums), subtracted


@dataclasses.dataclass(frozen=True)
class MemberPerLane:
    """A lane takes one member of a large group. Each group is a sum of its own, in a frame of its own."""

    load: Cost
    with_exponents: bool = False
    folds = 1

    def __call__(
        self, backend: Backend, inputs: tuple[BodyInputs, tuple[Array, Frame]], lanes: Array, live: Array
    ) -> Terms:
        shared, (group, frame) = inputs
        point = shared.points.group((np.uint32(0), group), backend.keep)
        first_member = shared.first_lane[1]

        def member(lane: Array) -> tuple[NDArray, NDArray]:
            return shared.recorder.rows(point(first_member.astype(jnp.int32) + lane))[:2]

        z, subtracted = backend.lanes(member, lanes)
        return _terms(self, frame, GroupSummary(z), subtracted, lanes, live)


def _terms(
    body: GroupPerLane | MemberPerLane,
    frame: Frame,
    columns: GroupSummary,
    subtracted: NDArray,
    lanes: Array,
    live: Array,
) -> Terms:
    """What a block of lanes gives.

    That is each fold's sums, but for their size; the largest of each row's peak and of its subtracted mean; and the
    columns themselves. With ``body.with_exponents`` the sums come as mantissas and exponents, which can hold columns
    that stray far from the frame.
    """
    in_fold = [live] if body.folds == 1 else [live & (lanes % body.folds == fold) for fold in range(body.folds)]
    largest = moments.peak_of(frame, columns, live), tree_stop_gradient(subtracted[:, 0])
    if not body.with_exponents:
        return Terms([moments.sums_of(frame, columns, mask) for mask in in_fold], largest, columns)
    mantissas, exponents = zip(*(moments.wide_sums_of(frame, columns, mask) for mask in in_fold), strict=True)
    return Terms(None, largest, columns, mantissas=mantissas, exponents=exponents)
