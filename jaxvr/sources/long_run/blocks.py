"""The way through the replications of a long run, a block of them at a time."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.lanes import devices
from jaxvr.lanes.bodies import Backend, Cost, Terms
from jaxvr.lanes.calls import Extent
from jaxvr.lanes.primitive import map_lanes, sum_lanes
from jaxvr.numerics import balanced_size, ceil_div, float_dtype
from jaxvr.sources.long_run.chain import Chain, Place, Runs
from jaxvr.stats.moments import Moments
from jaxvr.stats.result import Estimate

BLOCK = 2**16  # replications at most
_RESULTS = 2**21  # numbers that they give back on a CPU; an accelerator takes 16 times as many


class _State(NamedTuple):
    turn: Any
    record: Any


class Blocks:
    """Block b holds the groups from b·across, and goes to device b mod their number.

    A subclass sets ``lane``, a function of (back end, inputs, lane, *static) for ``Each``, and keeps a record.
    """

    lane: Any
    static: tuple[Any, ...]

    def __init__(self, runs: Runs, chain: Chain, copies: int, results: int):
        """Each replication gives back so many ``results``."""
        self.runs, self.chain, self.copies, self.regular = runs, chain, copies, not devices.on_cpu()
        lanes = min(_RESULTS * (1 if devices.on_cpu() else 16) // (results * copies), BLOCK)
        across = balanced_size(ceil_div(runs.groups, runs.devices.size), max(lanes // runs.k, min(16, BLOCK)))
        self.across = across if across == runs.groups else across + across % 2  # so that a group keeps its fold
        self.steps = ceil_div(runs.groups, self.across * runs.devices.size)

    def inputs(self, place: Place) -> Any:
        return self.chain, place

    def empty(self) -> Any:
        raise NotImplementedError

    def add(self, record: Any, found: Any, **block: Any) -> Any:
        """Take in the lanes' results, each of shape (..., k, across). ``block`` is for ``moments.add``."""
        raise NotImplementedError

    def conclude(self, record: Any) -> Estimate:
        raise NotImplementedError

    def start(self) -> _State:
        return _State(np.int32(0), self.empty())

    def going(self, state: _State) -> Any:
        return state.turn < self.steps

    def fraction(self, state: _State) -> Any:
        return state.turn / self.steps

    def taking(self, record: Any, turn: Any, rank: Any, first: Any) -> Any:
        """The record with one more block."""
        runs, across = self.runs, self.across
        start = (turn * runs.devices.size + rank) * across
        count = xp.clip(runs.groups - start, 0, across).astype(np.int32)
        place = Place(xp.minimum(start, runs.groups - 1).astype(np.int32), count, np.int32(across))
        found = map_lanes(self.lane, self.inputs(place), runs.lanes(across), runs.load, *self.static)
        found = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], runs.k, across), found)
        return self.add(record, found, first=first, count=count)

    def advance(self, state: _State, later: bool = False) -> _State:
        first = not later and (self.steps == 1 or state.turn == 0)
        return _State(state.turn + 1, self.taking(state.record, state.turn, self.runs.devices.rank(), first))

    def finish(self, state: _State, restore: bool) -> Estimate:
        record = state.record
        if restore:
            inputs = self.chain, tree_stop_gradient(record), xp.asarray(self.runs.devices.rank(), dtype=np.int32)
            changes = sum_lanes(
                _Again(self.runs, self.copies), inputs, Extent(self.steps, grain=1), vanishing=True
            ).summed
            supply = iter(changes)
            record = _on_moments(lambda x: x._replace(table=x.table + next(supply)), record)
        return self.conclude(record)


def _is_moments(node: Any) -> bool:
    return isinstance(node, Moments)


def _on_moments(function: Any, record: Any) -> Any:
    return jax.tree.map(lambda x: function(x) if _is_moments(x) else x, record, is_leaf=_is_moments)


@dataclasses.dataclass(frozen=True)
class _Again:
    """A lane takes a whole block again, and gives the sums that it added to a finished record."""

    runs: Any
    copies: int

    @property
    def load(self) -> Cost:
        return Cost(self.runs.footprint, products=math.inf, forward=0)

    def __call__(self, backend: Backend, inputs: Any, lanes: Array, live: Array) -> Terms:
        chain, record, rank = inputs
        blank = _on_moments(
            lambda x: x._replace(table=(zeros := np.zeros(x.table.shape, float_dtype())), lost=zeros), record
        )
        after = self.runs.begin(chain, self.copies).taking(blank, lanes[0], rank, False)
        return Terms([x.table for x in jax.tree.leaves(after, is_leaf=_is_moments) if _is_moments(x)])
