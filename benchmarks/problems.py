"""The four problems as a user would write them. Nothing here comes from ``jaxvr.models``."""

import math

import jax.numpy as jnp
from jax import lax

import jaxvr as vr

MEANS = (13.0, 5.5, 7.0, 5.2, 16.5, 14.7, 10.3, 6.0, 4.0, 20.0, 3.2, 3.2, 16.5)
NORMAL = (0, 1, 3, 10, 11)
DRIFT, VOL, DISCOUNT = (0.05 - 0.5**2 / 2) / 12, 0.5 / math.sqrt(12), math.exp(-0.05)
WARMUP = 1000


def disc(u):
    return 4.0 * (u[0] ** 2 + u[1] ** 2 <= 1)


def longest_path(v, maximum):
    t2, t3 = maximum(v[1], v[0] + v[2]), v[0] + v[3]
    t4 = t3 + v[7]
    t5 = maximum(maximum(v[0] + v[4], t2 + v[5]), t4 + v[9])
    t7 = maximum(t4 + v[8], t3 + v[6] + v[11])
    return maximum(t5 + v[10], t7 + v[12])


def network(u, normal=vr.ppf.normal, exponential=vr.ppf.exponential):
    v = [
        jnp.maximum(m + m / 4 * normal(u[j]), 0) if j in NORMAL else m * exponential(u[j]) for j, m in enumerate(MEANS)
    ]
    return longest_path(v, jnp.maximum) > 90


def prices(u, normal=vr.ppf.normal):
    return 100 * jnp.exp(jnp.cumsum(DRIFT + VOL * normal(u)))


def asian(u, normal=vr.ppf.normal):
    return DISCOUNT * jnp.maximum(prices(u, normal).mean() - 100, 0)


def asian_by_scan(u, normal=vr.ppf.normal):
    def month(both, x):
        level = both[0] + DRIFT + VOL * normal(x)
        return (level, both[1] + jnp.exp(level)), None

    return DISCOUNT * jnp.maximum(lax.scan(month, (0.0, 0.0), u)[0][1] * (100 / 12) - 100, 0)


def customer(wait, u, exponential=vr.ppf.exponential):
    wait = jnp.maximum(0, wait + 0.8 * exponential(u[0]) - exponential(u[1]))
    return wait, wait
