"""The loop over blocks of replications in smaller steps, for a progress bar or a checkpoint.

A block's runs are simulated a slice at a time into a buffer, which is recorded once it is full. A run gives the same
numbers in any slice, and the blocks are those of the plain loop. So the result has the same bits, whatever the size of
the slices, and a checkpoint can be resumed on a machine with another number of processors.
"""

import dataclasses
import os
from typing import NamedTuple

import jax
import numpy as np

from jaxvr.arrays import cond, xp
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes import devices
from jaxvr.lanes.devices import Devices
from jaxvr.numerics import balanced_size, ceil_div
from jaxvr.sources.execution import checkpoints, jobs
from jaxvr.sources.execution.progress import ProgressBar
from jaxvr.sources.long_run.blocks import BlockJob, BlockLoop, LoopState
from jaxvr.sources.long_run.chain import GroupBlock
from jaxvr.stats.readout import Readout
from jaxvr.tracing.context import at_top_level
from jaxvr.types import Flag, NDArray, PyTree, Scalar

_SLICES = 64  # in a block, at most
# The fewest lanes that keep a device busy.
_LANES_PER_PROCESSOR = 16
_ACCELERATOR_LANES = 2**14


class _SlicedState(NamedTuple):
    blocks: LoopState
    runs: PyTree  # what the current block's groups have given so far
    filled: Scalar  # how many of those groups are simulated


class SlicedLoop:
    """A ``BlockLoop``, for a host that looks at its state between steps. It is never differentiated."""

    regular = False

    def __init__(self, loop: BlockLoop):
        self.loop = loop
        self.job = loop.job
        self.steps = loop.steps * loop.width
        busy_lanes = _LANES_PER_PROCESSOR * (os.cpu_count() or 1) if devices.on_cpu() else _ACCELERATOR_LANES
        busy_groups = ceil_div(busy_lanes, self.job.plan.lanes(1))
        self.width = balanced_size(loop.width, max(busy_groups, ceil_div(loop.width, _SLICES)))

    def start(self) -> _SlicedState:
        block = self.loop.block(np.int32(0), 0)
        shapes = jax.eval_shape(lambda inputs: self.job.simulate(inputs, block), self.loop.inputs)
        return _SlicedState(self.loop.start(), jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes), np.int32(0))

    def going(self, state: _SlicedState) -> Flag:
        return self.loop.going(state.blocks)

    def fraction(self, state: _SlicedState) -> Scalar:
        return self.loop.fraction(state.blocks) + state.filled / self.steps

    def advance(self, state: _SlicedState, later: bool = False) -> _SlicedState:
        block = self._block(state)
        # Past the block's last real group, a slice repeats that group, as the block's own padding does.
        first = block.first + xp.minimum(state.filled, xp.maximum(block.groups - 1, 0))
        groups = xp.clip(block.groups - state.filled, 0, self.width)
        piece = GroupBlock(first.astype(np.int32), groups.astype(np.int32), np.int32(self.width))
        places = np.arange(self.loop.width, dtype=np.int32) - state.filled

        def fill(buffer: NDArray, new: NDArray) -> NDArray:
            if new.ndim == 1:  # it is not given for each group, and is that of the block's first
                return xp.where(state.filled == 0, new, buffer)
            return xp.where(places >= 0, xp.take(new, xp.clip(places, 0, self.width - 1), -1), buffer)

        runs = jax.tree.map(fill, state.runs, self.job.simulate(self.loop.inputs, piece))
        state = _SlicedState(state.blocks, runs, state.filled + np.int32(self.width))

        def next_block() -> _SlicedState:
            return _SlicedState(LoopState(state.blocks.turn + 1, self._recorded(state)), runs, 0 * state.filled)

        return cond(state.filled >= self.loop.width, next_block, lambda: state)

    def finish(self, state: _SlicedState, restore: bool) -> Readout:
        """The result so far, with the groups of an unfinished block."""
        record = cond(state.filled > 0, lambda: self._recorded(state), lambda: state.blocks.record)
        return self.loop.finish(state.blocks._replace(record=record), restore)

    def _block(self, state: _SlicedState) -> GroupBlock:
        return self.loop.block(state.blocks.turn, self.job.devices.rank())

    def _recorded(self, state: _SlicedState) -> PyTree:
        block = self._block(state)
        block = block._replace(groups=xp.minimum(block.groups, state.filled))
        first = self.loop.steps == 1 or state.blocks.turn == 0
        return self.job.add(state.blocks.record, state.runs, self.loop.inputs, block, first)


@dataclasses.dataclass(frozen=True)
class SlicedJob:
    """A ``BlockJob`` that is run by a ``SlicedLoop``."""

    job: BlockJob

    @property
    def devices(self) -> Devices:
        return self.job.devices

    @property
    def footprint(self) -> Footprint:
        return self.job.footprint

    @property
    def evaluations(self) -> int:
        return self.job.evaluations

    def begin(self, inputs: PyTree, copies: int) -> SlicedLoop:
        return SlicedLoop(self.job.begin(inputs, copies))


def run_blocks(job: BlockJob, inputs: PyTree, progress: bool | ProgressBar | None = False) -> PyTree:
    """``run_job``, in slices if a bar or a checkpoint is to follow it."""
    with checkpoints.take_active() as checkpoint:
        is_watched = at_top_level() and (bool(progress) or checkpoint is not None)
    return jobs.run_job(SlicedJob(job) if is_watched else job, inputs, progress)
