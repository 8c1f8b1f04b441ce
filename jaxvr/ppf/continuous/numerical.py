"""The gamma, beta and Student distributions, whose quantiles have to be solved for.

For a fixed single shape in float32 that is done once on the host, into a table. Otherwise it is done at each point.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.jaxpr import hints
from jaxvr.numerics import float_dtype
from jaxvr.ppf.continuous.logconcave import Potential, beta_potential, gamma_potential, quantile
from jaxvr.ppf.domain import POSITIVE, Numbers, as_float, as_parameter, check_domain, shift_and_scale
from jaxvr.ppf.tables.continuous import ContinuousTable, HostDistribution

_TABLE_OCTAVES = 124  # Such a table reaches tails of 2⁻¹²⁵, which is nearly all of float32.
_TABLE_TOLERANCE = 1e-6


@functools.partial(jax.jit, static_argnums=0)
def _solve_quantile(potential: Potential, u: Array, *shapes: Array) -> Array:
    return hints.continuous(quantile(potential, u, *shapes), u, *shapes)


def _host_gamma(a: float) -> HostDistribution:
    return HostDistribution(
        lower_quantile=functools.partial(special.gammaincinv, a),
        upper_quantile=functools.partial(special.gammainccinv, a),
        density=lambda x: np.exp(special.xlogy(a - 1, x) - x - special.gammaln(a)),
        support=(0, np.inf),
    )


def _host_beta(a: float, b: float) -> HostDistribution:
    return HostDistribution(
        lower_quantile=functools.partial(special.betaincinv, a, b),
        upper_quantile=functools.partial(special.betainccinv, a, b),
        density=lambda x: np.exp(special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)),
        support=(0, 1),
    )


def _host_student(df: float) -> HostDistribution:
    def upper_quantile(tail: np.ndarray) -> np.ndarray:
        return np.sqrt(df * special.betainccinv(0.5, df / 2, 2 * tail) / special.betaincinv(df / 2, 0.5, 2 * tail))

    return HostDistribution(
        lower_quantile=lambda tail: -upper_quantile(tail),
        upper_quantile=upper_quantile,
        density=lambda x: np.exp(-(df + 1) / 2 * np.log1p(x * x / df) - special.betaln(df / 2, 0.5)) / np.sqrt(df),
        support=(-np.inf, np.inf),
    )


@functools.lru_cache(maxsize=32)
def _build_table(family: Callable[..., HostDistribution], *shapes: float) -> ContinuousTable | None:
    table = ContinuousTable.build(family(*shapes), _TABLE_OCTAVES)
    return table if table.error < _TABLE_TOLERANCE else None


def _table_for(family: Callable[..., HostDistribution], **shapes: Numbers) -> ContinuousTable | None:
    """A table, for fixed single shapes in float32. In float64 it would be less exact than solving."""
    if float_dtype() != np.float32 or checks.is_traced(shapes) or any(np.ndim(shape) for shape in shapes.values()):
        return None
    for name, shape in shapes.items():
        check_domain(name, shape, POSITIVE)
    return _build_table(family, *(float(np.asarray(shape)) for shape in shapes.values()))


@library_settings()
def gamma(u: Numbers, a: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> Array:
    """The gamma distribution's quantile: loc + scale·x, where x has a density ∝ xᵃ⁻¹e⁻ˣ.

    It can be differentiated in the shape too. A fixed single shape in float32 is looked up in a table, which is
    far faster.

    Args:
        u: uniforms in [0, 1].
        a: the shape, which is positive.
        loc: the lower end.
        scale: the scale. The mean is loc + a·scale.

    Returns:
        The variates, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> print(f"{ppf.gamma(0.5, a=2):.3f}")
        1.678
    """
    table = _table_for(_host_gamma, a=a)
    if table is not None:
        return shift_and_scale(table(u), loc, scale)
    a = as_parameter("a", a, POSITIVE)
    log_ratio = _solve_quantile(gamma_potential, as_float(u), a)
    return shift_and_scale(a * jnp.exp(log_ratio), loc, scale)


@library_settings()
def beta(u: Numbers, a: Numbers, b: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> Array:
    """The beta distribution's quantile: loc + scale·x, where x has a density ∝ xᵃ⁻¹(1 − x)ᵇ⁻¹.

    It can be differentiated in the shapes too. Fixed single shapes in float32 are looked up in a table, which is
    far faster.

    Args:
        u: uniforms in [0, 1].
        a: the first shape, which is positive.
        b: the second shape, which is positive.
        loc: the lower end.
        scale: the width.

    Returns:
        The variates, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> print(f"{ppf.beta(0.25, a=2, b=1):.3f}")
        0.500
    """
    table = _table_for(_host_beta, a=a, b=b)
    if table is not None:
        return shift_and_scale(table(u), loc, scale)
    a = as_parameter("a", a, POSITIVE)
    b = as_parameter("b", b, POSITIVE)
    logit = _solve_quantile(beta_potential, as_float(u), a, b) + jnp.log(a / b)
    return shift_and_scale(jax.nn.sigmoid(logit), loc, scale)


@library_settings()
def student(u: Numbers, df: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> Array:
    """The quantile of Student's t distribution.

    It is loc + scale·√df·sinh(τ/2), where τ is the logit of the quantile of beta(df/2, df/2). It can be
    differentiated in ``df`` too. A fixed single ``df`` in float32 is looked up in a table, which is far faster.

    Args:
        u: uniforms in [0, 1].
        df: the degrees of freedom, which need not be whole.
        loc: the median.
        scale: the scale.

    Returns:
        The variates, with the broadcast shape of the arguments.

    Example:
        >>> from jaxvr import ppf
        >>> print(f"{ppf.student(0.975, df=10):.3f}")
        2.228

    References:
        Cacoullos (1965), A relation between t and F-distributions.
    """
    table = _table_for(_host_student, df=df)
    if table is not None:
        return shift_and_scale(table(u), loc, scale)
    df = as_parameter("df", df, POSITIVE)
    logit = _solve_quantile(beta_potential, as_float(u), df / 2, df / 2)
    return shift_and_scale(jnp.sqrt(df) * jnp.sinh(logit / 2), loc, scale)
