"""Hints that our own functions leave in a jaxpr, to tell the derivative through discontinuities what they compute.

A hint is one of JAX's ``name`` equations on a value, and so changes no result. Its further operands are ``name``
equations just before it, which nothing reads and compilers therefore drop. Its own name says how many there are, so
that a reader can ignore a hint whose operands a transformation has removed.
"""

import enum

from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxvr.jaxpr import primitives

_PREFIX = "jaxvr: "


class Hint(enum.StrEnum):
    """The kinds of hint. Each but the first is left by the function of the same name."""

    OPERAND = enum.auto()
    STAIR = enum.auto()
    EQUAL = enum.auto()
    CONTINUOUS = enum.auto()
    STOP_GRADIENT = enum.auto()
    CONSUMED = enum.auto()
    FRESH = enum.auto()
    POISSON = enum.auto()
    BINOMIAL = enum.auto()


def _leave(hint: Hint, value: Array, *operands: ArrayLike) -> Array:
    for operand in operands:
        checkpoint_name(operand, f"{_PREFIX}{Hint.OPERAND} 0")
    return checkpoint_name(value, f"{_PREFIX}{hint} {len(operands)}")


def read(eqn: JaxprEqn) -> tuple[Hint | None, int]:
    """Return the hint that an equation is, or None, and the number of its further operands."""
    if primitives.name_of(eqn) != "name" or not str(eqn.params["name"]).startswith(_PREFIX):
        return None, 0
    hint, count = eqn.params["name"].removeprefix(_PREFIX).split()
    return Hint(hint), int(count)


def stair(level: Array, position: Array) -> Array:
    """Declare that ``level`` is the whole part of the continuous ``position``, however it was found."""
    return _leave(Hint.STAIR, level, position)


def equal(value: Array, smooth: Array) -> Array:
    """Declare that ``value``, which was made from bits, equals the differentiable ``smooth`` but for rounding."""
    return _leave(Hint.EQUAL, value, smooth)


def continuous(value: Array, *inputs: ArrayLike) -> Array:
    """Declare that ``value`` is a continuous function of the ``inputs`` alone, whatever branches computed it."""
    return _leave(Hint.CONTINUOUS, value, *inputs)


def stop_gradient(value: Array) -> Array:
    """Stop a gradient for a reason of our own.

    A discontinuity that passes through a plain ``lax.stop_gradient`` is taken to belong to the user's own estimator,
    and gets no boundary term. One that passes through this keeps it.
    """
    return lax.stop_gradient(_leave(Hint.STOP_GRADIENT, value))


def consumed(u: Array) -> Array:
    """Declare that all reads of the result are one use of the uniforms ``u``, by a simulator or a discrete variate."""
    return _leave(Hint.CONSUMED, u)


def fresh(value: Array) -> Array:
    """Declare that ``value`` is uniform between 1 and 2, and independent of the simulator's other draws."""
    return _leave(Hint.FRESH, value)


def poisson(count: Array, u: Array, mean: Array) -> Array:
    """Declare that ``count`` is the Poisson quantile of ``u``, which ``consumed`` has returned."""
    return _leave(Hint.POISSON, count, u, mean)


def binomial(count: Array, u: Array, trials: Array, probability: Array) -> Array:
    """Declare that ``count`` is the binomial quantile of ``u``, which ``consumed`` has returned."""
    return _leave(Hint.BINOMIAL, count, u, trials, probability)
