"""The arithmetic Asian call under Black–Scholes."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxvr import checks, ppf
from jaxvr.arrays import library_settings
from jaxvr.models.base import Finite, Positive, PyTreeModel
from jaxvr.stats.records.outputs import Controlled


@dataclasses.dataclass(frozen=True)
class AsianOption(PyTreeModel):
    """The discounted payoff of a call on the mean price, whose expectation is the option's price.

    The payoff is exp(−rate·maturity)·max(A − strike, 0), where A is the arithmetic mean of a geometric Brownian
    motion at evenly spaced times. The defaults are those of the SSJ tutorial, with price 13.122.

    Attributes:
        spot: the price at time 0.
        strike: the strike price.
        rate: the continuously compounded interest rate.
        volatility: the standard deviation of the log price over one unit of time.
        maturity: the time of the last fixing.
        fixings: the number of prices in the mean, which is also the model's ``dim``.
        construction: that of the path, as in ``ppf.brownian``.
        control: whether to return the call on the geometric mean as a control variate.

    Example:
        >>> import jax, jaxvr as vr
        >>> price = vr.estimate(jax.random.key(0), vr.models.AsianOption(control=True), n=2**16)
        >>> print(f"{price.mean:.1f}")
        13.1

    References:
        Kemna and Vorst (1990), A pricing method for options based on average asset values.
    """

    spot: Positive = 100.0
    strike: Positive = 100.0
    rate: Finite = 0.05
    volatility: Positive = 0.5
    maturity: Positive = 1.0
    fixings: int = 12
    construction: str = "sequential"
    control: bool = False

    @property
    def dim(self) -> int:
        """One uniform for each fixing."""
        return checks.count("fixings", self.fixings)

    @library_settings()
    def __call__(self, u: Array) -> Array | Controlled:
        """The discounted payoff on the path that u gives."""
        fractions = np.arange(1, self.dim + 1) / self.dim
        drift = (self.rate - self.volatility**2 / 2) * self.maturity
        noise = self.volatility * jnp.sqrt(self.maturity) * ppf.brownian(u, fractions, self.construction)
        log_growth = drift * fractions + noise
        arithmetic = self._discounted_payoff(jnp.exp(log_growth).mean())
        if not self.control:
            return arithmetic
        geometric = self._discounted_payoff(jnp.exp(log_growth.mean()))
        return Controlled(arithmetic, geometric, self.geometric_price())

    def _discounted_payoff(self, growth: Array) -> Array:
        return jnp.exp(-self.rate * self.maturity) * jnp.maximum(self.spot * growth - self.strike, 0)

    @library_settings()
    def geometric_price(self) -> Array:
        """The price of the call on the geometric mean. That mean is lognormal, so Black's formula gives it."""
        d = self.dim
        mean = (self.rate - self.volatility**2 / 2) * self.maturity * (d + 1) / (2 * d)
        sd = self.volatility * jnp.sqrt(self.maturity * (d + 1) * (2 * d + 1) / (6 * d * d))
        d2 = (jnp.log(self.spot / self.strike) + mean) / sd
        forward = self.spot * jnp.exp(mean + sd**2 / 2)
        return jnp.exp(-self.rate * self.maturity) * (forward * ndtr(d2 + sd) - self.strike * ndtr(d2))
