"""Discrete distributions. The quantile is the least value whose distribution function reaches u."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.numerics import float_dtype
from jaxvr.ppf.continuous.closed_form import standard_exponential
from jaxvr.ppf.discrete import counts
from jaxvr.ppf.domain import FINITE, NOT_NEGATIVE, PROBABILITY, Domain, Numbers, as_float, as_parameter
from jaxvr.ppf.tables.discrete import mass_above, round_thresholds
from jaxvr.types import NDArray

# Fixed parameters get a table of the distribution function, unless the law is wider than this.
_MAX_TABLE_VARIANCE = 4000**2
_WHOLE = Domain("a whole number, not negative", lambda x: (x >= 0) & (x % 1 == 0))
_SUCCESS = Domain("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))
_NEAR_ONE = Domain("1", lambda total: abs(total - 1) < 1e-4)


def _propagate_nan(x: Array, *inputs: Array) -> Array:
    """x as floats, and NaN wherever an input is, which a comparison or a search would have hidden."""
    return jnp.where(jnp.isnan(sum(inputs)), jnp.nan, x.astype(float_dtype()))


def _search_cdf(u: Array, at_most: np.ndarray, above: np.ndarray) -> Array:
    """The index of the first entry whose distribution function ``at_most`` = 1 − ``above`` reaches u."""
    thresholds = round_thresholds(at_most, above)
    return jnp.searchsorted(thresholds, u, method="compare_all" if len(thresholds) <= 16 else "scan_unrolled")


def _fixed_scalar(parameter: Numbers) -> float | None:
    """The parameter's value, if it is one concrete number."""
    if checks.is_traced(parameter) or np.ndim(parameter):
        return None
    return float(np.asarray(parameter))


def _likely_counts(mean: float, variance: float, largest: float) -> np.ndarray:
    """All counts but for a probability below 10⁻³⁸."""
    margin = 14 * np.sqrt(variance) + 40
    return np.arange(max(np.floor(mean - margin), 0), min(np.ceil(mean + margin), largest) + 1)


def _sort_values(name: str, values: Numbers) -> tuple[Array, NDArray]:
    """The values in rising order, and the permutation that sorts them. Fixed values are sorted while tracing."""
    array = as_parameter(name, values, FINITE)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"`{name}` must be a list of at least one number, got shape {array.shape}.")
    if checks.is_traced(values):
        order = jnp.argsort(array)
        # Adding a multiple of the sum makes all values NaN if one is.
        return array[order] + 0 * array.sum(), order
    fixed_order = np.argsort(np.asarray(values), kind="stable")
    return as_float(np.asarray(values)[fixed_order]), fixed_order


@library_settings()
def bernoulli(u: Numbers, p: Numbers) -> Array:
    """The Bernoulli distribution's quantile: 1 if u > 1 − p, and otherwise 0.

    Args:
        u: uniforms in [0, 1].
        p: the probability of a 1.

    Returns:
        The variates as floats, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> ppf.bernoulli([0.6, 0.8], p=0.3).tolist()
        [0.0, 1.0]
    """
    u = as_float(u)
    p = as_parameter("p", p, PROBABILITY)
    return _propagate_nan(1 - u < p, u, p)


@library_settings()
def geometric(u: Numbers, p: Numbers) -> Array:
    """The geometric distribution's quantile, ⌈log(1 − u)/log(1 − p)⌉.

    It counts the trials up to and including the first success, and so starts at 1.

    Args:
        u: uniforms in [0, 1].
        p: the probability that a trial succeeds, above 0.

    Returns:
        The counts as floats, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> ppf.geometric([0.4, 0.9], p=0.5).tolist()
        [1.0, 4.0]
    """
    p = as_parameter("p", p, _SUCCESS)
    return jnp.maximum(jnp.ceil(-standard_exponential(as_float(u)) / jnp.log1p(-p)), 1)


@library_settings()
def poisson(u: Numbers, mu: Numbers) -> Array:
    """The Poisson distribution's quantile: the least k with Σⱼ≤ₖ exp(−mu)·muʲ/j! ≥ u.

    A fixed single mean is looked up in a table, which is far faster.

    Args:
        u: uniforms in [0, 1].
        mu: the mean.

    Returns:
        The counts as floats, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> ppf.poisson([0.1, 0.5, 0.9], mu=4).tolist()
        [2.0, 4.0, 7.0]

    References:
        Giles (2016), Algorithm 955: approximation of the inverse Poisson cumulative distribution function.
    """
    u = as_float(u)
    mean = as_parameter("mu", mu, NOT_NEGATIVE)
    fixed_mean = _fixed_scalar(mu)
    if fixed_mean is None or fixed_mean > _MAX_TABLE_VARIANCE:
        return _propagate_nan(counts.poisson(u, mean), u, mean)
    k = _likely_counts(fixed_mean, fixed_mean, np.inf)
    index = _search_cdf(u, special.pdtr(k, fixed_mean), special.pdtrc(k, fixed_mean))
    return _propagate_nan(float(k[0]) + index, u)


@library_settings()
def binomial(u: Numbers, n: Numbers, p: Numbers) -> Array:
    """The binomial distribution's quantile: the least k with Σⱼ≤ₖ C(n, j)·pʲ(1 − p)ⁿ⁻ʲ ≥ u.

    Fixed single parameters are looked up in a table, which is far faster.

    Args:
        u: uniforms in [0, 1].
        n: the number of trials, a whole number.
        p: the probability that a trial succeeds.

    Returns:
        The numbers of successes as floats, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> ppf.binomial([0.1, 0.5, 0.9], n=10, p=0.5).tolist()
        [3.0, 5.0, 7.0]

    References:
        Giles and Beentjes (2024), Approximation of an inverse of the incomplete beta function.
    """
    u = as_float(u)
    trials = as_parameter("n", n, _WHOLE)
    chance = as_parameter("p", p, PROBABILITY)
    fixed_n = _fixed_scalar(n)
    fixed_p = _fixed_scalar(p)
    if fixed_n is None or fixed_p is None or fixed_n * fixed_p * (1 - fixed_p) > _MAX_TABLE_VARIANCE:
        return _propagate_nan(counts.binomial(u, trials, chance), u, trials, chance)
    mean = fixed_n * fixed_p
    k = _likely_counts(mean, mean * (1 - fixed_p), fixed_n)
    failures = np.maximum(fixed_n - k, 1)
    above = np.where(k < fixed_n, special.betainc(k + 1, failures, fixed_p), 0)
    at_most = np.where(k < fixed_n, special.betaincc(k + 1, failures, fixed_p), 1)
    return _propagate_nan(float(k[0]) + _search_cdf(u, at_most, above), u)


@library_settings()
def table(u: Numbers, xk: Numbers, pk: Numbers) -> Array:
    """The quantile of the distribution with P[X = xk[j]] = pk[j].

    Args:
        u: uniforms in [0, 1].
        xk: a list of values, in any order.
        pk: their probabilities, which sum to 1.

    Returns:
        The variates, with the shape of u.

    Example:
        >>> from jaxvr import ppf
        >>> ppf.table([0.1, 0.6, 0.9], xk=[10, 0, 5], pk=[0.25, 0.5, 0.25]).tolist()
        [0.0, 5.0, 10.0]
    """
    u = as_float(u)
    weights = as_parameter("pk", pk, PROBABILITY)
    values, order = _sort_values("xk", xk)
    if weights.shape != values.shape:
        raise ValueError(f"`pk` has shape {weights.shape}, but `xk` has shape {values.shape}. Give one for each.")
    if checks.is_traced(xk, pk):
        at_most = jnp.cumsum(weights[order])
        total = as_parameter("sum(pk)", at_most[-1], _NEAR_ONE)
        return _propagate_nan(values[jnp.searchsorted(at_most[:-1], u * total)], u, total)
    mass = np.asarray(pk, np.float64)[order]
    as_parameter("sum(pk)", mass.sum(), _NEAR_ONE)
    index = _search_cdf(u, np.cumsum(mass) / mass.sum(), mass_above(mass) / mass.sum())
    return _propagate_nan(values[index], u)


@library_settings()
def empirical(u: Numbers, sample: Numbers) -> Array:
    """The empirical distribution's quantile: the ⌈u·m⌉-th smallest of m observations.

    Args:
        u: uniforms in [0, 1].
        sample: a list of observations, in any order. Each is drawn with equal probability.

    Returns:
        The variates, with the shape of u.

    Example:
        >>> from jaxvr import ppf
        >>> ppf.empirical([0.1, 0.6], sample=[7, 1, 3, 9]).tolist()
        [1.0, 7.0]
    """
    u = as_float(u)
    values, _ = _sort_values("sample", sample)
    rank = jnp.clip(jnp.ceil(u * len(values)).astype(jnp.int32) - 1, 0, len(values) - 1)
    return _propagate_nan(values[rank], u)
