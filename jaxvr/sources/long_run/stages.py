"""Replications that are added in stages, by a search on the host."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvr.arrays import canonicalize, to_host, xp
from jaxvr.numerics import float_dtype
from jaxvr.sampling.addressing import group_size
from jaxvr.sources.long_run.blocks import BlockJob
from jaxvr.sources.long_run.chain import Chain, GroupBlock
from jaxvr.sources.long_run.slices import run_blocks
from jaxvr.sources.long_run.source import Replications, count_replications, mean_errors_of_chain
from jaxvr.sources.long_run.traced_run import TracedRun
from jaxvr.sources.warmup import bias
from jaxvr.sources.warmup.mean_errors import with_mean_errors
from jaxvr.stats.readout import Readout
from jaxvr.types import Alpha, Flag, NDArray, PyTree

MIN_GROUPS = 2  # in a stage; a single run is recorded in another way


class _StageRecord(NamedTuple):
    record: PyTree
    tail_means: NDArray | None  # of the first value in each group, with shape (1 + fractions, groups)


@dataclasses.dataclass(frozen=True)
class _StageJob(BlockJob[Chain, _StageRecord]):
    """A job that finishes with another job's record, and if it ``keeps_groups`` with the means of each group."""

    job: BlockJob
    keeps_groups: bool

    @property
    def results_per_run(self) -> int:
        return self.job.results_per_run

    def empty(self) -> _StageRecord:
        no_means = np.zeros((1 + len(bias.FRACTIONS), self.plan.groups), float_dtype())
        return _StageRecord(self.job.empty(), no_means if self.keeps_groups else None)

    def simulate(self, chain: Chain, block: GroupBlock) -> PyTree:
        return self.job.simulate(chain, block)

    def add(self, stage: _StageRecord, runs: PyTree, chain: Chain, block: GroupBlock, first: Flag) -> _StageRecord:
        record = self.job.add(stage.record, runs, chain, block, first)
        if stage.tail_means is None:
            return _StageRecord(record, None)
        means = self.job.tail_means(runs)[:, self.plan.layout.q].mean(1)
        places = np.arange(self.plan.groups, dtype=np.int32) - block.first
        in_block = (places >= 0) & (places < block.groups)
        placed = xp.take(means, xp.where(in_block, places, 0), 1)
        return _StageRecord(record, xp.where(in_block, placed, stage.tail_means))

    def merge(self, stack: _StageRecord) -> _StageRecord:
        """Of the devices in one stage, each of which has zeros for the groups of the others."""
        return _StageRecord(self.job.merge(stack.record), None if stack.tail_means is None else stack.tail_means.sum(0))

    def read(self, stage: _StageRecord, chain: Chain) -> PyTree:
        return stage


class StagedReplications:
    """The growing record of one long run. Its warm-up is chosen afresh, from all stages, whenever it is read."""

    def __init__(self, source: Replications, run: TracedRun, alpha: Alpha, joint: bool, keep_groups: bool = False):
        """``keep_groups`` needs a given warm-up. Memory then grows with the replications, but not with their length."""
        self.source = source
        self.run = run
        self.k = group_size(source.sampler, run.dim)
        self.groups = 0
        self.tail_means = np.zeros((1 + len(bias.FRACTIONS), 0))
        self._alpha = alpha
        self._joint = joint
        self._keep_groups = keep_groups
        self._keys: list[Array] = []
        self._record: PyTree = None

    def add(self, key: Array, groups: int) -> Readout:
        """Run so many more groups, on a key that no earlier stage had, and give the readout of all stages."""
        job, chain = self._prepare(key, groups)
        stage = to_host(run_blocks(_StageJob(job.plan, job, self._keep_groups), chain))
        if self._record is None:
            self._record = stage.record
        else:
            stack = jax.tree.map(lambda *leaves: np.stack(leaves), self._record, stage.record)
            self._record = canonicalize(job.merge(stack))
        if self._keep_groups:
            self.tail_means = np.concatenate([self.tail_means, stage.tail_means], 1)
        self.groups += groups
        self._keys.append(key)
        return self._read()

    def deleted_share(self, readout: Readout) -> float:
        """The part of each run that is its warm-up."""
        length = self.run.steps if self.run.times is None else self._record.shortest_horizon
        return float(np.asarray(readout.warmup) / length)

    def _prepare(self, key: Array, groups: int) -> tuple[BlockJob, Chain]:
        source = dataclasses.replace(self.source, key=key, n=groups * self.k)
        plan, chain = source.prepare(self.run, alpha=self._alpha, joint=self._joint)
        return source.job(self.run, plan), chain

    def _read(self) -> Readout:
        job, chain = self._prepare(self._keys[0], self.groups)
        chain = chain._replace(alpha=to_host(chain.alpha))
        readout = with_mean_errors(job.read(self._record, chain), mean_errors_of_chain(chain, job.plan))
        readout = count_replications(readout, job.plan)
        evidence = readout.evidence._replace(keys=tuple(self._keys))
        return canonicalize(to_host(dataclasses.replace(readout, evidence=evidence)))
