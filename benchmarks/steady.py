"""steady_state on one run of an AR(1) process with a transient: seconds."""

import logging
from functools import partial

import numpy as np
from scipy import signal

import jaxvr as vr
from benchmarks.timing import check_agreement, race


def series(steps):
    return signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=steps)) + 30 * 0.99 ** np.arange(steps)


def main():
    logging.disable(logging.WARNING)  # pymbar greets on import
    from pymbar import timeseries

    def with_pymbar(x):
        start, _, size = timeseries.detect_equilibration(x)
        return x[start:].mean(), x[start:].std() / size**0.5

    x = series(20_000)
    timings = race({"jaxvr": partial(vr.steady_state, x), "pymbar": partial(with_pymbar, x)}, rounds=2)
    check_agreement(timings)
    ours, theirs = timings.values()
    print(
        f"  20,000 points: jaxvr {ours.seconds:.4f} (compile {ours.compiling:.1f}), pymbar {theirs.seconds:.2f}: "
        f"{theirs.seconds / ours.seconds:,.0f} ×"
    )
    growing = race(
        {steps: partial(vr.steady_state, series(steps)) for steps in (20_000, 200_000, 2_000_000, 20_000_000)}
    )
    for steps in list(growing)[1:]:
        print(
            f"  {steps:,} points: {growing[steps].seconds:.4f}, "
            f"{growing[steps].seconds / growing[steps // 10].seconds:.1f} × a tenth as many"
        )
