"""Continuous distributions whose quantile has to be solved for."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr.arrays import own_rules
from jaxvr.ppf.domain import POSITIVE, floats, parameter, placed
from jaxvr.ppf.logconcave import beta_potential, gamma_potential, quantile

_quantile = jax.jit(quantile, static_argnums=0)


@own_rules()
def gamma(u: Any, a: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """Gamma with shape a and mean loc + a·scale."""
    a = parameter("a", a, POSITIVE)
    return placed(a * jnp.exp(_quantile(gamma_potential, floats(u), a)), loc, scale)


@own_rules()
def beta(u: Any, a: Any, b: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """Beta with shapes a and b, from ``loc`` to ``loc + scale``."""
    a, b = parameter("a", a, POSITIVE), parameter("b", b, POSITIVE)
    return placed(jax.nn.sigmoid(_quantile(beta_potential, floats(u), a, b) + jnp.log(a / b)), loc, scale)


@own_rules()
def student(u: Any, df: Any, loc: Any = 0, scale: Any = 1) -> Array:
    """Student's t: √df·sinh(τ/2), with τ the logit of a beta(df/2, df/2) variate (Cacoullos 1965)."""
    df = parameter("df", df, POSITIVE)
    return placed(jnp.sqrt(df) * jnp.sinh(_quantile(beta_potential, floats(u), df / 2, df / 2) / 2), loc, scale)
