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
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import jobs, preparation
from jaxvr.sources.boundary_terms import with_boundary_terms
from jaxvr.sources.long_run import boundary_sum
from jaxvr.sources.long_run.chain import Chain, TracedStep
from jaxvr.sources.long_run.continuous_time import AutomaticTimeWarmupJob, ContinuousTimeJob, GivenTimeWarmupJob
from jaxvr.sources.long_run.discrete_time import DiscreteTimeJob
from jaxvr.sources.long_run.plan import RunPlan
from jaxvr.sources.long_run.traced_run import TracedRun
from jaxvr.sources.progress import ProgressBar
from jaxvr.sources.recorders import describe
from jaxvr.sources.warmup.grid import SegmentGrid
from jaxvr.stats.layout import Rows, alpha_mode, to_rows
from jaxvr.stats.readout import Readout
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.types import Alpha, PyTree

MAX_REPLICATIONS = 2**30
AS_OBSERVED = jax.tree_util.Partial(to_rows)


@dataclasses.dataclass(frozen=True)
class Replications:
    """n replications from a sampler, rounded up to whole groups."""

    key: Array
    n: int
    sampler: Sampler = CRUDE
    mesh: Mesh | None = None
    progress: bool | ProgressBar | None = False

    @classmethod
    def of(
        cls,
        key: Array,
        n: float,
        sampler: Sampler = CRUDE,
        mesh: Mesh | None = None,
        progress: bool = False,
        name: str = "replications",
    ) -> "Replications":
        """From a public call's arguments, which are checked. There n is called ``name``."""
        if traits_of(sampler).nets is not None:
            raise ValueError(
                "Sobol points make no sense for a long run: a net spreads over a fixed number of dimensions, and "
                "every step needs new ones. Use Antithetic() or LatinHypercube(k), which act across replications."
            )
        return cls(checks.key_words(key), checks.count(name, n, maximum=MAX_REPLICATIONS), sampler, mesh, progress)

    def measure_run(
        self,
        run: TracedRun,
        read: Callable[[PyTree], Rows] = AS_OBSERVED,
        *,
        alpha: Alpha = "regression",
        joint: bool = False,
        jumps: bool = False,
    ) -> Readout:
        """The steady-state means of the rows that ``read`` makes of each observation. Its ``n`` counts the steps.

        Args:
            run: the simulation.
            read: a function that is a pytree, such as a ``Partial``.
            alpha: how the coefficients of the controls are found.
            joint: whether to keep the products of all rows, which a function of the means needs.
            jumps: whether the means' derivatives are to include the boundary terms of discontinuities.
        """
        plan, chain = self.prepare(run, read, alpha=alpha, joint=joint)
        find = boundary_sum.finder(jumps, plan)
        means = jobs.run_job(self.job(run, plan), chain, self.progress)
        return with_boundary_terms(means, find, (chain, tree_stop_gradient(means.warmup)))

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
        folds, fixed_alpha = alpha_mode(alpha)
        step = TracedStep(run.step, read, timed=run.times is not None)
        with library_settings():
            layout, footprint = describe(step, step.state_shapes, uniforms_spec(run.dim))
            table = None if fixed_alpha is None else layout.fixed_alpha(fixed_alpha)
        plan = RunPlan(
            dim=run.dim,
            groups=groups,
            k=k,
            steps=run.steps,
            layout=dataclasses.replace(layout, joint=joint),
            footprint=footprint,
            folds=folds if layout.q else 1,
            devices=Devices(self.mesh),
        )
        points = preparation.point_source(self.key, self.sampler, run.dim)
        return plan, Chain(points, step, run.start, table, run.times)

    def job(self, run: TracedRun, plan: RunPlan) -> DiscreteTimeJob | ContinuousTimeJob:
        shows_progress = bool(self.progress)
        if run.times is None:
            grid = SegmentGrid.of(plan.steps, "auto" if run.automatic else run.warmup_steps, plan.groups)
            return DiscreteTimeJob(plan, grid, shows_progress=shows_progress)
        if run.automatic:
            return AutomaticTimeWarmupJob(plan, shows_progress=shows_progress)
        return GivenTimeWarmupJob(plan, shows_progress=shows_progress)
