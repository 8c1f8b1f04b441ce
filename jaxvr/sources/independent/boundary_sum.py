"""The boundary terms of a run of independent points: one more sum over lanes, of the surrogate at each point."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import tree_stop_gradient
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.bodies import Backend, Body, Cost, Terms
from jaxvr.lanes.calls import MAX_LANES, Extent
from jaxvr.lanes.devices import Devices
from jaxvr.lanes.primitive import sum_lanes
from jaxvr.numerics import ceil_div, float_dtype
from jaxvr.sampling.addressing import groups_for
from jaxvr.sampling.generator import Stream, draw_uniforms
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import preparation
from jaxvr.sources.boundary_terms import BoundaryTerms
from jaxvr.sources.execution import jobs
from jaxvr.sources.recorders import describe
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.tracing.shapes import Shapes
from jaxvr.transforms.discontinuities import notices, pointwise, second_order
from jaxvr.transforms.discontinuities.draws import estimators
from jaxvr.transforms.discontinuities.draws.estimators import DrawPilot, KnownDraws, PilotTerms
from jaxvr.transforms.discontinuities.notices import Reason
from jaxvr.transforms.discontinuities.pointwise import ModelDiscontinuities
from jaxvr.types import Flag, PyTree

_SEARCH_RUNS = 8  # The evaluations of the model that a search holds at one time, at most.
_FLIP_RUNS = 2


@dataclasses.dataclass(frozen=True)
class SingleSum:
    """A job that sums a body over so many lanes, on any devices.

    Its operands are the body's own and the number of lanes to take, which is None for all. The body receives its own
    operands and the number of its first lane. A ``vanishing`` sum is zero and costs nothing until it is differentiated.
    """

    body: Body
    evaluations: int
    devices: Devices
    vanishing: bool

    @property
    def footprint(self) -> Footprint:
        return self.body.load.footprint

    def begin(self, operands: tuple[PyTree, Array | None], copies: int) -> "_SingleSumRun":
        return _SingleSumRun(self, *operands)


@dataclasses.dataclass(frozen=True)
class _SingleSumRun:
    """Its state is None before the sum, and then this device's part of it."""

    job: SingleSum
    operands: PyTree
    count: Array | None
    steps = 1
    regular = True

    def start(self) -> None:
        return None

    def going(self, state: PyTree) -> bool:
        return state is None

    def fraction(self, state: PyTree) -> float:
        return float(state is not None)

    def advance(self, state: PyTree, later: bool = False) -> PyTree:
        job = self.job
        share = ceil_div(job.evaluations, job.devices.size)
        first = jnp.asarray(job.devices.rank() * share, np.int32)
        count = jnp.clip((job.evaluations if self.count is None else self.count) - first, 0, share)
        return sum_lanes(job.body, (self.operands, first), Extent(share), count, vanishing=job.vanishing).summed

    def finish(self, state: PyTree, restore: bool) -> PyTree:
        return jax.tree.map(lambda parts: parts.sum(0), self.job.devices.gather(state))


def sum_live_lanes(terms: PyTree, live: Array) -> Terms:
    return Terms(jax.tree.map(lambda x: jnp.where(live, x, 0).sum(-1), terms))


def holding_runs(footprint: Footprint, runs: int = _SEARCH_RUNS) -> Footprint:
    """Return the footprint of so many evaluations at once, and of a derivative of one of them."""
    return footprint._replace(live=runs * footprint.live + footprint.saved, saved=runs * footprint.saved)


def _cost(terms: ModelDiscontinuities, footprint: Footprint) -> Cost:
    cost = Cost(holding_runs(footprint, _SEARCH_RUNS if terms.searches_roots else _FLIP_RUNS))
    return cost._replace(forward=MAX_LANES) if terms.needs_forward_mode else cost


def _footprint(terms: ModelDiscontinuities, model: PyTree) -> Footprint:
    return describe(model, uniforms_spec(terms.dim))[1]


@dataclasses.dataclass(frozen=True)
class _PointSum:
    """A body that sums ``function(model, u, *further)`` over a sampler's points, which come in groups of k."""

    function: Callable[..., Array]
    k: int
    load: Cost

    def __call__(self, backend: Backend, inputs: PyTree, lanes: Array, live: Array) -> Terms:
        (points, model, further), first = inputs

        def at_point(lane: Array) -> Array:
            group = lax.div(lane, np.int32(self.k)).astype(np.uint32)
            member = lax.rem(lane, np.int32(self.k))
            u = points.group((np.uint32(0), group), backend.keep)(member)
            return self.function(model, u, *further).astype(float_dtype())

        return sum_live_lanes(backend.lanes(at_point, first + lanes), live)


@dataclasses.dataclass(frozen=True)
class _PilotSum:
    """A body that sums the terms of a pilot, at points that are independent of the run's."""

    draws: KnownDraws
    dim: int
    n: int
    load: Cost

    def __call__(self, backend: Backend, inputs: PyTree, lanes: Array, live: Array) -> Terms:
        (key, model), first = inputs

        def at_point(lane: Array) -> PilotTerms:
            counter = (np.uint32(0), lane.astype(np.uint32))
            u = draw_uniforms(key, Stream.CHOICES, self.dim + estimators.CHOICES, counter, backend.keep)
            return self.draws.pilot_terms([*jax.tree.leaves(model), u[: self.dim]], u[self.dim :], self.n)

        return sum_live_lanes(backend.lanes(at_point, first + lanes), live)


def _pilot(draws: KnownDraws, dim: int, footprint: Footprint, key: Array, model: PyTree, n: int) -> DrawPilot:
    size = estimators.pilot_size(n)
    body = _PilotSum(draws, dim, n, Cost(holding_runs(footprint, _FLIP_RUNS)))
    sums = jobs.run_job(SingleSum(body, size, Devices(None), False), ((key, tree_stop_gradient(model)), None))
    return draws.conclude_pilot(jax.tree.map(lambda x: x / size, sums), n)


def run_pilot(terms: ModelDiscontinuities, key: Array, model: PyTree, n: int) -> DrawPilot | None:
    """Return the ``pilot`` that ``terms.surrogate`` takes in a run of n points."""
    if terms.draws is None or not terms.draws.needs_pilot:
        return None
    return _pilot(terms.draws, terms.dim, _footprint(terms, model), key, model, n)


def meets_obstacle(
    terms: ModelDiscontinuities, key: Array, model: PyTree, n: int, sampler: Sampler = CRUDE, mesh: Mesh | None = None
) -> Flag:
    """Whether the derivative of a run lacks a boundary term. A loop counts only if a point goes far into it."""
    return PointsFinder(terms.dim, n, sampler, mesh).meets_obstacle(terms, key, model)


@dataclasses.dataclass(frozen=True)
class PointsFinder:
    """The ``BoundaryFinder`` of a run of n evaluations, which uses 2³⁰ of its points at most.

    The operands are (key, model). A run that stopped early has a third, the evaluations that it made.
    """

    dim: int
    n: int
    sampler: Sampler
    mesh: Mesh | None = None
    copies: int = 1
    choices: int = pointwise.CHOICES  # The uniforms that a point takes besides the model's.

    def _analyze(self, model: PyTree, moving: PyTree) -> ModelDiscontinuities:
        return pointwise.analyze(Shapes.of(model), tuple(jax.tree.leaves(moving)), self.dim * self.copies)

    def _mean(
        self, function: Callable[..., Array], cost: Cost, operands: PyTree, *further: PyTree, vanishing: bool = True
    ) -> Array:
        """Return the mean of ``function(model, u, *further)`` over the run's points, widened by the choices."""
        key, model, *made = operands
        dim, copies = pointwise.widen(self.sampler, self.dim, self.copies, self.choices)
        groups, k = groups_for(self.sampler, dim, self.n)
        lanes = min(groups * k, MAX_LANES)
        points = preparation.point_source(key, self.sampler, dim, copies)
        count = jnp.minimum(made[0], float(lanes)).astype(np.int32) if made else None
        job = SingleSum(_PointSum(function, k, cost), lanes, Devices(self.mesh), vanishing)
        total = jobs.run_job(job, ((points, model, further), count))
        return total / (lanes if count is None else count.astype(total.dtype))

    def meets_obstacle(self, terms: ModelDiscontinuities, *operands: PyTree) -> Flag:
        if not terms.has_only_loop_obstacles:
            return np.bool_(bool(terms.obstacles))
        cost = Cost(_footprint(terms, operands[1]))
        return self._mean(terms.enters_loop, cost, tree_stop_gradient(operands), vanishing=False) > 0

    def first_order(self, operands: PyTree, moving: PyTree) -> BoundaryTerms:
        terms = self._analyze(operands[1], moving[1])

        def surrogate(operands: PyTree) -> Array:
            key, model = operands[:2]
            pilot = run_pilot(terms, key, model, self.n)
            return self._mean(terms.surrogate, _cost(terms, _footprint(terms, model)), operands, pilot)

        # Under jit nobody knows yet where the points go, and a warning cannot wait.
        is_met = self.meets_obstacle(terms, *operands)
        obstacles = terms.obstacles if checks.is_traced(is_met) or is_met else []
        is_smooth = terms.inventory.is_smooth
        return BoundaryTerms(surrogate if terms.has_terms else None, terms.tracebacks, obstacles, is_smooth)

    def second_order(self, operands: PyTree, first: PyTree, second: PyTree, fits: bool) -> BoundaryTerms:
        model = operands[1]
        terms = self._analyze(model, first[1])
        together = self._analyze(model, jax.tree.map(max, first[1], second[1]))
        if not (terms.has_kinks or together.has_terms or together.obstacles):
            return BoundaryTerms()
        tracebacks = together.tracebacks or terms.inventory.kinks
        can_estimate = fits and terms.inventory.can_rerun and not any(first[2:])
        if terms.searches_roots or terms.obstacles or not can_estimate:
            tracebacks = [site.traceback for site in terms.sites.sought] or tracebacks
            obstacles = [*notices.obstacles_at(tracebacks, Reason.SECOND_DERIVATIVE), *together.obstacles]
            return BoundaryTerms(obstacles=obstacles)
        slopes = second_order.slope_model(terms, tuple(jax.tree.leaves(first[1])), tuple(jax.tree.leaves(second[1])))
        inner = slopes.discontinuities
        if not inner.has_terms and terms.draws is None:
            return BoundaryTerms(obstacles=inner.obstacles)

        def surrogate(operands: PyTree) -> Array:
            key, model, *made = operands
            footprint = _footprint(terms, model)
            (rows,) = terms.jaxpr.out_avals
            baseline = jnp.zeros(rows.shape, rows.dtype)
            if terms.draws is not None:
                baseline = _pilot(terms.draws, terms.dim, footprint, key, model, self.n).baseline
            footprint = holding_runs(footprint, 1 + inner.jaxpr.out_avals[0].size // rows.size)
            pilot = None
            if inner.draws is not None and inner.draws.needs_pilot:
                pilot = _pilot(inner.draws, inner.dim, footprint, key, (model, baseline), self.n)
            cost = _cost(inner, footprint)
            cost = cost._replace(forward=MAX_LANES) if together.needs_forward_mode else cost
            wider = dataclasses.replace(self, choices=slopes.choices + pointwise.CHOICES)
            return wider._mean(slopes.surrogate, cost, (key, (model, baseline), *made), pilot)

        return BoundaryTerms(surrogate, tracebacks, inner.obstacles)
