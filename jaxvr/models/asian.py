"""The arithmetic Asian call under Black–Scholes."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxvr import checks, ppf
from jaxvr.arrays import library_settings
from jaxvr.models.base import Model, number
from jaxvr.ppf.domain import FINITE, POSITIVE
from jaxvr.stats.layout import Controlled


@dataclasses.dataclass(frozen=True)
class AsianOption(Model):
    """The discounted payoff of a call on the mean price at evenly spaced ``fixings``.

    The control is the call on the geometric mean (Kemna and Vorst 1990). ``construction`` is that of
    ``ppf.brownian``. The defaults are those of the SSJ tutorial, with price 13.122.
    """

    spot: Any = number(100.0, POSITIVE)
    strike: Any = number(100.0, POSITIVE)
    rate: Any = number(0.05, FINITE)
    volatility: Any = number(0.5, POSITIVE)
    maturity: Any = number(1.0, POSITIVE)
    fixings: int = 12
    construction: str = "sequential"
    control: bool = False

    @property
    def dim(self) -> int:
        return checks.count("fixings", self.fixings)

    @library_settings()
    def __call__(self, u: Array) -> Any:
        fractions = np.arange(1, self.dim + 1) / self.dim
        drift = (self.rate - self.volatility**2 / 2) * self.maturity
        noise = self.volatility * jnp.sqrt(self.maturity) * ppf.brownian(u, fractions, self.construction)
        growth = drift * fractions + noise
        value = self._payoff(jnp.exp(growth).mean())
        return (
            Controlled(value, self._payoff(jnp.exp(growth.mean())), self.geometric_price()) if self.control else value
        )

    def _payoff(self, growth: Array) -> Array:
        return jnp.exp(-self.rate * self.maturity) * jnp.maximum(self.spot * growth - self.strike, 0)

    @library_settings()
    def geometric_price(self) -> Array:
        """The price of the call on the geometric mean, in closed form."""
        d = self.dim
        mean = (self.rate - self.volatility**2 / 2) * self.maturity * (d + 1) / (2 * d)
        sd = self.volatility * jnp.sqrt(self.maturity * (d + 1) * (2 * d + 1) / (6 * d * d))
        score = (jnp.log(self.spot / self.strike) + mean) / sd
        forward = self.spot * jnp.exp(mean + sd**2 / 2)
        return jnp.exp(-self.rate * self.maturity) * (forward * ndtr(score + sd) - self.strike * ndtr(score))
