"""One replication in continuous time: its events until the horizon, and its time averages."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import tree_stop_gradient
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.bodies import Backend
from jaxvr.numerics import balanced_size, ceil_div, compensated_add, float_dtype, tree_where
from jaxvr.sources.long_run.chain import Chain, GroupBlock, ReplicationLane
from jaxvr.types import NDArray, PyTree

_MAX_STRETCH = 128  # events between two looks at whether the horizon has been reached

# A sum with what rounding has kept out of it, so that short durations and small earnings still count late in a run.
_Compensated = tuple[NDArray, NDArray]


class TimeAverages(NamedTuple):
    """What a replication gives. Every field has the replications along its last axes."""

    averages: NDArray  # the earnings for each unit of time from each mark to the horizon, shape (marks, rows, ...)
    events: NDArray
    control_means: NDArray  # their size in each row
    failures: NDArray  # whether it ran out of steps, and whether it had no time after the warm-up; shape (2, ...)
    horizon: NDArray


class _EventState(NamedTuple):
    state: PyTree
    clock: _Compensated
    events: NDArray
    control_means: NDArray


def _time_until(time: Array, clock: _Compensated) -> Array:
    return (time - clock[0]) - clock[1]


def _where_live(live: Array, new: PyTree, old: PyTree) -> PyTree:
    """``where`` on the first axis of every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(live.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)


def simulate_time_averages(
    backend: Backend,
    inputs: tuple[Chain, GroupBlock],
    lane_number: Array,
    footprint: Footprint,
    rows: int,
    max_steps: int,
    fractions: tuple[float, ...],
) -> TimeAverages:
    """Simulate a lane. The *marks* stand at these ``fractions`` of its time between the warm-up and the horizon."""
    chain, block = inputs
    warmup = chain.times.warmup
    lane = ReplicationLane(backend, chain, block, lane_number)
    length = balanced_size(min(_MAX_STRETCH, max_steps), backend.stretch(footprint))
    horizon = lane.values_of(chain.times.horizon).astype(float_dtype())
    marks = warmup + np.array(fractions, float_dtype())[:, None] * (horizon - warmup)
    no_earnings: NDArray = np.zeros((len(fractions), rows, lane.size), float_dtype())

    def event(carry: tuple[_EventState, NDArray], now: tuple[Array, Array]) -> tuple[PyTree, None]:
        before, earned = carry
        number, u = now
        (state, (duration, rate, reward)), control_means = lane.step(before.state, u)
        time_left = _time_until(horizon, before.clock)
        live = (time_left >= 0) & (number < max_steps)
        duration = jnp.where(duration > 2 * horizon, 2 * horizon, duration)  # an absorbing state lasts for ever
        clock = tree_where(live, compensated_add(*before.clock, duration), before.clock)

        # The rate accrues over the part of the duration that lies between each mark and the horizon.
        until_end = jnp.where(live, jnp.where(duration > time_left, time_left, duration), 0)
        until_mark = _time_until(marks, before.clock)
        overlap = (until_end - jnp.where(until_mark > 0, until_mark, 0))[:, None]
        # The inner `where` keeps a rate that is not finite, and does not count, out of the gradient.
        accrued = jnp.where(overlap > 0, overlap * jnp.where(overlap > 0, rate.T, 0), 0)

        ends_inside = (_time_until(marks, clock) < 0) & (live & (_time_until(horizon, clock) >= 0))
        collected = jnp.where(ends_inside[:, None], reward.T, 0)

        state = _where_live(live, state, before.state)
        after = _EventState(state, clock, before.events + live, tree_stop_gradient(control_means))
        return (after, earned + (accrued + collected)), None

    def stretch(index: Array, carry: tuple[_EventState, _Compensated]) -> tuple[_EventState, _Compensated]:
        position, totals = carry
        first = index * length
        steps = first + jnp.arange(length, dtype=jnp.int32), lane.uniforms(first, length)
        (position, earned), _ = lax.scan(event, (position, no_earnings), steps)
        return position, compensated_add(*totals, earned)

    def is_running(carry: tuple[_EventState, _Compensated]) -> Array:
        return (_time_until(horizon, carry[0].clock) >= 0).any()

    zero = np.zeros(lane.size, float_dtype())
    start = _EventState(lane.start(), (zero, zero), zero.astype(np.int32), no_earnings[0].T)
    stretches = ceil_div(max_steps, length)
    end, (earned, _) = backend.repeat(stretch, (start, (no_earnings, no_earnings)), stretches, stretches, is_running)

    time_left = _time_until(horizon, end.clock)
    has_time = horizon > warmup
    averages = jnp.where((time_left <= 0) & has_time, earned / (horizon - marks)[:, None], jnp.nan)
    return TimeAverages(averages, end.events, end.control_means.T, jnp.stack([time_left > 0, ~has_time]), horizon)
