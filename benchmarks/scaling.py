"""Time and peak memory as the work grows, each in a fresh process."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxvr as vr
from benchmarks import problems
from benchmarks.timing import once

JOBS = {
    "disc": (lambda key, n: vr.estimate(key, problems.disc, dim=2, n=n), (10**8, 10**9, 2**33)),
    "disc, Sobol": (lambda key, n: vr.estimate(key, problems.disc, dim=2, n=n, sampler=vr.Sobol()), (2**21, 2**29)),
    "gradient": (
        lambda key, n: jax.grad(lambda s: vr.estimate(key, lambda u, s: (s * u[0]) ** 2, dim=1, n=n, args=(s,)).mean)(
            1.0
        ),
        (10**8, 10**9),
    ),
    "queue": (
        lambda key, n: vr.replicate(key, problems.customer, 0.0, dim=2, steps=n // 256, replications=256),
        (10**8, 10**9),
    ),
}


def measure(name, n):
    key = jax.random.key(0)
    (result, cold), (_, warm) = (once(lambda: JOBS[name][0](key, n)) for _ in range(2))
    if name.startswith("disc") and not (result.n == n and abs(float(result.mean) - np.pi) < 4 * result.stderr):
        raise SystemExit(f"The disc missed π: {result}")
    return (
        cold - warm,
        warm,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
    )


def main():
    print(f"{'':14}{'n':>16}{'first call adds':>17}{'seconds':>9}{'ns each':>9}{'process MB':>12}")
    # A child inherits its parent's peak, so the children come from a server that has done nothing.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"), max_tasks_per_child=1) as pool:
        for name, (_, sizes) in JOBS.items():
            for n in sizes:
                extra, warm, peak = pool.submit(measure, name, n).result()
                print(f"  {name:12}{n:16,}{extra:17.2f}{warm:9.2f}{1e9 * warm / n:9.2f}{peak:12.0f}", flush=True)
