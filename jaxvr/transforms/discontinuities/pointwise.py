"""The boundary terms of a model that ends, as a function of one point."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvr.arrays import tree_stop_gradient
from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.origins import Traceback
from jaxvr.numerics import ceil_div, exact_exp2, float_dtype
from jaxvr.sampling import addressing, samplers
from jaxvr.sampling.samplers import Sampler
from jaxvr.sampling.sobol import Sobol
from jaxvr.tracing import compiling
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.tracing.shapes import Shapes
from jaxvr.transforms.discontinuities.detection.influence import Dependence
from jaxvr.transforms.discontinuities.detection.inventory import take_inventory
from jaxvr.transforms.discontinuities.detection.markers import MarkedEvaluator
from jaxvr.transforms.discontinuities.draws import estimators
from jaxvr.transforms.discontinuities.draws.estimators import DrawPilot, KnownDraws
from jaxvr.transforms.discontinuities.draws.recognition import mark_draws
from jaxvr.transforms.discontinuities.notices import Reason
from jaxvr.transforms.discontinuities.search import crossing
from jaxvr.transforms.discontinuities.search.sites import SearchableSites, Sighting, SiteAddress
from jaxvr.types import PyTree, Scalar

# The uniforms that a point takes besides the model's. The search and the flip share them, which leaves no bias.
CHOICES = max(crossing.CHOICES, estimators.CHOICES)

_ANY_DIMENSION = (samplers.Independent, samplers.Antithetic, samplers.Rotation, samplers.LatinHypercube, Sobol)


class ModelDiscontinuities:
    """The discontinuities of a model, for one choice of its parameters. Compiled code is cached by its identity.

    Methods that take a ``model`` accept any pytree whose leaves are the jaxpr's inputs before the uniforms.

    Attributes:
        jaxpr: from the model's leaves and its uniforms to the rows of its controls and its value.
        sites: the discontinuities that are searched for.
        draws: the discrete draws that the parameters move, or None.
    """

    def __init__(self, jaxpr: ClosedJaxpr, moving: Sequence[bool]):
        self.jaxpr = jaxpr
        with_draws, laws = mark_draws(jaxpr)
        inputs = [Dependence.MOVED if flag else Dependence.NONE for flag in moving]
        self.sites = SearchableSites(take_inventory(with_draws, [*inputs, Dependence.UNIFORM]))
        self.inventory = self.sites.inventory
        self.obstacles = self.inventory.obstacles
        self.draws = KnownDraws.of(with_draws, laws, self.inventory) if self.inventory.draws else None

    @property
    def dim(self) -> int:
        return jaxprs.aval_of(jaxprs.open_jaxpr(self.jaxpr).invars[-1]).size

    @property
    def searches_roots(self) -> bool:
        return bool(self.sites.sought)

    @property
    def has_terms(self) -> bool:
        """Whether ``surrogate`` has anything to estimate, and so needs points that ``widen`` has made room in."""
        return self.searches_roots or self.draws is not None

    @property
    def has_kinks(self) -> bool:
        return self.inventory.has_kinks

    @property
    def needs_forward_mode(self) -> bool:
        """Whether a while loop carries a derivative, which reverse mode cannot go back through."""
        has_draws_in_loop = self.draws is not None and self.draws.count is None
        return has_draws_in_loop or Dependence.MOVED in self.inventory.carried_by_while

    @property
    def tracebacks(self) -> list[Traceback | None]:
        """Where the discontinuities lie that ``surrogate`` stands for."""
        return [site.traceback for site in (*self.sites.sought, *self.inventory.draws.values())]

    @property
    def has_only_loop_obstacles(self) -> bool:
        """Whether there are obstacles, but only for a point that ``enters_loop``."""
        return {obstacle.reason for obstacle in self.obstacles} == {Reason.LATE_IN_LOOP}

    def values(self, model: PyTree, u: Array) -> Array:
        """Return the rows, in a form that JAX can differentiate even if a callback decides them."""
        inputs = [*jax.tree.leaves(model), u]
        return (self.sites.evaluate(inputs) if self.obstacles else jaxprs.evaluate(self.jaxpr, *inputs))[0]

    def surrogate(self, model: PyTree, u: Array, pilot: DrawPilot | None = None) -> Array:
        """Return a zero for each row, whose derivative estimates that row's boundary terms.

        Only the first derivative means anything. ``u`` holds the model's uniforms and then ``CHOICES`` more.
        """
        leaves = jax.tree.leaves(model)
        choices = u[self.dim : self.dim + CHOICES]
        u = u[: self.dim]
        total = jnp.zeros(self.jaxpr.out_avals[0].shape, float_dtype())
        if self.draws is not None:
            total += self.draws.surrogate([*leaves, u], choices, pilot)
        if self.searches_roots:
            boundary = crossing.find_boundary(_FrozenModel(self.sites, tree_stop_gradient(leaves)), u, choices)
            position = self.sites.locate(boundary.address, [*leaves, boundary.u])[0]
            jumps = self.sites.keep_rows(boundary.address, boundary.jump(boundary.results))
            total += boundary.surrogate(jumps, position)
        return total

    def enters_loop(self, model: PyTree, u: Array) -> Array:
        """Whether a point makes a draw inside a while loop, where draws have no coordinates."""
        watcher = _LoopWatcher(self.inventory.loop_draws)
        watcher.run(self.inventory.jaxpr, [*jax.tree.leaves(model), u[: self.dim]])
        return watcher.state


@functools.lru_cache(maxsize=compiling.CAPACITY)
def analyze(model: Shapes, moving: tuple[bool, ...], dim: int) -> ModelDiscontinuities:
    """Find the discontinuities of a recorder's rows. ``moving`` says which of its leaves are parameters."""

    def controls_and_value(model: PyTree, u: Array) -> Array:
        z, _, layout = model.rows(u)
        return z[: layout.q + layout.p]

    return ModelDiscontinuities(jax.make_jaxpr(controls_and_value)(model.examples(), uniforms_spec(dim)), moving)


def widen(sampler: Sampler, dim: int, copies: int, extra: int = CHOICES) -> tuple[int, int]:
    """Return the ``dim`` and ``copies`` of points that begin with the model's uniforms and have ``extra`` more.

    A sampler of the user's may be made for its one dimension, so it is asked for further independent points instead.
    """
    if copies == 1 and type(sampler) in _ANY_DIMENSION:
        addressing.group_size(sampler, dim)  # Its checks must speak of the model's own coordinates.
        return dim + extra, 1
    return dim, copies + ceil_div(extra, dim)


@dataclasses.dataclass(frozen=True)
class _FrozenModel:
    """A ``crossing.Computation`` on the uniforms of one point."""

    sites: SearchableSites
    leaves: list[Operand]

    def preference(self, address: SiteAddress, slopes: Array) -> Scalar:
        """Prefer the last coordinates that count, if the site follows others. Models read theirs mostly in order."""
        follows_others = self.sites.follows_others(address)
        if follows_others is np.False_:
            return 1
        counts = (slopes != 0).astype(np.int32)
        later = lax.cumsum(counts, reverse=True) - counts
        return exact_exp2(-jnp.minimum(16 * later, 48) * follows_others)

    def locate(self, address: SiteAddress, u: Array) -> tuple[Array, Array]:
        return self.sites.locate(address, [*self.leaves, u], see_through=True)

    def straddle(self, address: SiteAddress, far_side_is_high: Array, side: Array, u: Array) -> tuple[Array, Sighting]:
        (rows,), sighting = self.sites.straddle(address, far_side_is_high, side, [*self.leaves, u])
        return rows, sighting


class _LoopWatcher(MarkedEvaluator[Array]):
    def __init__(self, loop_draws: frozenset[JaxprEqn]):
        super().__init__(jnp.zeros((), bool))
        self.loop_draws = loop_draws

    def visit(self, marker: JaxprEqn, level: Operand, operands: list[Operand]) -> Operand:
        if marker in self.loop_draws:
            self.state = jnp.ones((), bool)
        return level
