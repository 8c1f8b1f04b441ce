"""The (s, S) inventory with lost sales, as in the SSJ tutorial."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxvr import checks, ppf
from jaxvr.arrays import library_settings
from jaxvr.models.base import Finite, NotNegative, Probability, PyTreeModel


@dataclasses.dataclass(frozen=True)
class Inventory(PyTreeModel):
    """The mean daily profit of an (s, S) inventory with lost sales, which starts with S in stock.

    A day's profit is price·sales − holding_cost·(evening stock) − the cost of any order that is delivered. When the
    evening stock is below s, an order up to S is placed. Each day reads its own two uniforms, which keeps two
    policies in step under common random numbers. The defaults are those of the SSJ tutorial, with mean 84.98.

    Attributes:
        s: the reorder point.
        S: the level that an order restores.
        price: the revenue for each item sold.
        holding_cost: the cost of keeping an item overnight.
        order_cost: the fixed cost of an order.
        unit_cost: the cost of each item in an order.
        delivery: the probability that an order arrives by morning. Otherwise it is cancelled, and not paid for.
        demand: the mean of a day's Poisson demand. It is static, so that its quantiles come from a table.
        days: the length of the run.

    Example:
        >>> import jax, jaxvr as vr
        >>> profit = vr.estimate(jax.random.key(0), vr.models.Inventory(s=80, S=200), n=256)
        >>> print(f"{profit.mean:.0f}")
        85
    """

    s: NotNegative = 80.0
    S: NotNegative = 200.0
    price: Finite = 2.0
    holding_cost: Finite = 0.1
    order_cost: Finite = 10.0
    unit_cost: Finite = 1.0
    delivery: Probability = 0.95
    demand: float = 100.0
    days: int = 2000

    @property
    def dim(self) -> int:
        """Two uniforms for each day."""
        return 2 * checks.count("days", self.days)

    @library_settings()
    def __call__(self, u: Array) -> Array:
        """The mean daily profit of one run."""

        def run_day(morning_stock: Array, draws: tuple[Array, Array]) -> tuple[Array, Array]:
            demand, would_arrive = draws
            evening_stock = jnp.maximum(morning_stock - demand, 0)
            restocks = (evening_stock < self.s) & (evening_stock < self.S) & would_arrive
            order_cost = self.order_cost + self.unit_cost * (self.S - evening_stock)
            cost = self.holding_cost * evening_stock + restocks * order_cost
            profit = self.price * (morning_stock - evening_stock) - cost
            return jnp.where(restocks, self.S, evening_stock), profit

        demands = ppf.poisson(u[::2], self.demand)
        arrivals = u[1::2] < self.delivery
        _, profits = lax.scan(run_day, jnp.asarray(self.S, u.dtype), (demands, arrivals))
        return profits.mean()
