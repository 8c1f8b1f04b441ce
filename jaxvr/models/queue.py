"""The single-server queue with exponential gaps and services (M/M/1)."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxvr import ppf
from jaxvr.arrays import library_settings
from jaxvr.models.base import Model, number
from jaxvr.ppf.domain import POSITIVE
from jaxvr.sources.long_run.timed import Event


@dataclasses.dataclass(frozen=True)
class Queue(Model):
    """Itself a step for ``replicate``: state and observation are a customer's wait (Lindley's recursion)."""

    mean_service: Any = number(0.8, POSITIVE)
    arrival_rate: Any = number(1.0, POSITIVE)
    dim: ClassVar[int] = 2

    @library_settings()
    def __call__(self, wait: Array, u: Array) -> tuple[Array, Array]:
        change = ppf.exponential(u[0], self.mean_service) - ppf.exponential(u[1], 1 / self.arrival_rate)
        wait = jnp.maximum(wait + change, 0)
        return wait, wait

    @library_settings()
    def event(self, present: Array, u: Array) -> tuple[Array, Event]:
        """A step for ``replicate_timed``: the state and the time average are the number in the system."""
        rate = self.arrival_rate + (present > 0) / self.mean_service
        arrives = u[1] * rate <= self.arrival_rate
        return present + jnp.where(arrives, 1, -1), Event(ppf.exponential(u[0], 1 / rate), rate=present)

    @library_settings()
    def mean_wait(self) -> Array:
        """The exact steady-state wait in the queue; infinite at a load of 1 or more."""
        load = self.arrival_rate * self.mean_service
        return jnp.where(load < 1, jnp.divide(load * self.mean_service, 1 - load), jnp.inf)
