"""The boundary terms of a long run's mean.

Further replications go through windows of a few steps. In each window, a discontinuity of the last step is searched for
along the window's uniforms, as in a model that ends. The runs on its two sides then go on with common random numbers
until their states rejoin. The size of the discontinuity is all that their observations differ by until then.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.arrays import tree_stop_gradient
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.lanes.bodies import Backend, Cost, Terms
from jaxvr.lanes.calls import MAX_LANES
from jaxvr.numerics import ceil_div, compensated_add, float_dtype, tree_where
from jaxvr.sampling.generator import Stream, draw_uniforms
from jaxvr.sources.boundary_terms import BoundaryTerms
from jaxvr.sources.execution import jobs
from jaxvr.sources.independent.boundary_sum import SingleSum, holding_runs, sum_live_lanes
from jaxvr.sources.long_run.chain import Chain, TracedStep
from jaxvr.sources.long_run.plan import RunPlan
from jaxvr.tracing import compiling
from jaxvr.tracing.programs import Traced, uniforms_spec
from jaxvr.tracing.shapes import Shapes
from jaxvr.transforms.discontinuities import notices
from jaxvr.transforms.discontinuities.detection.influence import Dependence
from jaxvr.transforms.discontinuities.detection.inventory import take_inventory
from jaxvr.transforms.discontinuities.notices import Obstacle, Reason
from jaxvr.transforms.discontinuities.search import crossing
from jaxvr.transforms.discontinuities.search.crossing import BoundaryPoint
from jaxvr.transforms.discontinuities.search.sites import AFTER_ALL_SITES, SearchableSites, Sighting, SiteAddress
from jaxvr.types import Flag, NDArray, PyTree, Scalar

T = TypeVar("T")

WINDOW = 16  # In steps.
FOLLOWED = 1024  # The steps for which two sides that do not rejoin are followed, at most.
_MOST_STALE = 0.01  # The share of windows that may fail to hold the draw that decides their discontinuity.


class _StepResults(NamedTuple, Generic[T]):
    """The results of one step, or something about each of them.

    Attributes:
        state: the leaves of the next state.
        duration: the time that the step takes, which is 1 in discrete time.
        earned: all that the step adds to each row.
        reward: the part of that which comes at the step's end, and not at a rate.
    """

    state: list[T]
    duration: T
    earned: T
    reward: T

    @classmethod
    def of(cls, flat: Sequence[T]) -> "_StepResults[T]":
        return cls(list(flat[:-3]), *flat[-3:])


def _take_step(step: TracedStep, state: PyTree, u: Array) -> _StepResults[Array]:
    (state, rows), _, _ = step.rows(state, u)
    if not isinstance(rows, tuple):
        return _StepResults(jax.tree.leaves(state), jnp.ones((), float_dtype()), rows, jnp.zeros_like(rows))
    duration, rate, reward = rows
    return _StepResults(jax.tree.leaves(state), duration, rate * duration + reward, reward)


class _StepAnalysis(NamedTuple):
    """The sites of a step, and all obstacles, including those of a start that is drawn from a key."""

    sites: SearchableSites
    obstacles: list[Obstacle]
    start_is_smooth: bool

    @property
    def results(self) -> _StepResults[Dependence]:
        return _StepResults.of(self.sites.inventory.results)


@functools.lru_cache(maxsize=compiling.CAPACITY)
def _analyze(shapes: Shapes, step_moving: tuple[bool, ...], start_moving: tuple[bool, ...], dim: int) -> _StepAnalysis:
    step, start = shapes.examples()

    def dependences(moving: tuple[bool, ...]) -> list[Dependence]:
        return [Dependence.MOVED if flag else Dependence.NONE for flag in moving]

    state = dependences(start_moving)
    obstacles = []
    start_is_smooth = True
    if isinstance(start.source, Traced):
        jaxpr = jax.make_jaxpr(Traced.__call__)(start.source, jax.ShapeDtypeStruct((2,), np.uint32))
        drawn = take_inventory(jaxpr, [*state, Dependence.RANDOM], rows_result=None)
        obstacles = drawn.obstacles
        start_is_smooth = drawn.is_smooth
        # A chain forgets its start, so one that is drawn from bits hinders the search no more than an earlier step.
        from_bits = Dependence.BITS | Dependence.UNMARKED_STEPS
        state = [x & ~from_bits | Dependence.UNIFORM if x & Dependence.BITS else x for x in drawn.results]
    jaxpr = jax.make_jaxpr(_take_step)(step, step.state_shapes, uniforms_spec(dim))
    inputs = [*dependences(step_moving), *state, Dependence.UNIFORM]
    sites = SearchableSites(take_inventory(jaxpr, inputs, rows_result=-2, num_carried=len(state)))
    return _StepAnalysis(sites, obstacles + sites.inventory.obstacles, start_is_smooth)


@dataclasses.dataclass(frozen=True)
class _Window:
    """A ``crossing.Computation`` on the uniforms of some steps in a row.

    Attributes:
        leaves: those of the step function.
        state: the leaves of the state before the first step.
        step_numbers: in the replication. A step with a negative number does nothing.
    """

    sites: SearchableSites
    leaves: list[Operand]
    state: list[Operand]
    step_numbers: Array

    def preference(self, address: SiteAddress, slopes: Array) -> Array:
        """Prefer the uniforms of the last step by far, and then each step to the one before it."""
        ages = np.arange(len(self.step_numbers))[::-1]
        factors = (0.5 ** np.minimum(16 * ages, 16 + 4 * ages)).astype(float_dtype())
        return jnp.repeat(factors, len(slopes) // len(ages))

    def _lead_up(
        self, u: Array, step: Callable[[list[Operand], T], tuple[list[Operand], T]], note: T
    ) -> tuple[list[Operand], T]:
        """Take all steps but the last, and return the inputs of that.

        ``step(inputs, note)`` returns the step's results and a new note, of which the last is returned too.
        """

        def advance(carry: tuple[list[Operand], T], row: tuple[Array, Array]) -> tuple[tuple[list[Operand], T], None]:
            state, note = carry
            number, uniforms = row
            results, note = step([*self.leaves, *state, uniforms], note)
            return tree_where(number >= 0, (_StepResults.of(results).state, note), carry), None

        u = u.reshape(len(self.step_numbers), -1)
        state, note = lax.scan(advance, (self.state, note), (self.step_numbers[:-1], u[:-1]))[0]
        return [*self.leaves, *state, u[-1]], note

    def locate(self, address: SiteAddress, u: Array, see_through: bool = True) -> tuple[Array, Array]:
        inputs, _ = self._lead_up(u, lambda inputs, _: (self.sites.evaluate(inputs, see_through), None), None)
        return self.sites.locate(address, inputs, see_through)

    def straddle(
        self, address: SiteAddress, far_side_is_high: Array, side: Array, u: Array
    ) -> tuple[_StepResults[Array], Sighting]:
        """A discontinuity of an earlier step takes all later ones at its place, since it is followed through them."""

        def watch(inputs: list[Operand], before: Sighting) -> tuple[list[Operand], Sighting]:
            results, seen = self.sites.straddle(address._replace(site=AFTER_ALL_SITES), far_side_is_high, side, inputs)
            return results, before.noting(seen.is_void, seen.causes_change)

        inputs, earlier = self._lead_up(u, watch, Sighting.nothing())
        results, seen = self.sites.straddle(address, far_side_is_high, side, inputs)
        return _StepResults.of(results), seen.noting(earlier.is_void, earlier.causes_change)

    def is_stale(self, address: SiteAddress, u: Array) -> Array:
        """Whether the position changes in the last step and rests on the first state, but on none of the uniforms."""
        is_smooth = [Dependence.SMOOTH in x for x in _StepResults.of(self.sites.inventory.results).state]
        if not any(is_smooth):
            return jnp.zeros((), bool)

        def watch(inputs: list[Operand], _: Array) -> tuple[list[Operand], Array]:
            return self.sites.evaluate(inputs, see_through=True), self.sites.locate(address, inputs)[0]

        def position(state_shift: Array, uniforms_shift: Array) -> tuple[Array, Array]:
            # The two directions are irregular, so that a position's slopes do not cancel along them.
            state = [
                (x + state_shift * (1 + j / np.pi)).astype(x.dtype) if is_smooth[j] else x
                for j, x in enumerate(self.state)
            ]
            shifted = u + uniforms_shift * u * (1 - u) * jnp.cos(jnp.arange(len(u), dtype=u.dtype))
            inputs, before = dataclasses.replace(self, state=state)._lead_up(shifted, watch, zero)
            now = self.sites.locate(address, inputs, see_through=True)[0]
            return now, now != before

        zero = jnp.zeros((), float_dtype())
        (in_state, in_uniforms), changes = jax.jacfwd(position, (0, 1), has_aux=True)(zero, zero)
        return changes & (in_state != 0) & (in_uniforms == 0)


class _WindowSums(NamedTuple):
    """Sums over the windows that count.

    Attributes:
        earned_surrogate, time_surrogate: zeros, whose derivatives are the boundary terms of ``earned`` and ``time``.
        stale: the windows whose discontinuity was decided before they began.
    """

    earned_surrogate: NDArray
    time_surrogate: NDArray
    earned: NDArray
    rewards: NDArray
    time: NDArray
    windows: NDArray
    stale: NDArray


class _Walk(NamedTuple):
    """Where a replication stands between two windows. Each of the sums is a total and its lost rounding."""

    state: list[Operand]
    clock: tuple[NDArray, NDArray]
    sums: tuple[_WindowSums, _WindowSums]


class _Sides(NamedTuple):
    """The four runs across a boundary, along a first axis, and how far each has got ahead of the second."""

    next_step: Array
    states: list[Array]
    time: Array
    earned: Array

    @property
    def are_apart(self) -> Array:
        is_key = [jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in self.states]
        words = [jax.random.key_data(x) if flag else x for x, flag in zip(self.states, is_key, strict=True)]
        return functools.reduce(jnp.logical_or, [(x != x[1]).any() for x in words], jnp.zeros((), bool))


@dataclasses.dataclass(frozen=True)
class _Replication:
    """One lane's replication. In continuous time it ends at its horizon, and ``steps`` is only a limit."""

    sites: SearchableSites
    dim: int
    steps: int
    chain: Chain
    warmup: Array
    number: Array

    @property
    def is_timed(self) -> bool:
        return self.chain.times is not None

    @property
    def window_length(self) -> int:
        return min(WINDOW, self.steps)

    @property
    def leaves(self) -> list[Operand]:
        return jax.tree.leaves(self.chain.step)

    def _uniforms(self, stream: Stream, dim: int, step_numbers: Scalar) -> Array:
        counter = (jnp.asarray(step_numbers).astype(np.uint32), self.number.astype(np.uint32))
        return draw_uniforms(self.chain.points.key, stream, dim, counter)

    def _start(self) -> list[Array]:
        state = jax.tree.leaves(self.chain.start.at(self.chain.points.key, self.number))
        types = jax.tree.leaves(self.chain.step.state_shapes)
        return [x if x.dtype == like.dtype else x.astype(like.dtype) for x, like in zip(state, types, strict=True)]

    def run(self, backend: Backend) -> tuple[_WindowSums, Array]:
        """Return the sums, and a zero with the derivative of the logarithm of the span of time that is observed."""
        span = jnp.ones((), float_dtype())
        if self.is_timed:
            horizon = self.chain.times.horizon.at(self.chain.points.key, self.number).astype(float_dtype())
            span = horizon - self.chain.times.warmup

        def before_horizon(walk: _Walk) -> Array:
            clock = walk.clock[0]
            has_no_window_yet = (walk.sums[0].windows == 0) & (clock < jnp.inf)
            return (clock < tree_stop_gradient(horizon)) | has_no_window_yet

        nothing = self._no_sums()
        start = jax.tree.map(jnp.asarray, _Walk(self._start(), (nothing.time, nothing.time), (nothing, nothing)))
        windows = ceil_div(self.steps, self.window_length)
        # The first window ends at a random step, since a chain may be periodic.
        first_end = (self.window_length * self._uniforms(Stream.CHOICES, 1, -1)[0]).astype(np.int32)
        advance = functools.partial(self._take_window, first_end)
        walk = backend.repeat(advance, start, windows, windows, before_horizon if self.is_timed else None)
        return walk.sums[0], (span - tree_stop_gradient(span)) / tree_stop_gradient(span)

    def _no_sums(self) -> _WindowSums:
        rows = np.zeros(_StepResults.of(self.sites.inventory.jaxpr.out_avals).earned.shape, float_dtype())
        zero = np.zeros((), float_dtype())
        return _WindowSums(rows, zero, rows, rows, zero, zero, zero)

    def _take_window(self, first_end: Array, index: Array, walk: _Walk) -> _Walk:
        length = self.window_length
        step_numbers = first_end + index * length + np.arange(1 - length, 1, dtype=np.int32)
        u = self._uniforms(Stream.BOUNDARY, self.dim, step_numbers)

        def advance(state: list[Operand], row: tuple[Array, Array]) -> tuple[list[Operand], list[Array]]:
            step_number, uniforms = row
            results = _StepResults.of(self.sites.evaluate([*self.leaves, *state, uniforms]))
            observed = [jnp.where(step_number >= 0, x, 0) for x in (results.duration, results.earned, results.reward)]
            return tree_where(step_number >= 0, results.state, state), observed

        state, observed = lax.scan(advance, walk.state, (step_numbers, u))
        time, earned, rewards = (x.sum(0) for x in observed)
        sums = self._search(walk.state, step_numbers, u.ravel()) if self.sites.sought else self._no_sums()
        sums = sums._replace(
            earned=tree_stop_gradient(earned),
            rewards=tree_stop_gradient(rewards),
            time=time,
            windows=np.ones((), float_dtype()),
        )
        counts = walk.clock[0] >= self.warmup if self.is_timed else step_numbers[-1] < self.steps
        return _Walk(
            state,
            compensated_add(*walk.clock, tree_stop_gradient(time)),
            compensated_add(*walk.sums, tree_where(counts, sums, self._no_sums())),
        )

    def _search(self, state: list[Operand], step_numbers: Array, u: Array) -> _WindowSums:
        """Return the surrogates of a window's last step, which stands for all its steps."""
        window = _Window(self.sites, self.leaves, state, step_numbers)
        frozen = _Window(self.sites, tree_stop_gradient(self.leaves), tree_stop_gradient(state), step_numbers)
        choices = self._uniforms(Stream.CHOICES, crossing.CHOICES, step_numbers[-1])
        boundary = crossing.find_boundary(frozen, u, choices)
        position = window.locate(boundary.address, boundary.u, see_through=False)[0]
        sides = self._follow(boundary, step_numbers[-1])
        boundary = boundary._replace(weight=self.window_length * boundary.weight)
        earned = self.sites.keep_rows(boundary.address, boundary.jump(sides.earned))
        return self._no_sums()._replace(
            earned_surrogate=boundary.surrogate(earned, position),
            time_surrogate=boundary.surrogate(boundary.jump(sides.time), position),
            stale=frozen.is_stale(boundary.address, u).astype(float_dtype()),
        )

    def _follow(self, boundary: BoundaryPoint[_StepResults[Array]], step_number: Array) -> _Sides:
        """Take the four runs on from a boundary with common random numbers, until their states rejoin."""
        leaves = tree_stop_gradient(self.leaves)

        def after(results: _StepResults[Array], number: Array, time: Scalar, earned: Scalar) -> _Sides:
            is_observed: Flag = self.is_timed or (number >= self.warmup) & (number < self.steps)
            more_time, more_earned = (jnp.where(is_observed, x - x[1], 0) for x in (results.duration, results.earned))
            return _Sides(number + 1, results.state, more_time + time, more_earned + earned)

        def advance(sides: _Sides) -> _Sides:
            u = self._uniforms(Stream.BOUNDARY, self.dim, sides.next_step)
            results = jax.vmap(lambda state: self.sites.evaluate([*leaves, *state, u]))(sides.states)
            return after(_StepResults.of(results), sides.next_step, sides.time, sides.earned)

        def is_worth_following(sides: _Sides) -> Array:
            last_step = jnp.minimum(step_number + FOLLOWED, self.steps - 1)
            return (boundary.weight != 0) & (sides.next_step <= last_step) & sides.are_apart

        start = after(boundary.results, step_number, 0, 0)
        return lax.while_loop(is_worth_following, advance, start) if start.states else start


@dataclasses.dataclass(frozen=True)
class _ReplicationSum:
    """A body whose lanes are replications."""

    sites: SearchableSites
    dim: int
    steps: int
    load: Cost

    def __call__(self, backend: Backend, inputs: PyTree, lanes: Array, live: Array) -> Terms:
        (chain, warmup), first = inputs

        def run(number: Array) -> tuple[_WindowSums, Array]:
            return _Replication(self.sites, self.dim, self.steps, chain, warmup, number).run(backend)

        return sum_live_lanes(backend.lanes(run, first + lanes), live)


@dataclasses.dataclass(frozen=True)
class LongRunFinder:
    """The ``BoundaryFinder`` of long runs. The operands are (chain, warm-up)."""

    plan: RunPlan

    def _analyze(self, chain: Chain, moving: Chain) -> _StepAnalysis:
        step_moving, start_moving = (tuple(jax.tree.leaves(flags)) for flags in (moving.step, moving.start))
        return _analyze(Shapes.of((chain.step, chain.start)), step_moving, start_moving, self.plan.dim)

    def first_order(self, operands: PyTree, moving: PyTree) -> BoundaryTerms:
        chain = operands[0]
        analysis = self._analyze(chain, moving[0])
        inventory = analysis.sites.inventory
        program = chain.step.function.program
        # A reward counts only if it comes before the horizon, which is one more discontinuity.
        has_rewards = chain.times is not None and program.outputs[1].reward is not None and inventory.can_rerun
        moves_times = Dependence.MOVED in analysis.results.duration or any(jax.tree.leaves(moving[0].times))
        has_terms = bool(inventory.sought) or (has_rewards and moves_times)
        tracebacks = [site.traceback for site in analysis.sites.sought] or program.tracebacks[0][-1:]
        lost = notices.obstacles_at(tracebacks, Reason.DECIDED_LONG_AGO)
        surrogate = functools.partial(self._surrogate, analysis.sites, lost) if has_terms else None
        is_smooth = inventory.is_smooth and analysis.start_is_smooth and chain.times is None
        return BoundaryTerms(surrogate, tracebacks, analysis.obstacles, is_smooth)

    def second_order(self, operands: PyTree, first: PyTree, second: PyTree, fits: bool) -> BoundaryTerms:
        """Nothing is estimated here, but whatever is lacking is reported."""
        together = self.first_order(operands, jax.tree.map(max, first, second))
        inventory = self._analyze(operands[0], first[0]).sites.inventory
        tracebacks = [*together.tracebacks] if together.surrogate is not None else []
        tracebacks += inventory.kinks if inventory.has_kinks else []
        return BoundaryTerms(
            obstacles=[*notices.obstacles_at(tracebacks, Reason.SECOND_DERIVATIVE), *together.obstacles]
        )

    def _cost(self, sites: SearchableSites) -> Cost:
        one_step = self.plan.footprint
        window = one_step._replace(widest=WINDOW * one_step.widest, saved=WINDOW * one_step.saved)
        needs_forward_mode = Dependence.MOVED in sites.inventory.carried_by_while
        forward = MAX_LANES if needs_forward_mode else self.plan.cost.forward
        return Cost(holding_runs(window), points=self.plan.steps, forward=forward)

    def _surrogate(self, sites: SearchableSites, lost: list[Obstacle], operands: PyTree) -> Array:
        """``lost`` is what to report if too many windows do not hold the draws that decide their discontinuities."""
        plan = self.plan
        chain, warmup = operands
        replications = plan.groups * plan.k
        body = _ReplicationSum(sites, plan.dim, plan.steps, self._cost(sites))
        sums, log_spans = jobs.run_job(SingleSum(body, replications, plan.devices, False), (operands, None))
        time = tree_stop_gradient(sums.time)
        if chain.times is None:
            surrogate = sums.earned_surrogate / ((plan.steps - warmup).astype(float_dtype()) * float(replications))
        else:
            # The mean is earned / time. Rewards also come more often as the horizon grows or the durations shrink.
            mean = tree_stop_gradient(sums.earned) / time
            surrogate = (sums.earned_surrogate - mean * sums.time_surrogate) / time
            log_event_count = log_spans / replications - (sums.time - time) / time
            surrogate += tree_stop_gradient(sums.rewards) / time * log_event_count
        is_sound = tree_stop_gradient((sums.stale <= _MOST_STALE * sums.windows) & (time < jnp.inf))
        if not checks.is_traced(is_sound) and not is_sound:
            notices.warn(notices.describe(lost, operands))
        return surrogate * jnp.where(is_sound, 1, jnp.nan)


def finder(jumps: bool, plan: RunPlan) -> LongRunFinder | None:
    """Return the finder that a public call's ``jumps`` asks for."""
    return LongRunFinder(plan) if checks.switch("jumps", jumps) else None
