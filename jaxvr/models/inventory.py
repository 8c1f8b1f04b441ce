"""The (s, S) inventory with lost sales, as in the SSJ tutorial."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvr import checks, ppf
from jaxvr.arrays import library_settings
from jaxvr.models.base import Model, number
from jaxvr.ppf.domain import FINITE, NOT_NEGATIVE, PROBABILITY


@dataclasses.dataclass(frozen=True)
class Inventory(Model):
    """The mean daily profit over ``days``, starting with S in stock.

    Demand is Poisson. When the evening stock is below s, an order up to S arrives by morning with
    probability ``delivery``, and is paid for only then. Each day reads its own two uniforms, which keeps
    two policies in step under common numbers.
    """

    s: Any = number(80.0, NOT_NEGATIVE)
    S: Any = number(200.0, NOT_NEGATIVE)
    price: Any = number(2.0, FINITE)
    holding_cost: Any = number(0.1, FINITE)
    order_cost: Any = number(10.0, FINITE)
    unit_cost: Any = number(1.0, FINITE)
    delivery: Any = number(0.95, PROBABILITY)
    demand: float = 100.0  # static, so that its quantiles come from a table
    days: int = 2000

    @property
    def dim(self) -> int:
        return 2 * checks.count("days", self.days)

    @library_settings()
    def __call__(self, u: Array) -> Array:
        def day(stock: Array, draws: tuple[Array, Array]) -> tuple[Array, Array]:
            demand, delivered = draws
            left = jnp.maximum(stock - demand, 0)
            ordered = (left < self.s) & (left < self.S) & delivered
            cost = self.holding_cost * left + ordered * (self.order_cost + self.unit_cost * (self.S - left))
            return jnp.where(ordered, self.S, left), self.price * (stock - left) - cost

        draws = ppf.poisson(u[::2], self.demand), u[1::2] < self.delivery
        return lax.scan(day, jnp.asarray(self.S, u.dtype), draws)[1].mean()
