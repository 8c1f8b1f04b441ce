"""Jobs of a size for a GPU, each as jaxvr takes it and as plain JAX would. Each function of a key gives a mean."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxvr as vr
from benchmarks import composed, problems, realistic

CRUDE = vr.Independent()
PAIRS = vr.Antithetic()
MIXING = np.linalg.cholesky(0.3 + 0.7 * np.eye(6)).astype(np.float32)


class Job(NamedTuple):
    evaluations: int
    ciphers: float  # calls of the generator that an evaluation needs
    ours: Callable  # gives an Estimate, or a derivative
    plain: Callable


def path(key):
    return jnp.maximum(100 * jnp.exp(jnp.cumsum(0.05 * jax.random.normal(key, (16,)))).mean() - 100, 0)


def basket(u):
    prices = 100 * jnp.exp(0.2 * (MIXING @ vr.ppf.normal(u)) - 0.02)
    return vr.Controlled(jnp.maximum(prices.mean() - 100, 0), prices.mean(), 100.0)


def _in_blocks(values, n, key, most=2**24):
    """The mean of ``values(key, size)``, a block at a time."""
    size = min(n, most)
    return lax.map(lambda key: values(key, size).mean(), jax.random.split(key, n // size)).mean()


def _plain(model, dim, n, pairs, key):
    def values(key, size):
        u = jax.random.uniform(key, (size, dim), minval=1e-7)
        return (jax.vmap(model)(u) + 1.0 * jax.vmap(model)(1 - u)) / 2 if pairs else jax.vmap(model)(u)

    return _in_blocks(values, n // (1 + pairs), key)


def _plain_queue(replications, steps, key):
    def step(both, now):
        waits = jax.vmap(problems.customer)(both[0], jax.random.uniform(now[0], (replications, 2)))[0]
        return (waits, both[1] + now[1] * waits), None

    times = jax.random.split(key, steps), jnp.arange(steps) >= steps // 8
    return lax.scan(step, (jnp.zeros(replications),) * 2, times)[0][1].mean() / (steps - steps // 8)


def _plain_keyed(simulate, n, key):
    """Such a model holds too much for larger blocks."""
    return _in_blocks(lambda key, size: jax.vmap(simulate)(jax.random.split(key, size)), n, key, most=2**20)


def _plain_centre(replications, steps, key):
    def step(state, key):
        busy_for, waits = jax.vmap(realistic.call_centre)(state[0], jax.random.uniform(key, (replications, 3)))
        return (busy_for, state[1] + waits), None

    start = jnp.zeros((replications, realistic.AGENTS)), jnp.zeros(replications)
    return lax.scan(step, start, jax.random.split(key, steps))[0][1].mean() / steps


def realistic_jobs(n, steps, many):
    def keyed(simulate, ciphers, sampler=CRUDE):
        ours = partial(vr.estimate, model=vr.from_key(simulate), n=n, sampler=sampler)
        return Job(n, ciphers / 2 if sampler is PAIRS else ciphers, ours, partial(_plain_keyed, simulate, n))

    def centre(sampler):
        start = jnp.zeros(realistic.AGENTS)
        sizes = {"dim": 3, "steps": steps, "replications": many}
        ours = partial(vr.replicate, step=realistic.call_centre, init=start, sampler=sampler, **sizes)
        return Job(many * steps, 1 if sampler is PAIRS else 2, ours, partial(_plain_centre, many, steps))

    def our_price(spot, key):
        return vr.estimate(key, vr.from_key(realistic.heston_asian), n=n, args=(spot,)).mean

    def plain_price(spot, key):
        return _plain_keyed(lambda key: realistic.heston_asian(key, spot), n, key)

    return {
        "barrier": keyed(realistic.barrier, 250),
        "barrier, pairs": keyed(realistic.barrier, 250, PAIRS),
        "barrier, Sobol": keyed(realistic.barrier, 0, vr.Sobol()),
        "barrier, split keys": keyed(realistic.barrier_by_split_keys, 250),
        "autocallable": keyed(realistic.autocallable, 104),
        "cliquet": keyed(realistic.cliquet, 60),
        "drawdown": keyed(realistic.drawdown, 250),
        "delta of a Heston Asian": Job(n, 500, *(partial(jax.grad(f), 100.0) for f in (our_price, plain_price))),
        "credit loss": keyed(realistic.credit_loss, 126),
        "credit loss, pairs": keyed(realistic.credit_loss, 126, PAIRS),
        "call centre": centre(CRUDE),
        "call centre, pairs": centre(PAIRS),
        "epidemic": keyed(realistic.epidemic, 0),
    }


def jobs(brief=False):
    """Return the jobs by title. ``brief`` ones are small enough for a CPU."""
    if brief:
        return small_jobs(n=2**16, steps=2**9, many=2**12) | realistic_jobs(n=2**12, steps=2**11, many=2**9)
    return small_jobs(n=2**29, steps=2**14, many=2**16) | realistic_jobs(n=2**24, steps=2**12, many=2**16)


def small_jobs(n, steps, many):
    def finite(model, dim, ciphers, sampler=PAIRS, plain=None):
        ours = partial(vr.estimate, model=model, dim=dim, n=n, sampler=sampler)
        return Job(n, ciphers, ours, partial(_plain, plain or model, dim, n, sampler is PAIRS))

    def queue(replications):
        ours = partial(vr.replicate, step=problems.customer, init=0.0, dim=2, steps=steps, replications=replications)
        return Job(replications * steps, 1, ours, partial(_plain_queue, replications, steps))

    def slope(mean):
        return lambda key: jax.grad(lambda x: mean(lambda u: composed.asian(u, x), key))(0.5)

    return {
        "disc, pairs": finite(problems.disc, 2, 0.5),
        "network, pairs": finite(problems.network, 13, 3.5),
        "Asian by scan, pairs": finite(problems.asian_by_scan, 12, 3),
        "Asian by scan, Sobol": finite(problems.asian_by_scan, 12, 0, vr.Sobol()),
        "keyed path by cumsum": Job(
            n,
            8,
            partial(vr.estimate, model=vr.from_key(path), n=n),
            partial(_in_blocks, lambda key, size: jax.vmap(path)(jax.random.split(key, size)), n),
        ),
        "basket, control": finite(basket, 6, 3, CRUDE, lambda u: basket(u).value),
        "gradient of the Asian": Job(
            n,
            6,
            slope(lambda model, key: vr.estimate(key, model, dim=12, n=n, sampler=PAIRS).mean),
            slope(lambda model, key: _plain(model, 12, n, True, key)),
        ),
        f"queue, {many:,} runs": queue(many),
        "queue, 64 runs": queue(64),
    }
