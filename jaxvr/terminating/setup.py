"""From a public call's arguments to a traced model and a static plan."""

from collections.abc import Callable
from typing import Any

import jax

from jaxvr.engine.blocks import Plan, Tiling, tile_points
from jaxvr.engine.devices import Team
from jaxvr.engine.fingerprint import Keyed
from jaxvr.engine.tracing import Traced, trace, uniforms_of
from jaxvr.sampling.deal import is_net, random_groups_for
from jaxvr.sampling.samplers import Sampler
from jaxvr.stats.layout import Layout, adapted
from jaxvr.stats.skew import MAX_NETS

Adapter = Callable[[Any, Any, jax.Array], tuple[Any, Layout]]


def rows_of(model: Any, args: Any, u: jax.Array) -> tuple[Any, Layout]:
    """The adapter of a plain model."""
    return adapted(model(u, *args))


def trace_model(model: Any, args: Any, dim: int, adapter: Adapter = rows_of) -> Traced:
    """A function from one point to (rows, ``taken``), whose note is its ``Layout``."""
    return trace(adapter, model, args, uniforms_of(dim))


def plan_for(model: Traced, key: Any, dim: int, n: int, sampler: Sampler, mesh: Any, folds: int = 1) -> Plan:
    layout, points = model.program.note, tile_points(model, key)
    groups, k = random_groups_for(sampler, dim, n)
    tiling = Tiling.of(groups, k, points, Team(mesh), abreast=is_net(sampler) and groups <= MAX_NETS)
    return Plan(Keyed(sampler), dim, layout, tiling, points, folds if layout.q else 1)
