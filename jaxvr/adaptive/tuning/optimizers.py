"""The optimisers of ``tune``, on a flat vector of parameters ``theta``: the default one, and any from Optax.

A learning rate has the units of the parameters, which depend on the model. So the default takes Adam's direction, and
moves each block of parameters so far that the family's values change by a set fraction of their standard deviation.
That is the same for any scale of the values or of the parameters, and it shrinks as the variance does.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxvr.adaptive.tuning.parameters import ParameterStructure
from jaxvr.numerics import safe_divide
from jaxvr.types import PyTree

_FIRST_CHANGE = 0.4  # of the values' standard deviation, for all the blocks together, at the first step
_MAX_MOVE = 0.5  # of a block's size, or of 1. It is the limit where the values do not depend on the block at all
_DECAY = 0.7  # by which the remembered variance and sensitivities may fall in one step
_MAX_SINGLE_BLOCKS = 32  # up to this many parameters, each is a block; with more, each leaf is one
_ADAM = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-30)


class ScaleFreeState(NamedTuple):
    adam: optax.OptState
    loss: Array  # a decaying maximum of the recent ones
    sensitivities: Array  # likewise, for each block: the values' change ÷ their standard deviation, for a unit move


class ScaleFreeOptimizer:
    """The default optimiser, for parameters with leaves of these sizes."""

    def __init__(self, leaf_sizes: list[int]):
        count = sum(leaf_sizes)
        if count <= _MAX_SINGLE_BLOCKS:
            self.block_of = np.arange(count)
        else:
            self.block_of = np.repeat(np.arange(len(leaf_sizes)), leaf_sizes)
        self.blocks = int(self.block_of.max()) + 1

    def init(self, theta: Array) -> ScaleFreeState:
        return ScaleFreeState(_ADAM.init(theta), jnp.zeros((), theta.dtype), jnp.zeros(self.blocks, theta.dtype))

    def update(
        self,
        state: ScaleFreeState,
        theta: Array,
        loss: Array,
        gradient: Array,
        sample_values: Callable[[Array], Array],
        fraction_done: Array,
    ) -> tuple[Array, ScaleFreeState]:
        """Return the move and the next state. ``sample_values(theta)`` has shape (outputs, points)."""
        recent_loss = jnp.maximum(loss, _DECAY * state.loss)
        direction, adam = _ADAM.update(safe_divide(gradient, recent_loss), state.adam)
        in_block = jnp.asarray(self.block_of) == jnp.arange(self.blocks)[:, None]

        def root_mean_squares(vector: Array) -> Array:
            return jnp.sqrt(safe_divide(jnp.where(in_block, vector**2, 0).sum(1), in_block.sum(1)))

        values, linearized = jax.linearize(sample_values, theta)
        unit_moves = jnp.where(in_block, safe_divide(direction, root_mean_squares(direction)[self.block_of]), 0)
        changes = jax.vmap(linearized)(unit_moves)
        measured = jnp.sqrt(safe_divide(changes.var(2).sum(1), values.var(1).sum()))
        recent = jnp.maximum(measured, _DECAY * state.sensitivities)
        sensitivities = jnp.where(jnp.isfinite(measured), recent, state.sensitivities)

        max_sizes = _MAX_MOVE * jnp.maximum(root_mean_squares(theta), 1)
        step_sizes = jnp.minimum(_FIRST_CHANGE / self.blocks**0.5 / sensitivities, max_sizes)
        schedule = jnp.cos(jnp.pi / 2 * fraction_done) ** 2
        return -schedule * step_sizes[self.block_of] * direction, ScaleFreeState(adam, recent_loss, sensitivities)


class OptaxOptimizer:
    """The user's optimiser. It sees the parameters in their own structure, with None for what is not tuned."""

    def __init__(self, optimizer: optax.GradientTransformation, arrays: list[Array], structure: ParameterStructure):
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._structure = structure
        self._unravel = ravel_pytree(arrays)[1]

    def _as_tree(self, theta: Array) -> PyTree:
        return self._structure.fill_tuned_only(self._unravel(theta))

    def init(self, theta: Array) -> optax.OptState:
        return self._optimizer.init(self._as_tree(theta))

    def update(
        self, state: optax.OptState, theta: Array, loss: Array, gradient: Array, loss_at: Callable[[Array], Array]
    ) -> tuple[Array, optax.OptState]:
        """Return the move and the next state. ``loss_at`` serves optimisers with a line search."""
        gradients = self._as_tree(gradient)
        updates, state = self._optimizer.update(
            gradients,
            state,
            self._as_tree(theta),
            value=loss,
            grad=gradients,
            value_fn=lambda params: loss_at(ravel_pytree(params)[0]),
        )
        return ravel_pytree(updates)[0], state
