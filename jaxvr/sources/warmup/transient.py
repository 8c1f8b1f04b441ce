"""The geometric model of an initial transient, for deciding how to spend a budget."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.ppf.domain import FINITE, NOT_NEGATIVE, PROBABILITY, Domain, as_parameter
from jaxvr.sources.in_hand.data import as_array, as_runs, call_at_data_precision
from jaxvr.sources.warmup.truncation import mean_curve
from jaxvr.tracing import compiling
from jaxvr.types import NDArray, PyTree, Scalar

_CORRELATION = Domain("between -1 and 1", lambda x: abs(x) <= 1)
_AT_LEAST_ONE = Domain("at least 1", lambda x: x >= 1)
_CANDIDATES = 2048  # numbers of replications that are tried, and as many run lengths; up to a budget of its square, all


class Allocation(NamedTuple):
    """How to spend a budget of steps, as ``Transient.plan`` gives it.

    Attributes:
        replications: the number of independent runs.
        steps: the length of each, the warm-up included.
        warmup: the steps to delete from each.
        mse: the mean squared error to expect.

    Example:
        >>> import jaxvr as vr
        >>> plan = vr.Transient(kappa=9.0, beta=0.9, sigma2=1.0, rho=0.5).plan(1000, min_replications=5)
        >>> plan.replications, plan.steps
        (5, 200)
    """

    replications: Scalar
    steps: Scalar
    warmup: Scalar
    mse: Scalar


class Transient(NamedTuple):
    """A model of a run's output C₁, C₂, … with |E Cⱼ − μ| = κβʲ and Cov(Cᵢ, Cᵢ₊ⱼ) = σ²ρʲ.

    It is a pytree, and its formulas broadcast and can be differentiated. Plain numbers are worked in double precision.

    Attributes:
        kappa: κ, the size of the initial bias.
        beta: β, between 0 and 1, the factor by which the bias falls at each step.
        sigma2: σ², the variance of one observation.
        rho: ρ, between −1 and 1, the correlation of neighbouring observations.

    Example:
        >>> import jaxvr as vr
        >>> model = vr.Transient(kappa=9.0, beta=0.99, sigma2=15.0, rho=0.97)
        >>> round(float(model.bias(steps=1000, warmup=0)), 2)
        0.89
        >>> model.plan(1e6, min_replications=10).steps
        100000
    """

    kappa: Scalar
    beta: Scalar
    sigma2: Scalar
    rho: Scalar

    def bias(self, steps: Scalar, warmup: Scalar) -> NDArray:
        """The bias of a run's mean: κ(β^(n₀+1) − β^(n+1))/(L(1 − β)), with L = n − n₀.

        Args:
            steps: n, the length of the run.
            warmup: n₀, the steps that are deleted.

        Returns:
            The size of the bias, broadcast over the arguments and the fields.
        """
        return call_at_data_precision(_bias, _checked_design(self, steps, warmup, 1))

    def mse(self, steps: Scalar, warmup: Scalar, replications: Scalar = 1) -> NDArray:
        """The mean squared error of the mean of k runs: bias² + σ²/(Lk)·(1 + 2Σⱼ ρʲ(L − j)/L), with L = n − n₀.

        Args:
            steps: n, the length of each run.
            warmup: n₀, the steps that are deleted from each.
            replications: k, the number of runs.

        Returns:
            The mean squared error, broadcast over the arguments and the fields.
        """
        return call_at_data_precision(_mse, _checked_design(self, steps, warmup, replications))

    def plan(self, budget: float, *, min_replications: int = 1) -> Allocation:
        """The replications, steps and warm-up of least mean squared error.

        Args:
            budget: the most that replications × steps may be.
            min_replications: one replication usually wins; 10 or so buy a plain Student interval for little.

        Returns:
            The best ``Allocation``.
        """
        budget = checks.count("budget", budget)
        min_replications = checks.count("min_replications", min_replications, maximum=budget)
        model = _checked_design(self, 1, 0, 1).model
        if any(np.ndim(field) for field in model):
            raise ValueError("`plan` takes one Transient at a time. Use jax.vmap for several.")
        lengths = _candidate_lengths(budget, min_replications)
        # Each length takes the most replications that fit, since more never hurt.
        designs = _Design(model, lengths.astype(np.float64), 0, (budget // lengths).astype(np.float64))
        best = call_at_data_precision(_best_allocation, designs)
        if checks.is_traced(best):
            return best
        return Allocation(int(best.replications), int(best.steps), int(best.warmup), float(best.mse))

    @classmethod
    def fit(cls, series: PyTree) -> "Transient":
        """Fit the model to pilot runs.

        κ and β are least squares on the mean curve. σ² and ρ are the variance and the lag-one correlation about the
        fitted curve.

        Args:
            series: shape (replications, steps), with runs several times longer than the transient.

        Returns:
            The fitted ``Transient``.
        """
        runs = as_runs(series)
        if runs.shape[1] < 8:
            raise ValueError(f"`series` has {runs.shape[1]} steps, too few to fit. Is it (replications, steps)?")
        if not checks.is_traced(runs) and not np.isfinite(np.asarray(runs)).all():
            raise ValueError("`series` holds NaN or infinity. Find the cause, or cut the runs short of it.")
        return call_at_data_precision(_fit, runs)


class _Design(NamedTuple):
    """A model, and the runs that are to be made of it."""

    model: Transient
    steps: Scalar
    warmup: Scalar
    replications: Scalar


def _checked_design(model: Transient, steps: Scalar, warmup: Scalar, replications: Scalar) -> _Design:
    def checked(name: str, given: Scalar, domain: Domain) -> NDArray:
        value = as_array(given, name)
        # A concrete value outside the domain raises, and one inside it keeps its precision. A traced one becomes NaN.
        guarded = as_parameter(name, value, domain)
        return guarded if checks.is_traced(value) else value

    design = _Design(
        Transient(
            checked("kappa", model.kappa, FINITE),
            checked("beta", model.beta, PROBABILITY),
            checked("sigma2", model.sigma2, NOT_NEGATIVE),
            checked("rho", model.rho, _CORRELATION),
        ),
        checked("steps", steps, _AT_LEAST_ONE),
        checked("warmup", warmup, NOT_NEGATIVE),
        checked("replications", replications, _AT_LEAST_ONE),
    )
    if not checks.is_traced(steps, warmup) and np.any(np.asarray(warmup) >= np.asarray(steps)):
        raise ValueError(f"`warmup` is {warmup}, which leaves nothing of {steps} steps. Lower it.")
    return design


def _candidate_lengths(budget: int, min_replications: int) -> np.ndarray:
    """All short lengths, all those of few replications, and a geometric sequence between."""
    counts = np.concatenate([np.arange(1, _CANDIDATES), np.geomspace(1, budget, _CANDIDATES).astype(np.int64)])
    lengths = np.unique(np.concatenate([counts, budget // (counts + min_replications - 1)]))
    return lengths[(lengths >= 1) & (lengths <= budget // min_replications)]


def _exp_remainder(x: Array, order: int) -> Array:
    """(1 − e⁻ˣ)/x for order 1, and (e⁻ˣ − 1 + x)/x² for order 2, smooth through x = 0."""
    near_zero = x < 0.5
    small = jnp.where(near_zero, x, 0)
    series = 0 * small
    for j in range(14, -1, -1):
        series = 1 / math.factorial(j + order) - small * series
    large = jnp.where(near_zero, 1, x)
    closed_form = -jnp.expm1(-large) / large
    if order == 2:
        closed_form = (1 - closed_form) / large
    return jnp.where(near_zero, series, closed_form)


def _split_ratio(ratio: Array) -> tuple[Array, Array, Array]:
    """Whether a geometric series' ratio is near 1; the ratio where it is not; and −log ratio where it is.

    The usual sums cancel near 1, so each is worked out in two ways. The unused way gets a harmless number, which keeps
    its gradient finite.
    """
    near_one = ratio > 0.5
    return near_one, jnp.where(near_one, 0.25, ratio), -jnp.log(jnp.where(near_one, ratio, 0.75))


def _as_floats(design: _Design) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, float_dtype()), design)


@compiling.jit
def _bias(design: _Design) -> Array:
    model, steps, warmup, _ = _as_floats(design)
    kept = jnp.where(steps > warmup, steps - warmup, jnp.nan)
    near_one, beta, rate = _split_ratio(model.beta)
    by_rate = _exp_remainder(kept * rate, 1) / _exp_remainder(rate, 1)
    by_ratio = (1 - beta**kept) / (kept * (1 - beta))
    return model.kappa * model.beta ** (warmup + 1) * jnp.where(near_one, by_rate, by_ratio)


@compiling.jit
def _mse(design: _Design) -> Array:
    model, steps, warmup, replications = _as_floats(design)
    kept = steps - warmup
    near_one, rho, rate = _split_ratio(model.rho)
    by_rate = (kept * _exp_remainder(kept * rate, 2) - _exp_remainder(rate, 2)) / _exp_remainder(rate, 1) ** 2
    by_ratio = (1 - (1 - rho**kept) / (kept * (1 - rho))) / (1 - rho)
    inflation = 1 + 2 * model.rho * jnp.where(near_one, by_rate, by_ratio)
    return _bias(design) ** 2 + model.sigma2 / (kept * replications) * inflation


def _minimize_on_grids(cost: Callable[[Array], Array], grid: Array, rounds: int, whole: bool = False) -> Array:
    """The point of least cost on ever finer grids, each of which spans the neighbours of the last one's best point."""

    def refine(_: Array, grid: Array) -> Array:
        best = grid[jnp.argmin(cost(grid))]
        low = jnp.max(grid, where=grid < best, initial=grid[0])
        high = jnp.min(grid, where=grid > best, initial=grid[-1])
        finer = jnp.linspace(low, high, len(grid))
        return jnp.round(finer) if whole else finer

    grid = lax.fori_loop(0, rounds, refine, grid)
    return grid[jnp.argmin(cost(grid))]


@compiling.jit
def _best_allocation(designs: _Design) -> Allocation:
    """Give each of an array of designs its best warm-up, and take the best design."""
    model, lengths, _, counts = _as_floats(designs)

    def best_warmup(steps: Array, replications: Array) -> Array:
        def cost(warmup: Array) -> Array:
            return _mse(_Design(lax.stop_gradient(model), steps, warmup, replications))

        grid = jnp.clip(jnp.round(steps ** jnp.linspace(0, 1, 64)) - 1, 0, steps - 1)
        return _minimize_on_grids(cost, grid, rounds=7, whole=True)

    warmups = jax.vmap(best_warmup)(lengths, counts)
    errors = _mse(_Design(model, lengths, warmups, counts))
    best = jnp.argmin(errors)
    return Allocation(counts[best], lengths[best], warmups[best], errors[best])


@compiling.jit
def _fit(runs: Array) -> Transient:
    curve = mean_curve(runs)
    steps = jnp.arange(len(curve), dtype=curve.dtype)
    centred = curve - curve.mean()

    def fit_decay(log_rate: Array) -> tuple[Array, Array]:
        """The least-squares size of a decay at this rate, and the centred curve that it gives."""
        decay = jnp.exp(-jnp.exp(log_rate) * steps)
        decay = decay - decay.mean()
        size = (decay * centred).sum() / (decay * decay).sum()
        return size, size * decay

    def misfit(log_rates: Array) -> Array:
        return lax.map(lambda log_rate: ((centred - fit_decay(log_rate)[1]) ** 2).sum(), log_rates)

    # A decay slower than the pilot cannot be told from a constant.
    log_rates = jnp.linspace(math.log(1 / len(curve)), 2, 32)
    log_rate = lax.stop_gradient(_minimize_on_grids(misfit, log_rates, rounds=3))
    size, trend = fit_decay(log_rate)
    beta = jnp.exp(-jnp.exp(log_rate))

    noise = runs - curve.mean() - trend
    variance = (noise**2).mean()
    rho = jnp.clip(safe_divide((noise[:, 1:] * noise[:, :-1]).mean(), variance), -1, 1)
    return Transient(abs(size) / beta, beta, variance, rho)
