"""The geometric model of a transient, for deciding how to spend a budget."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.ppf.domain import FINITE, NOT_NEGATIVE, PROBABILITY, Domain, parameter
from jaxvr.sources.in_hand.observations import as_array, precisely
from jaxvr.sources.warmup.truncation import as_runs, mean_curve
from jaxvr.tracing import compiling

_CORRELATION = Domain("between -1 and 1", lambda x: abs(x) <= 1)
_AT_LEAST_ONE = Domain("at least 1", lambda x: x >= 1)
_CANDIDATES = 2048  # numbers of replications, and as many run lengths; up to a budget of its square, all


class Allocation(NamedTuple):
    """How to spend a budget, and the mean squared error to expect."""

    replications: Any
    steps: Any
    warmup: Any
    mse: Any


class Transient(NamedTuple):
    """Output with |E Cⱼ − μ| = κβʲ (j from 1) and Cov(Cᵢ, Cᵢ₊ⱼ) = σ²ρʲ.

    It is a pytree, and its formulas broadcast and can be differentiated. Plain numbers are worked in
    double precision.
    """

    kappa: Any
    beta: Any
    sigma2: Any
    rho: Any

    def bias(self, steps: Any, warmup: Any) -> Any:
        """κ(β^(n₀+1) − β^(n+1))/(L(1 − β)), for n ``steps`` of which n₀ are deleted and L are kept."""
        return precisely(_bias, self._checked(steps, warmup, 1))

    def mse(self, steps: Any, warmup: Any, replications: Any = 1) -> Any:
        """bias² + σ²/(Lk)·(1 + 2Σⱼ ρʲ(L − j)/L), for k ``replications``."""
        return precisely(_mse, self._checked(steps, warmup, replications))

    def plan(self, budget: float, *, min_replications: int = 1) -> Allocation:
        """The replications, steps and warm-up of least MSE, with replications × steps ≤ ``budget``.

        One replication usually wins; ``min_replications`` of 10 or so buys a plain Student interval.
        """
        budget = checks.count("budget", budget)
        least = checks.count("min_replications", min_replications, maximum=budget)
        few = np.unique(
            np.concatenate([np.arange(1, _CANDIDATES), np.geomspace(1, budget, _CANDIDATES).astype(np.int64)])
        )
        # For each length the most replications that fit, since more never hurt.
        lengths = np.unique(np.concatenate([few, budget // (few + least - 1)]))
        lengths = lengths[(lengths >= 1) & (lengths <= budget // least)]
        model = self._checked(1, 0, 1)[0]
        if any(np.ndim(field) for field in model):
            raise ValueError("`plan` takes one Transient at a time. Use jax.vmap for several.")
        best = precisely(_plan, (model, lengths.astype(np.float64), (budget // lengths).astype(np.float64)))
        return best if checks.is_traced(best) else Allocation(int(best[0]), int(best[1]), int(best[2]), float(best.mse))

    @classmethod
    def fit(cls, series: Any) -> "Transient":
        """Fit pilot runs of shape (replications, steps), several times longer than the transient.

        κ and β are least squares on the mean curve; σ² and ρ are the variance and the lag-one
        correlation about the fitted curve.
        """
        runs = as_runs(series)
        if runs.shape[1] < 8:
            raise ValueError(f"`series` has {runs.shape[1]} steps, too few to fit. Is it (replications, steps)?")
        if not checks.is_traced(runs) and not np.isfinite(np.asarray(runs)).all():
            raise ValueError("`series` holds NaN or infinity. Find the cause, or cut the runs short of it.")
        return precisely(_fit, runs)

    def _checked(self, steps: Any, warmup: Any, replications: Any) -> tuple[Any, ...]:
        given = {**self._asdict(), "steps": steps, "warmup": warmup, "replications": replications}
        values = [as_array(value, name) for name, value in given.items()]
        domains = FINITE, PROBABILITY, NOT_NEGATIVE, _CORRELATION, _AT_LEAST_ONE, NOT_NEGATIVE, _AT_LEAST_ONE
        for j, (name, domain) in enumerate(zip(given, domains, strict=True)):
            checked = parameter(name, values[j], domain)
            values[j] = checked if checks.is_traced(values[j]) else values[j]
        if not checks.is_traced(steps, warmup) and np.any(np.asarray(warmup) >= np.asarray(steps)):
            raise ValueError(f"`warmup` is {warmup}, which leaves nothing of {steps} steps. Lower it.")
        return Transient(*values[:4]), *values[4:]


def _remainder(x: Array, order: int) -> Array:
    """(1 − e⁻ˣ)/x for order 1, and (e⁻ˣ − 1 + x)/x² for order 2, smooth through x = 0."""
    near = x < 0.5
    small, large = jnp.where(near, x, 0), jnp.where(near, 1, x)
    series = functools.reduce(
        lambda total, j: 1 / math.factorial(j + order) - small * total, range(14, -1, -1), 0 * small
    )
    first = -jnp.expm1(-large) / large
    return jnp.where(near, series, first if order == 1 else (1 - first) / large)


def _two_ways(r: Array) -> tuple[Array, Array, Array]:
    """Whether r is near 1; r where it is not; and −log r where it is."""
    high = r > 0.5
    return high, jnp.where(high, 0.25, r), -jnp.log(jnp.where(high, r, 0.75))


@compiling.jit
def _bias(inputs: Any) -> Array:
    model, steps, warmup, _ = jax.tree.map(lambda x: jnp.asarray(x, float_dtype()), inputs)
    kept = jnp.where(steps > warmup, steps - warmup, jnp.nan)
    high, low, rate = _two_ways(model.beta)
    mean = jnp.where(high, _remainder(kept * rate, 1) / _remainder(rate, 1), (1 - low**kept) / (kept * (1 - low)))
    return model.kappa * model.beta ** (warmup + 1) * mean


@compiling.jit
def _mse(inputs: Any) -> Array:
    model, steps, warmup, replications = jax.tree.map(lambda x: jnp.asarray(x, float_dtype()), inputs)
    kept = steps - warmup
    high, low, rate = _two_ways(model.rho)
    near = (kept * _remainder(kept * rate, 2) - _remainder(rate, 2)) / _remainder(rate, 1) ** 2
    far = (1 - (1 - low**kept) / (kept * (1 - low))) / (1 - low)
    return _bias(inputs) ** 2 + model.sigma2 / (kept * replications) * (1 + 2 * model.rho * jnp.where(high, near, far))


def _zoom(cost: Any, grid: Array, rounds: int, snap: Any = lambda x: x) -> Array:
    """The point of least cost on ever finer grids, each spanning the last one's best and its neighbours."""

    def finer(_: Array, grid: Array) -> Array:
        best = grid[jnp.argmin(cost(grid))]
        low = jnp.max(grid, where=grid < best, initial=grid[0])
        high = jnp.min(grid, where=grid > best, initial=grid[-1])
        return snap(jnp.linspace(low, high, len(grid)))

    grid = lax.fori_loop(0, rounds, finer, grid)
    return grid[jnp.argmin(cost(grid))]


@compiling.jit
def _plan(inputs: Any) -> Allocation:
    model, lengths, counts = inputs

    def best_warmup(steps: Array, k: Array) -> Array:
        grid = jnp.clip(jnp.round(steps ** jnp.linspace(0, 1, 64)) - 1, 0, steps - 1)
        return _zoom(lambda warmup: _mse((lax.stop_gradient(model), steps, warmup, k)), grid, 7, jnp.round)

    warmups = jax.vmap(best_warmup)(lengths, counts)
    errors = _mse((model, lengths, warmups, counts))
    best = jnp.argmin(errors)
    return Allocation(counts[best], lengths[best], warmups[best], errors[best])


@compiling.jit
def _fit(runs: Array) -> Transient:
    curve = mean_curve(runs)
    steps = jnp.arange(len(curve), dtype=curve.dtype)
    centred = curve - curve.mean()

    def fitted(log_rate: Array) -> tuple[Array, Array]:
        decay = jnp.exp(-jnp.exp(log_rate) * steps)
        decay = decay - decay.mean()
        slope = (decay * centred).sum() / (decay * decay).sum()
        return slope, slope * decay

    def misfit(log_rates: Array) -> Array:
        return lax.map(lambda log_rate: ((centred - fitted(log_rate)[1]) ** 2).sum(), log_rates)

    # A decay slower than the pilot cannot be told from a constant.
    log_rate = lax.stop_gradient(_zoom(misfit, jnp.linspace(math.log(1 / len(curve)), 2, 32), 3))
    (slope, trend), beta = fitted(log_rate), jnp.exp(-jnp.exp(log_rate))
    noise = runs - curve.mean() - trend
    variance = (noise**2).mean()
    return Transient(
        abs(slope) / beta, beta, variance, jnp.clip(safe_divide((noise[:, 1:] * noise[:, :-1]).mean(), variance), -1, 1)
    )
