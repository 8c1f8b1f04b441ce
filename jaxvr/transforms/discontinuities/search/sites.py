"""Running a function for the search: to read the position of one site, or across the place where it changes.

Discontinuities that lie at one place must count once. Two rules see to that.

- If one depends on another, the earlier takes both: the later one follows it freely, and is not counted itself.
- If neither does, they take turns. While one is crossed, those before it stand on the far side and those after it on
  the near side. The parts then add up to the whole change, and each part moves at its own site's speed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import batching

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.numerics import float_dtype
from jaxvr.transforms.discontinuities.detection.influence import Dependence
from jaxvr.transforms.discontinuities.detection.inventory import SiteInventory
from jaxvr.transforms.discontinuities.detection.markers import MarkedEvaluator, MarkerKind
from jaxvr.transforms.discontinuities.notices import Reason
from jaxvr.types import Flag, NDArray, Scalar

SIDES = np.array([-3, -1, 1, 3], np.int32)  # Where the four runs across a boundary lie, in small steps from it.
AFTER_ALL_SITES = np.int32(-1)  # The site of an address that lies in a later step of a long run.
_NOMINAL_VISITS = 8  # That a site in a while loop is taken to have, for its share of the points.
_USUAL = 0.75  # The share of points that pick a visit that they make themselves, or the one after their last.


class SiteAddress(NamedTuple):
    """One entry of one sought site, on one visit to it."""

    site: Scalar
    visit: Scalar
    entry: Scalar


class Sighting(NamedTuple):
    """What a run has seen of the site at an address.

    Attributes:
        visits: the number of visits to the site.
        position: that of the entry at the addressed visit, or at the last one if there are fewer.
        is_void: whether the boundary is not this address's to count, because an earlier site takes it, or because
            the level does not change across it after all.
        causes_change: whether any discontinuity that the position depends on lies between the two inner runs.
    """

    visits: Array
    position: Array
    is_void: Array
    causes_change: Array

    @classmethod
    def nothing(cls) -> "Sighting":
        false = jnp.zeros((), bool)
        return cls(jnp.zeros((), np.int32), jnp.full((), -1, float_dtype()), false, false)

    def noting(self, is_void: Flag = False, causes_change: Flag = False) -> "Sighting":
        return self._replace(is_void=self.is_void | is_void, causes_change=self.causes_change | causes_change)


class SearchableSites:
    """The sought sites of an inventory, numbered in the order of the program.

    Attributes:
        inventory: the given one, less any sites that turn out to have no derivative in the uniforms.
    """

    def __init__(self, inventory: SiteInventory):
        self.inventory = inventory
        self.numbers = {marker: number for number, marker in enumerate(inventory.sought)}
        self.sought = list(inventory.sought.values())
        if self.sought and not self._has_gradient():
            self.inventory = inventory.abandoning_search(Reason.NOT_DIFFERENTIABLE)
            self.numbers = {}
            self.sought = []

    def gradient(self, position: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Differentiate a function of the uniforms, in reverse mode unless a while loop forbids it."""
        needs_forward_mode = Dependence.SMOOTH in self.inventory.carried_by_while
        return jax.jacfwd(position) if needs_forward_mode else jax.grad(position)

    def _has_gradient(self) -> bool:
        def gradient(integers: tuple[Array, ...], *inputs: Operand) -> Array:
            address = SiteAddress(*integers)
            return self.gradient(lambda u: self.locate(address, [*inputs[:-1], u], see_through=True)[0])(inputs[-1])

        try:
            self._trace(gradient)
        except (NotImplementedError, TypeError, ValueError):  # JAX has no one error for a missing rule.
            return False
        return True

    def _trace(self, function: Callable[..., object]) -> ClosedJaxpr:
        """Trace a function of an address and of the inputs."""
        integer = jax.ShapeDtypeStruct((), np.int32)
        return jax.make_jaxpr(function)((integer, integer, integer), *self.inventory.jaxpr.in_avals)

    def pick(self, uniforms: Array, count_visits: Callable[[SiteAddress], Array]) -> tuple[SiteAddress, Array]:
        """Turn three uniforms into a random address, and return it with its probability.

        A site's share grows with the square root of its number of entries, so that many small discontinuities do
        not drown a large one.
        """
        sizes = np.array([site.size for site in self.sought], np.int32)
        visits = np.array([site.visits or 0 for site in self.sought], np.int32)
        in_while_loop = visits == 0
        shares = np.sqrt(sizes * np.where(in_while_loop, _NOMINAL_VISITS, visits).astype(float))
        shares = (shares / shares.sum()).astype(float_dtype())

        site = (uniforms[0] > np.cumsum(shares)[:-1]).sum(dtype=np.int32) if len(shares) > 1 else np.int32(0)
        size = look_up(sizes, site)
        visit_count = look_up(np.maximum(visits, 1), site)
        address = SiteAddress(site, _random_index(visit_count, uniforms[1]), _random_index(size, uniforms[2]))
        visit_probability = 1 / visit_count.astype(float_dtype())
        if in_while_loop.any():
            visit, probability = _pick_unbounded_visit(count_visits(address) + 1, uniforms[1])
            is_unbounded = look_up(in_while_loop, site)
            address = address._replace(visit=jnp.where(is_unbounded, visit, address.visit))
            visit_probability = jnp.where(is_unbounded, probability, visit_probability)
        return address, visit_probability * look_up(shares, site) / size.astype(float_dtype())

    def is_stairs(self, address: SiteAddress) -> Flag:
        return look_up(np.array([site.kind is MarkerKind.STAIRS for site in self.sought]), address.site)

    def follows_others(self, address: SiteAddress) -> Flag:
        """Whether the position depends on any sought site."""
        return look_up(np.array([not site.causes.isdisjoint(self.numbers) for site in self.sought]), address.site)

    def has_unmarked_steps(self, address: SiteAddress) -> Flag:
        """Whether the position may be discontinuous where no marker says so."""
        return look_up(np.array([Dependence.UNMARKED_STEPS in x.dependence for x in self.sought]), address.site)

    def keep_rows(self, address: SiteAddress, rows: Array) -> Array:
        """Zero the rows that the site reaches through the user's ``stop_gradient``."""
        table = np.array([self.inventory.rows[marker] for marker in self.numbers])
        return rows if table.all() else jnp.where(jnp.asarray(table)[address.site], rows, 0)

    def evaluate(self, inputs: Sequence[Operand], see_through: bool = False) -> list[Operand]:
        """Return the function's results."""
        return MarkedEvaluator(None, see_through).run(self.inventory.jaxpr, inputs)

    def locate(self, address: SiteAddress, inputs: Sequence[Operand], see_through: bool = False) -> tuple[Array, Array]:
        """Return the position at an address, and the number of visits to its site."""
        position, visits = jaxprs.evaluate(self._locators[see_through], *address, *inputs)
        return position, visits

    @functools.cached_property
    def _locators(self) -> dict[bool, ClosedJaxpr]:
        """The programs of ``locate``, with all that follows the sites cut away."""

        def locate(see_through: bool, address: tuple[Array, ...], *inputs: Operand) -> tuple[Array, Array]:
            locator = _Locator(self, SiteAddress(*address), see_through)
            locator.run(self.inventory.jaxpr, inputs)
            return locator.state.position, locator.state.visits

        return {flag: jaxprs.prune(self._trace(functools.partial(locate, flag)), [True] * 2) for flag in (False, True)}

    def straddle(
        self, address: SiteAddress, far_side_is_high: Array, side: Array, inputs: Sequence[Operand]
    ) -> tuple[list[Operand], Sighting]:
        """Make one of the four runs across a boundary. It must be called under ``vmap`` over their ``SIDES``.

        ``far_side_is_high`` says whether the far side is that of the later runs. It must come out the same for every
        site that lies on this boundary.
        """
        straddler = _Straddler(self, address, far_side_is_high, side)
        results = straddler.run(self.inventory.jaxpr, inputs)
        return results, straddler.state


class _Locator(MarkedEvaluator[Sighting]):
    """Records the position at an address."""

    def __init__(self, sites: SearchableSites, address: SiteAddress, see_through: bool = False):
        super().__init__(Sighting.nothing(), see_through)
        self.sites = sites
        self.address = address

    def visit(self, marker: JaxprEqn, level: Operand, operands: list[Operand]) -> Operand:
        if marker not in self.sites.numbers:
            return level
        seen = self.state
        is_addressed = self.address.site == self.sites.numbers[marker] if len(self.sites.sought) > 1 else np.True_
        entries = jnp.broadcast_to(operands[0], jnp.shape(level)).ravel().astype(float_dtype())
        is_current = is_addressed & (seen.visits <= self.address.visit)
        position = jnp.where(is_current, select_entry(entries, self.address.entry), seen.position)
        self.state = seen._replace(visits=seen.visits + is_addressed, position=position)
        return level


class _Straddler(_Locator):
    """Imposes levels on the watched sites, by the two rules of this module."""

    def __init__(self, sites: SearchableSites, address: SiteAddress, far_side_is_high: Array, side: Array):
        super().__init__(sites, address)
        self.far_side_is_high = far_side_is_high
        self.side = side

    def visit(self, marker: JaxprEqn, level: Operand, operands: list[Operand]) -> Operand:
        sites = self.sites
        address = self.address
        if marker not in sites.inventory.sites:
            return level
        low, high = _inner_runs_p.bind(level, self.side)
        changes = (low != high).any()
        in_earlier_step = address.site == AFTER_ALL_SITES
        is_earlier = (self.state.visits <= address.visit) | in_earlier_step
        is_cause = look_up(np.array([marker in site.causes for site in sites.sought]), address.site) | in_earlier_step
        if marker not in sites.inventory.watched:
            self.state = self.state.noting(causes_change=is_earlier & is_cause & changes)
            return level

        causes = sites.inventory.watched[marker].causes
        is_effect = look_up(np.array([sought in causes for sought in sites.numbers]), address.site)
        is_free = jnp.where(is_earlier, is_cause, is_effect)
        is_addressed: Flag = False
        if marker in sites.numbers:
            is_now = (address.site == sites.numbers[marker]) & (self.state.visits == address.visit)
            entries = jnp.arange(low.size, dtype=np.int32).reshape(low.shape)
            is_free &= ~is_now
            is_addressed = is_now & (entries == address.entry)
            taken_by_cause = is_free & is_earlier & changes
            self.state = self.state.noting(is_void=taken_by_cause | (is_addressed & (low == high)).any())
            is_earlier = jnp.where(is_now, entries < address.entry, is_earlier)
        else:
            self.state = self.state.noting(causes_change=is_free & is_earlier & changes)
        super().visit(marker, level, operands)

        # Steep stairs may climb several steps between the runs, of which the root is just one.
        one_step = high if low.dtype == np.bool_ else jnp.where(high > low, low + 1, low - (high < low))
        crossing = jnp.where(self.side > 0, one_step, low)
        standing = jnp.where(is_earlier == self.far_side_is_high, high, low)
        return jnp.where(is_free, level, jnp.where(is_addressed, crossing, standing))


def _share_inner_runs(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[list[Array], list[None]]:
    level = operands[0]
    if axes[0] is None:
        return [level, level], [None, None]
    return [lax.index_in_dim(level, run, axes[0], keepdims=False) for run in (1, 2)], [None, None]


# Under ``vmap`` over the four runs, it gives each of them the levels of the two inner ones. Its second operand, the
# side, is always batched, which makes JAX call the batching rule.
_inner_runs_p = Primitive("jaxvr_inner_runs")
_inner_runs_p.multiple_results = True
_inner_runs_p.def_abstract_eval(lambda level, side: [level, level])
batching.primitive_batchers[_inner_runs_p] = _share_inner_runs


def _pick_unbounded_visit(usual_count: Array, uniform: Array) -> tuple[Array, Array]:
    """Pick mostly one of the first ``usual_count`` visits, but give every visit a geometric chance as well."""
    scale = (2 * usual_count + _NOMINAL_VISITS).astype(float_dtype())
    is_usual = uniform < _USUAL
    geometric = (-scale * jnp.log(jnp.where(is_usual, 1, (1 - uniform) / (1 - _USUAL)))).astype(np.int32)
    visit = jnp.where(is_usual, _random_index(usual_count, uniform / _USUAL), geometric)
    geometric_probability = jnp.exp(-visit / scale) * -jnp.expm1(-1 / scale)
    return visit, _USUAL * (visit < usual_count) / usual_count + (1 - _USUAL) * geometric_probability


def _random_index(count: NDArray, uniform: Array) -> Scalar:
    if isinstance(count, np.integer) and count == 1:
        return np.int32(0)
    return jnp.minimum((uniform * count).astype(np.int32), count - 1)


def look_up(table: np.ndarray, site: Scalar) -> NDArray:
    """Return a site's entry. If all are equal it is a NumPy scalar, which lets callers leave whole cases out."""
    return table[0] if (table == table[0]).all() else select_entry(jnp.asarray(table), site)


def select_entry(entries: Array, index: Scalar) -> Array:
    """Return ``entries[index]`` by a mask, which lanes can do side by side in either mode of differentiation."""
    if len(entries) == 1:
        return entries[0]
    kept = jnp.where(jnp.arange(len(entries), dtype=np.int32) == index, entries, jnp.zeros((), entries.dtype))
    return kept.any() if entries.dtype == np.bool_ else kept.sum(dtype=entries.dtype)
