"""A function's jumps: which there are, where one lies, and what the function gives on either side of it.

Jumps that cross at once count once, by two rules. If one depends on another, the earlier takes both. If neither does,
the jumps take turns: while one crosses, those before it stand on the far side and those after it on the near side. The
parts then add up to the whole jump, and each moves at its own speed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxvr.jaxpr import jaxprs
from jaxvr.numerics import float_dtype
from jaxvr.transforms.discontinuities import influence, visiting
from jaxvr.transforms.discontinuities.influence import Analysis, Influence, Trait
from jaxvr.transforms.discontinuities.marking import Kind, marked

SIDES = np.array([-3, -1, 1, 3])  # where the four runs across a jump lie, in small steps from it
_NOMINAL = 8  # turns that a while loop is taken to have, for its share of the points


class Address(NamedTuple):
    """One entry of one of the ``sought`` sites, on one visit. A site of -1 lies beyond them all."""

    site: Any
    visit: Any
    entry: Any


_ANY_ADDRESS = Address(*[jax.ShapeDtypeStruct((), np.int32)] * 3)


class _Seen(NamedTuple):
    visits: Array  # to the site
    position: Array  # at the visit, or at the last one if there are fewer
    tied: Array  # whether an earlier jump that this one depends on crosses too, or this one does not cross


# Under ``vmap`` over the four runs: the levels of the two inner ones, which all four then see.
_inner = Primitive("jaxvr_inner_runs")
_inner.multiple_results = True
_inner.def_abstract_eval(lambda level, side: [level, level])
batching.primitive_batchers[_inner] = lambda operands, axes: (
    [operands[0] if axes[0] is None else lax.index_in_dim(operands[0], j, axes[0], False) for j in (1, 2)],
    [None, None],
)


class Sites:
    """Of a jaxpr whose inputs have these traits. The first ``carried`` results come back as the last inputs but one.

    Attributes:
        sought: the sites that the parameters move, and that can be searched for.
        obstacles: those that they move and that cannot, or not wholly.
        looping: the traits that while loops carry.
    """

    def __init__(self, closed: Any, traits: Sequence[Trait], carried: int = 0):
        self.closed, analysis, given = marked(closed), Analysis(), [*map(Influence, traits)]
        state = slice(len(given) - 1 - carried, -1)
        while True:
            found = analysis.through(self.closed, given)
            after = [Influence(a.traits | b.traits) for a, b in zip(given[state], found, strict=False)]
            if after == given[state]:
                break
            given[state] = after
        self.results, self.looping, felt = [x.traits for x in found], analysis.looping, influence.union(found).felt
        self.sealed = analysis.referring or bool(closed.effects)
        sites = {name: site for name, site in analysis.sites.items() if name in felt or analysis.referring}
        self.watched = {name: site for name, site in sites.items() if site.searchable and not self.sealed}
        self.numbers = {name: j for j, name in enumerate(name for name, site in self.watched.items() if site.moved)}
        self.sought = [sites[name] for name in self.numbers]
        moved = [site for site in sites.values() if site.moved]
        self.obstacles = [(x.place, x.obstacle or influence.EFFECTS) for x in moved if x.obstacle or self.sealed]
        if self.sought and not self._has_gradient():
            self.obstacles, self.sought = self.obstacles + [(x.place, influence.OPAQUE) for x in self.sought], []

    def gradient(self, position: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return jax.jacfwd(position) if Trait.SMOOTH in self.looping else jax.grad(position)

    def _has_gradient(self) -> bool:
        def gradient(address: Address, *inputs: Any) -> Array:
            return self.gradient(lambda u: self.locate(address, [*inputs[:-1], u], True)[0])(inputs[-1])

        try:
            jax.make_jaxpr(gradient)(_ANY_ADDRESS, *self.closed.in_avals)
        except (NotImplementedError, TypeError, ValueError):  # JAX has no one error for a missing rule
            return False
        return True

    def pick(self, uniforms: Array, visits: Callable[[Address], Array]) -> tuple[Address, Array, Array]:
        """A random address, its probability, and whether it is on stairs. ``visits`` counts those to a site.

        A site's share grows with the root of its number of entries, so that many small jumps do not drown a large one.
        """
        sizes, turns = (np.array(x) for x in zip(*((x.size, x.visits or 0) for x in self.sought), strict=True))
        shares = np.sqrt(sizes * np.where(turns, turns, _NOMINAL))
        shares = (shares / shares.sum()).astype(float_dtype())
        site = (uniforms[0] > np.cumsum(shares)[:-1]).sum(dtype=np.int32) if len(shares) > 1 else np.int32(0)
        size, count = (_of(x.astype(np.int32), site) for x in (sizes, np.maximum(turns, 1)))
        address = Address(site, _below(count, uniforms[1]), _below(size, uniforms[2]))
        chance: Any = 1 / count.astype(float_dtype())
        if not turns.all():  # mostly a turn that this point makes, or the next; but any has a chance
            made, open_ended = visits(address) + 1, _of(turns == 0, site)
            scale, usual = (2 * made + _NOMINAL).astype(float_dtype()), uniforms[1] < 0.75
            far = (-scale * jnp.log(jnp.where(usual, 1, 4 * (1 - uniforms[1])))).astype(np.int32)
            visit = jnp.where(usual, _below(made, uniforms[1] / 0.75), far)
            odds = 0.75 * (visit < made) / made + 0.25 * jnp.exp(-visit / scale) * -jnp.expm1(-1 / scale)
            address = address._replace(visit=jnp.where(open_ended, visit, address.visit))
            chance = jnp.where(open_ended, odds, chance)
        stairs = _of(np.array([x.kind is Kind.STAIRS for x in self.sought]), site)
        return address, chance * _of(shares, site) / size.astype(float_dtype()), stairs

    def follows_others(self, address: Address) -> Any:
        """Whether the position depends on any of the sought jumps."""
        return _of(np.array([not site.causes.isdisjoint(self.numbers) for site in self.sought]), address.site)

    def plain(self, inputs: Sequence[Any], see_through: bool = False) -> list[Any]:
        """The function's results."""
        return visiting.run(self.closed, lambda _, eqn, x: (None, _level(eqn, x)), None, inputs, see_through)[1]

    def locate(self, address: Address, inputs: Sequence[Any], see_through: bool = False) -> tuple[Array, Array]:
        """The position at an address, and the number of visits to its site."""
        found = jaxprs.evaluate(self._locators[see_through], *address, *inputs)
        return found[0], found[1]

    @functools.cached_property
    def _locators(self) -> list[Any]:
        """With all that follows the sites cut away."""

        def located(see_through: bool, address: Address, *inputs: Any) -> Any:
            def visit(seen: _Seen, eqn: Any, operands: list[Any]) -> Any:
                return self._noted(seen, address, eqn, operands), _level(eqn, operands)

            seen = visiting.run(self.closed, visit, _unseen(), inputs, see_through)[0]
            return seen.position, seen.visits

        traces = (jax.make_jaxpr(functools.partial(located, flag)) for flag in (False, True))
        return [jaxprs.pruned(trace(_ANY_ADDRESS, *self.closed.in_avals), [True, True]) for trace in traces]

    def _is_at(self, address: Address, eqn: Any) -> Any:
        return address.site == self.numbers[id(eqn)]

    def _noted(self, seen: _Seen, address: Address, eqn: Any, operands: list[Any]) -> _Seen:
        if id(eqn) not in self.numbers:
            return seen
        here = self._is_at(address, eqn) if len(self.sought) > 1 else np.True_
        entries = jnp.broadcast_to(operands[1], eqn.outvars[0].aval.shape).ravel().astype(float_dtype())
        position = jnp.where(here & (seen.visits <= address.visit), entry_of(entries, address.entry), seen.position)
        return seen._replace(visits=seen.visits + here, position=position)

    def straddle(self, address: Address, rising: Any, side: Any, inputs: Sequence[Any]) -> tuple[list[Any], _Seen]:
        """One of four runs across a jump, under ``vmap`` over their ``SIDES``.

        The far side is the upper one if ``rising``. That must be the same for all the jumps that lie there.
        """

        def visit(seen: _Seen, eqn: Any, operands: list[Any]) -> Any:
            level, name = _level(eqn, operands), id(eqn)
            if name not in self.watched:
                return seen, level
            low, high = _inner.bind(level, side)
            earlier: Any = (seen.visits <= address.visit) | (address.site < 0)
            needed = _of(np.array([name in x.causes for x in self.sought]), address.site) | (address.site < 0)
            needing = _of(np.array([x in self.watched[name].causes for x in self.numbers]), address.site)
            related, own, tied = jnp.where(earlier, needed, needing), False, seen.tied
            if name in self.numbers:
                now = self._is_at(address, eqn) & (seen.visits == address.visit)
                places = jnp.arange(low.size, dtype=np.int32).reshape(low.shape)
                related, own = related & ~now, now & (places == address.entry)
                tied |= (related & earlier & (low != high).any()) | (own & (low == high)).any()
                earlier = jnp.where(now, places < address.entry, earlier)
            one_step = high if low.dtype == np.bool_ else jnp.where(high > low, low + 1, low - (high < low))
            imposed = jnp.where(own, jnp.where(side > 0, one_step, low), jnp.where(earlier == rising, high, low))
            return self._noted(seen._replace(tied=tied), address, eqn, operands), jnp.where(related, level, imposed)

        return visiting.run(self.closed, visit, _unseen(), inputs)[::-1]


def _unseen() -> _Seen:
    return _Seen(jnp.zeros((), np.int32), jnp.full((), -1, float_dtype()), jnp.zeros((), bool))


def _level(eqn: Any, operands: list[Any]) -> Any:
    return lax.stop_gradient(operands[0]) if eqn.params["kind"] is Kind.STAIRS else operands[0]


def _of(table: np.ndarray, site: Any) -> Any:
    return table[0] if (table == table[0]).all() else entry_of(jnp.asarray(table), site)


def _below(count: Any, uniform: Array) -> Any:
    if isinstance(count, np.integer) and count == 1:
        return np.int32(0)
    return jnp.minimum((uniform * count).astype(np.int32), count - 1)


def entry_of(entries: Any, place: Any) -> Array:
    """By a mask, which lanes can do side by side, in either mode of differentiation."""
    if len(entries) == 1:
        return entries[0]
    kept = jnp.where(jnp.arange(len(entries), dtype=np.int32) == place, entries, jnp.zeros((), entries.dtype))
    return kept.any() if entries.dtype == np.bool_ else kept.sum(dtype=entries.dtype)
