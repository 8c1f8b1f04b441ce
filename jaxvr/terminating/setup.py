"""From a public call's arguments to a traced model and a static plan."""

from collections.abc import Callable
from typing import Any

import jax

from jaxvr.engine import blocks
from jaxvr.engine.blocks import Plan, Tiling
from jaxvr.engine.devices import Team
from jaxvr.engine.fingerprint import Keyed
from jaxvr.engine.tracing import Traced, trace, uniforms_of
from jaxvr.sampling.deal import random_groups_for
from jaxvr.sampling.samplers import Sampler
from jaxvr.stats.layout import Layout, flatten

Adapter = Callable[[Any, Any, jax.Array], tuple[Any, Layout]]


def rows_of(model: Any, args: Any, u: jax.Array) -> tuple[Any, Layout]:
    """The adapter of a plain model."""
    z, taken, layout = flatten(model(u, *args))
    return (z, taken), layout


def trace_model(model: Any, args: Any, dim: int, adapter: Adapter = rows_of) -> Traced:
    """A function from one point to (rows, ``taken``), whose note is its ``Layout``."""
    return trace(adapter, model, args, uniforms_of(dim))


def tile_points(model: Traced) -> int:
    """The points in a tile. Many controls need long tiles, to fix a frame and to fill a matrix product."""
    return max(blocks.block_points(model.program.width), min(4 * model.program.note.q, 4096))


def plan_for(model: Traced, dim: int, n: int, sampler: Sampler, mesh: Any, folds: int = 1) -> Plan:
    layout = model.program.note
    tiling = Tiling.of(*random_groups_for(sampler, dim, n), tile_points(model), Team(mesh))
    return Plan(Keyed(sampler), dim, layout, tiling, folds if layout.q else 1)
