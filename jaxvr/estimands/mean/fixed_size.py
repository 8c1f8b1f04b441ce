"""The mean of a model over n points, and those points themselves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.lanes.backends.vmap.portable import Portable
from jaxvr.sampling.addressing import PointSource, groups_for
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import jobs, preparation
from jaxvr.sources.boundary_terms import attached
from jaxvr.sources.independent import boundary_sum
from jaxvr.stats.result import Estimate
from jaxvr.tracing import compiling


def estimate(
    key: Array,
    model: Any,
    *,
    n: float,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    alpha: Any = "regression",
    args: tuple[Any, ...] = (),
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
    statistic: Any = None,
    jumps: bool = True,
) -> Estimate:
    """Estimate E[model(u, *args)] for u uniform on the open unit cube.

    Args:
        key: a JAX random key.
        model: maps u of shape (dim,) to a scalar, an array, a pytree of them, or a ``Controlled``.
        n: the number of evaluations, rounded up to whole groups.
        dim: may be left out when the model has a ``dim`` attribute.
        sampler: how the points of a group depend on each other.
        alpha: ``"regression"``, ``"crossfit"`` (exactly unbiased), or numbers for V = Y + α·(C − E[C]).
        args: further arguments of the model. New values do not recompile.
        mesh: devices to split the work over. The points stay the same.
        progress: show a bar with the running estimate.
        statistic: a function of the means, with the structure of the value, to estimate in their place.
        jumps: whether the mean's derivative includes what the model's jumps add. If not, it is the pathwise one.

    >>> import jax, jaxvr as vr
    >>> est = vr.estimate(jax.random.key(0), lambda u: 1 / (1 + u[0]), dim=1, n=1e6)
    >>> round(float(est.mean), 2)
    0.69
    """
    key = checks.key_words(key)
    traced, dim = preparation.traced("model", model, args, dim)
    rows, n = preparation.TracedModel(traced), checks.count("n", n)
    find = boundary_sum.finder(jumps, dim=dim, n=n, sampler=sampler, mesh=mesh)
    job = preparation.prepare(key, rows, dim, n, sampler, alpha, mesh, joint=statistic is not None)
    return attached(jobs.run(*job, progress), statistic, find, (key, rows))


@library_settings()
def uniforms(key: Array, *, dim: int, n: float, sampler: Sampler = CRUDE) -> Array:
    """The very points that ``estimate`` evaluates with this key, shape (groups, k, dim)."""
    key, dim = checks.key_words(key), checks.count("dim", dim)
    groups, k = groups_for(sampler, dim, checks.count("n", n, maximum=2**31 - 1))
    return _points(groups, k, preparation.source_for(key, sampler, dim))


@compiling.jitted(2)
def _points(groups: int, k: int, points: PointSource) -> Array:
    def point(member: Array, group: Array) -> Array:
        return points.group((np.uint32(0), group), Portable().keep)(member)

    every = jax.vmap(jax.vmap(point, (None, 0), -1), (0, None), -2)
    return every(jnp.arange(k, dtype=jnp.int32), jnp.arange(groups, dtype=jnp.uint32)).T
