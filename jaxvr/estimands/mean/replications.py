"""The steady-state mean of a simulation that is given as a step function, by replication-deletion."""

import jax
from jax import Array

from jaxvr import checks
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.protocol import answer
from jaxvr.files import FilePath
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources.execution.checkpoints import checkpointing
from jaxvr.sources.long_run.plan import MAX_STEPS
from jaxvr.sources.long_run.source import Replications
from jaxvr.sources.long_run.traced_run import TracedRun
from jaxvr.stats.results.result import Estimate
from jaxvr.types import Alpha, Arguments, PyTree, Scalar, StatisticFunction, StepFunction


def replicate(
    key: Array,
    step: StepFunction,
    init: PyTree,
    *,
    steps: float,
    replications: float,
    dim: int | None = None,
    warmup: int | str = "auto",
    sampler: Sampler = CRUDE,
    alpha: Alpha = "regression",
    args: Arguments = (),
    init_axis: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    statistic: StatisticFunction | None = None,
    jumps: bool = True,
    progress: bool = False,
    checkpoint: FilePath | None = None,
) -> Estimate:
    """Estimate a steady-state mean from independent runs, each with its warm-up (burn-in) deleted.

    With observations Y₁, Y₂, … the mean is lim (Y₁ + … + Yₙ)/n. Each run gives the average of its steps after the
    warm-up, and these averages are independent values. Memory grows with neither the steps nor the replications.

    Args:
        key: a JAX random key.
        step: ``step(state, u, *args) -> (next state, observation)``, with u of shape (dim,). Both may be pytrees, and
            the observation may be a ``Controlled`` whose ``means`` hold in steady state.
        init: the first state, or a function of a key that draws it.
        steps: the length of each replication, the warm-up included.
        replications: the number of runs, rounded up to whole groups. A single run gets a spectral standard error.
        dim: the uniforms that a step reads. It may be left out when the step has a ``dim`` attribute.
        warmup: the steps to delete, or ``"auto"`` to choose up to half of them.
        sampler: how the replications of a group depend on each other, at every step.
        alpha: the coefficients of the controls: ``"regression"``, ``"crossfit"`` or fixed numbers.
        args: further arguments of the step. New values do not recompile.
        init_axis: 0 if ``init`` has a row for each replication.
        mesh: devices to split the replications over. Their random numbers stay the same.
        statistic: a function of the means, with the structure of the observation, to estimate in their place.
        jumps: whether the mean's derivative includes the boundary terms of the step's discontinuities. If not, it is
            the pathwise derivative.
        progress: show a bar with the running estimate. It moves as replications end.
        checkpoint: a file in which to save the replications that have ended. The same call carries on from it, to the
            very result of an unbroken run. It cannot be used inside ``jit``.

    Returns:
        An ``Estimate`` that also has ``warmup``, ``bias_ratio`` and ``ess``. Its ``n`` is steps × replications.

    Example:
        >>> import jax, jaxvr as vr
        >>> def step(x, u):  # an autoregression whose steady-state mean is 5
        ...     x = 0.9 * x + u[0]
        ...     return x, x
        >>> est = vr.replicate(jax.random.key(0), step, 0.0, dim=1, steps=10_000, replications=16)
        >>> round(float(est.mean), 1), bool(est.warmup > 0)
        (5.0, True)

    References:
        Law (2015), Simulation Modeling and Analysis, 5th edition, section 9.5.
    """
    estimand = Mean(statistic)
    run = TracedRun.in_steps(step, init, steps=steps, warmup=warmup, dim=dim, args=args, init_axis=init_axis)
    source = Replications.of(key, replications, sampler, mesh, progress)
    with checkpointing(checkpoint):
        return answer(estimand, source.measure_run(run, alpha=alpha, joint=estimand.joint, jumps=jumps))


def replicate_timed(
    key: Array,
    step: StepFunction,
    init: PyTree,
    *,
    horizon: PyTree,
    warmup: Scalar | str,
    replications: float,
    dim: int | None = None,
    max_steps: float = 10_000_000,
    sampler: Sampler = CRUDE,
    alpha: Alpha = "regression",
    args: Arguments = (),
    init_axis: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    statistic: StatisticFunction | None = None,
    jumps: bool = True,
    progress: bool = False,
    checkpoint: FilePath | None = None,
) -> Estimate:
    """Estimate a long-run mean for each unit of time, from independent runs in continuous time.

    Each run gives (∫ rate dt + Σ reward)/(horizon − warmup), over the time in (warmup, horizon]. A stretch that
    straddles either end is split.

    Args:
        key: a JAX random key.
        step: ``step(state, u, *args) -> (next state, Event)``, with u of shape (dim,).
        init: the first state, or a function of a key that draws it.
        horizon: a time, an array with one for each replication, or a function of a key that draws one.
        warmup: the time to delete, or ``"auto"`` to choose up to half of the horizon.
        replications: the number of runs, at least 2, rounded up to whole groups.
        dim: the uniforms that a step reads. It may be left out when the step has a ``dim`` attribute.
        max_steps: the most events in a replication. If one needs more, the mean is NaN and ``ok`` is false.
        sampler: how the replications of a group depend on each other, at every event.
        alpha: the coefficients of the controls: ``"regression"``, ``"crossfit"`` or fixed numbers.
        args: further arguments of the step. New values do not recompile.
        init_axis: 0 if ``init`` has a row for each replication.
        mesh: devices to split the replications over. Their random numbers stay the same.
        statistic: a function of the means, with the structure of the rate or reward, to estimate in their place.
        jumps: whether the mean's derivative includes the boundary terms of the step's discontinuities. If not, it is
            the pathwise derivative.
        progress: show a bar with the running estimate. It moves as replications end.
        checkpoint: a file in which to save the replications that have ended. The same call carries on from it, to the
            very result of an unbroken run. It cannot be used inside ``jit``.

    Returns:
        An ``Estimate`` that also has ``warmup`` and ``bias_ratio``. Its ``n`` counts the events.

    Example:
        >>> import jax, jaxvr as vr
        >>> def arrival(state, u):  # a Poisson process of rate 2
        ...     return state, vr.Event(vr.ppf.exponential(u[0], 0.5), reward=1.0)
        >>> est = vr.replicate_timed(jax.random.key(0), arrival, 0, dim=1, horizon=1e4, warmup=0, replications=16)
        >>> round(float(est.mean), 1)
        2.0

    References:
        Law (2015), Simulation Modeling and Analysis, 5th edition, section 9.5.
    """
    estimand = Mean(statistic)
    max_steps = checks.count("max_steps", max_steps, maximum=MAX_STEPS)
    run = TracedRun.in_steps(step, init, steps=max_steps, dim=dim, args=args, init_axis=init_axis)
    run = run.in_time(horizon, warmup)
    source = Replications.of(key, replications, sampler, mesh, progress)
    with checkpointing(checkpoint):
        return answer(estimand, source.measure_run(run, alpha=alpha, joint=estimand.joint, jumps=jumps))
