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
from jaxvr.arrays import tree_stop_gradient
from jaxvr.estimands.quantiles.crossing import Crossing
from jaxvr.estimands.quantiles.recorders import TIE, Pathwise, Ties, indicators
from jaxvr.lanes.settings import Settings
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.sources.boundary_terms import is_moving
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.long_run.source import Replications
from jaxvr.sources.long_run.traced_run import TracedRun
from jaxvr.tracing.programs import traced_functions
from jaxvr.transforms.discontinuities import notices
from jaxvr.types import Model, NDArray, PyTree

_ATOM = 8  # values must tie, and so many times more than the density explains
_WINDOW = 2  # standard errors on either side of a quantile
_VISITS = 64  # independent observations that a replication of a long run is taken to be worth, at the least


class _Inputs(NamedTuple):
    x: Array  # the quantiles, shape (q, outputs)
    stderr: Array
    key: Array
    model: Model
    q: Array


def with_derivative(
    located: Crossing,
    source: IndependentPoints | Replications,
    model: Model,
    q: Array,
    *,
    atoms_only: bool = False,
    jumps: bool = True,
) -> Array:
    """The quantiles, with their derivative in the model's numbers and in q.

    With ``atoms_only``, a quantile that is no atom gets none. Without ``jumps``, the model's own discontinuities are
    taken not to move.
    """
    if not checks.is_traced(model, q):
        return located.x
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
    return identity(_Inputs(located.x, tree_stop_gradient(located.stderr), source.key, model, q))


def _tangent(
    source: IndependentPoints | Replications, inputs: _Inputs, tangents: _Inputs, atoms_only: bool, jumps: bool
) -> Array:
    x, stderr, _, model, q = inputs
    half_width = _WINDOW * stderr
    numbers, structure = jax.tree.flatten(model)
    moves = {j: tangent for j, tangent in enumerate(jax.tree.leaves(tangents.model)) if is_moving(tangent)}

    def along_moves(measure: Callable[[Model], NDArray]) -> tuple[Array, Array]:
        """What is measured of the model, and its tangent."""

        def of_moving(varied: dict[int, PyTree]) -> NDArray:
            return measure(jax.tree.unflatten(structure, [varied.get(j, number) for j, number in enumerate(numbers)]))

        return jax.jvp(of_moving, ({j: numbers[j] for j in moves},), (moves,))

    def ties(model: Model) -> NDArray:
        """The probability of x itself, and the mean of the value times that event; then the same of the window."""
        return source.measure(Ties(model, x, half_width)).mean.reshape(4, *x.shape)

    def probability_below(model: Model, x: Array) -> Array:
        """But for a constant."""
        tails = source.measure(indicators(model, x[..., None], q), jumps=True).mean.reshape(x.shape)
        return jnp.where(q[:, None] > 0.5, -tails, tails)

    (mass, _, window_mass, _), (_, moved_mass, _, moved_window_mass) = along_moves(ties)
    is_atom = mass * source.n * (_VISITS if isinstance(model, TracedRun) else 1) >= _ATOM
    of_atom = moved_mass * safe_divide(1, mass)
    if atoms_only:
        return of_atom * is_atom

    density = jax.jvp(lambda x: probability_below(model, x), (x,), (jnp.ones_like(x),))[1]
    is_atom &= mass > _ATOM * 2 * TIE * np.finfo(float_dtype()).eps * abs(x) * density
    shortage: Array | float = 0  # dq − dP
    if moves and not jumps and isinstance(model, TracedRun):
        raise TypeError("The quantile of a LongRun has no derivative with jumps=False. Leave `jumps` out.")
    if moves:
        shortage = -along_moves(lambda model: probability_below(model if jumps else Pathwise.of(model), x))[1]
    if is_moving(tangents.q):
        shortage += tangents.q[:, None]

    # A value that takes many small steps has neither an atom at x nor a density there. The outcomes in a window around
    # x then stand for both: they move x as an atom would, and their share of the window is the density.
    by_window = ~is_atom & (density == 0)
    density = jnp.where(by_window, safe_divide(window_mass, 2 * half_width), density)
    pathwise = of_atom * is_atom + moved_window_mass * (by_window * safe_divide(1, window_mass))
    return pathwise + shortage * jnp.where(is_atom, 0, 1 / jnp.where(density > 0, density, jnp.nan))
