"""Replication-deletion in continuous time."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.engine.blocks import Plan
from jaxvr.engine.devices import compiled
from jaxvr.engine.loop import repeat
from jaxvr.numerics import ceil_div, compensated_add, real, select
from jaxvr.ppf.domain import NOT_NEGATIVE, POSITIVE, parameter
from jaxvr.sampling.generator import Stream
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.stats import moments, running
from jaxvr.stats.count import Count
from jaxvr.stats.layout import Layout, alpha_mode, flatten
from jaxvr.stats.result import Estimate, Evidence, conclude, flagged
from jaxvr.steady import bias
from jaxvr.steady.chain import MAX_STEPS, Block, Chain, PerReplication, prepare

_TILE_STEPS = 128  # the loop can end only between tiles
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


def _read(event: Any) -> tuple[Any, Layout]:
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
    return (jnp.where(duration >= 0, duration, jnp.nan), *rows, given[0][1]), layouts.pop()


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
) -> Estimate:
    """Estimate a long-run mean for each unit of time, from what each run earns in (warmup, horizon].

    Args:
        step: ``step(state, u, *args) -> (next state, Event)``. A stretch that straddles either end is split.
        horizon: a time; an array with one for each replication; or a function of a key that draws one.
        warmup: the time to delete.
        max_steps: the most events in a replication. If one needs more, the mean is NaN and ``ok`` false.

    The other arguments are those of ``replicate``. The result's ``n`` counts the events.
    """
    folds, fixed = alpha_mode(alpha)
    plan, chain = prepare(key, step, init, init_axis, dim, replications, sampler, args, mesh, folds, _read)
    if isinstance(warmup, str) or np.ndim(warmup):
        raise TypeError(f"`warmup` must be one time, got {warmup!r}. Try a tenth of the horizon; `ok` checks it.")
    start, ends = parameter("warmup", warmup, NOT_NEGATIVE), horizon
    if not callable(horizon):
        ends = parameter("horizon", horizon, POSITIVE)
        if not checks.is_traced(horizon, warmup) and np.any(np.asarray(horizon) <= np.asarray(warmup)):
            raise ValueError(f"`warmup` is {warmup}, which leaves nothing of the horizon {horizon}. Lower it.")
    count = plan.tiling.groups * plan.tiling.k
    horizons = PerReplication.of("horizon", ends, np.ndim(ends) > 0, count, Stream.HORIZON)
    if getattr(horizons.example(), "shape", None) != ():
        raise ValueError("`horizon` must give one time for each replication.")
    static = plan, checks.count("max_steps", max_steps, maximum=MAX_STEPS)
    return _replicate(static, (chain, horizons, start, None if fixed is None else plan.layout.fixed_alpha(fixed)))


class _Run(NamedTuple):
    state: Any
    clock: tuple[Array, Array]  # compensated, so that short stretches still count late in a long run
    earned: tuple[Array, Array]
    events: Array
    taken: Array


def _averages(block: Block, rows: int, marks: Array, horizon: Array, max_steps: int) -> tuple[Array, _Run]:
    """Each run's earnings for each unit of time from each of ``marks``, shape (marks, rows, replications)."""
    length = block.stretch(min(_TILE_STEPS, max_steps))

    def until(time: Array, clock: tuple[Array, Array]) -> Array:
        return (time - clock[0]) - clock[1]

    def tile(i: Array, run: _Run) -> _Run:
        step = block.stepper(i * length, length)

        def one(carry: Any, t: Array) -> tuple[Any, Any]:
            state, clock = carry
            after, (duration, rate, reward, _) = step(t, state)
            live = (until(horizon, clock) >= 0) & (i * length + t < max_steps)
            duration = jnp.where(live, jnp.minimum(duration, 2 * horizon), 0)  # an absorbing state lasts for ever
            later = select(live, compensated_add(clock[0], clock[1], duration), clock)
            return (select(live, after, state), later), (live, clock, later, duration, rate, reward)

        taken = lax.stop_gradient(step(jnp.int32(0), run.state)[1][3][:, 0])
        (state, clock), seen = lax.scan(one, (run.state, run.clock), jnp.arange(length, dtype=jnp.int32))
        live, began, ended, duration, rate, reward = seen
        starts = marks[:, None]
        overlap = jnp.minimum(duration, until(horizon, began)) - jnp.maximum(until(starts, began), 0)
        counted = live & (until(starts, ended) < 0) & (until(horizon, ended) >= 0)
        overlap, counted = overlap[:, :, None], counted[:, :, None]
        gains = jnp.where(overlap > 0, overlap * jnp.where(overlap > 0, rate, 0), 0) + jnp.where(counted, reward, 0)
        earned = compensated_add(*run.earned, length * running.mean_and_spread(gains, 1)[0])
        return _Run(state, clock, earned, run.events + live.sum(0, dtype=jnp.int32), taken)

    time, sums = jnp.zeros(block.width, real()), jnp.zeros((len(marks), rows, block.width), real())
    run = _Run(block.start(), (time, time), (sums, sums), time.astype(jnp.int32), jnp.zeros(rows, real()))
    run = repeat(tile, run, ceil_div(max_steps, length), go=lambda run: (until(horizon, run.clock) >= 0).any())
    averages = run.earned[0] / (horizon - marks)[:, None]
    return jnp.where((until(horizon, run.clock) <= 0) & (horizon > marks[0]), averages, jnp.nan), run


@compiled
def _replicate(static: tuple[Plan, int], operands: Any) -> Estimate:
    plan, max_steps = static
    tiling, layout, team = plan.tiling, plan.layout, plan.tiling.team
    fractions = np.array([0, *bias.FRACTIONS], real())[:, None]

    def on_device(common: tuple[Chain, PerReplication, Array, Any], _: None) -> tuple[Estimate, None]:
        chain, horizons, warmup, alpha = common

        def advance(turn: Array, carry: Any) -> Any:
            found, shifts, digits, flags = carry
            block = Block(plan, chain, turn)
            horizon = horizons.at(chain.key, block.numbers).astype(real())
            x, run = _averages(block, layout.rows, warmup + fractions * (horizon - warmup), horizon, max_steps)
            mean, spread = running.mean_and_spread(x.reshape(*x.shape[:2], tiling.k, tiling.across), 2)
            common = {"first": tiling.passes == 1 or turn == 0, "columns": block.size}
            found = moments.add(found, mean[0], spread=spread[0], taken=run.taken, **common)
            shifts = moments.add(shifts, (mean[0] - mean[1:])[:, layout.q :].reshape(-1, tiling.across), **common)
            events = jnp.where(jnp.arange(block.width) % tiling.across < block.size, run.events, 0)
            low, middle = (
                digits[0] + (events % _LIMB).sum(dtype=jnp.int32),
                digits[1] + (events // _LIMB).sum(dtype=jnp.int32),
            )
            digits = jnp.stack([low % _LIMB, middle % _LIMB + low // _LIMB, digits[2] + middle // _LIMB])
            capped = (horizon - run.clock[0] > run.clock[1]).any()
            return found, shifts, digits, flags | jnp.stack([capped, ~(horizon > warmup).all()])

        start = (
            moments.empty(layout.rows, layout.q, plan.folds),
            moments.empty(len(bias.FRACTIONS) * layout.p, 0),
        )
        found, shifts, digits, flags = repeat(
            advance, (*start, jnp.zeros(3, jnp.int32), jnp.zeros(2, bool)), tiling.passes
        )
        n = Count(0, (1, _LIMB, _LIMB**2), tuple(team.gather(digits).sum(0)))
        evidence = Evidence(
            team.pool(found), alpha, jnp.asarray(tiling.k, real()), Count(tiling.groups), n, (chain.key,)
        )
        result = conclude(evidence, layout)
        capped, empty = team.gather(flags).any(0)
        unexplained = result._problems["not finite"] & ~capped & ~empty
        result = flagged(result, {"step cap": capped, "horizon": empty, "not finite": unexplained})
        shift, error = (x.reshape(-1, layout.p) for x in moments.column_means(team.pool(shifts))[:2])
        return bias.judged(result, shift, error, tiling.groups - 1, warmup=warmup), None

    return team.spread(on_device, operands)[0]
