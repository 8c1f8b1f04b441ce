"""What users pay for: nanoseconds for each evaluation, and speed ÷ that of plain JAX."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxvr as vr
from benchmarks import jax_peers
from benchmarks.problems import DISCOUNT, prices
from benchmarks.timing import check_agreement, race

KEY = jax.random.key(0)
FACTOR = np.linalg.cholesky(0.3 + 0.7 * np.eye(100)).astype(np.float32)


def heston(u, normal=vr.ppf.normal):
    def day(state, z):
        log_price, variance = state
        noise = jnp.sqrt(jnp.maximum(variance, 0) / 252)
        log_price += (0.05 - jnp.maximum(variance, 0) / 2) / 252 + noise * z[0]
        return (log_price, variance + 2 * (0.04 - variance) / 252 + 0.3 * noise * (-0.7 * z[0] + 0.714 * z[1])), None

    (log_price, _), _ = jax.lax.scan(day, (0.0, 0.04), normal(u).reshape(252, 2))
    return DISCOUNT * jnp.maximum(100 * jnp.exp(log_price) - 100, 0)


def basket(u, normal=vr.ppf.normal):
    return DISCOUNT * jnp.maximum(100 * jnp.exp(0.03 + 0.2 * (FACTOR @ normal(u))).mean() - 100, 0)


def call(u, strike, normal=vr.ppf.normal):
    return DISCOUNT * jnp.maximum(prices(u, normal).mean() - strike, 0)


def plain_mean(key, model, dim, n):
    return jax.vmap(model)(jax.random.uniform(key, (n, dim), minval=1e-7))


def paths(model, dim, n):
    return (
        n,
        partial(vr.estimate, KEY, model, dim=dim, n=n),
        partial(jax_peers.estimator(partial(model, normal=jax_peers.normal), dim, n), KEY),
    )


def gradient(n=2**21):
    """Each gives the slope in the strike, with the largest standard error that a probability can have."""

    def plain(strike):
        return jax_peers.estimator(partial(call, strike=strike, normal=jax_peers.normal), 12, n)(KEY)[0]

    slopes = [jax.jit(jax.grad(f)) for f in (lambda k: vr.estimate(KEY, call, dim=12, n=n, args=(k,)).mean, plain)]
    return n, *(partial(lambda slope: (slope(100.0), 0.5 / n**0.5), slope) for slope in slopes)


def scenarios(n, count=1000):
    def ours(key, strike):
        est = vr.estimate(key, call, dim=12, n=n, args=(strike,))
        return est.mean, est.stderr

    def plain(key, strike):
        x = plain_mean(key, partial(call, strike=strike, normal=jax_peers.normal), 12, n)
        return x.mean(), x.std() / n**0.5

    keys, strikes = jax.random.split(KEY, count), jnp.linspace(80, 120, count)
    together = [jax.jit(jax.vmap(ours)), jax.jit(lambda *both: jax.lax.map(lambda x: plain(*x), both))]
    return n * count, *(partial(lambda f: [x[0] for x in f(keys, strikes)], f) for f in together)


def tuning(n=4096, steps=200):
    """Both find the coefficient of the last price as a control."""

    def family(u, alpha, normal=vr.ppf.normal):
        return call(u, 100.0, normal) + alpha * (prices(u, normal)[-1] - 100 * np.exp(0.05))

    @jax.jit
    def plain(key):
        def step(carry, key):
            slope = jax.grad(lambda a: plain_mean(key, partial(family, alpha=a, normal=jax_peers.normal), 12, n).var())
            move, state = adam.update(slope(carry[0]), carry[1])
            return (carry[0] + move, state), None

        adam = optax.adam(optax.cosine_decay_schedule(0.05, steps))
        return jax.lax.scan(step, (0.0, adam.init(0.0)), jax.random.split(key, steps))[0][0], 0.005

    return n * steps, lambda: (vr.tune(KEY, family, 0.0, dim=12, n=n, steps=steps).params, 0.005), partial(plain, KEY)


def main():
    jobs = {
        "Heston path, 252 steps": paths(heston, 504, 2**18),
        "basket of 100 assets": paths(basket, 100, 2**19),
        "grad of the Asian option": gradient(),
        "vmap, 1,000 × 4,096": scenarios(4096),
        "vmap, 1,000 × 65,536": scenarios(65_536),
        "tune": tuning(),
    }
    for title, (n, ours, plain) in jobs.items():
        timings = race({"jaxvr": ours, "plain": plain}, rounds=1 if n > 2**25 else 3)
        check_agreement(timings)
        ours, plain = (timing.seconds for timing in timings.values())
        print(f"  {title:32}{1e9 * ours / n:9.1f}{plain / ours:8.2f}", flush=True)
