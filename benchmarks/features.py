"""Time for each evaluation of the Asian option ÷ that of crude sampling."""

import contextlib
import io
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxvr as vr
from benchmarks.problems import DISCOUNT, asian, prices
from benchmarks.timing import check_agreement, race


def with_prices(u, count):
    path = prices(u)
    value = DISCOUNT * jnp.maximum(path.mean() - 100, 0)
    return vr.Controlled(value, path[-count:], 100 * np.exp(0.05 * np.arange(1, 13) / 12)[-count:])


def main():
    run = partial(vr.estimate, jax.random.key(0), dim=12, n=2**24)
    runs = {
        "crude": partial(run, asian),
        "pairs": partial(run, asian, sampler=vr.Antithetic()),
        "1 control": partial(run, partial(with_prices, count=1)),
        "8 controls": partial(run, partial(with_prices, count=8)),
        "pairs and 8 controls": partial(run, partial(with_prices, count=8), sampler=vr.Antithetic()),
        "progress bar": partial(run, asian, progress=True),
    }
    with contextlib.redirect_stderr(io.StringIO()):
        timings = race(runs, rounds=9)
    check_agreement(timings)
    for name, timing in timings.items():
        print(f"  {name:32}{timing.seconds / timings['crude'].seconds:6.2f}")
    queue, common = vr.models.Queue(), {"dim": 2, "replications": 2048}
    steps, events = race(
        {
            "steps": partial(vr.replicate, jax.random.key(0), queue, 0.0, steps=20_000, warmup=1000, **common),
            "events": partial(
                vr.replicate_timed, jax.random.key(0), queue.event, 0, horizon=1e4, warmup=500.0, **common
            ),
        }
    ).values()
    print(f"  {'an event ÷ a step':32}{events.seconds / events.result.n / (steps.seconds / steps.result.n):6.2f}")
