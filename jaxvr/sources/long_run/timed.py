"""Replication-deletion in continuous time."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.arrays import indices_along, library_settings, tree_stop_gradient, xp
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.bodies import Backend
from jaxvr.numerics import balanced_size, ceil_div, compensated_add, float_dtype, tree_where
from jaxvr.ppf.domain import NOT_NEGATIVE, POSITIVE, checked
from jaxvr.sampling.generator import Stream
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import jobs
from jaxvr.sources.boundary_terms import attached
from jaxvr.sources.jobs import Run
from jaxvr.sources.long_run.blocks import Blocks
from jaxvr.sources.long_run.boundary_sum import finder
from jaxvr.sources.long_run.chain import MAX_STEPS, Chain, Lane, PerReplication, Runs, prepare
from jaxvr.sources.warmup import bias, segments
from jaxvr.sources.warmup.segments import Grid
from jaxvr.stats import moments, running
from jaxvr.stats.count import Count
from jaxvr.stats.layout import OutputLayout, to_rows
from jaxvr.stats.result import Estimate, Evidence, conclude, flagged
from jaxvr.stats.running import GroupSummary

_STRETCH = 128  # events at most between two looks at the clock
_SEGMENTS = 32  # among whose starts an automatic warm-up is chosen
_LIMB = 2**15  # events are counted in digits of this base, which cannot overflow int32


class Event(NamedTuple):
    """One stretch of simulated time, and the event that ends it.

    ``rate`` accrues for each unit of the ``duration``, which gives a time average such as a queue's
    length. ``reward`` is collected at the end, which gives a sum for each unit of time. Either may be
    a pytree or a ``Controlled``; when both are given they have one structure, and add.
    """

    duration: Any
    rate: Any = None
    reward: Any = None


def read_event(event: Any) -> tuple[Any, Array, OutputLayout]:
    if not isinstance(event, Event) or (event.rate is None and event.reward is None):
        raise TypeError(
            "`step` must return (next state, jaxvr.Event(duration, rate=..., reward=...)), with at least one of "
            "the two."
        )
    duration = jnp.asarray(event.duration, float_dtype())
    if duration.ndim:
        raise ValueError(f"An Event's `duration` must be a scalar, got shape {duration.shape}.")
    rate, reward = (None if part is None else to_rows(part) for part in (event.rate, event.reward))
    given = [part for part in (rate, reward) if part is not None]
    layouts = {dataclasses.replace(layout, discrete=(False,) * len(layout.shapes)) for *_, layout in given}
    if len(layouts) > 1:
        raise ValueError("An Event's `rate` and `reward` must have one structure. Put 0 where one does not apply.")
    rows = [jnp.zeros_like(given[0][0]) if part is None else part[0] for part in (rate, reward)]
    return (jnp.where(duration >= 0, duration, jnp.nan), *rows), given[0][1], layouts.pop()


def replicate_timed(
    key: Array,
    step: Any,
    init: Any,
    *,
    horizon: Any,
    warmup: Any,
    replications: float,
    dim: int | None = None,
    max_steps: float = 10_000_000,
    sampler: Sampler = CRUDE,
    alpha: Any = "regression",
    args: tuple[Any, ...] = (),
    init_axis: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    statistic: Any = None,
    jumps: bool = True,
) -> Estimate:
    """Estimate a long-run mean for each unit of time, from what each run earns in (warmup, horizon].

    Args:
        step: ``step(state, u, *args) -> (next state, Event)``. A stretch that straddles either end is split.
        horizon: a time; an array with one for each replication; or a function of a key that draws one.
        warmup: the time to delete, or ``"auto"`` to choose up to half of the horizon.
        max_steps: the most events in a replication. If one needs more, the mean is NaN and ``ok`` false.

    The other arguments are those of ``replicate``. The result's ``n`` counts the events.
    """
    max_steps = checks.count("max_steps", max_steps, maximum=MAX_STEPS)
    runs, chain = prepare(
        key,
        step,
        init,
        init_axis,
        dim,
        max_steps,
        replications,
        sampler,
        args,
        mesh,
        alpha,
        read_event,
        statistic is not None,
    )
    auto = isinstance(warmup, str) and warmup == "auto"
    if (isinstance(warmup, str) and not auto) or np.ndim(warmup):
        raise TypeError(f'`warmup` must be one time or "auto", got {warmup!r}.')
    warmup = 0.0 if auto else warmup
    with library_settings():
        start, ends = checked("warmup", warmup, NOT_NEGATIVE), horizon
        if not callable(horizon):
            ends = checked("horizon", horizon, POSITIVE)
            if not checks.is_traced(horizon, warmup) and np.any(np.asarray(horizon) <= np.asarray(warmup)):
                raise ValueError(f"`warmup` is {warmup}, which leaves nothing of the horizon {horizon}. Lower it.")
    horizons = PerReplication.of("horizon", ends, np.ndim(ends) > 0, runs.groups * runs.k, Stream.HORIZON)
    if getattr(horizons.example(), "shape", None) != ():
        raise ValueError("`horizon` must give one time for each replication.")
    find, chain = finder(jumps, runs), chain._replace(times=(horizons, start))
    means = jobs.run(_Timed(**vars(runs), auto=auto), chain)
    return attached(means, statistic, find, (chain, tree_stop_gradient(means.warmup)))


@dataclasses.dataclass(frozen=True)
class _Timed(Runs):
    auto: bool

    def begin(self, chain: Chain, copies: int) -> Run:
        return (_Choosing if self.auto else _Recording)(self, chain, copies)


class _Progress(NamedTuple):
    state: Any
    clock: tuple[Any, Any]  # compensated, so that short stretches still count late in a long run
    events: Any
    taken: Array


def _until(time: Array, clock: tuple[Array, Array]) -> Array:
    return (time - clock[0]) - clock[1]


def _averages(
    backend: Backend, inputs: Any, number: Array, footprint: Footprint, rows: int, max_steps: int, fractions: Any
) -> Any:
    """A lane's earnings for each unit of time, from the warm-up and from each later mark: shape (marks, rows, abreast).

    The marks stand at these ``fractions`` of the time after the warm-up. With the earnings come the lane's events, what
    was taken from each row, whether it ran out of steps or had no time, and its horizon.
    """
    (chain, place), (horizons, warmup) = inputs, inputs[0].times
    lane, length = (
        Lane(backend, chain, place, number),
        balanced_size(min(_STRETCH, max_steps), backend.stretch(footprint)),
    )
    horizon = lane.each(horizons).astype(float_dtype())
    marks = warmup + np.array(fractions, float_dtype())[:, None] * (horizon - warmup)

    def event(both: Any, now: tuple[Array, Array]) -> tuple[Any, None]:
        (state, clock, events, _), earned = both
        (after, (duration, rate, reward)), taken = lane.step(state, now[1])
        live = (_until(horizon, clock) >= 0) & (now[0] < max_steps)
        duration = jnp.where(duration > 2 * horizon, 2 * horizon, duration)  # an absorbing state lasts for ever
        later = tree_where(live, compensated_add(clock[0], clock[1], duration), clock)
        state = jax.tree.map(lambda a, b: jnp.where(live.reshape(-1, *[1] * (a.ndim - 1)), a, b), after, state)
        left, ahead = _until(horizon, clock), _until(marks, clock)
        overlap = jnp.where(live, jnp.where(duration > left, left, duration), 0) - jnp.where(ahead > 0, ahead, 0)
        counted = (_until(marks, later) < 0) & (live & (_until(horizon, later) >= 0))
        overlap, counted = overlap[:, None], counted[:, None]
        earned += jnp.where(overlap > 0, overlap * jnp.where(overlap > 0, rate.T, 0), 0) + jnp.where(
            counted, reward.T, 0
        )
        return (_Progress(state, later, events + live, tree_stop_gradient(taken)), earned), None

    def stretch(i: Array, both: Any) -> Any:
        first = i * length
        steps = first + jnp.arange(length, dtype=jnp.int32), lane.uniforms(first, length)
        (progress, earned), _ = lax.scan(event, (both[0], nothing), steps)
        return progress, compensated_add(both[1][0], both[1][1], earned)

    time, nothing = np.zeros(lane.abreast, float_dtype()), np.zeros((len(marks), rows, lane.abreast), float_dtype())
    start = _Progress(lane.start(), (time, time), time.astype(np.int32), nothing[0].T), (nothing, nothing)
    limit = ceil_div(max_steps, length)
    end, (earned, _) = backend.repeat(stretch, start, limit, limit, lambda x: (_until(horizon, x[0].clock) >= 0).any())
    left = _until(horizon, end.clock)
    averages = jnp.where((left <= 0) & (horizon > warmup), earned / (horizon - marks)[:, None], jnp.nan)
    return averages, end.events, end.taken.T, jnp.stack([left > 0, ~(horizon > warmup)]), horizon


class _Recording(Blocks):
    """Its state is what it records of the averages, the count of events, the failures, and the least horizon."""

    fractions: tuple[float, ...] = (0, *bias.FRACTIONS)
    lane = staticmethod(_averages)

    def __init__(self, job: _Timed, chain: Chain, copies: int):
        super().__init__(job, chain, copies, (len(self.fractions) + 3) * job.layout.rows)
        self.static = job.footprint, job.layout.rows, job.steps, self.fractions

    def empty(self) -> Any:
        return self._empty(), np.zeros(3, np.int32), np.zeros(2, bool), np.full((), np.inf, float_dtype())

    def add(self, record: Any, found: Any, **block: Any) -> Any:
        (record, digits, flags, least), (averages, events, taken, failed, horizons) = record, found
        record, count = self._add(record, averages, taken[:, 0, 0], **block), block["count"]
        events = xp.where(indices_along(events, 1) < count, events, 0)
        for start in range(0, events.size, _LIMB):  # so many digits cannot overflow
            some = events.ravel()[start : start + _LIMB]
            low = digits[0] + (some % _LIMB).sum(dtype=np.int32)
            middle = digits[1] + (some // _LIMB).sum(dtype=np.int32) + low // _LIMB
            digits = xp.stack([low % _LIMB, middle % _LIMB, digits[2] + middle // _LIMB])
        return record, digits, flags | failed.any((1, 2)), xp.minimum(least, tree_stop_gradient(horizons).min())

    def conclude(self, state: Any) -> Estimate:
        (record, digits, flags, least), devices = state, self.runs.devices
        result = self._concluded(record, devices.gather(least).min())
        n, (capped, empty) = (
            Count(0, (1, _LIMB, _LIMB**2), tuple(devices.gather(digits).sum(0))),
            devices.gather(flags).any(0),
        )
        unexplained = result._problems["not finite"] & ~capped & ~empty
        flags = {"step cap": capped, "horizon": empty, "not finite": unexplained}
        return flagged(result, flags, _evidence=result._evidence._replace(n=n))

    def _empty(self) -> Any:
        layout = self.runs.layout
        return moments.empty(layout.rows, layout.crossed, self.runs.folds), moments.empty(
            len(bias.FRACTIONS) * layout.p, 0
        )

    def _add(self, record: Any, averages: Any, taken: Any, **block: Any) -> Any:
        layout, columns = self.runs.layout, running.of_groups(averages, 2)
        found = moments.add(record[0], jax.tree.map(lambda x: x[0], columns), taken=taken, **block)
        alpha = segments.slopes(found.frame, layout.q) if self.chain.alpha is None else self.chain.alpha
        moves = segments.controlled(columns.mean[0] - columns.mean[1:], tree_stop_gradient(alpha))
        return found, moments.add(record[1], GroupSummary(moves.reshape(-1, self.across)), **block)

    def _concluded(self, record: Any, horizon: Any) -> Estimate:
        runs, chain = self.runs, self.chain
        found, shifts = map(runs.devices.pool, record)
        evidence = Evidence(
            found, chain.alpha, np.asarray(runs.k, float_dtype()), Count(runs.groups), Count(0), (chain.points.key,)
        )
        shift, error = (x.reshape(-1, runs.layout.p) for x in moments.column_means(shifts)[:2])
        return bias.judged(conclude(evidence, runs.layout, False), shift, error, runs.groups - 1, warmup=chain.times[1])


class _Choosing(_Recording):
    """Each run is cut into segments of equal time, from which the warm-up is chosen as it is for steps."""

    fractions = tuple(j / _SEGMENTS for j in range(_SEGMENTS))

    @property
    def grid(self) -> Grid:
        return Grid.of(_SEGMENTS, "auto", self.runs.groups)

    def _empty(self) -> Any:
        return segments.empty(self.grid, self.runs.layout, self.runs.folds)

    def _add(self, record: Any, averages: Any, taken: Any, **block: Any) -> Any:
        last, left = averages[-1:], np.arange(_SEGMENTS, 0, -1, dtype=float_dtype())[:, None, None, None]
        totals = (averages - last) * left
        means = last + totals - xp.concatenate([totals[1:], 0 * last])
        return segments.add(
            record,
            self.grid,
            self.runs.layout.q,
            means,
            0 * tree_stop_gradient(means),
            taken=taken,
            alpha=self.chain.alpha,
            **block,
        )

    def _concluded(self, record: Any, horizon: Any) -> Estimate:
        runs, chain = self.runs, self.chain
        result = segments.finish(
            record, self.grid, runs.layout, runs.devices, runs.k, chain.alpha, 0, (chain.points.key,)
        )
        return dataclasses.replace(result, warmup=result.warmup * horizon / _SEGMENTS, ess=None)
