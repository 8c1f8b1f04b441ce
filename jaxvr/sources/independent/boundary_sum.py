"""The mean of the jumps' zeros over a sampler's points: one sum, which is free until it is differentiated."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.bodies import Backend, Body, Cost, Terms
from jaxvr.lanes.calls import MAX_LANES, Extent
from jaxvr.lanes.devices import Devices
from jaxvr.lanes.primitive import sum_lanes
from jaxvr.numerics import ceil_div
from jaxvr.sampling.addressing import groups_for
from jaxvr.sampling.samplers import Sampler
from jaxvr.sources import jobs, preparation
from jaxvr.sources.boundary_terms import Missing
from jaxvr.sources.independent.plan import describe
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.tracing.shapes import Shapes
from jaxvr.transforms.discontinuities import pointwise
from jaxvr.transforms.discontinuities.influence import Trait
from jaxvr.transforms.discontinuities.sites import Sites

_RUNS = 8  # of the model that a search holds at one time, at most


@dataclasses.dataclass(frozen=True)
class OneSum:
    """A job that sums a body over so many lanes. The body takes (operands, the number of its lane 0).

    Its operands are the body's, and the number of lanes to take, or None for all.
    """

    body: Body
    evaluations: int
    devices: Devices
    vanishing: bool

    @property
    def footprint(self) -> Footprint:
        return self.body.load.footprint

    def begin(self, operands: Any, copies: int) -> "_Summing":
        return _Summing(self, operands)


@dataclasses.dataclass(frozen=True)
class _Summing:
    job: OneSum
    operands: Any
    steps = 1
    regular = True

    def start(self) -> None:
        return None

    def going(self, state: Any) -> bool:
        return state is None

    def fraction(self, state: Any) -> float:
        return float(state is not None)

    def advance(self, state: Any, later: bool = False) -> Any:
        job, share = self.job, ceil_div(self.job.evaluations, self.job.devices.size)
        first = jnp.asarray(job.devices.rank() * share, np.int32)
        operands, count = self.operands
        count = jnp.clip((job.evaluations if count is None else count) - first, 0, share)
        return sum_lanes(job.body, (operands, first), Extent(share), count, vanishing=job.vanishing).summed

    def finish(self, state: Any, restore: bool) -> Any:
        return jax.tree.map(lambda x: x.sum(0), self.job.devices.gather(state))


def searching(sites: Sites, footprint: Footprint, **sizes: Any) -> Cost:
    """What a search costs, from the footprint of one evaluation. Reverse mode cannot go through a while loop."""
    footprint = footprint._replace(live=_RUNS * footprint.live + footprint.saved, saved=_RUNS * footprint.saved)
    return Cost(footprint, **sizes | ({"forward": MAX_LANES} if Trait.MOVED in sites.looping else {}))


@dataclasses.dataclass(frozen=True)
class _Points:
    """A lane takes one point."""

    sites: Sites
    k: int
    load: Cost

    def __call__(self, backend: Backend, inputs: Any, lanes: Array, live: Array) -> Terms:
        (points, model), first = inputs

        def one(lane: Array) -> Array:
            group, member = lax.div(lane, np.int32(self.k)).astype(np.uint32), lax.rem(lane, np.int32(self.k))
            return pointwise.zeros(self.sites, model, points.group((np.uint32(0), group), backend.keep)(member))

        return Terms(jnp.where(live, backend.lanes(one, first + lanes), 0).sum(-1))


def missing(
    operands: Any, moving: Any, *, dim: int, n: int, sampler: Sampler, mesh: Any = None, copies: int = 1
) -> Missing:
    """For the operands (key, model) of a run of n evaluations. The jumps are sought at 2³⁰ of its points at most.

    A run that stopped early has a third operand, the evaluations that it made.
    """
    sites = pointwise.sites_of(Shapes.of(operands[1]), tuple(jax.tree.leaves(moving[1])), dim * copies)

    def zeros(operands: Any) -> Array:
        (key, model, *made), (wide, many) = operands, pointwise.widened(sampler, dim, copies)
        groups, k = groups_for(sampler, wide, n)
        lanes = min(groups * k, MAX_LANES)
        body = _Points(sites, k, searching(sites, describe(model, uniforms_spec(dim * copies))[1]))
        points = preparation.source_for(key, sampler, wide, many)
        count = jnp.minimum(made[0], float(lanes)).astype(np.int32) if made else None
        found = jobs.run(OneSum(body, lanes, Devices(mesh), True), ((points, model), count))
        return found / (lanes if count is None else count.astype(found.dtype))

    return Missing(zeros if sites.sought else None, [site.place for site in sites.sought], sites.obstacles)


def finder(jumps: Any, **run: Any) -> Any:
    """For ``attached``, from a public call's ``jumps``."""
    return functools.partial(missing, **run) if checks.switch("jumps", jumps) else None
