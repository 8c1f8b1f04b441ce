"""The loop over the replications of a long run, a block of them at a time."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes import devices
from jaxvr.lanes.bodies import Backend, Cost, Terms
from jaxvr.lanes.calls import Extent
from jaxvr.lanes.devices import Devices
from jaxvr.lanes.primitive import map_lanes, sum_lanes
from jaxvr.numerics import balanced_size, ceil_div, float_dtype
from jaxvr.sources.long_run.chain import GroupBlock
from jaxvr.sources.long_run.plan import RunPlan
from jaxvr.stats.readout import Readout
from jaxvr.stats.sums.moments import Moments
from jaxvr.types import Flag, NDArray, PyTree, Scalar

BLOCK = 2**16  # replications at most
_CPU_RESULTS = 2**21  # numbers that a block gives back; an accelerator takes 16 times as many

Inputs = TypeVar("Inputs")
Record = TypeVar("Record")


@dataclasses.dataclass(frozen=True)
class BlockJob(abc.ABC, Generic[Inputs, Record]):
    """A job that simulates blocks of replications from its ``Inputs``, and adds each block to a ``Record``."""

    plan: RunPlan

    @property
    @abc.abstractmethod
    def results_per_run(self) -> int:
        """About how many numbers a replication gives back."""

    @abc.abstractmethod
    def empty(self) -> Record: ...

    @abc.abstractmethod
    def simulate(self, inputs: Inputs, block: GroupBlock) -> PyTree:
        """What the block's runs give."""

    @abc.abstractmethod
    def add(self, record: Record, runs: PyTree, inputs: Inputs, block: GroupBlock, first: Flag) -> Record:
        """Record what a block's runs gave. ``first`` says that the record is empty."""

    def add_block(self, record: Record, inputs: Inputs, block: GroupBlock, first: Flag) -> Record:
        return self.add(record, self.simulate(inputs, block), inputs, block, first)

    def tail_means(self, runs: PyTree) -> NDArray:
        """Each run's means after a given warm-up, and after each of ``bias.FRACTIONS`` more.

        The shape is (1 + fractions, rows, k, groups).
        """
        raise NotImplementedError

    @abc.abstractmethod
    def merge(self, stack: Record) -> Record:
        """The record of all the runs behind records that are stacked along a first axis."""

    @abc.abstractmethod
    def read(self, record: Record, inputs: Inputs) -> Readout:
        """What the record of all the runs shows."""

    @property
    def devices(self) -> Devices:
        return self.plan.devices

    @property
    def footprint(self) -> Footprint:
        return self.plan.footprint

    @property
    def evaluations(self) -> int:
        return self.plan.replications * self.plan.steps

    def begin(self, inputs: Inputs, copies: int) -> "BlockLoop[Inputs, Record]":
        return BlockLoop(self, inputs, copies)


def simulate_block(
    function: Callable[..., PyTree], inputs: PyTree, plan: RunPlan, block: GroupBlock, *static: object
) -> PyTree:
    """``function(backend, inputs, lane, *static)`` for the block's lanes. Each result has shape (..., k, groups)."""
    width = int(block.width)
    results = map_lanes(function, inputs, plan.lanes(width), plan.cost, *static)
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], plan.k, width), results)


class LoopState(NamedTuple):
    turn: Scalar
    record: PyTree


class BlockLoop(Generic[Inputs, Record]):
    """One device's blocks. Block b holds the groups from b·width on, and goes to device b mod their number."""

    def __init__(self, job: BlockJob[Inputs, Record], inputs: Inputs, copies: int):
        self.job = job
        self.inputs = inputs
        self.copies = copies
        self.regular = not devices.on_cpu()
        self.width = _block_width(job, copies)
        self.steps = ceil_div(job.plan.groups, self.width * job.devices.size)

    def start(self) -> LoopState:
        return LoopState(np.int32(0), self.job.empty())

    def going(self, state: LoopState) -> Flag:
        return state.turn < self.steps

    def fraction(self, state: LoopState) -> Scalar:
        return state.turn / self.steps

    def block(self, turn: Scalar, rank: Scalar) -> GroupBlock:
        """The block that the device of this ``rank`` takes at this turn."""
        groups = self.job.plan.groups
        first = (turn * self.job.devices.size + rank) * self.width
        count = xp.clip(groups - first, 0, self.width).astype(np.int32)
        return GroupBlock(xp.minimum(first, groups - 1).astype(np.int32), count, np.int32(self.width))

    def advance(self, state: LoopState, later: bool = False) -> LoopState:
        first = not later and (self.steps == 1 or state.turn == 0)
        block = self.block(state.turn, self.job.devices.rank())
        return LoopState(state.turn + 1, self.job.add_block(state.record, self.inputs, block, first))

    def finish(self, state: LoopState, restore: bool) -> Readout:
        record = self._with_derivatives(state.record) if restore else state.record
        if self.job.devices.mesh is not None:
            record = self.job.merge(self.job.devices.gather(record))
        return self.job.read(record, self.inputs)

    def _with_derivatives(self, record: Record) -> Record:
        """Add to each table of moments a vanishing sum over all blocks, which has the table's derivatives."""
        rank = xp.asarray(self.job.devices.rank(), dtype=np.int32)
        inputs = self.inputs, tree_stop_gradient(record), rank
        body = _BlockSums(self.job, self.copies)
        zeros = iter(sum_lanes(body, inputs, Extent(self.steps, grain=1), vanishing=True).summed)
        return map_moments(lambda x: x._replace(table=x.table + next(zeros)), record)


def _block_width(job: BlockJob, copies: int) -> int:
    """The groups in a block, for a job of which the caller's ``vmap`` makes so many copies."""
    plan = job.plan
    on_cpu = devices.on_cpu()
    results = _CPU_RESULTS if on_cpu else 16 * _CPU_RESULTS
    replications = min(results // (job.results_per_run * copies), BLOCK)
    width = balanced_size(ceil_div(plan.groups, plan.devices.size), max(replications // plan.k, min(16, BLOCK)))
    # Groups go to the two folds of cross-fitting in turn, so with an even width each keeps its fold.
    return width if width == plan.groups else width + width % 2


def _is_moments(node: object) -> bool:
    return isinstance(node, Moments)


def map_moments(function: Callable[[Moments], Moments], record: Record) -> Record:
    return jax.tree.map(lambda x: function(x) if _is_moments(x) else x, record, is_leaf=_is_moments)


def _without_sums(recorded: Moments) -> Moments:
    zeros = np.zeros(recorded.table.shape, float_dtype())
    return recorded._replace(table=zeros, lost=zeros)


@dataclasses.dataclass(frozen=True)
class _BlockSums:
    """A body whose lane simulates a whole block again, and gives the sums that it added to a finished record."""

    job: BlockJob
    copies: int

    @property
    def load(self) -> Cost:
        return Cost(self.job.footprint, products=math.inf, forward=0)

    def __call__(self, backend: Backend, inputs: PyTree, lanes: Array, live: Array) -> Terms:
        job_inputs, record, rank = inputs
        block = self.job.begin(job_inputs, self.copies).block(lanes[0], rank)
        sums = self.job.add_block(map_moments(_without_sums, record), job_inputs, block, False)
        tables: list[NDArray] = [x.table for x in jax.tree.leaves(sums, is_leaf=_is_moments) if _is_moments(x)]
        return Terms(tables)
