"""A step whose observation has a martingale difference subtracted from it.

A martingale difference has mean zero in every state, whatever was fitted. So the long-run mean stays as it was.
"""

import dataclasses
import itertools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.adaptive.controls.martingale.basis import Basis, StateProduct, UniformProduct, flatten_state
from jaxvr.adaptive.controls.martingale.poisson_equation import PoissonSolution
from jaxvr.arrays import library_settings
from jaxvr.numerics import float_dtype
from jaxvr.sampling.grid import half_cell
from jaxvr.sources.long_run.events import Event, read_event
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.outputs import Controlled
from jaxvr.stats.records.rows import flat_controls, to_rows
from jaxvr.tracing import compiling
from jaxvr.types import NDArray, PyTree, StepFunction

LATTICE_POINTS = 8
# The lattice's generating vector, repeated as needed. Each entry is odd, so each coordinate visits every eighth.
_LATTICE_GENERATOR = (1, 3, 5, 7)

Term: TypeAlias = tuple[StateProduct, UniformProduct]


class Increment(NamedTuple):
    """What one step adds to the denominator and to the numerator of a long-run mean."""

    duration: Array
    reward: Array  # a row for each control and each output


def read_increment(observation: PyTree) -> tuple[Increment, Array, OutputLayout]:
    """Do as ``to_rows`` does, for the observation of a step in discrete time or in continuous time."""
    if not isinstance(observation, Event):
        rows, control_means, layout = to_rows(observation)
        return Increment(jnp.ones((), float_dtype()), rows), control_means, layout
    (duration, rate, reward), control_means, layout = read_event(observation)
    return Increment(duration, rate * duration + reward), control_means, layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BasisExpansion:
    """For each row of the output, a sum of coefficient × a function of the state × a function of the uniforms."""

    basis: Basis
    coefficients: NDArray  # of all the rows' terms, in order
    terms: tuple[tuple[Term, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_rows(cls, basis: Basis, rows: list[dict[Term, float]]) -> "BasisExpansion":
        # Terms with the same function of the uniforms are put together, so that it multiplies their sum once.
        ordered = [sorted(row, key=lambda term: str(term[1])) for row in rows]
        coefficients = [row[term] for row, terms in zip(rows, ordered, strict=True) for term in terms]
        return cls(basis, np.array(coefficients, float_dtype()), tuple(map(tuple, ordered)))

    @classmethod
    def of_h(cls, solution: PoissonSolution) -> "BasisExpansion":
        rows: list[dict[Term, float]] = [{(product, ()): row[product] for product in row} for row in solution.h]
        return cls.from_rows(solution.basis, rows)

    def __call__(self, state: PyTree, u: Array | None = None) -> Array:
        """Evaluate each row. An expansion in the state alone needs no ``u``."""
        return _evaluate_expansion(self, flatten_state(state), u)


@compiling.jit
def _evaluate_expansion(expansion: BasisExpansion, entries: Array, u: Array) -> Array:
    state_values = expansion.basis.at_state(entries)
    uniform_values = expansion.basis.at_uniforms(u)
    coefficients = iter(expansion.coefficients)
    rows = []
    for terms in expansion.terms:
        total = jnp.zeros((), entries.dtype)
        for uniform_product, group in itertools.groupby(terms, key=lambda term: term[1]):
            of_uniforms = uniform_values(uniform_product)
            of_state = sum(next(coefficients) * state_values(state_product) for state_product, _ in group)
            total = total + of_uniforms * of_state
        rows.append(total)
    return jnp.stack(rows)


class ControlledStep:
    """A step with the same states as another, whose observations have a martingale difference subtracted."""

    def advance(self, state: PyTree, u: Array, *args: PyTree) -> tuple[PyTree, PyTree, Array]:
        """Return the plain step's next state and observation, and the martingale difference for each row."""
        raise NotImplementedError

    def __call__(self, state: PyTree, u: Array, *args: PyTree) -> tuple[PyTree, PyTree]:
        next_state, observation, difference = self.advance(state, u, *args)
        with library_settings():
            return next_state, _subtract_from_observation(observation, difference)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RegressionStep(ControlledStep):
    """Subtracts the fitted innovation, each of whose terms has a factor of mean zero in the uniforms."""

    step: StepFunction
    innovation: BasisExpansion
    dim: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_solution(cls, step: StepFunction, dim: int, solution: PoissonSolution) -> "RegressionStep":
        return cls(checks.as_pytree(step), BasisExpansion.from_rows(solution.basis, solution.innovation), dim)

    def advance(self, state: PyTree, u: Array, *args: PyTree) -> tuple[PyTree, PyTree, Array]:
        next_state, observation = self.step(state, u, *args)
        with library_settings():
            return next_state, observation, self.innovation(state, u)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LatticeStep(ControlledStep):
    """Subtracts reward − η·time + h(next) at the point u, less the mean of that over a lattice shifted to u.

    Every point of the lattice is uniform, so the difference has mean zero. It takes an evaluation of the step for each
    point, but needs no model of how the step depends on its uniforms.
    """

    step: StepFunction
    h: BasisExpansion
    means: NDArray
    dim: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_solution(cls, step: StepFunction, dim: int, solution: PoissonSolution) -> "LatticeStep":
        return cls(checks.as_pytree(step), BasisExpansion.of_h(solution), solution.means.astype(float_dtype()), dim)

    def advance(self, state: PyTree, u: Array, *args: PyTree) -> tuple[PyTree, PyTree, Array]:
        with library_settings():
            points = _shift_lattice(u)
        outcomes = jax.vmap(lambda point: self.step(state, point, *args))(points)
        with library_settings():
            targets = jax.vmap(self._temporal_difference_target)(*outcomes)
            next_state, observation = jax.tree.map(lambda leaf: leaf[0], outcomes)
            return next_state, observation, (targets[0] - targets[1:]).sum(0) / LATTICE_POINTS

    def _temporal_difference_target(self, next_state: PyTree, observation: PyTree) -> Array:
        duration, reward = read_increment(observation)[0]
        return reward - self.means * duration + self.h(next_state)


def _shift_lattice(u: Array) -> Array:
    """Return the points of a rank-1 lattice, shifted modulo 1 so that the first is u."""
    multiples = np.outer(np.arange(LATTICE_POINTS), np.resize(_LATTICE_GENERATOR, len(u)))
    offsets = (multiples % LATTICE_POINTS / LATTICE_POINTS).astype(float_dtype())
    # Neither branch passes 1, so neither rounds, and the points stay on the uniforms' grid.
    points = jnp.where(u < 1 - offsets, u + offsets, u - (1 - offsets))
    # A derivative's search for discontinuities moves u off the grid, and a point could then be exactly 0.
    return jnp.maximum(points, half_cell())


def _subtract_from_observation(observation: PyTree, amounts: Array) -> PyTree:
    """Subtract an amount from each row. In continuous time it comes off the event's lump reward."""
    if not isinstance(observation, Event):
        return _subtract_from_rows(observation, amounts)
    duration, rate, reward = observation
    reward = _from_rows(rate, -amounts, keep_means=False) if reward is None else _subtract_from_rows(reward, amounts)
    if rate is not None:
        rate = _subtract_from_rows(rate, jnp.zeros_like(amounts))  # this gives it the reward's types and structure
    return Event(duration, rate, reward)


def _subtract_from_rows(output: PyTree, amounts: Array) -> PyTree:
    return _from_rows(output, to_rows(output)[0] - amounts, keep_means=True)


def _from_rows(template: PyTree, rows: Array, keep_means: bool) -> PyTree:
    """Return an output like ``template`` with these rows. Its controls have the template's means, or means of zero."""
    layout = to_rows(template)[2]
    value = layout.unflatten(rows[layout.q :])
    if layout.controls is None:
        return value
    means = flat_controls(template.controls, template.means)[1].reshape(layout.controls) * keep_means
    return Controlled(value, rows[: layout.q].reshape(layout.controls) + means, means)
