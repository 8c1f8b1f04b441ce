"""Plain JAX: ``jax.random.uniform`` and ``vmap``, compiled, in blocks under ``scan``."""

import jax
import jax.numpy as jnp

from benchmarks.problems import WARMUP, customer
from benchmarks.timing import from_sums

normal = jax.scipy.special.ndtri


def exponential(u):
    return -jnp.log1p(-u)


def estimator(model, dim, n, pairs=False):
    """A compiled function of a key."""
    groups = n // (1 + pairs)
    block = min(groups, 1 << (2**18 // dim).bit_length())

    def sums(_, key):
        u = jax.random.uniform(key, (block, dim), minval=1e-7)
        x = 1.0 * jax.vmap(model)(u)
        x = (x + jax.vmap(model)(1 - u)) / 2 if pairs else x
        return None, (x.mean(), x.var())

    @jax.jit
    def run(key):
        means, variances = jax.lax.scan(sums, None, jax.random.split(key, groups // block))[1]
        return means.mean(), jnp.sqrt((variances.mean() + means.var()) / groups)

    return run


def queue(steps, replications, block=50):
    def stretch(wait, key):
        u = jax.random.uniform(key, (block, replications, 2))
        wait, waits = jax.lax.scan(jax.vmap(lambda w, u: customer(w, u, exponential)), wait, u)
        return wait, waits.mean(0)

    @jax.jit
    def run(key):
        means = jax.lax.scan(stretch, jnp.zeros(replications), jax.random.split(key, steps // block))[1]
        means = means[WARMUP // block :].mean(0)
        return from_sums(means.sum(), means @ means, replications)

    return run
