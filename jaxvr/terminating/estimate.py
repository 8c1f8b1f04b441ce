"""The mean of a model over n points, and those points themselves."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr import checks
from jaxvr.engine.blocks import Plan, Walk
from jaxvr.engine.devices import compiled
from jaxvr.engine.fingerprint import Keyed
from jaxvr.engine.loop import repeat
from jaxvr.engine.tracing import Traced
from jaxvr.numerics import real
from jaxvr.sampling.deal import Dealer, groups_for
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.stats.count import Count
from jaxvr.stats.layout import alpha_mode
from jaxvr.stats.result import Estimate, Evidence, conclude
from jaxvr.terminating.progress import watch
from jaxvr.terminating.setup import plan_for, trace_model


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

    >>> est = estimate(jax.random.key(0), lambda u: 1 / (1 + u[0]), dim=1, n=1e6)
    >>> round(float(est.mean), 2)
    0.69
    """
    key = checks.key_words(key)
    dim = checks.dimension(dim, checks.function("model", model))
    traced = trace_model(model, checks.arguments(args), dim)
    return run(key, traced, dim, n, sampler, alpha, mesh, progress)


def run(
    key: Array, model: Traced, dim: int, n: Any, sampler: Sampler, alpha: Any, mesh: Any, progress: bool
) -> Estimate:
    """``estimate``, for a model that is already traced."""
    folds, fixed = alpha_mode(alpha)
    plan = plan_for(model, key, dim, checks.count("n", n), sampler, mesh, folds)
    operands = (key, model, None if fixed is None else plan.layout.fixed_alpha(fixed))
    return watch(evaluate, plan, plan, operands) if progress else evaluate(plan, operands)[0]


def evaluate(plan: Plan, operands: Any, state: Any = None, span: Any = None) -> tuple[Estimate, Any]:
    """The estimate and each device's tally: after all passes, or after those in ``span`` from ``state``."""
    (key, model, alpha), tiling = operands, plan.tiling
    (found, nets, k, key), state = _moments(plan, (key, model, span), state)
    counts = Count(tiling.groups), Count(tiling.groups * tiling.k)
    return conclude(Evidence(found, alpha, k, *counts, (key,), nets), plan.layout), state


@compiled
def _moments(plan: Plan, operands: Any, state: Any) -> tuple[Any, Any]:
    def on_device(operands: Any, tally: Any) -> tuple[Any, Any]:
        key, model, span = operands
        walk = Walk(plan, key, model)
        tally = repeat(walk.advance, walk.start() if tally is None else tally, plan.tiling.passes, span=span)
        found = walk.read(tally), walk.nets(tally), jnp.asarray(plan.tiling.k, real()), key
        return found, None if span is None else tally

    return plan.tiling.team.spread(on_device, operands, state)


def uniforms(key: Array, *, dim: int, n: float, sampler: Sampler = CRUDE) -> Array:
    """The very points that ``estimate`` evaluates with this key, shape (groups, k, dim)."""
    key, dim = checks.key_words(key), checks.count("dim", dim)
    groups, k = groups_for(sampler, dim, checks.count("n", n, maximum=2**31 - 1))
    return _points(key, Keyed(sampler), dim, groups, k)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _points(key: Array, sampler: Keyed, dim: int, groups: int, k: int) -> Array:
    numbers = jnp.arange(groups, dtype=jnp.uint32)
    dealer = Dealer(key, sampler.value, dim, k)
    return dealer.tile(lambda: (jnp.zeros_like(numbers), numbers), jnp.arange(k, dtype=jnp.int32)).array.T
