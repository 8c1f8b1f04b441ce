"""The bodies of a run that ends: from a lane's number to uniforms, the model's rows, and the terms of their moments."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.arrays import tree_stop_gradient
from jaxvr.lanes.bodies import Backend, Cost, Terms
from jaxvr.numerics import balanced_size, ceil_div
from jaxvr.sampling.addressing import PointSource
from jaxvr.sampling.generator import Counter
from jaxvr.stats import moments, running
from jaxvr.stats.frame import Frame
from jaxvr.stats.layout import OutputLayout
from jaxvr.stats.running import GroupSummary


class Rows(Protocol):
    """A model as the engine takes it: a pytree whose static part can be hashed."""

    def rows(self, u: Array) -> tuple[Array, Array, OutputLayout]:
        """As ``layout.flatten`` gives them."""


class Inputs(NamedTuple):
    points: PointSource
    model: Rows
    first: Counter  # the number of lane 0
    frame: Frame | None


def _terms(body: Any, frame: Any, columns: GroupSummary, taken: Array, lanes: Array, live: Array) -> Terms:
    """The sums of each fold but for their size; the peak and what was taken from each row; the columns themselves."""
    shares = [live] if body.folds == 1 else [live & (lanes % body.folds == f) for f in range(body.folds)]
    terms = Terms(None, (moments.peak_of(frame, columns, live), tree_stop_gradient(taken[:, 0])), columns)
    if not body.far:
        return terms._replace(summed=[moments.sums_of(frame, columns, share) for share in shares])
    mantissas, exponents = zip(*(moments.wide_sums_of(frame, columns, share) for share in shares), strict=True)
    return terms._replace(mantissas=mantissas, exponents=exponents)


@dataclasses.dataclass(frozen=True)
class Groups:
    """A lane takes a whole group of k points. ``wide`` says that the groups' numbers may pass 2³²."""

    load: Cost
    k: int
    rows: int
    folds: int
    wide: bool
    far: bool = False  # whether the sums are to hold columns that stray far from the frame

    def __call__(self, backend: Backend, inputs: Inputs, lanes: Array, live: Array) -> Terms:
        points, model, (high, start), frame = inputs
        length = self.k if self.k <= 2 else balanced_size(self.k, backend.stretch(self.load.footprint))

        def group(lane: Array) -> tuple[GroupSummary, Array]:
            low = start + lane.astype(jnp.uint32)
            point = points.group((high + (low < start) if self.wide else np.uint32(0), low), backend.keep)

            def evaluate(members: Any) -> tuple[Array, Array]:
                z, taken = backend.each(lambda member: model.rows(point(member))[:2], members)
                return z, tree_stop_gradient(taken[0])

            def stretch(i: Array, state: Any) -> Any:
                z, taken = evaluate(jnp.minimum(i * length + np.arange(length, dtype=np.int32), self.k - 1))
                return running.add(state[0], z, 0, jnp.minimum(self.k - i * length, length)), taken

            if length == self.k:
                z, taken = evaluate(np.arange(self.k, dtype=np.int32))
                return running.of_groups(z, 0), taken
            nothing, stretches = running.empty((self.rows,), 4), ceil_div(self.k, length)
            found, taken = backend.repeat(stretch, (nothing, nothing.shift), stretches, stretches)
            return running.read(found), taken

        columns, taken = backend.lanes(group, lanes)
        return _terms(self, frame, columns, taken, lanes, live)


@dataclasses.dataclass(frozen=True)
class Members:
    """A lane takes one member of a large group. Each group is a sum of its own, in a frame of its own."""

    load: Cost
    far: bool = False
    folds = 1

    def __call__(self, backend: Backend, both: Any, lanes: Array, live: Array) -> Terms:
        (points, model, (_, start), _), (group, frame) = both
        point = points.group((np.uint32(0), group), backend.keep)
        z, taken = backend.lanes(lambda lane: model.rows(point(start.astype(jnp.int32) + lane))[:2], lanes)
        return _terms(self, frame, GroupSummary(z), taken, lanes, live)
