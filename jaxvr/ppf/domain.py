"""Checking a distribution's parameters: an error when they are concrete, and NaN when they are traced."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvr import checks
from jaxvr.jaxpr import hints
from jaxvr.numerics import float_dtype
from jaxvr.types import Flag, NDArray

# What a user may give as a parameter: a number, an array, or a list of numbers.
Numbers: TypeAlias = ArrayLike | Sequence[float]


class Domain(NamedTuple):
    """The values that a parameter may take.

    Attributes:
        description: the end of the sentence "`name` must be …".
        contains: the test of each entry. It uses operators alone, so that it takes NumPy and JAX arrays alike.
    """

    description: str
    contains: Callable[..., Flag]


FINITE = Domain("finite", lambda x: abs(x) < np.inf)
POSITIVE = Domain("positive and finite", lambda x: (x > 0) & (x < np.inf))
NOT_NEGATIVE = Domain("finite and not negative", lambda x: (x >= 0) & (x < np.inf))
PROBABILITY = Domain("between 0 and 1", lambda x: (x >= 0) & (x <= 1))


def as_float(x: Numbers) -> Array:
    """x as a JAX array in the working precision."""
    # Models are traced at every call, and ``jnp.asarray`` is slow even when it has nothing to do.
    if isinstance(x, jax.core.Tracer) and x.dtype == float_dtype() and not x.weak_type:
        return x
    return jnp.asarray(x, float_dtype())


def check_domain(name: str, value: Numbers, domain: Domain) -> NDArray:
    """The value in the working precision. A concrete one stays on the host, and raises if it is outside the domain.

    A traced one becomes NaN wherever it is outside the domain.
    """
    if checks.is_traced(value):
        traced = as_float(value)
        return hints.continuous(jnp.where(domain.contains(traced), traced, jnp.nan), traced)
    with np.errstate(invalid="ignore"):
        if not np.all(domain.contains(np.asarray(value, np.float64))):
            raise ValueError(f"`{name}` must be {domain.description}, got {value}.")
    return np.asarray(value, float_dtype())


def as_parameter(name: str, value: Numbers, domain: Domain) -> Array:
    """``check_domain``, with the result always a JAX array."""
    return as_float(check_domain(name, value, domain))


def shift_and_scale(x: Array, loc: Numbers, scale: Numbers) -> Array:
    """loc + scale·x. A scale of 0 gives a constant, and the default integers 0 and 1 add no operation."""
    with jax.numpy_rank_promotion("allow"):
        if not (type(scale) is int and scale == 1):
            x = x * check_domain("scale", scale, NOT_NEGATIVE)
        if not (type(loc) is int and loc == 0):
            x = x + check_domain("loc", loc, FINITE)
    return x
