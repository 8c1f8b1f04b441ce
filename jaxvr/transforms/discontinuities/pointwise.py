"""The jumps of a model that ends, as a function of one point."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import tree_stop_gradient
from jaxvr.numerics import ceil_div, exact_exp2
from jaxvr.sampling import addressing, samplers
from jaxvr.sampling.samplers import Sampler
from jaxvr.sampling.sobol import Sobol
from jaxvr.tracing import compiling
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.tracing.shapes import Shapes
from jaxvr.transforms.discontinuities import boundary
from jaxvr.transforms.discontinuities.influence import NOTHING, UNIFORM, Trait
from jaxvr.transforms.discontinuities.sites import Address, Sites

_ANY_DIMENSION = (samplers.Independent, samplers.Antithetic, samplers.Rotation, samplers.LatinHypercube, Sobol)


def _values(model: Any, u: Array) -> Array:
    """The rows of the controls and of the value."""
    z, _, layout = model.rows(u)
    return z[: layout.q + layout.p]


@functools.lru_cache(maxsize=compiling.CAPACITY)
def sites_of(model: Shapes, moving: tuple[bool, ...], dim: int) -> Sites:
    """Of a model with ``rows``, of whose leaves some are ``moving``."""
    closed = jax.make_jaxpr(_values)(model.examples(), uniforms_spec(dim))
    return Sites(closed, [*(Trait.MOVED if flag else NOTHING for flag in moving), UNIFORM])


def widened(sampler: Sampler, dim: int, copies: int) -> tuple[int, int]:
    """The ``dim`` and ``copies`` of points that begin with the model's uniforms and have room for the choices.

    A sampler of the user's may be made for its one dimension, so it gives further independent points.
    """
    if copies == 1 and type(sampler) in _ANY_DIMENSION:
        addressing.group_size(sampler, dim)  # its checks are for the model's own coordinates
        return dim + boundary.CHOICES, 1
    return dim, copies + ceil_div(boundary.CHOICES, dim)


@dataclasses.dataclass(frozen=True)
class _Course:
    sites: Sites
    leaves: list[Any]

    def preference(self, address: Address, slopes: Array) -> Any:
        """For the last coordinates that count, if the jump depends on others. Models read theirs mostly in order."""
        if (follows := self.sites.follows_others(address)) is np.False_:
            return 1
        later = lax.cumsum((slopes != 0).astype(np.int32), reverse=True) - (slopes != 0)
        return exact_exp2(-jnp.minimum(16 * later, 48) * follows)

    def locate(self, address: Address, u: Array) -> tuple[Array, Array]:
        return self.sites.locate(address, [*self.leaves, u], see_through=True)

    def straddle(self, address: Address, rising: Array, side: Array, u: Array) -> tuple[Array, Array, Array]:
        (z,), seen = self.sites.straddle(address, rising, side, [*self.leaves, u])
        return z, seen.position, seen.tied


def zeros(sites: Sites, model: Any, u: Array) -> Array:
    """A zero for each control and value, whose derivative has the mean that the jumps add to that row's."""
    dim, leaves = sites.closed.in_avals[-1].shape[0], jax.tree.leaves(model)
    if not sites.sought:
        return jnp.zeros_like(_values(tree_stop_gradient(model), u[:dim]))
    found = boundary.cross(_Course(sites, tree_stop_gradient(leaves)), u[:dim], u[dim : dim + boundary.CHOICES])
    position = sites.locate(found.address, [*leaves, found.point])[0]
    return boundary.term(found.weight, boundary.jump(found.results), position)
