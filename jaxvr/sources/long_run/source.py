"""Independent replications: the source for a long run."""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import library_settings, tree_stop_gradient
from jaxvr.lanes.devices import Devices
from jaxvr.sampling.addressing import groups_for, traits_of
from jaxvr.sampling.generator import Stream, derive_key
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import preparation
from jaxvr.sources.boundary_terms import with_boundary_terms
from jaxvr.sources.execution.progress import ProgressBar
from jaxvr.sources.long_run import boundary_sum
from jaxvr.sources.long_run.blocks import BlockJob
from jaxvr.sources.long_run.chain import Chain, TracedStep
from jaxvr.sources.long_run.continuous_time import AutomaticTimeWarmupJob, ContinuousTimeJob, GivenTimeWarmupJob
from jaxvr.sources.long_run.discrete_time import DiscreteTimeJob
from jaxvr.sources.long_run.pairs import Combination, CombinedObservations, FinderInPair, TimedPair, join_in_steps
from jaxvr.sources.long_run.plan import RunPlan
from jaxvr.sources.long_run.slices import run_blocks
from jaxvr.sources.long_run.traced_run import TracedRun
from jaxvr.sources.recorders import describe, mean_errors_of
from jaxvr.sources.warmup.grid import SegmentGrid
from jaxvr.sources.warmup.mean_errors import with_mean_errors
from jaxvr.stats.readout import MeanErrors, Readout
from jaxvr.stats.records.estimated_means import estimates_in
from jaxvr.stats.records.layout import OutputLayout, alpha_mode
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.stats.sums.count import Count
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.types import Alpha, NDArray, PyTree

MAX_REPLICATIONS = 2**30
AS_OBSERVED = jax.tree_util.Partial(to_rows)


@dataclasses.dataclass(frozen=True)
class Replications:
    """n replications from a sampler, rounded up to whole groups.

    A readout's ``n`` counts the replications if ``counts_replications``, and otherwise their steps.
    """

    key: Array
    n: int
    sampler: Sampler = CRUDE
    mesh: Mesh | None = None
    progress: bool | ProgressBar | None = False
    counts_replications: bool = False

    def __post_init__(self) -> None:
        if traits_of(self.sampler).nets is not None:
            raise ValueError(
                "Sobol points make no sense for a long run: a net spreads over a fixed number of dimensions, and "
                "every step needs new ones. Use Antithetic() or LatinHypercube(k), which act across replications."
            )

    @classmethod
    def of(
        cls, key: Array, replications: float, sampler: Sampler = CRUDE, mesh: Mesh | None = None, progress: bool = False
    ) -> "Replications":
        """From the arguments of ``replicate``, which are checked."""
        n = checks.count("replications", replications, maximum=MAX_REPLICATIONS)
        return cls(checks.key_words(key), n, sampler, mesh, progress)

    @classmethod
    def of_long_run(
        cls, key: Array, n: float, sampler: Sampler = CRUDE, mesh: Mesh | None = None, progress: bool = False
    ) -> "Replications":
        """From the arguments of a call that was given a ``LongRun``, which are checked."""
        n = checks.count("n", n, maximum=MAX_REPLICATIONS)
        return cls(checks.key_words(key), n, sampler, mesh, progress, counts_replications=True)

    def evaluations(self, run: TracedRun) -> int:
        """What a progress bar counts of this run."""
        groups, k = groups_for(self.sampler, run.dim, self.n)
        return groups * k * (run.steps if run.times is None else 1)

    def measure(self, recorder: PyTree, *, jumps: bool = False) -> Readout:
        """``IndependentPoints.measure``, for a recorder whose ``model`` is a ``TracedRun``.

        Such a recorder calls its model at a point, and records what comes back. Here the observation takes the place of
        the point, and a function that hands it back takes the place of the model.
        """
        of_observations = recorder._replace(model=jax.tree_util.Partial(_unchanged))
        return self.measure_run(recorder.model, jax.tree_util.Partial(_record, of_observations), jumps=jumps)

    def measure_run(
        self,
        run: TracedRun,
        read: Callable[[PyTree], Rows] = AS_OBSERVED,
        *,
        alpha: Alpha = "regression",
        joint: bool = False,
        jumps: bool = False,
    ) -> Readout:
        """The steady-state means of the rows that ``read`` makes of each observation.

        Args:
            run: the simulation.
            read: a function that is a pytree, such as a ``Partial``.
            alpha: how the coefficients of the controls are found.
            joint: whether to keep the products of all rows, which a function of the means needs.
            jumps: whether the means' derivatives are to include the boundary terms of discontinuities.
        """
        plan, chain = self.prepare(run, read, alpha=alpha, joint=joint)
        find = boundary_sum.finder(jumps, plan)
        means = self._run(self.job(run, plan), chain)
        return with_boundary_terms(means, find, (chain, tree_stop_gradient(means.warmup)))

    def measure_pair(
        self, a: TracedRun, b: TracedRun, combine: Combination, *, common: bool, alpha: Alpha, joint: bool, jumps: bool
    ) -> Readout:
        """``measure_run``, for the rows that ``combine`` makes of two runs from ``trace_side_by_side``."""
        if a.times is None:
            both = join_in_steps(a, b, common)
            return self.measure_run(both, CombinedObservations(combine), alpha=alpha, joint=joint, jumps=jumps)

        source_of_b = self if common else dataclasses.replace(self, key=derive_key(self.key, Stream.START, 2**31 - 1))
        plan_a, chain_a = self.prepare(a)
        plan_b, chain_b = source_of_b.prepare(b)
        pair = TimedPair(plan_a, plan_b, combine)
        footprint = plan_a.footprint._replace(effects=plan_a.footprint.effects or plan_b.footprint.effects)
        plan, table = _with_rows(dataclasses.replace(plan_a, footprint=footprint), pair.layout, alpha, joint)
        job = self.job(a, plan)
        assert isinstance(job, ContinuousTimeJob)
        means = self._run(dataclasses.replace(job, pair=pair), chain_a._replace(alpha=table, partner=chain_b))
        for index, (own_plan, chain) in enumerate([(plan_a, chain_a), (plan_b, chain_b)]):
            finder = boundary_sum.finder(jumps, own_plan)
            if finder is not None:
                operands = chain, tree_stop_gradient(means.warmup)
                means = with_boundary_terms(means, FinderInPair(finder, pair, index), operands)
        return means

    def _run(self, job: BlockJob, chain: Chain) -> Readout:
        means = with_mean_errors(run_blocks(job, chain, self.progress), mean_errors_of_chain(chain, job.plan))
        return count_replications(means, job.plan) if self.counts_replications else means

    def prepare(
        self,
        run: TracedRun,
        read: Callable[[PyTree], Rows] = AS_OBSERVED,
        *,
        alpha: Alpha = "regression",
        joint: bool = False,
    ) -> tuple[RunPlan, Chain]:
        """The static and the variable part of what ``measure_run`` runs."""
        groups, k = groups_for(self.sampler, run.dim, self.n)
        run.start.check_rows("init", groups * k)
        if run.times is not None:
            run.times.horizon.check_rows("horizon", groups * k)
        step = TracedStep(run.step, read, timed=run.times is not None)
        with library_settings():
            layout, footprint = describe(step, step.state_shapes, uniforms_spec(run.dim))
        plan = RunPlan(run.dim, groups, k, run.steps, layout, footprint, folds=1, devices=Devices(self.mesh))
        plan, table = _with_rows(plan, layout, alpha, joint)
        points = preparation.point_source(self.key, self.sampler, run.dim)
        return plan, Chain(points, step, run.start, table, run.times)

    def job(self, run: TracedRun, plan: RunPlan) -> DiscreteTimeJob | ContinuousTimeJob:
        if run.times is None:
            grid = SegmentGrid.of(plan.steps, "auto" if run.automatic else run.warmup_steps, plan.groups)
            return DiscreteTimeJob(plan, grid)
        if run.automatic:
            return AutomaticTimeWarmupJob(plan)
        return GivenTimeWarmupJob(plan)


def _with_rows(plan: RunPlan, layout: OutputLayout, alpha: Alpha, joint: bool) -> tuple[RunPlan, NDArray | None]:
    """The plan for recording these rows, and the coefficients of their controls if those are fixed."""
    folds, fixed_alpha = alpha_mode(alpha)
    with library_settings():
        table = None if fixed_alpha is None else layout.fixed_alpha(fixed_alpha)
    layout = dataclasses.replace(layout, joint=joint)
    return dataclasses.replace(plan, layout=layout, folds=folds if layout.q else 1), table


def mean_errors_of_chain(chain: Chain, plan: RunPlan) -> MeanErrors | None:
    """The errors of the controls' means, if any of those is an ``Estimate``."""
    steps = [each.step.function for each in (chain, chain.partner) if each is not None]
    if chain.times is not None and any(estimates_in(step.program.outputs[1].reward) for step in steps):
        raise TypeError("The controls of an Event's `reward` need known `means`. Only a `rate` may take an Estimate.")
    return mean_errors_of(steps, plan.layout.q)


def count_replications(means: Readout, plan: RunPlan) -> Readout:
    """The readout with replications as its ``n``. A single run's warnings still advise a number of steps."""
    growth = means.growth * float(plan.steps) if plan.groups == 1 else means.growth
    return dataclasses.replace(means, evidence=means.evidence._replace(n=Count(plan.replications)), growth=growth)


def _unchanged(observation: PyTree) -> PyTree:
    return observation


def _record(recorder: PyTree, observation: PyTree) -> Rows:
    return recorder.rows(observation)
