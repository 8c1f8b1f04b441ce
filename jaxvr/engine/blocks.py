"""The block loop: from a key and a model to the moments of the group means."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr.engine.devices import Team
from jaxvr.engine.fingerprint import Keyed
from jaxvr.engine.loop import batch_size
from jaxvr.engine.tracing import Traced
from jaxvr.numerics import ceil_div, on_cpu, real
from jaxvr.sampling.deal import Dealer, Groups, is_net
from jaxvr.sampling.generator import Counter, multiply_add
from jaxvr.stats import moments, running
from jaxvr.stats.layout import Layout
from jaxvr.stats.moments import Moments
from jaxvr.stats.running import Running
from jaxvr.stats.skew import MAX_NETS

_UNROLLED = 2  # groups up to this size call the model once for each member
_LANES = 16
MAX_PASSES = 2**30


def block_points(width: int) -> int:
    """How many points to hold at once, when each needs ``width`` numbers.

    A CPU wants a block in its cache, yet long enough to vectorise; an accelerator wants one large
    enough to fill it.
    """
    numbers, least, most = (2**20, 2**6, 2**18) if on_cpu() else (2**25, 2**8, 2**22)
    return min(max(1 << (max(numbers // width, 1).bit_length() - 1), least), most)


def tile_points(model: Traced, *operands: Any) -> int:
    """The points in a tile of this model, fewer if the caller's ``vmap`` multiplies them.

    Many controls need long tiles, to fix a frame and to fill a matrix product.
    """
    alone = block_points(model.program.width)
    shared = block_points(model.program.width * batch_size(model, operands))
    return max(shared, min(alone, 256), min(4 * model.program.note.q, 4096))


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
    def of(cls, groups: int, k: int, points: int, team: Team, abreast: bool = False) -> "Tiling":
        """Tiles of about ``points`` points, as even as they can be. ``abreast`` puts all groups in one block."""
        most = points if k <= _UNROLLED else max(points // k, min(32, points))
        across = cls.even(groups, groups if abreast else most, team)
        room = 1 << (max(points // across, 1).bit_length() - 1)
        down = k if k <= max(_UNROLLED, 2 * room - 1) else ceil_div(k, ceil_div(k, room))
        tiling = cls(groups, k, across, down, team)
        if tiling.passes * team.size > MAX_PASSES:
            raise ValueError(f"{groups * k:,} evaluations are too many for one call. Run several and merge them.")
        return tiling

    @staticmethod
    def even(groups: int, most: int, team: Team) -> int:
        """The groups in a block: about ``most`` at most, and with little padding in the last."""
        share = ceil_div(groups, team.size)
        across = ceil_div(share, ceil_div(share, most))
        # An even count keeps a group's fold the same whatever the tiling.
        step = _LANES if across > 4 * _LANES else 2
        return across if across == groups else ceil_div(across, step) * step

    @property
    def chunks(self) -> int:
        """Tiles in a block."""
        return ceil_div(self.k, self.down)

    @property
    def passes(self) -> int:
        """Tiles for each device."""
        return ceil_div(self.groups, self.across * self.team.size) * self.chunks

    def block(self, turn: Array) -> tuple[Groups, Array]:
        """The groups of this device's block number ``turn``, and how many of them are not padding.

        Padding repeats a real group, so it can bring no NaN of its own into a gradient.
        """
        last, tail = divmod(self.groups - 1, self.across)
        block = turn * self.team.size + self.team.rank()
        size = jnp.where(block < last, self.across, tail + 1)
        high, start = multiply_add((jnp.uint32(0), jnp.minimum(block, last).astype(jnp.uint32)), self.across, 0)

        def groups() -> Counter:
            low = start + jnp.minimum(jnp.arange(self.across, dtype=jnp.int32), size - 1).astype(jnp.uint32)
            return high + (low < start) if self.groups > 2**32 else jnp.zeros_like(low), low

        return groups, jnp.where(block <= last, size, 0)


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything static about a run."""

    sampler: Keyed
    dim: int
    layout: Layout
    tiling: Tiling
    points: int  # in a tile
    folds: int = 1
    fourth: bool = False


class Tally(NamedTuple):
    """The moments of the finished blocks, and those within each group of the block in hand."""

    between: Moments
    within: Running | None
    taken: Array


class Walk:
    """One device's pass over its tiles. ``model`` maps a point to its rows and their ``taken``."""

    def __init__(self, plan: Plan, key: Array, model: Traced):
        self.plan, self.tiling = plan, plan.tiling
        self.dealer = Dealer(key, plan.sampler.value, plan.dim, plan.tiling.k)
        self.lone = plan.tiling.passes == plan.tiling.chunks  # one block for each device
        self.model = model.over

    def start(self) -> Tally:
        plan, rows = self.plan, self.plan.layout.rows
        gradual = self.tiling.chunks > 1 or is_net(plan.sampler.value)
        within = running.empty((rows, self.tiling.across), plan.fourth) if gradual else None
        between = moments.empty(rows, plan.layout.q, plan.folds, plan.fourth)
        return Tally(between, within, jnp.zeros(rows, real()))

    def advance(self, i: Array, tally: Tally) -> Tally:
        """Take in tile i."""
        tiling = self.tiling
        turn, chunk = (i, 0) if tiling.chunks == 1 else (i // tiling.chunks, i % tiling.chunks)
        groups, _ = tiling.block(turn)
        if tally.within is None and tiling.k <= _UNROLLED:
            outputs = [self.model(u) for u in self.dealer.each_member(groups)]
            (a, taken), (b, _) = outputs[0], outputs[-1]
            mean, spread = (a, None) if tiling.k == 1 else (a / 2 + b / 2, a / 2 - b / 2)
            return tally._replace(between=self._add(tally.between, turn, mean, spread, taken[:, 0]))
        start = chunk * tiling.down
        members = jnp.minimum(start + jnp.arange(tiling.down, dtype=jnp.int32), tiling.k - 1)
        members_last = tiling.down > tiling.across
        z, taken = self.model(self.dealer.tile(groups, members, members_last=members_last))
        axis, taken = 2 if members_last else 1, taken[:, 0]
        if tally.within is None:
            return tally._replace(
                between=self._add(tally.between, turn, *running.mean_and_spread(z, axis), taken[:, 0])
            )
        within = jax.tree.map(lambda x: jnp.where(chunk == 0, 0, x), tally.within)
        within = running.add(within, z, axis, jnp.minimum(tiling.k - start, tiling.down))
        tally = Tally(tally.between, within, taken[:, 0])
        if self.lone:  # closed when it is read
            return tally
        between = lax.cond(chunk == tiling.chunks - 1, lambda: self._close(tally, turn), lambda: tally.between)
        return tally._replace(between=between)

    def _add(self, between: Moments, turn: Any, mean: Array, spread: Any, taken: Array) -> Moments:
        first = self.lone or turn == 0
        return moments.add(between, mean, first=first, columns=self.tiling.block(turn)[1], spread=spread, taken=taken)

    def _close(self, tally: Tally, turn: Any) -> Moments:
        assert tally.within is not None
        return self._add(tally.between, turn, *running.read(tally.within), tally.taken)

    def read(self, tally: Tally) -> Moments:
        """The moments of all devices so far."""
        unclosed = self.lone and tally.within is not None
        return self.tiling.team.pool(self._close(tally, jnp.int32(0)) if unclosed else tally.between)

    def nets(self, tally: Tally) -> Array | None:
        """The group means of all devices, shape (rows, groups), if they are those of a few nets."""
        if tally.within is None or not is_net(self.plan.sampler.value) or self.tiling.groups > MAX_NETS:
            return None
        means = self.tiling.team.gather(running.read(tally.within)[0])
        return means.swapaxes(0, 1).reshape(means.shape[1], -1)[:, : self.tiling.groups]
