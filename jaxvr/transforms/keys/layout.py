"""Deciding which of a point's coordinates a simulator's draws take."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.transforms.keys.counting import check_returned_keys, count_draws, loops_avoid_table
from jaxvr.transforms.keys.drawing.bits import SEED_COORDINATES, PointBits
from jaxvr.transforms.keys.drawing.drawer import Drawer, DrawFacts
from jaxvr.transforms.keys.flow import (
    SIMULATOR_KEY,
    KeyEscapeError,
    KeyFlow,
    KeyOrigin,
    equations_taking_key,
    follow_key,
    is_unbounded_loop,
)
from jaxvr.transforms.keys.naming import derives_keys_in_while_loop
from jaxvr.transforms.keys.rewriting.rewriter import rewrite_draws
from jaxvr.transforms.keys.table import EMPTY_TABLE, DrawTable
from jaxvr.transforms.reuse import uses_each_key_once

# The key on which every simulator runs. Any would have the right law, but another would give other points.
FIXED_KEY = np.array([0x243F6A88, 0x85A308D3], np.uint32)
# A table of up to this many rows is written into the program, so that compilers can tell which uniforms a step reads.
_MAX_INLINE_ROWS = 1024


@dataclasses.dataclass(frozen=True, eq=False)
class RewrittenSimulator:
    """A simulator's jaxpr after rewriting, and the flow of its key. Caches compare it by identity."""

    jaxpr: ClosedJaxpr
    flow: KeyFlow


@dataclasses.dataclass(frozen=True)
class DrawLayout:
    """How a simulator reads a point. This is the static part of its model.

    Attributes:
        counted: the number of coordinates that belong to counted draws. They come first.
        seeded: whether ``SEED_COORDINATES`` more follow, to seed all other draws.
        simulator: the program to run, or None if its key cannot be followed. It then gets a real key at each point.
        obstacle: why the key cannot be followed, or None.
        facts: what the ``Drawer`` may assume.
        inline_table: the entries of the table of draws if it is short, and otherwise empty.
    """

    counted: int
    seeded: bool
    simulator: RewrittenSimulator | None = None
    obstacle: str | None = None
    facts: DrawFacts = dataclasses.field(default_factory=DrawFacts)
    inline_table: tuple[int, ...] = ()

    @classmethod
    def with_real_key(cls, obstacle: str) -> "DrawLayout":
        return cls(counted=0, seeded=True, obstacle=obstacle)

    def with_table(self, table: DrawTable, *, has_new_names: bool = False) -> "DrawLayout":
        """The layout for a table that holds this simulator's draws, and perhaps those of others."""
        facts = self.facts._replace(
            all_counted=self.facts.all_counted and table.is_complete,
            loops_uncounted=self.facts.loops_uncounted and not has_new_names,
        )
        return dataclasses.replace(
            self,
            counted=table.coordinates,
            facts=facts,
            inline_table=tuple(table.rows.ravel().tolist()) if len(table.rows) <= _MAX_INLINE_ROWS else (),
        )

    @property
    def seed_coordinates(self) -> int:
        return SEED_COORDINATES if self.seeded else 0

    @property
    def dim(self) -> int:
        return self.counted + self.seed_coordinates

    def __str__(self) -> str:
        if self.obstacle:
            return f"0 draws have coordinates, and pairs gain nothing, because {self.obstacle}"
        text = "1 draw has a coordinate" if self.counted == 1 else f"{self.counted:,} draws have coordinates"
        if self.seeded:
            text += f", and {SEED_COORDINATES} more coordinates seed all other random bits"
        return text


class PlanOptions(NamedTuple):
    """The choices in laying out a simulator's draws.

    Attributes:
        peel_loops: whether to give coordinates to the first iterations of while loops.
        hashed_names: whether to hash its keys' names even if it has no use for that, to agree with another simulator.
    """

    peel_loops: bool
    hashed_names: bool = False


def plan_draws(
    jaxpr: ClosedJaxpr, arguments: Sequence[Operand], origins: Sequence[KeyOrigin], options: PlanOptions
) -> tuple[DrawLayout, np.ndarray]:
    """Return the layout of a simulator's draws, and the rows of their table.

    The jaxpr takes the ``arguments``, which have these ``origins``, and then the two words of its key.
    """
    arguments = [*arguments, FIXED_KEY]
    inputs = [*origins, SIMULATOR_KEY]

    def rewrite(flow: KeyFlow, peel_loops: bool) -> RewrittenSimulator:
        rewritten = rewrite_draws(jaxpr, flow, peel_loops=peel_loops)
        return RewrittenSimulator(rewritten, follow_key(rewritten, inputs))

    try:
        flow = follow_key(jaxpr, inputs)
        simulator = rewrite(flow, peel_loops=False)
        # This is decided before peeling, whose second copy of a loop's keys would look like reuse.
        independent = uses_each_key_once(simulator.jaxpr)
        hashed_names = options.hashed_names or derives_keys_in_while_loop(simulator.flow)
        table = count_draws(simulator.jaxpr, simulator.flow, arguments, hashed_names=hashed_names)
        if options.peel_loops and jaxprs.contains_primitive(jaxpr, "while"):
            peeled = rewrite(flow, peel_loops=True)
            peeled_table = count_draws(peeled.jaxpr, peeled.flow, arguments, hashed_names=hashed_names)
            # Peeling is kept only if it gives coordinates to more draws, and takes none from later ones.
            if peeled_table.is_complete and len(peeled_table.rows) > len(table.rows):
                simulator = peeled
                table = peeled_table
        check_returned_keys(simulator.jaxpr, simulator.flow, arguments)
    except KeyEscapeError as escape:
        return DrawLayout.with_real_key(str(escape)), EMPTY_TABLE.rows

    may_skip_lookups = table.coordinates > 0 and any(map(is_unbounded_loop, equations_taking_key(simulator.flow)))
    facts = DrawFacts(
        all_counted=table.is_complete,
        independent=independent,
        loops_uncounted=may_skip_lookups and loops_avoid_table(simulator.jaxpr, simulator.flow, arguments),
        hashed_names=hashed_names,
    )
    # A model needs at least one coordinate.
    seeded = _uses_seed(simulator, table, facts, arguments) or not table.coordinates
    return DrawLayout(table.coordinates, seeded, simulator, facts=facts).with_table(table), table.rows


def _uses_seed(simulator: RewrittenSimulator, table: DrawTable, facts: DrawFacts, arguments: list[Operand]) -> bool:
    """Find out by tracing the simulator once, on a point that has a seed."""
    uses_seed = False

    def simulate(u: Array, arguments: list[Operand]) -> None:
        nonlocal uses_seed
        drawer = Drawer(simulator.flow, PointBits.of(u, jnp.asarray(table.rows), table.coordinates), facts)
        drawer.simulate(simulator.jaxpr, arguments)
        uses_seed = drawer.uses_seed

    jax.eval_shape(simulate, uniforms_spec(table.coordinates + SEED_COORDINATES), arguments)
    return uses_seed
