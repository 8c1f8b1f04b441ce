"""The block loop: from a key and a model to the moments of the group means."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr.engine.devices import Team
from jaxvr.engine.fingerprint import Keyed
from jaxvr.numerics import ceil_div, on_cpu, real
from jaxvr.sampling.deal import Dealer, is_net
from jaxvr.sampling.generator import Counter, multiply_add
from jaxvr.stats import moments
from jaxvr.stats.layout import Layout
from jaxvr.stats.moments import Moments

_UNROLLED = 2  # groups up to this size call the model once for each member
_LANES = 16
MAX_PASSES = 2**30


def block_points(width: int) -> int:
    """How many points to hold at once, when each needs ``width`` numbers.

    A CPU wants a block in its cache, yet long enough to vectorise; an accelerator wants one large
    enough to fill it.
    """
    numbers, least, most = (2**18, 2**6, 2**16) if on_cpu() else (2**25, 2**8, 2**22)
    return min(max(1 << (max(numbers // width, 1).bit_length() - 1), least), most)


@dataclasses.dataclass(frozen=True)
class Tiling:
    """How ``groups`` × ``k`` points are cut into tiles of ``across`` groups × ``down`` members.

    Block b holds the groups from b·across, and goes to device b mod the team's size.
    """

    groups: int
    k: int
    across: int
    down: int
    team: Team

    @classmethod
    def of(cls, groups: int, k: int, points: int, team: Team, across: int | None = None) -> "Tiling":
        """Tiles of about ``points`` points, as even as they can be."""
        share = ceil_div(groups, team.size)
        if across is None:
            most = points if k <= _UNROLLED else max(points // k, min(32, points))
            across = ceil_div(share, ceil_div(share, most))
            # An even count keeps a group's fold the same whatever the tiling.
            step = _LANES if across > 4 * _LANES else 2
            across = across if groups == across else ceil_div(across, step) * step
        room = 1 << (max(points // across, 1).bit_length() - 1)
        down = k if k <= _UNROLLED else ceil_div(k, ceil_div(k, room))
        tiling = cls(groups, k, across, down, team)
        if tiling.passes * team.size > MAX_PASSES:
            raise ValueError(f"{groups * k:,} evaluations are too many for one call. Run several and merge them.")
        return tiling

    @property
    def chunks(self) -> int:
        """Tiles in a block."""
        return ceil_div(self.k, self.down)

    @property
    def passes(self) -> int:
        """Tiles for each device."""
        return ceil_div(self.groups, self.across * self.team.size) * self.chunks

    def block(self, turn: Array) -> tuple[Counter, Array]:
        """The groups of this device's block number ``turn``, and which of them are not padding.

        Padding repeats a real group, so it can bring no NaN of its own into a gradient.
        """
        last, tail = divmod(self.groups - 1, self.across)
        block = turn * self.team.size + self.team.rank()
        size = jnp.where(block < last, self.across, tail + 1)
        position = jnp.arange(self.across, dtype=jnp.int32)
        start = (jnp.uint32(0), jnp.minimum(block, last).astype(jnp.uint32))
        return multiply_add(start, self.across, jnp.minimum(position, size - 1)), (position < size) & (block <= last)


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything static about a run."""

    sampler: Keyed
    dim: int
    layout: Layout
    tiling: Tiling
    folds: int = 1
    fourth: bool = False


class Tally(NamedTuple):
    """The moments of the finished blocks, and those within each group of the block in hand."""

    between: Moments
    within: Moments | None
    taken: Array


def each_empty(rows: int, count: int, fourth: bool = False) -> Moments:
    """Empty moments for each of ``count`` series, along a last axis."""
    return jax.vmap(lambda: moments.empty(rows, 0, real(), fourth=fourth), axis_size=count, out_axes=-1)()


def add_to_each(each: Moments, z: Array, axis: int, first: Any, live: Array) -> Moments:
    """Add a stretch to each series, which lie along ``axis`` of z."""
    return jax.vmap(lambda one, z: moments.add(one, z, first=first, live=live), (-1, axis), -1)(each, z)


def read_each(each: Moments) -> tuple[Array, Array]:
    """Each series' mean and spread, shape (rows, series)."""
    return jax.vmap(moments.mean_and_spread, -1, -1)(each)


class Walk:
    """One device's pass over its tiles. ``model`` maps a point to its rows and their ``taken``."""

    def __init__(self, plan: Plan, key: Array, model: Callable[[Array], tuple[Array, Array]]):
        self.plan, self.tiling = plan, plan.tiling
        self.dealer = Dealer(key, plan.sampler.value, plan.dim, plan.tiling.k)
        self.model = jax.vmap(model, 1, 1)

    def start(self) -> Tally:
        plan, rows = self.plan, self.plan.layout.rows
        within = None if self.tiling.k <= _UNROLLED and not is_net(plan.sampler.value) else each_empty(rows, self.tiling.across, plan.fourth)
        between = moments.empty(rows, plan.layout.q, real(), plan.folds, plan.fourth)
        return Tally(between, within, jnp.zeros(rows, real()))

    def advance(self, i: Array, tally: Tally) -> Tally:
        """Take in tile i."""
        tiling = self.tiling
        turn, chunk = (i, 0) if tiling.chunks == 1 else (i // tiling.chunks, i % tiling.chunks)
        groups, live = tiling.block(turn)
        if tally.within is None:
            outputs = [self.model(u) for u in self.dealer.each_member(groups)]
            (a, taken), (b, _) = outputs[0], outputs[-1]
            mean, spread = (a, None) if tiling.k == 1 else (a / 2 + b / 2, a / 2 - b / 2)
            between = self._add(tally.between, turn, live, mean, spread, taken[:, 0])
            return tally._replace(between=between)
        members = chunk * tiling.down + jnp.arange(tiling.down, dtype=jnp.int32)
        members_last = tiling.down > tiling.across
        u = self.dealer.tile(groups, jnp.minimum(members, tiling.k - 1), members_last=members_last)
        z, taken = self.model(u.reshape(len(u), -1))
        z = z.reshape(-1, *u.shape[1:])
        first = True if tiling.chunks == 1 else chunk == 0
        within = jax.tree.map(lambda x: jnp.where(first, 0, x), tally.within)
        tally = Tally(tally.between, add_to_each(within, z, 1 if members_last else 2, first, members < tiling.k), taken[:, 0])
        if tiling.passes == tiling.chunks:  # a lone block is closed when it is read
            return tally
        between = lax.cond(chunk == tiling.chunks - 1, lambda: self._close(tally, turn), lambda: tally.between)
        return tally._replace(between=between)

    def _add(self, between: Moments, turn: Any, live: Array, mean: Array, spread: Any, taken: Array) -> Moments:
        first = True if self.tiling.passes == self.tiling.chunks else turn == 0
        return moments.add(between, mean, first=first, live=live, spread=spread, taken=taken)

    def _close(self, tally: Tally, turn: Any) -> Moments:
        assert tally.within is not None
        return self._add(tally.between, turn, self.tiling.block(turn)[1], *read_each(tally.within), tally.taken)

    def read(self, tally: Tally) -> Moments:
        """The moments of all devices so far."""
        lone = tally.within is not None and self.tiling.passes == self.tiling.chunks
        return self.tiling.team.pool(self._close(tally, jnp.int32(0)) if lone else tally.between)
