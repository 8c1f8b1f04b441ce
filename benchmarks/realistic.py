"""Models of the size that practitioners run, written as they would write them, with no thought for a compiler."""

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from scipy import stats

import jaxvr as vr

RATE = 0.03


def _heston_step(dt, state, z):
    """One Euler step with full truncation, for the logarithm of the price and its variance."""
    log_price, variance = state
    spread = jnp.sqrt(jnp.maximum(variance, 1e-8) * dt)
    log_price += RATE * dt - spread**2 / 2 + spread * (-0.7 * z[0] + 0.51**0.5 * z[1])
    variance += 1.5 * (0.04 * dt - spread**2) + 0.5 * spread * z[0]
    return (log_price, variance), log_price


def heston_prices(key, years, steps, spot=100.0):
    """The price after each step. All the normals are drawn first."""
    normals = random.normal(key, (steps, 2))
    _, log_prices = lax.scan(lambda state, z: _heston_step(years / steps, state, z), (0.0, 0.04), normals)
    return spot * jnp.exp(log_prices)


def _up_and_out_call(prices):
    return jnp.exp(-RATE) * (prices.max() < 130) * jnp.maximum(prices[-1] - 100, 0)


def barrier(key):
    return _up_and_out_call(heston_prices(key, 1.0, 250))


def barrier_by_split_keys(key):
    """The same option, with a key for each step."""

    def step(state, key):
        return _heston_step(1 / 250, state, random.normal(key, (2,)))

    _, log_prices = lax.scan(step, (0.0, 0.04), random.split(key, 250))
    return _up_and_out_call(100 * jnp.exp(log_prices))


def autocallable(key):
    """It is redeemed at the first quarter that ends above 100, and otherwise protected unless the price fell to 70."""
    prices = heston_prices(key, 2.0, 104)
    above = prices[12::13] >= 100
    quarters = jnp.argmax(above) + 1
    redeemed = (100 + 2 * quarters) * jnp.exp(-RATE * quarters / 4)
    matured = jnp.where(prices.min() < 70, jnp.minimum(prices[-1], 100), 100) * jnp.exp(-2 * RATE)
    return jnp.where(above.any(), redeemed, matured)


def cliquet(key):
    monthly = jnp.append(100.0, heston_prices(key, 1.0, 60)[4::5])
    returns = jnp.clip(monthly[1:] / monthly[:-1] - 1, -0.03, 0.03)
    return 100 * jnp.exp(-RATE) * jnp.maximum(returns.sum(), 0)


def heston_asian(key, spot):
    return jnp.exp(-RATE) * jnp.maximum(heston_prices(key, 1.0, 250, spot).mean() - 100, 0)


def drawdown(key):
    """The largest fall from a peak, over 500 days."""
    wealth = jnp.cumprod(1.0003 + 0.01 * random.normal(key, (500,)))
    return (1 - wealth / lax.cummax(wealth)).max()


_portfolio = np.random.default_rng(1)
_THRESHOLDS = stats.norm.ppf(_portfolio.uniform(0.002, 0.03, 250))
_EXPOSURES = _portfolio.uniform(1, 20, 250)
_LOADINGS = _portfolio.uniform(0.3, 0.6, 250)


def credit_loss(key):
    """250 obligors in a Gaussian copula with one factor."""
    market_key, firms_key = random.split(key)
    assets = _LOADINGS * random.normal(market_key) + np.sqrt(1 - _LOADINGS**2) * random.normal(firms_key, (250,))
    return (_EXPOSURES * (assets < _THRESHOLDS)).sum()


AGENTS = 30


def call_centre(busy_for, u):
    """The Erlang-A queue, with a step for each caller. The state is the time until each agent is free."""
    busy_for = jnp.maximum(busy_for - vr.ppf.exponential(u[0], 1 / 29), 0)
    agent = jnp.argmin(busy_for)
    patience = vr.ppf.exponential(u[2], 2.0)
    service = jnp.where(busy_for[agent] <= patience, vr.ppf.exponential(u[1]), 0)
    return busy_for.at[agent].add(service), jnp.minimum(busy_for[agent], patience)


def epidemic(key):
    """The final size of an epidemic among 200 people, by the jump chain of Gillespie's method."""

    def event(state):
        susceptible, infected, key = state
        key, draw = random.split(key)
        infection = random.uniform(draw) < 1.5 * susceptible / (1.5 * susceptible + 200)
        return susceptible - infection, infected + 2 * infection - 1, key

    return 200 - lax.while_loop(lambda state: state[1] > 0, event, (198, 2, key))[0]
