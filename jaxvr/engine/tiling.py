"""Cutting a job's points into tiles."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvr.engine.devices import Team
from jaxvr.numerics import ceil_div
from jaxvr.sampling.generator import Counter, multiply_add

MAX_PASSES = 2**30
_LANES = 16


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
    def of(cls, groups: int, k: int, points: int, team: Team, abreast: bool = False, even: bool = True) -> "Tiling":
        """Tiles of about ``points`` points. ``abreast`` puts all groups in one block; ``even`` spares padding."""
        most = groups if abreast else points if k <= 2 else max(points // k, min(32, points))
        across = cls.even(groups, most, team) if even or groups <= most * team.size else 1 << most.bit_length() - 1
        room = 1 << (max(points // across, 1).bit_length() - 1)
        return cls(groups, k, across, k if k <= max(2, 2 * room - 1) else ceil_div(k, ceil_div(k, room)), team)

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

    def check(self) -> None:
        """Refuse more tiles than a 32-bit loop can count."""
        if self.passes * self.team.size > MAX_PASSES:
            raise ValueError(
                f"{self.groups * self.k:,} evaluations are too many for one call. Run several and merge them."
            )

    def block(self, turn: Any, blocks: int = 1) -> tuple[Counter, Any]:
        """The first group in this device's ``blocks`` from number ``turn``, and how many groups they hold."""
        if isinstance(turn, int) and self.team.mesh is None:
            high, low = divmod(turn * self.across, 2**32)
            return (np.uint32(high), np.uint32(low)), min(blocks * self.across, self.groups - turn * self.across)
        last, tail = divmod(self.groups - 1, self.across)
        block = turn * self.team.size + self.team.rank()
        first = multiply_add((jnp.uint32(0), jnp.minimum(block, last).astype(jnp.uint32)), self.across, 0)
        return first, jnp.where(block < last, self.across, jnp.where(block == last, tail + 1, 0)).astype(jnp.int32)
