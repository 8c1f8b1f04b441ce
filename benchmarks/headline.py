"""Four problems with antithetic pairs (the queue crude), and Sobol: millions of evaluations a second."""

import os
import tracemalloc
from functools import partial

import jax

import jaxvr as vr
from benchmarks import c_limit, drjit_peers, jax_peers, numba_peers, numpy_peers, problems
from benchmarks.timing import check_agreement, race

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
KEY = jax.random.key(0)
THREADED = f"NumPy, {CORES} threads"


def finite(name, dim, n, style="", **quantiles):
    model, numpy = getattr(problems, name + style), getattr(numpy_peers, name)
    return n, {
        "jaxvr": partial(vr.estimate, KEY, model, dim=dim, n=n, sampler=vr.Antithetic()),
        "NumPy": partial(numpy, n, 1),
        THREADED: partial(numpy, n, CORES),
        "Numba": partial(getattr(numba_peers, name), n),
        "Dr.Jit": partial(getattr(drjit_peers, name), n),
        "plain JAX": partial(jax_peers.estimator(partial(model, **quantiles), dim, n, pairs=True), KEY),
    }


def queue(steps=20_000, replications=2048):
    sizes = {"steps": steps, "replications": replications}
    return steps * replications, {
        "jaxvr": partial(vr.replicate, KEY, problems.customer, 0.0, dim=2, warmup=problems.WARMUP, **sizes),
        "NumPy": partial(numpy_peers.queue, threads=1, **sizes),
        THREADED: partial(numpy_peers.queue, threads=CORES, **sizes),
        "Numba": partial(numba_peers.queue, **sizes),
        "Dr.Jit": partial(drjit_peers.queue, **sizes),
        "plain JAX": partial(jax_peers.queue(**sizes), KEY),
    }


def sobol(n=2**22):
    return n, {
        "jaxvr": partial(vr.estimate, KEY, problems.asian, dim=12, n=n, sampler=vr.Sobol()),
        "SciPy qmc": partial(numpy_peers.sobol_asian, n, 1),
        f"SciPy qmc, {CORES} threads": partial(numpy_peers.sobol_asian, n, CORES),
    }


def megabytes(name, run):
    """The compiler's plan of working memory for plain JAX, and the traced peak of NumPy's arrays for the others."""
    if name == "plain JAX":
        program = jax.jit(lambda key: run.func(key, *run.args[1:], **run.keywords)).lower(KEY).compile()
        return f"{program.memory_analysis().temp_size_in_bytes / 1e6:.1f}"
    if not name.startswith(("NumPy", "SciPy", "jaxvr")):
        return "-"
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.1f}"


def main():
    jobs = {
        "disc": finite("disc", 2, 2**27),
        "network": finite("network", 13, 2**23, normal=jax_peers.normal, exponential=jax_peers.exponential),
        "Asian option": finite("asian", 12, 2**23, normal=jax_peers.normal),
        "Asian option by scan": finite("asian", 12, 2**23, "_by_scan", normal=jax_peers.normal),
        "queue": queue(),
        "Asian option, Sobol": sobol(),
    }
    if limit := c_limit.load():
        jobs["disc"][1]["C, the limit"] = partial(limit, jobs["disc"][0])
    if not drjit_peers.available():
        print("Dr.Jit is left out: it finds no libLLVM.")
        for _, runs in jobs.values():
            runs.pop("Dr.Jit", None)
    print(f"{'':26}{'M/s':>8}{'jaxvr ÷ this':>14}{'compile s':>11}{'peak MB':>9}")
    for title, (n, runs) in jobs.items():
        timings = race(runs)
        check_agreement(timings)
        print(title)
        for name, timing in timings.items():
            ratio = timing.seconds / timings["jaxvr"].seconds
            figures = f"{n / timing.seconds / 1e6:8.1f}{ratio:14.2f}{timing.compiling:11.2f}"
            print(f"  {name:24}{figures}{megabytes(name, runs[name]):>9}", flush=True)
