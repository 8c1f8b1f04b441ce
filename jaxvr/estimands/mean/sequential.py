"""The mean of a model, to a given tolerance."""

import dataclasses

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import library_settings, xp
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.mean.lengthening import LengtheningSearch
from jaxvr.estimands.mean.self_normalized import estimate_mean
from jaxvr.estimands.mean.stopping import Goal, SequentialPlan
from jaxvr.estimands.protocol import answer
from jaxvr.estimands.tolerances import check_tolerances, tolerance
from jaxvr.files import FilePath
from jaxvr.numerics import float_dtype
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import preparation
from jaxvr.sources.execution import jobs
from jaxvr.sources.execution.checkpoints import checkpointing
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.long_run.simulation import LongRun, trace_long_run
from jaxvr.sources.long_run.source import Replications
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.rows import to_rows
from jaxvr.stats.results.result import Estimate
from jaxvr.tracing.context import require_top_level
from jaxvr.tracing.programs import trace, uniforms_spec
from jaxvr.types import Alpha, Arguments, Model, PyTree, StatisticFunction


def estimate_until(
    key: Array,
    model: Model | LongRun,
    *,
    max_n: float,
    atol: PyTree = None,
    rtol: PyTree = None,
    level: float = 0.95,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    alpha: Alpha = "regression",
    args: Arguments = (),
    mesh: Mesh | None = None,
    progress: bool = False,
    statistic: StatisticFunction | None = None,
    jumps: bool = True,
    checkpoint: FilePath | None = None,
) -> Estimate:
    """Estimate E[model(u, *args)] until every output's half-width is within max(atol, rtol·|mean|).

    The run does not stop while the interval cannot be trusted, nor before the variance rests on some 30 evaluations,
    so a rare event must first be seen that often. Sobol's nets double until they suffice.

    A ``LongRun`` gets more replications while the interval is too wide, and starts again at twice the length, up to 256
    times its own, when initial bias stands in the way. ``max_n`` then caps the replications of one length, and the
    search runs on the host, outside ``jit``.

    Args:
        key: a JAX random key.
        model: as for ``estimate``.
        max_n: the most evaluations. A run that reaches it stops with ``ok`` false.
        atol: the absolute tolerance: a number, or a pytree like the value, or like the statistic if there is one.
        rtol: the relative tolerance, in the same form. At least one of the two must be given.
        level: the confidence level of the interval whose half-width is meant.
        dim: as for ``estimate``.
        sampler: as for ``estimate``.
        alpha: as for ``estimate``.
        args: as for ``estimate``.
        mesh: as for ``estimate``.
        progress: as for ``estimate``.
        statistic: as for ``estimate``.
        jumps: as for ``estimate``.
        checkpoint: as for ``estimate``.

    Returns:
        An ``Estimate``, whose ``n`` is the number of evaluations that it took.

    Example:
        >>> import jax, jaxvr as vr
        >>> est = vr.estimate_until(jax.random.key(0), lambda u: u[0] ** 2, dim=1, atol=0.002, max_n=1e7)
        >>> low, high = est.interval()
        >>> bool(est.ok), bool(high - low <= 2 * 0.002), est.n < 200_000
        (True, True, True)

    References:
        Chow and Robbins (1965), "On the asymptotic theory of fixed-width sequential confidence intervals for the
        mean", Annals of Mathematical Statistics 36.
    """
    key = checks.key_words(key)
    check_tolerances(atol, rtol, level)
    checks.switch("jumps", jumps)
    if isinstance(model, LongRun):
        require_top_level("estimate_until, with a LongRun,")
        mean = Mean(statistic)
        replications = Replications(key, checks.count("max_n", max_n), sampler, mesh)
        plan, _ = replications.prepare(trace_long_run(model, dim, args))
        goal = _goal(atol, rtol, statistic, plan.layout)
        search = LengtheningSearch(replications, model, dim, args, alpha, mean, goal, float(level))
        with checkpointing(checkpoint):
            return answer(mean, search.measure(progress))

    traced, dim = preparation.check_and_trace("model", model, args, dim)
    source = IndependentPoints(key, dim, checks.count("max_n", max_n), sampler, mesh)

    def measure(model: Model, estimand: Mean) -> Readout:
        recorder = preparation.TracedModel(model)
        plan, operands = source.job(recorder, alpha=alpha, joint=estimand.joint)
        if plan.nets and plan.evaluations > source.n:  # a cap is not to be rounded up to double
            plan = dataclasses.replace(plan, k=max(plan.k // 2, 1))
        operands = operands._replace(goal=_goal(atol, rtol, estimand.statistic, plan.layout))
        means = jobs.run_job(SequentialPlan(**vars(plan), level=float(level)), operands, progress)
        if not (jumps and checks.is_traced(key, recorder)):
            return means
        # Nets are laid out for their full size, so the boundary terms of a part of them are sampled at plain points.
        boundary_source = dataclasses.replace(source, sampler=CRUDE) if plan.nets else source
        return boundary_source.with_boundary_terms(means, recorder, xp.asarray(means.n, dtype=float_dtype()))

    with checkpointing(checkpoint):
        return estimate_mean(traced, source, statistic, alpha, measure)


def _goal(atol: PyTree, rtol: PyTree, statistic: StatisticFunction | None, layout: OutputLayout) -> Goal:
    """The tolerances as vectors, for the outputs of the statistic if there is one."""
    traced = None
    if statistic is not None:
        means = jax.eval_shape(layout.unflatten, uniforms_spec(layout.p))
        traced = trace(
            lambda function, _, means: function(means), statistic, (), means, inspect=False, derivatives=True
        )
        layout = to_rows(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), traced.program.outputs)).layout
    with library_settings():
        return Goal(tolerance("atol", atol, layout), tolerance("rtol", rtol, layout), traced)
