"""Checking a distribution's parameters: an error when they are concrete, NaN when they are traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.jaxpr import hints
from jaxvr.numerics import float_dtype


class Domain(NamedTuple):
    """``holds`` uses operators alone, so that it takes NumPy and JAX arrays alike."""

    words: str
    holds: Callable[[Any], Any]


FINITE = Domain("finite", lambda x: abs(x) < np.inf)
POSITIVE = Domain("positive and finite", lambda x: (x > 0) & (x < np.inf))
NOT_NEGATIVE = Domain("finite and not negative", lambda x: (x >= 0) & (x < np.inf))
PROBABILITY = Domain("between 0 and 1", lambda x: (x >= 0) & (x <= 1))


def floats(x: Any) -> Array:
    ready = (
        isinstance(x, jax.core.Tracer) and x.dtype == float_dtype() and not x.weak_type
    )  # models are traced at each call
    return x if ready else jnp.asarray(x, float_dtype())


def parameter(name: str, value: Any, domain: Domain) -> Array:
    """The value as a JAX array in the working precision, with NaN wherever a traced one is outside the domain."""
    return floats(checked(name, value, domain))


def checked(name: str, value: Any, domain: Domain) -> Any:
    """``parameter``, but a value that is not traced stays on the host."""
    if checks.is_traced(value):
        value = floats(value)
        return hints.continuous(jnp.where(domain.holds(value), value, jnp.nan), value)
    with np.errstate(invalid="ignore"):
        if not domain.holds(np.asarray(value, np.float64)).all():
            raise ValueError(f"`{name}` must be {domain.words}, got {value}.")
    return np.asarray(value, float_dtype())


def placed(x: Array, loc: Any, scale: Any) -> Array:
    """loc + scale·x. A scale of 0 gives a constant."""
    with jax.numpy_rank_promotion("allow"):
        x = x if type(scale) is int and scale == 1 else x * checked("scale", scale, NOT_NEGATIVE)
        return x if type(loc) is int and loc == 0 else x + checked("loc", loc, FINITE)
