"""The plain values of a call's arguments, for a search on the host that runs under ``jax.grad``."""

import contextlib
from typing import TypeVar

import jax
from jax import lax
from jax.extend.core import concrete_or_error

from jaxvr import checks
from jaxvr.tracing.context import at_top_level, require_top_level

T = TypeVar("T")


def primal_values(name: str, tree: T) -> T:
    """Return the values at which a derivative is being taken, or the values themselves in a plain call.

    Under ``jit`` or ``vmap`` there are none, and the public call ``name`` is refused.
    """
    # Only a trace that records the program, as that of jit does, gives a tracer for an operation on a constant.
    if not at_top_level() and not checks.is_traced(lax.neg(1)):
        with contextlib.suppress(jax.errors.ConcretizationTypeError):
            return jax.tree.map(lambda leaf: concrete_or_error(None, leaf), tree)
    require_top_level(name)
    return tree
