"""A step less a martingale difference: a number whose mean is zero in every state, whatever was fitted."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.adaptive.controls.poisson_equation import Fit
from jaxvr.adaptive.controls.terms import Factors, Product, numbers_of
from jaxvr.arrays import library_settings
from jaxvr.numerics import float_dtype
from jaxvr.sources.long_run.timed import Event, read_event
from jaxvr.stats.layout import Controlled, OutputLayout, flat_controls, to_rows
from jaxvr.tracing import compiling

POINTS = 8  # of a lattice
_STRIDES = (1, 3, 5, 7)  # each coordinate goes through all the eighths, in one of these orders


def read(observation: Any) -> tuple[tuple[Any, Any], Array, OutputLayout]:
    """As ``flatten``, for either kind of step: the rows are the time that it takes, and what it earns."""
    if not isinstance(observation, Event):
        z, taken, layout = to_rows(observation)
        return (jnp.ones((), float_dtype()), z), taken, layout
    (duration, rate, reward), taken, layout = read_event(observation)
    return (duration, rate * duration + reward), taken, layout


def _less(output: Any, amounts: Array, keep: bool = True) -> Any:
    """The output, or if not ``keep`` one of zeros, with these amounts taken from its rows."""
    z, _, layout = to_rows(output)
    z = z - amounts if keep else -amounts
    value = layout.unflatten(z[layout.q :])
    if layout.controls is None:
        return value
    means = flat_controls(output.controls, output.means)[1].reshape(layout.controls) * keep
    return Controlled(value, z[: layout.q].reshape(layout.controls) + means, means)


def _corrected(observation: Any, amounts: Array) -> Any:
    if not isinstance(observation, Event):
        return _less(observation, amounts)
    duration, rate, reward = observation
    reward = _less(rate, amounts, keep=False) if reward is None else _less(reward, amounts)
    return Event(duration, None if rate is None else _less(rate, jnp.zeros_like(amounts)), reward)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sums:
    """For each row, a sum of coefficient × a product of ridges × a product of waves."""

    factors: Factors
    coefficients: Any
    terms: tuple[tuple[tuple[Product, Product], ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, factors: Factors, rows: list[dict[tuple[Product, Product], float]]) -> "Sums":
        ordered = [sorted(row.items(), key=lambda item: str(item[0][1])) for row in rows]
        coefficients = np.array([x for row in ordered for _, x in row], float_dtype())
        return cls(factors, coefficients, tuple(tuple(term for term, _ in row) for row in ordered))

    @classmethod
    def of_h(cls, fit: Fit) -> "Sums":
        return cls.of(fit.factors, [{(product, ()): x for product, x in row.items()} for row in fit.h])

    def __call__(self, state: Any, u: Array | None = None) -> Array:
        return _summed(self, numbers_of(state), u)


@compiling.jit
def _summed(sums: Sums, x: Array, u: Array | None) -> Array:
    ridges, waves, supply = sums.factors.of_state(x), sums.factors.of_uniforms(u), iter(sums.coefficients)

    def row(terms: Any) -> Array:
        alike = itertools.groupby(terms, lambda term: term[1])
        parts = (waves(wave) * sum(next(supply) * ridges(term[0]) for term in group) for wave, group in alike)
        return sum(parts, jnp.zeros((), x.dtype))

    return jnp.stack([*map(row, sums.terms)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ControlledStep:
    """With ``means``, ``sums`` is h, and the surprise is measured: what this point earns and leads to, less the mean of
    that over a lattice through the point. Without, ``sums`` is the fitted surprise itself."""

    step: Any
    sums: Sums
    means: Any
    dim: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, step: Any, dim: int, fit: Fit, lattice: bool) -> "ControlledStep":
        sums = Sums.of_h(fit) if lattice else Sums.of(fit.factors, fit.surprise)
        return cls(checks.as_pytree(step), sums, fit.means.astype(float_dtype()) if lattice else None, dim)

    def __call__(self, state: Any, u: Array, *args: Any) -> tuple[Any, Any]:
        after, observation, surprise = self.parts(state, u, *args)
        with library_settings():
            return after, _corrected(observation, surprise)

    def parts(self, state: Any, u: Array, *args: Any) -> tuple[Any, Any, Array]:
        """The step's own results, and the martingale difference."""
        if self.means is None:
            after, observation = self.step(state, u, *args)
            with library_settings():
                return after, observation, self.sums(state, u)
        with library_settings():
            turns = (np.outer(np.arange(POINTS), np.resize(_STRIDES, self.dim)) % POINTS / POINTS).astype(float_dtype())
            points = jnp.where(u < 1 - turns, u + turns, u - (1 - turns))  # exact, and so on the grid
        every = jax.vmap(lambda point: self.step(state, point, *args))(points)
        with library_settings():
            worth = jax.vmap(self._worth)(*every)
            after, observation = jax.tree.map(lambda x: x[0], every)
            return after, observation, (worth[0] - worth[1:]).sum(0) / POINTS

    def _worth(self, state: Any, observation: Any) -> Array:
        time, earned = read(observation)[0]
        return earned - self.means * time + self.sums(state)
