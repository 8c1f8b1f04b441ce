"""The mean of a model over n points, and those points themselves."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.mean.self_normalized import estimate_mean
from jaxvr.estimands.protocol import answer
from jaxvr.files import FilePath
from jaxvr.lanes.backends.vmap.portable import Portable
from jaxvr.sampling.addressing import PointSource, groups_for
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import preparation
from jaxvr.sources.execution.checkpoints import checkpointing
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.long_run.simulation import LongRun, trace_long_run
from jaxvr.sources.long_run.source import Replications
from jaxvr.stats.readout import Readout
from jaxvr.stats.results.result import Estimate
from jaxvr.tracing import compiling
from jaxvr.types import Alpha, Arguments, Model, StatisticFunction


def estimate(
    key: Array,
    model: Model | LongRun,
    *,
    n: float,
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
    """Estimate E[model(u, *args)], for u uniform on the open unit cube.

    The estimate is the average of V = Y + α·(C − E[C]) over n points, where Y is the model's value and C its control
    variates, if it has any. The standard error comes from the spread between independent groups of points.

    Args:
        key: a JAX random key.
        model: maps u of shape (dim,) to a scalar, an array, a pytree of them, a ``Controlled``, a ``Weighted`` or an
            ``Unnormalized``. Or a ``LongRun``, whose steady-state mean is then estimated from n replications.
        n: the number of evaluations, rounded up to whole groups.
        dim: the number of uniforms. It may be left out when the model has a ``dim`` attribute.
        sampler: how the points of a group depend on each other, such as ``Antithetic()`` or ``Sobol()``.
        alpha: ``"regression"``, ``"crossfit"`` (exactly unbiased), or fixed coefficients.
        args: further arguments of the model. New values do not recompile.
        mesh: devices to split the work over. The points stay the same.
        progress: whether to show a bar with the running estimate.
        statistic: a function of the means, with the structure of the value, to estimate in their place.
        jumps: whether the mean's derivative includes the boundary terms of the model's discontinuities. If not, it is
            the pathwise derivative.
        checkpoint: a file in which to save the progress. The same call carries on from it, to the very result of an
            unbroken run. It cannot be used inside ``jit``.

    Returns:
        An ``Estimate`` with the structure of the model's value, or of the statistic's.

    Example:
        >>> import jax, jaxvr as vr
        >>> est = vr.estimate(jax.random.key(0), lambda u: 1 / (1 + u[0]), dim=1, n=1e6)
        >>> round(float(est.mean), 2)
        0.69

    References:
        Glasserman (2004), Monte Carlo Methods in Financial Engineering, chapter 4.
    """
    if isinstance(model, LongRun):
        mean = Mean(statistic)
        replications = Replications.of_long_run(key, n, sampler, mesh, progress)
        run = trace_long_run(model, dim, args)
        with checkpointing(checkpoint):
            return answer(mean, replications.measure_run(run, alpha=alpha, joint=mean.joint, jumps=jumps))

    key = checks.key_words(key)
    traced, dim = preparation.check_and_trace("model", model, args, dim)
    source = IndependentPoints(key, dim, checks.count("n", n), sampler, mesh, progress=progress)

    def measure(model: Model, estimand: Mean) -> Readout:
        return source.measure(preparation.TracedModel(model), alpha=alpha, joint=estimand.joint, jumps=jumps)

    with checkpointing(checkpoint):
        return estimate_mean(traced, source, statistic, alpha, measure)


@library_settings()
def uniforms(key: Array, *, dim: int, n: float, sampler: Sampler = CRUDE) -> Array:
    """The very points that ``estimate`` evaluates with this key, for a model that runs outside JAX.

    Args:
        key: a JAX random key.
        dim: the number of uniforms in a point.
        n: the number of points, rounded up to whole groups.
        sampler: how the points of a group depend on each other.

    Returns:
        An array of shape (groups, k, dim), where k is the sampler's group size.

    Example:
        >>> import jax, jaxvr as vr
        >>> pairs = vr.uniforms(jax.random.key(0), dim=3, n=10, sampler=vr.Antithetic())
        >>> pairs.shape, bool((pairs.sum(1) == 1).all())
        ((5, 2, 3), True)

    References:
        Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3", SC11.
    """
    key = checks.key_words(key)
    dim = checks.count("dim", dim)
    groups, k = groups_for(sampler, dim, checks.count("n", n, maximum=2**31 - 1))
    return _points(groups, k, preparation.point_source(key, sampler, dim))


@compiling.jitted(2)
def _points(groups: int, k: int, points: PointSource) -> Array:
    def point(member: Array, group: Array) -> Array:
        return points.group((np.uint32(0), group), Portable().keep)(member)

    # The groups lie along the last axis while the points are made, since that is the one that vectorises.
    of_all_groups = jax.vmap(point, (None, 0), -1)
    of_all_members = jax.vmap(of_all_groups, (0, None), -2)
    return of_all_members(jnp.arange(k, dtype=jnp.int32), jnp.arange(groups, dtype=jnp.uint32)).T
