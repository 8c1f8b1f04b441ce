"""Chains with known long-run means, and how often intervals cover with learned controls and with few runs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

import jaxvr as vr
from jaxvr.models import Queue

PILOTS, TRIALS = 5, 100  # the trials of each pilot


def long_wait(wait, u):
    wait = Queue()(wait, u)[0]
    return wait, wait > 10


def two_queues(state, u):
    gap, first, second = vr.ppf.exponential(u) * jnp.array([1.0, 0.8, 0.7])
    one = jnp.maximum(0, state[0] - gap) + first
    two = jnp.maximum(one, state[1] - gap) + second
    return (one, two), two


def autoregression(x, u):
    x = 0.95 * x + vr.ppf.normal(u[0])
    return x, x * x


def birth_death(size, u):
    size = jnp.maximum(size + jnp.where(u[0] < 0.8 / 1.8, 1, -1), 0)
    return size, size


def metropolis(x, u):
    y = x + 2.4 * vr.ppf.normal(u[0])
    x = jnp.where(jnp.log(u[1]) < (x * x - y * y) / 2, y, x)
    return x, x * x


def inventory(stock, u):
    """The day of ``vr.models.Inventory``."""
    left = jnp.maximum(stock - vr.ppf.poisson(u[0], 100.0), 0)
    ordered = (left < 80) & (u[1] < 0.95)
    return jnp.where(ordered, 200.0, left), 2 * (stock - left) - 0.1 * left - ordered * (210 - left)


def inventory_mean():
    """From the transition matrix."""
    stock, demand = np.arange(201)[:, None], np.arange(400)
    left, chance = np.maximum(stock - demand, 0), stats.poisson.pmf(demand, 100) * np.ones((201, 1))
    ordered, moves = 0.95 * (left < 80), np.zeros((201, 201))
    np.add.at(moves, (stock, left), chance * (1 - ordered))
    moves[:, 200] += (chance * ordered).sum(1)
    profit = (chance * (2 * (stock - left) - 0.1 * left - ordered * (210 - left))).sum(1)
    return np.linalg.matrix_power(moves, 1024)[200] @ profit


# The step, its start, its dimension and its mean.
CHAINS = {
    "wait at load 0.8": (Queue(0.8), 0.0, 2, 3.2),
    "wait at load 0.9": (Queue(0.9), 0.0, 2, 8.1),
    "P[wait > 10]": (long_wait, 0.0, 2, 0.8 * np.exp(-2.5)),
    "two queues in a row": (two_queues, (0.0, 0.0), 3, 4 + 7 / 3),
    "AR(0.95), squared": (autoregression, 0.0, 1, 1 / (1 - 0.95**2)),
    "birth-death": (birth_death, 0, 1, 4.0),
    "Metropolis": (metropolis, 0.0, 2, 1.0),
    "inventory": (inventory, 200.0, 2, inventory_mean()),
    "timed queue": (Queue().event, 0, 2, 4.0),
}


def run(name, key, step, steps, replications, init=None):
    options = {"init": CHAINS[name][1] if init is None else init, "dim": CHAINS[name][2], "replications": replications}
    if "timed" in name:
        return vr.replicate_timed(key, step, horizon=steps / 2, warmup="auto", **options)
    return vr.replicate(key, step, steps=steps, **options)


def tally(title, results, truth):
    low, high = np.transpose([x.interval() for x in results])
    ok, missed = np.array([x.ok for x in results]), (low > truth) | (high < truth)
    print(f"{title:52}{1 - missed.mean():10.1%}{1 - ok.mean():10.1%}{(missed & ok).mean():15.1%}", flush=True)


def learned():
    print(f"{'':52}{'covers':>10}{'flagged':>10}{'silent misses':>15}")
    for name, (step, init, dim, truth) in CHAINS.items():
        keys = jax.random.split(jax.random.key(3), (PILOTS, 1 + TRIALS))
        steps = [vr.martingale_controls(row[0], step, init, n=2**20, dim=dim).step for row in keys]
        designs = [(20_000, 8, None), (4000, 256, None)] + [(20_000, 64, 100.0)] * ("load" in name)
        for length, replications, start in designs:
            results = [
                run(name, key, step, length, replications, start)
                for step, row in zip(steps, keys, strict=True)
                for key in row[1:]
            ]
            tally(f"{name}, {replications} × {length:,}" + (" from 100" if start else ""), results, truth)


def in_hand():
    random = np.random.default_rng(0)

    def chains(count, steps, dim=1, memory=0.8):
        noise = random.normal(size=(count, steps + 100, dim)) * (1 - memory**2) ** 0.5
        return signal.lfilter([1], [1, -memory], noise, 1)[:, 100:]

    def stein(count, steps, dim):
        x = chains(count, steps, dim)
        return vr.steady_state(np.exp(x[..., 0] / 2 + x[..., 1] / 4), controls=vr.stein_controls(x, -x), means=0)

    def weighted():
        x = 1.5 * chains(1, 4000)[0, :, 0]
        return vr.steady_state(x * x, weights=np.exp(x * x * (1 / 4.5 - 0.5)))

    cases = {
        "4 chains of 1,000": (lambda: vr.steady_state(chains(4, 1000)[..., 0]), 0),
        "2 chains of 1,000": (lambda: vr.steady_state(chains(2, 1000)[..., 0]), 0),
        "4 chains, each off by its own error": (
            lambda: vr.steady_state(chains(4, 1000)[..., 0] + 0.095 * random.normal(size=(4, 1))),
            0,
        ),
        "5 Stein controls, 4 chains of 1,000": (partial(stein, 4, 1000, 2), np.exp(5 / 32)),
        "5 Stein controls, 1 chain of 2,000": (partial(stein, 1, 2000, 2), np.exp(5 / 32)),
        "230 Stein controls, 4 chains of 250": (partial(stein, 4, 250, 20), np.exp(5 / 32)),
        "weights, 1 chain of 4,000": (weighted, 1),
    }
    for title, (trial, truth) in cases.items():
        tally(title, [trial() for _ in range(PILOTS * TRIALS)], truth)


if __name__ == "__main__":
    learned()
    in_hand()
