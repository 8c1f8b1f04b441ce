"""The single-server queue with exponential interarrival and service times (M/M/1)."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxvr import ppf
from jaxvr.arrays import library_settings
from jaxvr.models.base import Positive, PyTreeModel
from jaxvr.sources.long_run.events import Event


@dataclasses.dataclass(frozen=True)
class Queue(PyTreeModel):
    """The M/M/1 queue, as a step for ``replicate``. Its method ``event`` is a step for ``replicate_timed``.

    The state and the observation are a customer's wait in the queue, which follows Lindley's recursion
    W′ = max(W + service − interarrival, 0). At a load ρ = arrival_rate·mean_service below 1, the steady-state
    mean is ρ·mean_service/(1 − ρ).

    Attributes:
        mean_service: the mean time of a service.
        arrival_rate: the mean number of arrivals in a unit of time.

    Example:
        >>> import jax, jaxvr as vr
        >>> queue = vr.models.Queue(mean_service=0.5)
        >>> wait = vr.replicate(jax.random.key(0), queue, 0.0, steps=4096, replications=64, warmup=100)
        >>> print(f"{wait.mean:.1f} {queue.mean_wait():.1f}")
        0.5 0.5

    References:
        Lindley (1952), The theory of queues with a single server.
    """

    mean_service: Positive = 0.8
    arrival_rate: Positive = 1.0
    dim: ClassVar[int] = 2

    @library_settings()
    def __call__(self, wait: Array, u: Array) -> tuple[Array, Array]:
        """The next customer's wait, as both the next state and the observation."""
        service = ppf.exponential(u[0], self.mean_service)
        interarrival = ppf.exponential(u[1], 1 / self.arrival_rate)
        wait = jnp.maximum(wait + (service - interarrival), 0)
        return wait, wait

    @library_settings()
    def event(self, present: Array, u: Array) -> tuple[Array, Event]:
        """One arrival or departure. The state, and what is averaged over time, is the number in the system."""
        total_rate = self.arrival_rate + (present > 0) / self.mean_service
        is_arrival = u[1] * total_rate <= self.arrival_rate
        duration = ppf.exponential(u[0], 1 / total_rate)
        return present + jnp.where(is_arrival, 1, -1), Event(duration, rate=present)

    @library_settings()
    def mean_wait(self) -> Array:
        """The exact steady-state wait in the queue, which is infinite at a load of 1 or more."""
        load = self.arrival_rate * self.mean_service
        return jnp.where(load < 1, jnp.divide(load * self.mean_service, 1 - load), jnp.inf)
