"""Discrete distributions: the least value whose distribution function reaches u."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.numerics import float_dtype
from jaxvr.ppf import counts
from jaxvr.ppf.domain import FINITE, NOT_NEGATIVE, PROBABILITY, Domain, floats, parameter
from jaxvr.ppf.elementary import standard_exponential

_TABLE_SD = 4000  # up to this standard deviation, fixed parameters get a table
_WHOLE = Domain("a whole number, not negative", lambda x: (x >= 0) & (x % 1 == 0))
_SUCCESS = Domain("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))


def _unless_nan(x: Array, *inputs: Array) -> Array:
    return jnp.where(jnp.isnan(sum(inputs)), jnp.nan, x.astype(float_dtype()))


@library_settings()
def bernoulli(u: Any, p: Any) -> Array:
    """1 with probability p, else 0."""
    u, p = floats(u), parameter("p", p, PROBABILITY)
    return _unless_nan(1 - u < p, u, p)


@library_settings()
def geometric(u: Any, p: Any) -> Array:
    """The number of trials up to and including the first success: 1, 2, …"""
    return jnp.maximum(jnp.ceil(-standard_exponential(u) / jnp.log1p(-parameter("p", p, _SUCCESS))), 1)


def thresholds(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The distribution function ``below`` (1 − ``above``) in the working precision, but for its last entry."""
    # Rounding the thresholds down makes the comparison with a rounded u exact.
    near = np.where(below < 0.5, below, 1 - above).astype(float_dtype())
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


@library_settings()
def poisson(u: Any, mu: Any) -> Array:
    """Poisson with mean ``mu``. A fixed scalar mean is looked up in a table, which is far faster."""
    u, checked = floats(u), parameter("mu", mu, NOT_NEGATIVE)
    if not _has_table(lambda: float(mu), mu):
        return _unless_nan(counts.poisson(u, checked), u, checked)
    mu = float(mu)
    k = _support(mu, mu, np.inf)
    return _unless_nan(float(k[0]) + _position(u, special.pdtr(k, mu), special.pdtrc(k, mu)), u)


@library_settings()
def binomial(u: Any, n: Any, p: Any) -> Array:
    """The successes in n trials. Fixed scalar parameters are looked up in a table, which is far faster."""
    u, checked = floats(u), (parameter("n", n, _WHOLE), parameter("p", p, PROBABILITY))
    if not _has_table(lambda: float(n) * float(p) * (1 - float(p)), n, p):
        return _unless_nan(counts.binomial(u, *checked), u, *checked)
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


@library_settings()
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


@library_settings()
def empirical(u: Any, sample: Any) -> Array:
    """Each observation of ``sample`` with equal probability."""
    u, (values, _) = floats(u), _sorted("sample", sample)
    rank = jnp.clip(jnp.ceil(u * len(values)).astype(jnp.int32) - 1, 0, len(values) - 1)
    return _unless_nan(values[rank], u)
