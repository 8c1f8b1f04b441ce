"""Replication-deletion in continuous time."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.arrays import frozen, own_rules, places, xp
from jaxvr.engine import dispatch
from jaxvr.engine.jobs import Backend, Run
from jaxvr.numerics import ceil_div, compensated_add, real, select
from jaxvr.ppf.domain import NOT_NEGATIVE, POSITIVE, checked
from jaxvr.sampling.generator import Stream
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.stats import moments, running
from jaxvr.stats.count import Count
from jaxvr.stats.layout import Layout, flatten
from jaxvr.stats.result import Estimate, Evidence, conclude, flagged
from jaxvr.stats.running import Columns
from jaxvr.stats.statistic import applied
from jaxvr.steady import bias
from jaxvr.steady.chain import MAX_STEPS, Blocks, Chain, Lane, PerReplication, Runs, prepare

_STRETCH = 128  # events at most between two looks at the clock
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


def _read(event: Any) -> tuple[Any, Array, Layout]:
    if not isinstance(event, Event) or (event.rate is None and event.reward is None):
        raise TypeError(
            "`step` must return (next state, jaxvr.Event(duration, rate=..., reward=...)), with at least one of "
            "the two."
        )
    duration = jnp.asarray(event.duration, real())
    if duration.ndim:
        raise ValueError(f"An Event's `duration` must be a scalar, got shape {duration.shape}.")
    rate, reward = (None if part is None else flatten(part) for part in (event.rate, event.reward))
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
) -> Estimate:
    """Estimate a long-run mean for each unit of time, from what each run earns in (warmup, horizon].

    Args:
        step: ``step(state, u, *args) -> (next state, Event)``. A stretch that straddles either end is split.
        horizon: a time; an array with one for each replication; or a function of a key that draws one.
        warmup: the time to delete.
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
        _read,
        statistic is not None,
    )
    if isinstance(warmup, str) or np.ndim(warmup):
        raise TypeError(f"`warmup` must be one time, got {warmup!r}. Try a tenth of the horizon; `ok` checks it.")
    with own_rules():
        start, ends = checked("warmup", warmup, NOT_NEGATIVE), horizon
        if not callable(horizon):
            ends = checked("horizon", horizon, POSITIVE)
            if not checks.is_traced(horizon, warmup) and np.any(np.asarray(horizon) <= np.asarray(warmup)):
                raise ValueError(f"`warmup` is {warmup}, which leaves nothing of the horizon {horizon}. Lower it.")
    horizons = PerReplication.of("horizon", ends, np.ndim(ends) > 0, runs.groups * runs.k, Stream.HORIZON)
    if getattr(horizons.example(), "shape", None) != ():
        raise ValueError("`horizon` must give one time for each replication.")
    return applied(dispatch.run(_Timed(**vars(runs)), chain._replace(times=(horizons, start))), statistic)


@dataclasses.dataclass(frozen=True)
class _Timed(Runs):
    def begin(self, backend: Backend, chain: Chain) -> Run:
        return _Recording(self, backend, chain)


class _Progress(NamedTuple):
    state: Any
    clock: tuple[Any, Any]  # compensated, so that short stretches still count late in a long run
    events: Any
    taken: Array


def _until(time: Array, clock: tuple[Array, Array]) -> Array:
    return (time - clock[0]) - clock[1]


@dataclasses.dataclass(frozen=True)
class _Averages:
    """A lane's earnings for each unit of time, from the warm-up and from each later mark: shape (marks, rows, abreast).

    With them come its events, what was taken from each row, and whether it ran out of steps or had no time.
    """

    abreast: int
    rows: int
    length: int
    max_steps: int
    fractions: tuple[float, ...]  # of the time after the warm-up, where the marks stand

    def __call__(self, backend: Backend, inputs: Any, row: Array, offset: Array) -> Any:
        (chain, place), (horizons, warmup) = inputs, inputs[0].times
        lane = Lane(backend, chain, place, row, offset, self.abreast)
        horizon = lane.each(horizons).astype(real())
        marks = warmup + np.array(self.fractions, real())[:, None] * (horizon - warmup)

        def event(both: Any, now: tuple[Array, Array]) -> tuple[Any, None]:
            (state, clock, events, _), earned = both
            (after, (duration, rate, reward)), taken = lane.step(state, now[1])
            live = (_until(horizon, clock) >= 0) & (now[0] < self.max_steps)
            duration = jnp.where(duration > 2 * horizon, 2 * horizon, duration)  # an absorbing state lasts for ever
            later = select(live, compensated_add(clock[0], clock[1], duration), clock)
            state = jax.tree.map(lambda a, b: jnp.where(live.reshape(-1, *[1] * (a.ndim - 1)), a, b), after, state)
            left, ahead = _until(horizon, clock), _until(marks, clock)
            overlap = jnp.where(live, jnp.where(duration > left, left, duration), 0) - jnp.where(ahead > 0, ahead, 0)
            counted = (_until(marks, later) < 0) & (live & (_until(horizon, later) >= 0))
            overlap, counted = overlap[:, None], counted[:, None]
            earned += jnp.where(overlap > 0, overlap * jnp.where(overlap > 0, rate.T, 0), 0) + jnp.where(
                counted, reward.T, 0
            )
            return (_Progress(state, later, events + live, frozen(taken)), earned), None

        def stretch(i: Array, both: Any) -> Any:
            first = i * self.length
            steps = first + jnp.arange(self.length, dtype=jnp.int32), lane.uniforms(first, self.length)
            (progress, earned), _ = lax.scan(event, (both[0], nothing), steps)
            return progress, compensated_add(both[1][0], both[1][1], earned)

        time, nothing = np.zeros(self.abreast, real()), np.zeros((len(marks), self.rows, self.abreast), real())
        start = _Progress(lane.start(), (time, time), time.astype(np.int32), nothing[0].T), (nothing, nothing)
        limit = ceil_div(self.max_steps, self.length)
        end, (earned, _) = backend.repeat(
            stretch, start, limit, limit, lambda x: (_until(horizon, x[0].clock) >= 0).any()
        )
        left = _until(horizon, end.clock)
        averages = jnp.where((left <= 0) & (horizon > warmup), earned / (horizon - marks)[:, None], jnp.nan)
        return averages, end.events, end.taken.T, jnp.stack([left > 0, ~(horizon > warmup)])


class _Recording(Blocks):
    def __init__(self, job: _Timed, backend: Backend, chain: Chain):
        fractions = (0, *bias.FRACTIONS)
        super().__init__(job, backend, chain, (len(fractions) + 3) * job.layout.rows)
        length = self.stretch(min(_STRETCH, job.steps))
        self.body = _Averages(self.abreast, job.layout.rows, length, job.steps, fractions)

    def start(self) -> Any:
        layout = self.runs.layout
        found, shifts = (
            moments.empty(layout.rows, layout.crossed, self.runs.folds),
            moments.empty(len(bias.FRACTIONS) * layout.p, 0),
        )
        return found, shifts, np.zeros(3, np.int32), np.zeros(2, bool)

    def advance(self, i: Any, tiles: int, state: Any) -> Any:
        (found, shifts, digits, flags), layout = state, self.runs.layout
        (averages, events, taken, failed), count = self.block(i)
        columns = running.of_groups(averages, 2)
        common = {"first": self.passes == 1 or i == 0, "count": count}
        found = moments.add(found, jax.tree.map(lambda x: x[0], columns), taken=taken[:, 0, 0], **common)
        moves = (columns.mean[0] - columns.mean[1:])[:, layout.q : layout.q + layout.p]
        shifts = moments.add(shifts, Columns(moves.reshape(-1, self.tiling.across)), **common)
        events = xp.where(places(events, 1) < count, events, 0)
        low, middle = (
            digits[0] + (events % _LIMB).sum(dtype=np.int32),
            digits[1] + (events // _LIMB).sum(dtype=np.int32),
        )
        digits = xp.stack([low % _LIMB, middle % _LIMB + low // _LIMB, digits[2] + middle // _LIMB])
        return found, shifts, digits, flags | failed.any((1, 2))

    def finish(self, state: Any) -> Estimate:
        (found, shifts, digits, flags), runs, chain = state, self.runs, self.chain
        team, layout = runs.team, runs.layout
        n = Count(0, (1, _LIMB, _LIMB**2), tuple(team.gather(digits).sum(0)))
        k = np.asarray(runs.k, real())
        result = conclude(
            Evidence(team.pool(found), chain.alpha, k, Count(runs.groups), n, (chain.dealer.key,)), layout, False
        )
        capped, empty = team.gather(flags).any(0)
        unexplained = result._problems["not finite"] & ~capped & ~empty
        result = flagged(result, {"step cap": capped, "horizon": empty, "not finite": unexplained})
        shift, error = (x.reshape(-1, layout.p) for x in moments.column_means(team.pool(shifts))[:2])
        return bias.judged(result, shift, error, runs.groups - 1, warmup=chain.times[1])
