"""Discrete distributions: the least value whose distribution function reaches u."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxvr import checks
from jaxvr.arrays import own_rules
from jaxvr.numerics import real
from jaxvr.ppf.domain import FINITE, NOT_NEGATIVE, PROBABILITY, Domain, floats, parameter
from jaxvr.ppf.elementary import standard_exponential, standard_normal
from jaxvr.ppf.logconcave import beta_potential, gamma_potential, log_tail

_TABLE_SD = 4000  # up to this standard deviation, fixed parameters get a table
_WHOLE = Domain("a whole number, not negative", lambda x: (x >= 0) & (x % 1 == 0))
_SUCCESS = Domain("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))


def _unless_nan(x: Array, *inputs: Array) -> Array:
    return jnp.where(jnp.isnan(sum(inputs)), jnp.nan, x.astype(real()))


@own_rules()
def bernoulli(u: Any, p: Any) -> Array:
    """1 with probability p, else 0."""
    u, p = floats(u), parameter("p", p, PROBABILITY)
    return _unless_nan(1 - u < p, u, p)


@own_rules()
def geometric(u: Any, p: Any) -> Array:
    """The number of trials up to and including the first success: 1, 2, …"""
    return jnp.maximum(jnp.ceil(-standard_exponential(u) / jnp.log1p(-parameter("p", p, _SUCCESS))), 1)


def thresholds(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The distribution function ``below`` (1 − ``above``) in the working precision, but for its last entry."""
    # Rounding the thresholds down makes the comparison with a rounded u exact.
    near = np.where(below < 0.5, below, 1 - above).astype(real())
    high = np.where(below < 0.5, near > below, 1 - near.astype(np.float64) < above)
    return np.maximum.accumulate(np.where(high, np.nextafter(near, np.zeros_like(near)), near))[:-1]


def _position(u: Array, below: np.ndarray, above: np.ndarray) -> Array:
    """The first entry whose distribution function reaches u."""
    steps = thresholds(below, above)
    return jnp.searchsorted(steps, u, method="compare_all" if len(steps) <= 16 else "scan_unrolled")


def _has_table(variance: Callable[[], Any], *parameters: Any) -> bool:
    return not checks.is_traced(parameters) and not any(map(np.ndim, parameters)) and variance() <= _TABLE_SD**2


def _support(mean: float, variance: float, top: float) -> np.ndarray:
    """All counts but for a probability below 10⁻³⁸."""
    margin = 14 * np.sqrt(variance) + 40
    return np.arange(max(np.floor(mean - margin), 0), min(np.ceil(mean + margin), top) + 1)


def _search(u: Array, mean: Array, variance: Array, skew: Array, top: Array, split: Callable[..., Any]) -> Array:
    """Walk from a Cornish–Fisher guess. ``split(k)`` gives P[X ≤ k] or P[X > k], and whether the first."""
    z = standard_normal(u)
    guess = jnp.clip(jnp.round(mean + jnp.sqrt(variance) * z + skew * (z * z - 1) / 6), 0, top)

    def reached(k: Array) -> Array:
        tail, is_lower = split(jnp.clip(k, 0, top - 1))
        return (k >= top) | ((k >= 0) & jnp.where(is_lower, tail >= u, tail <= 1 - u))

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, moving, came = state
        here, before = jax.vmap(reached)(jnp.stack([k, k - 1]))
        step = jnp.where(here, -before.astype(k.dtype), 1)
        # It stops rather than turn back, or step where the precision has no more whole numbers.
        moving &= (step != 0) & (step * came >= 0) & (k + step != k)
        return jnp.where(moving, k + step, k), moving, step

    uncertain = jnp.isfinite(guess) & (variance > 0) & (u > 0) & (u < 1)
    found = lax.while_loop(lambda state: state[1].any(), move, (guess, uncertain, jnp.zeros_like(guess)))[0]
    return _unless_nan(jnp.where(variance == 0, mean, found), u, mean)


@jax.jit
def _poisson(u: Array, mu: Array) -> Array:
    def split(k: Array) -> tuple[Array, Array]:  # P[X ≤ k] = P[gamma(k + 1) > mu]
        t = _log_ratio(mu, k + 1)
        return jnp.exp(log_tail(gamma_potential, t, k + 1)), t >= 0

    return _search(u, mu, mu, jnp.minimum(mu, 1), floats(jnp.inf), split)


@jax.jit
def _binomial(u: Array, n: Array, p: Array) -> Array:
    def split(k: Array) -> tuple[Array, Array]:  # P[X ≤ k] = P[beta(k + 1, n − k) > p]
        t = _log_ratio(p * (n - k), (1 - p) * (k + 1))
        return jnp.exp(log_tail(beta_potential, t, k + 1, n - k)), t >= 0

    variance = n * p * (1 - p)
    return _search(u, n * p, variance, (1 - 2 * p) * jnp.minimum(variance, 1), n, split)


def _log_ratio(a: Array, b: Array) -> Array:
    return jnp.where(a > b / 2, jnp.log1p((a - b) / b), jnp.log(a / b))


@own_rules()
def poisson(u: Any, mu: Any) -> Array:
    """Poisson with mean ``mu``. A fixed scalar mean is looked up in a table, which is far faster."""
    u, checked = floats(u), parameter("mu", mu, NOT_NEGATIVE)
    if not _has_table(lambda: float(mu), mu):
        return _poisson(*lax.stop_gradient((u, checked)))
    mu = float(mu)
    k = _support(mu, mu, np.inf)
    return _unless_nan(float(k[0]) + _position(u, special.pdtr(k, mu), special.pdtrc(k, mu)), u)


@own_rules()
def binomial(u: Any, n: Any, p: Any) -> Array:
    """The successes in n trials. Fixed scalar parameters are looked up in a table, which is far faster."""
    u, checked = floats(u), (parameter("n", n, _WHOLE), parameter("p", p, PROBABILITY))
    if not _has_table(lambda: float(n) * float(p) * (1 - float(p)), n, p):
        return _binomial(*lax.stop_gradient((u, *checked)))
    n, p = float(n), float(p)
    k = _support(n * p, n * p * (1 - p), n)
    above = np.where(k < n, special.betainc(k + 1, np.maximum(n - k, 1), p), 0)
    below = np.where(k < n, special.betaincc(k + 1, np.maximum(n - k, 1), p), 1)
    return _unless_nan(float(k[0]) + _position(u, below, above), u)


def _sorted(name: str, values: Any) -> tuple[Any, Any]:
    """The values in rising order, and that order; found while tracing if they are fixed."""
    checked = parameter(name, values, FINITE)
    if checked.ndim != 1 or checked.size == 0:
        raise ValueError(f"`{name}` must be a list of at least one number, got shape {checked.shape}.")
    if checks.is_traced(values):
        order = jnp.argsort(checked)
        return checked[order] + 0 * checked.sum(), order
    fixed = np.argsort(np.asarray(values), kind="stable")
    return floats(np.asarray(values)[fixed]), fixed


@own_rules()
def table(u: Any, xk: Any, pk: Any) -> Array:
    """The values ``xk``, in any order, with probabilities ``pk`` that sum to 1."""
    u, weights = floats(u), parameter("pk", pk, PROBABILITY)
    values, order = _sorted("xk", xk)
    if weights.shape != values.shape:
        raise ValueError(f"`pk` has shape {weights.shape}, but `xk` has shape {values.shape}. Give one for each.")
    whole = Domain("1", lambda total: abs(total - 1) < 1e-4)
    if checks.is_traced(xk, pk):
        below = jnp.cumsum(weights[order])
        total = parameter("sum(pk)", below[-1], whole)
        return _unless_nan(values[jnp.searchsorted(below[:-1], u * total)], u, total)
    mass = np.asarray(pk, np.float64)[order]
    parameter("sum(pk)", mass.sum(), whole)
    above = np.append(np.cumsum(mass[:0:-1])[::-1], 0)
    return _unless_nan(values[_position(u, np.cumsum(mass) / mass.sum(), above / mass.sum())], u)


@own_rules()
def empirical(u: Any, sample: Any) -> Array:
    """Each observation of ``sample`` with equal probability."""
    u, (values, _) = floats(u), _sorted("sample", sample)
    rank = jnp.clip(jnp.ceil(u * len(values)).astype(jnp.int32) - 1, 0, len(values) - 1)
    return _unless_nan(values[rank], u)
