"""Ordinary ways to write a model: speed ÷ that of plain jax.random.uniform with vmap."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxvr as vr
from benchmarks import jax_peers, problems
from benchmarks.timing import check_agreement, race

MATRIX = np.random.default_rng(0).normal(size=(32, 32)).astype(np.float32) / 6
ASIAN = partial(problems.asian, normal=jax_peers.normal)
MODELS = {
    "u @ u": (lambda u: u @ u <= 1, 2),
    "cumsum": (lambda u: jnp.cumsum(u - 0.5).max(), 64),
    "slices": (lambda u: (u[::2] * u[1::2]).sum() + u[3:9].max(), 16),
    "matrix product": (lambda u: jnp.tanh(MATRIX @ u).sum(), 32),
    "scan": (lambda u: jax.lax.scan(lambda x, v: (jnp.maximum(x + v - 0.55, 0), None), 0.0, u)[0], 100),
    "sort": (lambda u: jnp.sort(u)[2], 5),
    "dim 1": (lambda u: 1 / (1 + u[0]), 1),
    "dim 1,000": (lambda u: jnp.exp(u).mean(), 1000),
    "dim 10,000": (lambda u: u @ u, 10_000),
}


def report(title, model, dim, wrap=lambda run: run):
    n, key = 1 << (2**23 // dim).bit_length(), jax.random.key(0)
    ours = wrap(lambda key: vr.estimate(key, model, dim=dim, n=n))
    timings = race({"jaxvr": partial(ours, key), "plain": partial(jax_peers.estimator(model, dim, n), key)}, rounds=3)
    check_agreement(timings)
    print(f"  {title:32}{timings['plain'].seconds / timings['jaxvr'].seconds:6.2f}", flush=True)


def main():
    for title, (model, dim) in MODELS.items():
        report(title, model, dim)
    report("disc, inside the user's jit", problems.disc, 2, jax.jit)
    report("Asian, inside the user's jit", ASIAN, 12, jax.jit)
    with jax.enable_x64(True):
        report("disc, float64", problems.disc, 2)
        report("Asian, float64", ASIAN, 12)
