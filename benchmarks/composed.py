"""Inside a pipeline: jaxvr's speed ÷ plain JAX's on the same work, and its first call's time ÷ plain JAX's."""

from functools import partial

import jax
import jax.numpy as jnp
import optax
from jax import lax

import jaxvr as vr
from benchmarks import problems
from benchmarks.timing import race

KEY, ADAM = jax.random.key(0), optax.adam(0.05)


def asian(u, volatility):
    def month(both, z):
        level = both[0] + (0.05 - volatility**2 / 2) / 12 + volatility / 12**0.5 * z
        return (level, both[1] + jnp.exp(level)), None

    total = lax.scan(lambda both, x: month(both, vr.ppf.normal(x)), (0.0, 0.0), u)[0][1]
    return jnp.maximum(total * (100 / 12) - 100, 0)


def project(u, means):
    def arc(j):
        if j in problems.NORMAL:
            return jnp.maximum(means[j] * (1 + vr.ppf.normal(u[j]) / 4), 0)
        return means[j] * vr.ppf.exponential(u[j])

    return problems.longest_path([*map(arc, range(13))], jnp.maximum)


def customer(wait, u, service):
    wait = jnp.maximum(wait + service * vr.ppf.exponential(u[0]) - vr.ppf.exponential(u[1]), 0)
    return wait, wait


def with_controls(u, weights):
    return asian(u, 0.5) + weights @ vr.ppf.normal(u)


def our_mean(model, dim, n, theta, key=KEY):
    return vr.estimate(key, model, dim=dim, n=n, sampler=vr.Antithetic(), args=(theta,)).mean


def plain_mean(model, dim, n, theta, key=KEY):
    pairs, values = min(n // 2, 2**13), jax.vmap(model, (0, None))

    def block(key):
        u = jax.random.uniform(key, (pairs, dim), minval=1e-7)
        return (values(u, theta) + values(1 - u, theta)).mean() / 2

    return lax.map(block, jax.random.split(key, n // 2 // pairs)).mean()


def our_wait(service):
    return vr.replicate(KEY, customer, 0.0, dim=2, replications=512, steps=4096, warmup=512, args=(service,)).mean


def plain_wait(service):
    def step(waits, key):
        return jax.vmap(customer, (0, 0, None))(waits, jax.random.uniform(key, (512, 2), minval=1e-7), service)

    return lax.scan(step, jnp.zeros(512), jax.random.split(KEY, 4096))[1][512:].mean()


def scenarios(mean, volatilities):
    return jax.vmap(mean)(volatilities, jax.random.split(KEY, len(volatilities))).mean()


def calibration(mean, volatility):
    def step(x, key):
        return x - 1e-4 * jax.grad(lambda x: (mean(x, key) - 10) ** 2)(x), None

    return lax.scan(step, volatility, jax.random.split(KEY, 200))[0]


def our_tuning(weights):
    return vr.tune(KEY, with_controls, weights, dim=12, n=2**14, steps=100, optimizer=ADAM).params


@jax.jit
def plain_tuning(weights):
    def variance(weights, key):
        return jax.vmap(with_controls, (0, None))(jax.random.uniform(key, (2**14, 12), minval=1e-7), weights).var()

    def step(both, key):
        move, state = ADAM.update(jax.grad(variance)(both[0], key), both[1])
        return (both[0] + move, state), None

    return lax.scan(step, (weights, ADAM.init(weights)), jax.random.split(KEY, 100))[0][0]


def jobs():
    def both(around, *work):
        return [jax.jit(around(partial(mean, *work))) for mean in (our_mean, plain_mean)]

    return {
        "grad, 1 parameter": (*both(jax.grad, asian, 12, 2**22), 0.5),
        "grad, 13 parameters": (*both(jax.grad, project, 13, 2**22), jnp.array(problems.MEANS)),
        "grad of replicate": (jax.jit(jax.grad(our_wait)), jax.jit(jax.grad(plain_wait)), 0.6),
        "vmap of 1,024 runs": (*both(partial(partial, scenarios), asian, 12, 2**12), jnp.linspace(0.2, 0.6, 1024)),
        "200 small steps in a scan": (*both(partial(partial, calibration), asian, 12, 2**12), 0.5),
        "tune": (our_tuning, plain_tuning, jnp.ones(12)),
    }


def main():
    print(f"{'':28}{'ms':>8}{'speed':>8}{'first call':>12}")
    for title, (ours, plain, x) in jobs().items():
        ours, plain = race({"jaxvr": partial(ours, x), "plain JAX": partial(plain, x)}).values()
        if not abs(ours.result.sum() / plain.result.sum() - 1) < 0.05:
            raise SystemExit(f"{title}: jaxvr gives {ours.result}, and plain JAX {plain.result}")
        first = (ours.compiling + ours.seconds) / (plain.compiling + plain.seconds)
        print(f"{title:28}{1e3 * ours.seconds:8.1f}{plain.seconds / ours.seconds:8.2f}{first:12.2f}", flush=True)
