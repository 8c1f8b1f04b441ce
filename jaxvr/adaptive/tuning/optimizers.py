"""The optimisers of ``tune``. The default takes Adam's direction, with a step measured in the family's own noise.

A learning rate has the units of the parameters, which depend on the model. Here each block of
parameters moves so far that the family's values change by a set fraction of their standard
deviation. That is the same for any scale of values or parameters, and shrinks as the variance does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxvr.numerics import safe_divide

_FRACTION = 0.4  # of a standard deviation, for all blocks together, at the first step
_CAP = 0.5  # of a block's size (or of 1): the limit where the values do not feel the block at all
_MEMORY = 0.7
_OWN_BLOCKS = 32  # up to this many parameters, each is a block; beyond, each leaf is one
_adam = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-30)


class State(NamedTuple):
    adam: Any
    variance: Array
    sensitivity: Array


def blocks_of(sizes: list[int]) -> np.ndarray:
    """The block of each parameter, for leaves of these sizes."""
    return np.arange(sum(sizes)) if sum(sizes) <= _OWN_BLOCKS else np.repeat(np.arange(len(sizes)), sizes)


def start(theta: Array, blocks: np.ndarray) -> State:
    return State(_adam.init(theta), jnp.zeros((), theta.dtype), jnp.zeros(blocks.max() + 1, theta.dtype))


def update(
    state: State,
    theta: Array,
    blocks: np.ndarray,
    variance: Array,
    gradient: Array,
    probe: Callable[[Array], Array],
    done: Array,
) -> tuple[Array, State]:
    """The move. ``probe(theta)`` gives values of shape (outputs, points); ``done`` runs from 0 to 1."""
    typical = jnp.maximum(variance, _MEMORY * state.variance)
    direction, adam = _adam.update(safe_divide(gradient, typical), state.adam)
    members = jnp.asarray(blocks) == jnp.arange(len(state.sensitivity))[:, None]

    def size(x: Array) -> Array:
        return jnp.sqrt(safe_divide(jnp.where(members, x**2, 0).sum(1), members.sum(1)))

    values, change = jax.linearize(probe, theta)
    changes = jax.vmap(change)(jnp.where(members, safe_divide(direction, size(direction)[blocks]), 0))
    felt = jnp.sqrt(safe_divide(changes.var(2).sum(1), values.var(1).sum()))
    sensitivity = jnp.where(jnp.isfinite(felt), jnp.maximum(felt, _MEMORY * state.sensitivity), state.sensitivity)
    reach = jnp.minimum(_FRACTION / len(members) ** 0.5 / sensitivity, _CAP * jnp.maximum(size(theta), 1))
    return -(jnp.cos(jnp.pi / 2 * done) ** 2) * reach[blocks] * direction, State(adam, typical, sensitivity)


class Given:
    """The user's Optax optimiser, on a flat vector. It sees the parameters' tree, with None for non-numbers."""

    def __init__(self, optimizer: Any, numbers: list[Any], join: Callable[[list[Array]], Any]):
        self.optimizer, self.join, self.unravel = (
            optax.with_extra_args_support(optimizer),
            join,
            ravel_pytree(numbers)[1],
        )

    def _tree(self, theta: Array) -> Any:
        whole = self.join(self.unravel(theta))
        return jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, jax.Array) and leaf.dtype != np.bool_ else None, whole
        )

    def start(self, theta: Array) -> Any:
        return self.optimizer.init(self._tree(theta))

    def update(self, state: Any, theta: Array, value: Array, gradient: Array, loss: Callable[[Array], Array]) -> Any:
        slope = self._tree(gradient)
        extras = {"value": value, "grad": slope, "value_fn": lambda tree: loss(ravel_pytree(tree)[0])}
        move, state = self.optimizer.update(slope, state, self._tree(theta), **extras)
        return ravel_pytree(move)[0], state
