"""Four published problems, by crude Monte Carlo and by each method at equal evaluations; a gradient; a tuning."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax

import jaxvr as vr
from jaxvr.models import ActivityNetwork, AsianOption, QuarterDisc, Queue

key = jax.random.key(0)
pairs, sobol = vr.Antithetic(), vr.Sobol()
network = ActivityNetwork.elmaghraby(deadline=90)
finite = partial(vr.estimate, key, n=2**20)
long_run = partial(vr.replicate, key, init=0.0, steps=20_000, replications=256, warmup=1_000)


def with_learned_controls():
    return long_run(vr.martingale_controls(jax.random.key(1), Queue(), 0.0, n=2**20).step)


PROBLEMS = {
    ("Quarter disc, π", math.pi): {
        "crude": partial(finite, QuarterDisc()),
        "antithetic pairs": partial(finite, QuarterDisc(), sampler=pairs),
        "control": partial(finite, QuarterDisc(control=True)),
        "Sobol": partial(finite, QuarterDisc(), sampler=sobol),
    },
    ("Activity network, P[T > 90]", 0.11301): {
        "crude": partial(finite, network),
        "antithetic pairs": partial(finite, network, sampler=pairs),
        "Sobol": partial(finite, network, sampler=sobol),
    },
    ("Asian call", 13.12199): {
        "crude": partial(finite, AsianOption()),
        "antithetic pairs": partial(finite, AsianOption(), sampler=pairs),
        "control": partial(finite, AsianOption(control=True)),
        "Sobol, PCA, control": partial(finite, AsianOption(control=True, construction="pca"), sampler=sobol),
    },
    ("M/M/1 queue, mean wait", 3.2): {
        "crude": partial(long_run, Queue()),
        "antithetic pairs": partial(long_run, Queue(), sampler=pairs),
        "learned controls": with_learned_controls,
    },
}


def natively(run):
    with vr.backend("native" if jax.default_backend() == "cpu" else "auto"):
        return run()


def vega():
    return jax.grad(lambda volatility: finite(AsianOption(volatility=volatility), sampler=pairs).mean)(0.5)


def coefficient():
    def family(u, alpha):
        square = u @ u
        return (square <= 1) + alpha * (square - 2 / 3)

    return vr.tune(key, family, 0.0, dim=2, n=2**14, steps=100).params


with ThreadPoolExecutor(2) as pool:  # nearly all the time is compiling, which overlaps
    started = {
        problem: {name: pool.submit(natively, run) for name, run in runs.items()} for problem, runs in PROBLEMS.items()
    }
    slope, tuned = (pool.submit(natively, run) for run in (vega, coefficient))
    print(f"{'':30}{'estimate':>10}{'95% interval':>24}{'gain':>10}{'reference':>11}")
    for (title, reference), runs in started.items():
        print(title)
        for name, run in runs.items():
            est = run.result()
            low, high = est.interval()
            gain = est.variance_reduction
            if name == "learned controls":  # they are inside the step, so the run itself knows of no gain
                gain = (runs["crude"].result().stderr / est.stderr) ** 2
            gain = f"{gain:,.0f}" if gain > 100 else f"{gain:.2f}"
            print(
                f"  {name:28}{est.mean:10.5f}{f'{low:.5f} to {high:.5f}':>24}{gain:>10}{reference:11.5f}", *est.warnings
            )
    print(f"\njax.grad of the Asian call in its volatility: {slope.result():.2f}")
    print(f"The disc's control coefficient, by tune: {tuned.result():.3f} (the best is 0.736)")
