"""On JAX's default device: each job's answer against the CPU's on the same points, and its speed against plain JAX's.

With no accelerator, the accelerator's program runs on the CPU at a small size. Its times then say nothing.
"""

import sys
from functools import partial

import jax
import numpy as np

import jaxvr as vr
from benchmarks.device_jobs import jobs
from benchmarks.timing import race


def figures(result):
    return np.float64([result.mean, result.stderr] if isinstance(result, vr.Estimate) else [result])


def main(*words):
    key, cpu, on_cpu = jax.random.key(0), jax.devices("cpu")[0], jax.default_backend() == "cpu"
    print(f"{jax.devices()[0].device_kind:26}{'differs by':>12}{'M/s':>12}{'÷ plain JAX':>13}{'compile s':>11}")
    for (title, small), full in zip(jobs(brief=True).items(), jobs().values(), strict=True):
        if not all(word in title for word in words):
            continue
        with jax.default_device(cpu), vr.backend("portable"):
            expected = figures(small.ours(jax.device_put(key, cpu)))
        job = small if on_cpu else full
        with vr.backend("fused"):
            runs = {"jaxvr": partial(jax.jit(job.ours), key), "plain JAX": partial(jax.jit(job.plain), key)}
            ours, plain = race(runs, rounds=3).values()
            actual = figures(ours.result if on_cpu else small.ours(key))
        differences = abs(actual / expected - 1)
        if not (differences < [1e-4, 1e-2][: len(actual)]).all():
            raise SystemExit(f"{title}: {actual} here, against {expected} on the CPU")
        if not abs(figures(ours.result)[0] / plain.result - 1) < 0.2:
            raise SystemExit(f"{title}: {ours.result} from jaxvr, against {plain.result} from plain JAX")
        speed = f"{job.evaluations / ours.seconds / 1e6:12,.0f}{plain.seconds / ours.seconds:13.2f}"
        print(f"{title:26}{differences[0]:12.1e}{speed}{ours.compiling:11.1f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
