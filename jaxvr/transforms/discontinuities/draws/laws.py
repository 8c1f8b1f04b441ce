"""The laws of discrete draws, as far as their derivatives need them.

Every method works on all entries of a draw at once. The parameters are those that follow the level in its marker.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.jaxpr import hints
from jaxvr.numerics import float_dtype, safe_divide


class Flip(NamedTuple):
    """Another outcome of a draw.

    With f the model, the draw's boundary term is E[weight · ∂rate/∂θ · (f at this outcome, less f)].

    Attributes:
        level: the other outcome.
        mean_square: that of weight · ∂rate/∂θ, for a parameter of which the draw has unit Fisher information.
    """

    level: Array
    weight: Array
    rate: Array
    mean_square: Array


class DiscreteLaw(Protocol):
    def log_probability(self, level: Array, *parameters: Array) -> Array:
        """Return the log probability of the outcome, up to terms that do not depend on the parameters."""

    def rarity(self, *parameters: Array) -> Array:
        """Return about the probability of the rarest outcome that the score function must see. It is 0 if sure."""

    def flip(self, level: Array, uniform: Array, *parameters: Array) -> Flip:
        """Return another outcome, which may be chosen at random by the uniform."""


def _log_times(factor: Array, x: Array) -> Array:
    """Return factor · log(x), which is 0 with a finite derivative where x is not positive."""
    return factor * jnp.log(jnp.where(x > 0, x, 1))


@dataclasses.dataclass(frozen=True)
class BernoulliLaw:
    """The parameters are P[true] and P[false], so that either can be tiny. One below 0 means that the draw is sure."""

    def log_probability(self, level: Array, *parameters: Array) -> Array:
        if_true, if_false = parameters
        return jnp.log(jnp.where(self.rarity(*parameters) > 0, jnp.where(level, if_true, if_false), 1))

    def rarity(self, *parameters: Array) -> Array:
        return jnp.maximum(jnp.minimum(*parameters), 0)

    def flip(self, level: Array, uniform: Array, *parameters: Array) -> Flip:
        if_true, if_false = parameters
        return Flip(~level, jnp.ones(()), jnp.where(level, if_false, if_true), if_true * if_false)


@dataclasses.dataclass(frozen=True)
class TableLaw:
    """The parameter is the probabilities of the outcomes 0, 1, 2 and so on, along a last axis."""

    def log_probability(self, level: Array, *parameters: Array) -> Array:
        (probabilities,) = parameters
        return _log_times(jnp.ones(()), jnp.where(_one_hot(level, probabilities), probabilities, 0).sum(-1))

    def rarity(self, *parameters: Array) -> Array:
        (probabilities,) = parameters
        is_possible = probabilities > 0
        least = jnp.where(is_possible, probabilities, 1).min(-1)
        return jnp.where(is_possible.sum(-1) > 1, least * probabilities.shape[-1], 0)

    def flip(self, level: Array, uniform: Array, *parameters: Array) -> Flip:
        """Half of the choice goes by the outcomes' probabilities, and half evenly."""
        (probabilities,) = parameters
        is_other = ~_one_hot(level, probabilities) & (probabilities > 0)
        shares = jnp.where(is_other, probabilities + 1 / probabilities.shape[-1], 0)
        cumulative = jnp.cumsum(shares, -1)
        total = cumulative[..., -1]
        other = (cumulative[..., :-1] < (uniform * total)[..., None]).sum(-1).astype(level.dtype)
        rate, share = (jnp.where(_one_hot(other, probabilities), x, 0).sum(-1) for x in (probabilities, shares))
        weight = safe_divide(total, share)
        return Flip(other, weight, rate, (weight * rate) ** 2)


@dataclasses.dataclass(frozen=True)
class CategoricalLaw:
    """The parameter is the logits, with the classes as a last axis."""

    def log_probability(self, level: Array, *parameters: Array) -> Array:
        (logits,) = parameters
        return jnp.where(_one_hot(level, logits), jax.nn.log_softmax(logits), 0).sum(-1)

    def rarity(self, *parameters: Array) -> Array:
        return TableLaw().rarity(jax.nn.softmax(parameters[0]))

    def flip(self, level: Array, uniform: Array, *parameters: Array) -> Flip:
        return TableLaw().flip(level, uniform, jax.nn.softmax(parameters[0]))


def _one_hot(level: Array, classes: Array) -> Array:
    return level[..., None] == np.arange(classes.shape[-1], dtype=level.dtype)


@dataclasses.dataclass(frozen=True)
class PoissonLaw:
    """The parameter is the mean μ, and d/dμ E[f(X)] = E[f(X + 1) − f(X)]."""

    def log_probability(self, level: Array, *parameters: Array) -> Array:
        (mean,) = parameters
        return _log_times(level.astype(float_dtype()), mean) - mean

    def rarity(self, *parameters: Array) -> Array:
        return jnp.maximum(parameters[0], np.finfo(float_dtype()).tiny)  # A mean of 0 can still grow.

    def flip(self, level: Array, uniform: Array, *parameters: Array) -> Flip:
        (mean,) = parameters
        return Flip(level + 1, jnp.ones(()), mean, mean)


@dataclasses.dataclass(frozen=True)
class BinomialLaw:
    """The parameters are the trials n and the probability p. A flip turns one trial with the likelier result."""

    def log_probability(self, level: Array, *parameters: Array) -> Array:
        trials, p = parameters
        return _log_times(level, p) + _log_times(hints.stop_gradient(trials) - level, 1 - p)

    def rarity(self, *parameters: Array) -> Array:
        trials, p = parameters
        return trials * jnp.maximum(jnp.minimum(p, 1 - p), np.finfo(float_dtype()).tiny)

    def flip(self, level: Array, uniform: Array, *parameters: Array) -> Flip:
        trials, p = parameters
        goes_up = p <= 0.5
        turnable = jnp.where(goes_up, trials - level, level)
        other = level + jnp.where(turnable > 0, jnp.where(goes_up, 1, -1), 0)
        return Flip(other, turnable, -jnp.log(jnp.where(goes_up, 1 - p, p)), trials * p * (1 - p))
