"""Timing rivals in turn, so that a noisy machine slows them alike."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    result: Any
    seconds: float  # the best of the rounds
    compiling: float  # what the first call took beyond that


def once(run):
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - began


def race(runs, rounds=5):
    first = {name: once(run) for name, run in runs.items()}
    best = np.min([[once(run)[1] for run in runs.values()] for _ in range(rounds)], 0)
    return {
        name: Timing(result, warm, max(cold - warm, 0))
        for (name, (result, cold)), warm in zip(first.items(), best, strict=True)
    }


def mean_and_error(result):
    return (float(result.mean), float(result.stderr)) if hasattr(result, "stderr") else tuple(map(float, result))


def from_sums(total, squares, count):
    mean = total / count
    return mean, ((squares / count - mean**2) / (count - 1)) ** 0.5


def check_agreement(timings):
    (_, ours), *others = ((name, mean_and_error(timing.result)) for name, timing in timings.items())
    for name, (mean, error) in others:
        if not abs(mean - ours[0]) <= 5 * np.hypot(error, ours[1]):
            raise SystemExit(f"{name} gives {mean} ± {error}, against {ours[0]} ± {ours[1]}")
