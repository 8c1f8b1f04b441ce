"""What a step in continuous time returns."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvr.numerics import float_dtype
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.types import PyTree, Scalar


class Event(NamedTuple):
    """One stretch of simulated time and the event that ends it, as a step in continuous time observes them.

    The long-run mean is lim (Σ rate·duration + Σ reward)/Σ duration. ``rate`` and ``reward`` may each be a pytree or a
    ``Controlled``. At least one must be given; when both are, they have one structure, and add.

    Attributes:
        duration: how long the state lasts, a scalar that is not negative.
        rate: what accrues for each unit of the duration. It gives a time average, such as the length of a queue.
        reward: what is collected at the end. It gives a sum for each unit of time, such as a throughput.

    Example:
        >>> import jax, jaxvr as vr
        >>> def machine(up, u):  # it works for 9 hours on average, and is repaired in 1
        ...     return 1 - up, vr.Event(vr.ppf.exponential(u[0], 1 + 8.0 * up), rate=up)
        >>> est = vr.replicate_timed(jax.random.key(0), machine, 1, dim=1, horizon=1e4, warmup=100, replications=16)
        >>> round(float(est.mean), 1)
        0.9
    """

    duration: Scalar
    rate: PyTree = None
    reward: PyTree = None


class EventRows(NamedTuple):
    """An event with its rate and its reward as rows. A negative duration has become NaN."""

    duration: Array
    rate: Array
    reward: Array


def read_event(event: PyTree, read: Callable[[PyTree], Rows] = to_rows) -> tuple[EventRows, Array, OutputLayout]:
    """An event's rows, the size of the control means in them, and their layout."""
    if not isinstance(event, Event) or (event.rate is None and event.reward is None):
        raise TypeError(
            "`step` must return (next state, jaxvr.Event(duration, rate=..., reward=...)), with at least one of "
            "the two."
        )
    duration = jnp.asarray(event.duration, float_dtype())
    if duration.ndim:
        raise ValueError(f"An Event's `duration` must be a scalar, got shape {duration.shape}.")
    parts = [read(part) for part in (event.rate, event.reward) if part is not None]
    # Whole numbers become fractions once they are averaged over time.
    layouts = {dataclasses.replace(layout, discrete=(False,) * len(layout.shapes)) for _, _, layout in parts}
    if len(layouts) > 1:
        raise ValueError("An Event's `rate` and `reward` must have one structure. Put 0 where one does not apply.")
    first_rows, control_means, _ = parts[0]
    rate = jnp.zeros_like(first_rows) if event.rate is None else first_rows
    reward = jnp.zeros_like(first_rows) if event.reward is None else parts[-1][0]
    return EventRows(jnp.where(duration >= 0, duration, jnp.nan), rate, reward), control_means, layouts.pop()
