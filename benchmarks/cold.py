"""First calls, each in a fresh process after its imports: seconds, the best of three."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax

import jaxvr as vr
from benchmarks import jax_peers, problems
from benchmarks.timing import once

DIMS = {"disc": 2, "network": 13, "asian": 12}
QUANTILES = {
    "network": {"normal": jax_peers.normal, "exponential": jax_peers.exponential},
    "asian": {"normal": jax_peers.normal},
}


def first_call(name, ours):
    key, n = jax.block_until_ready(jax.random.key(0)), 2**16
    if name == "queue":
        sizes = {"steps": 2000, "replications": 64}
        run = partial(vr.replicate, step=problems.customer, init=0.0, dim=2, warmup=problems.WARMUP, **sizes)
        return once(partial(run if ours else jax_peers.queue(**sizes), key))[1]
    model, dim = getattr(problems, name), DIMS[name]
    if ours:
        return once(partial(vr.estimate, key, model, dim=dim, n=n, sampler=vr.Antithetic()))[1]
    return once(partial(jax_peers.estimator(partial(model, **QUANTILES.get(name, {})), dim, n, pairs=True), key))[1]


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main():
    print(f"{'':14}{'jaxvr':>8}{'plain JAX':>11}{'ratio':>8}")
    for name in [*DIMS, "queue"]:
        ours, plain = (min(in_fresh_process(first_call, name, flag) for _ in range(3)) for flag in (True, False))
        print(f"  {name:12}{ours:8.2f}{plain:11.2f}{ours / plain:8.2f}", flush=True)
    key, example = jax.random.key(0), jax.ShapeDtypeStruct((12,), "float32")
    again = min(once(partial(vr.estimate, key, problems.asian, dim=12, n=1000))[1] for _ in range(50))
    tracing = min(once(partial(jax.make_jaxpr(lambda u: problems.asian(u)), example))[1] for _ in range(50))
    print(f"  A repeated call of 1,000 evaluations: {1e3 * again:.1f} ms; tracing its model: {1e3 * tracing:.1f} ms")
