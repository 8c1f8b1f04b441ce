"""The derivative of a quantile, which is found by counting and so has none of its own.

With P the probability up to x, it is (dq − dP)/(∂P/∂x). Both parts of that are boundary terms of an indicator. A
quantile that is an atom moves with the atom.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.estimands.quantiles.recorders import TIE, Pathwise, Ties, indicators
from jaxvr.lanes.settings import Settings
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.sources.boundary_terms import is_moving
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.recorders import traced_functions
from jaxvr.transforms.discontinuities import notices
from jaxvr.types import Model, NDArray, PyTree

_ATOM = 8  # values must tie, and so many times more than the density explains


class _Inputs(NamedTuple):
    x: Array  # the quantiles, shape (q, outputs)
    key: Array
    model: Model
    q: Array


def with_derivative(
    x: Array, source: IndependentPoints, model: Model, q: Array, *, atoms_only: bool = False, jumps: bool = True
) -> Array:
    """The quantiles x, with their derivative in the model's numbers and in q.

    With ``atoms_only``, a quantile that is no atom gets none. Without ``jumps``, the model's own discontinuities are
    taken not to move.
    """
    if not checks.is_traced(model, q):
        return x
    settings = Settings.now()
    last_lines = traced_functions(model)[0].program.tracebacks[0][-1:]
    # A derivative rule must hold on to no tracer, so the key is passed to it.
    keyless = dataclasses.replace(source, key=np.zeros(2, np.uint32), progress=False)  # type: ignore[arg-type]

    @jax.custom_jvp
    def identity(inputs: _Inputs) -> Array:
        return inputs.x

    def rule(primals: tuple[_Inputs], tangents: tuple[_Inputs]) -> tuple[Array, Array]:
        places = notices.describe(notices.obstacles_at(last_lines, notices.Reason.SECOND_DERIVATIVE), primals[0].model)
        inputs = notices.warn_if_differentiated(primals[0], places)
        with settings.applied():
            change = _tangent(dataclasses.replace(keyless, key=inputs.key), inputs, tangents[0], atoms_only, jumps)
        return primals[0].x, change

    identity.defjvp(rule, symbolic_zeros=True)
    return identity(_Inputs(x, source.key, model, q))


def _tangent(source: IndependentPoints, inputs: _Inputs, tangents: _Inputs, atoms_only: bool, jumps: bool) -> Array:
    x, _, model, q = inputs
    numbers, structure = jax.tree.flatten(model)
    moves = {j: tangent for j, tangent in enumerate(jax.tree.leaves(tangents.model)) if is_moving(tangent)}

    def along_moves(measure: Callable[[Model], NDArray]) -> tuple[Array, Array]:
        """What is measured of the model, and its tangent."""

        def of_moving(varied: dict[int, PyTree]) -> NDArray:
            return measure(jax.tree.unflatten(structure, [varied.get(j, number) for j, number in enumerate(numbers)]))

        return jax.jvp(of_moving, ({j: numbers[j] for j in moves},), (moves,))

    def ties(model: Model) -> NDArray:
        """The probability of x itself, and the mean of the value times that event."""
        return source.measure(Ties(model, x)).mean.reshape(2, *x.shape)

    def probability_below(model: Model, x: Array) -> Array:
        """But for a constant."""
        tails = source.measure(indicators(model, x[..., None], q), jumps=True).mean.reshape(x.shape)
        return jnp.where(q[:, None] > 0.5, -tails, tails)

    (mass, _), (_, moved_mass) = along_moves(ties)
    is_atom = mass * source.n >= _ATOM
    of_atom = moved_mass * safe_divide(1, mass)
    if atoms_only:
        return of_atom * is_atom

    density = jax.jvp(lambda x: probability_below(model, x), (x,), (jnp.ones_like(x),))[1]
    is_atom &= mass > _ATOM * 2 * TIE * np.finfo(float_dtype()).eps * abs(x) * density
    shortage: Array | float = 0  # dq − dP
    if moves:
        shortage = -along_moves(lambda model: probability_below(model if jumps else Pathwise.of(model), x))[1]
    if is_moving(tangents.q):
        shortage += tangents.q[:, None]
    return of_atom * is_atom + shortage * jnp.where(is_atom, 0, 1 / jnp.where(density > 0, density, jnp.nan))
