"""The derivative of a quantile, which is found by counting and so has none of its own.

With P the probability up to x, it is (dq − dP)/(∂P/∂x); both parts of that come from the jump of an indicator. A
quantile that is an atom moves with the atom.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.lanes.calls import Settings
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.sources.boundary_terms import is_moving
from jaxvr.transforms.discontinuities import notices

TIE = 4  # roundings, within which two values are the same
_ATOM = 8  # values must tie, and so many times more than the density explains


class Measures(NamedTuple):
    """Functions of (key, model, x, q), for x of shape (q, outputs)."""

    below: Callable[..., Array] | None  # the probability up to x, but for a constant; None if only atoms matter
    ties: Callable[..., tuple[Array, Array]]  # the probability of x itself, and the mean of the value times that event
    n: int


def moving(x: Array, measures: Measures, key: Array, model: Any, q: Array) -> Array:
    """The quantiles x, with their derivative in the model's numbers and in q."""
    if not checks.is_traced(model, q):
        return x
    settings, (leaves, tree), ends = Settings.now(), jax.tree.flatten(model), model.program.tracebacks[0][-1:]

    @jax.custom_jvp
    def same(x: Array, key: Array, leaves: list[Any], q: Array) -> Array:
        return x

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        moves = {j: tangent for j, tangent in enumerate(tangents[2]) if is_moving(tangent)}
        place = notices.described([(end, notices.SECOND) for end in ends], jax.tree.unflatten(tree, primals[2]))
        x, key, leaves, q = notices.first_order(primals, place)

        def slopes(measure: Any) -> Any:
            def of(varied: dict[int, Any]) -> Any:
                return measure(
                    key, jax.tree.unflatten(tree, [varied.get(j, leaf) for j, leaf in enumerate(leaves)]), x, q
                )

            return jax.jvp(of, ({j: leaves[j] for j in moves},), (moves,))

        with settings.applied():
            (mass, _), (_, carried) = slopes(measures.ties)
            atom, with_atom = mass * measures.n >= _ATOM, carried * safe_divide(1, mass)
            if (below := measures.below) is None:
                return primals[0], with_atom * atom
            density = jax.jvp(lambda x: below(key, jax.tree.unflatten(tree, leaves), x, q), (x,), (jnp.ones_like(x),))[
                1
            ]
            atom &= mass > _ATOM * 2 * TIE * np.finfo(float_dtype()).eps * abs(x) * density
            wanted = -slopes(below)[1] if moves else 0
            wanted += tangents[3][:, None] if is_moving(tangents[3]) else 0
            return primals[0], with_atom * atom + wanted * jnp.where(
                atom, 0, 1 / jnp.where(density > 0, density, jnp.nan)
            )

    same.defjvp(rule, symbolic_zeros=True)
    return same(x, key, leaves, q)
