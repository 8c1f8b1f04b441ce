"""What happens in one lane of a run that ends: from an address to uniforms, the model's rows, and their sums."""

import dataclasses
import operator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.engine.jobs import Backend
from jaxvr.sampling.deal import Dealer
from jaxvr.sampling.generator import Counter
from jaxvr.stats import onebyone, running
from jaxvr.stats.frame import Frame
from jaxvr.stats.layout import Layout
from jaxvr.tracing import jaxprs

STRETCH = 8  # members of a large group between two updates of its sums


class Rows(Protocol):
    """A model as the engine takes it: a pytree whose static part can be hashed."""

    def rows(self, u: Array) -> tuple[Array, Array, Layout]:
        """As ``layout.flatten`` gives them."""


class Place(NamedTuple):
    """Where a grid of lanes starts, and how far it goes."""

    group: Counter
    groups: Any
    lanes: Any = np.int32(0)  # how many groups lie between two turns of a lane
    turns: Any = np.int32(1)
    member: Any = np.int32(0)
    end: Any = np.int32(0)  # the member after the last


class Inputs(NamedTuple):
    dealer: Dealer
    model: Rows
    place: Place
    frame: Frame | None = None


def _evaluate(backend: Backend, inputs: Inputs, offset: Array, members: Any, wide: bool) -> tuple[Array, Array]:
    """The rows of some members of a group, shape (members, rows), and what was taken from each row.

    Padding repeats a real group, so it can bring no NaN of its own into a gradient.
    """
    dealer, model, ((high, start), groups, *_), _ = inputs
    low = start + jnp.minimum(offset, jnp.maximum(groups - 1, 0)).astype(jnp.uint32)
    point = dealer.group((high + (low < start) if wide else np.uint32(0), low), backend.keep)
    z, taken = backend.each(lambda member: model.rows(point(member))[:2], members)
    return z, taken[0]


@dataclasses.dataclass(frozen=True)
class Groups:
    """A lane takes whole groups of k points. ``wide`` says that their numbers may pass 2³².

    It gives its last group in brief. With a frame, it takes one at each of its turns, and gives their sums as well.
    """

    k: int
    wide: bool

    def __call__(self, backend: Backend, inputs: Inputs, row: Array, lane: Array) -> Any:
        def group(offset: Array) -> tuple[running.Columns, Array]:
            z, taken = _evaluate(backend, inputs, offset, np.arange(self.k, dtype=np.int32), self.wide)
            return running.of_groups(z, 0), taken

        if (frame := inputs.frame) is None:
            return group(lane)

        def terms(turn: Array) -> Any:
            last = group(lane + turn * inputs.place.lanes)
            return last, *onebyone.terms(frame, last[0])

        # Tracing is most of a first call, so the terms are traced once, for their shapes and their values.
        closed, shapes = jax.make_jaxpr(terms, return_shape=True)(lane)

        def turn(i: Array, state: Any) -> Any:
            last, sums, reach = jax.tree.unflatten(jax.tree.structure(shapes), jaxprs.evaluate(closed, i))
            # A NaN shows in the sums, so the peak need not pay for passing it on.
            peak = jax.tree.map(lambda a, b: jnp.where(a > b, a, b), reach, state[2])
            return last, jax.tree.map(operator.add, state[1], sums), peak

        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        return backend.repeat(turn, zeros, inputs.place.turns, backend.depth)


@dataclasses.dataclass(frozen=True)
class Members:
    """A lane takes members of one large group: one, whose rows it gives, or with depth many, as a ``Running``.

    Lanes are groups and rows are parts of them, or the other way about if ``swapped``.
    """

    swapped: bool
    wide: bool
    rows: int

    def __call__(self, backend: Backend, inputs: Inputs, row: Array, lane: Array) -> Any:
        (offset, part), place = (row, lane) if self.swapped else (lane, row), inputs.place
        if backend.depth == 1:
            z, taken = _evaluate(
                backend, inputs, offset, jnp.minimum(place.member + part, place.end - 1)[None], self.wide
            )
            return z[0], taken

        def turn(i: Array, state: Any) -> Any:
            first = place.member + (part * place.turns + i) * STRETCH
            members = jnp.minimum(first + jnp.arange(STRETCH, dtype=jnp.int32), place.end - 1)
            z, taken = _evaluate(backend, inputs, offset, members, self.wide)
            return running.add(state[0], z, 0, jnp.clip(place.end - first, 0, STRETCH)), taken

        start = running.empty((self.rows,), 4)
        return backend.repeat(turn, (start, start.shift), place.turns, backend.depth)
