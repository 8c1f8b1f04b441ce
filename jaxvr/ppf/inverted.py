"""Continuous distributions whose quantile has to be solved for: once on the host if the shapes are fixed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.jaxpr import hints
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import POSITIVE, checked, floats, parameter, placed
from jaxvr.ppf.logconcave import beta_potential, gamma_potential, quantile
from jaxvr.ppf.tables import Smooth


@functools.partial(jax.jit, static_argnums=0)
def _quantile(potential: Any, u: Array, *shapes: Array) -> Array:
    return hints.continuous(quantile(potential, u, *shapes), u, *shapes)


def _gamma(a: float) -> tuple[Any, ...]:
    def density(x: np.ndarray) -> np.ndarray:
        return np.exp(special.xlogy(a - 1, x) - x - special.gammaln(a))

    return functools.partial(special.gammaincinv, a), functools.partial(special.gammainccinv, a), density, (0, np.inf)


def _beta(a: float, b: float) -> tuple[Any, ...]:
    def density(x: np.ndarray) -> np.ndarray:
        return np.exp(special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b))

    return functools.partial(special.betaincinv, a, b), functools.partial(special.betainccinv, a, b), density, (0, 1)


def _student(df: float) -> tuple[Any, ...]:
    def upper(tail: np.ndarray) -> np.ndarray:
        return np.sqrt(df * special.betainccinv(0.5, df / 2, 2 * tail) / special.betaincinv(df / 2, 0.5, 2 * tail))

    def density(x: np.ndarray) -> np.ndarray:
        return np.exp(-(df + 1) / 2 * np.log1p(x * x / df) - special.betaln(df / 2, 0.5)) / np.sqrt(df)

    return lambda tail: -upper(tail), upper, density, (-np.inf, np.inf)


@functools.lru_cache(maxsize=32)
def _built(family: Any, *shapes: float) -> Smooth | None:
    lower, upper, density, ends = family(*shapes)
    table = Smooth.of(lower, upper, density, ends, octaves=124)
    return table if table.error < 1e-6 else None


def _table(family: Any, **shapes: Any) -> Smooth | None:
    """A table, for fixed single shapes in float32. In float64 it would be less exact than solving."""
    if float_dtype() != np.float32 or checks.is_traced(shapes) or any(map(np.ndim, shapes.values())):
        return None
    for name, shape in shapes.items():
        checked(name, shape, POSITIVE)
    return _built(family, *map(float, shapes.values()))


@library_settings()
def gamma(u: Any, a: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """Gamma with shape a and mean loc + a·scale."""
    if table := _table(_gamma, a=a):
        return placed(table(u), loc, scale)
    a = parameter("a", a, POSITIVE)
    return placed(a * jnp.exp(_quantile(gamma_potential, floats(u), a)), loc, scale)


@library_settings()
def beta(u: Any, a: Any, b: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """Beta with shapes a and b, from ``loc`` to ``loc + scale``."""
    if table := _table(_beta, a=a, b=b):
        return placed(table(u), loc, scale)
    a, b = parameter("a", a, POSITIVE), parameter("b", b, POSITIVE)
    return placed(jax.nn.sigmoid(_quantile(beta_potential, floats(u), a, b) + jnp.log(a / b)), loc, scale)


@library_settings()
def student(u: Any, df: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """Student's t: √df·sinh(τ/2), with τ the logit of a beta(df/2, df/2) variate (Cacoullos 1965)."""
    if table := _table(_student, df=df):
        return placed(table(u), loc, scale)
    df = parameter("df", df, POSITIVE)
    return placed(jnp.sqrt(df) * jnp.sinh(_quantile(beta_potential, floats(u), df / 2, df / 2) / 2), loc, scale)
