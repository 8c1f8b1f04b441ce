"""The four problems in Dr.Jit, which fuses a simulation into one vector loop through the system's libLLVM."""

import math

import drjit as dr
from drjit.llvm import PCG32, Float, UInt32

from benchmarks.problems import DISCOUNT, DRIFT, MEANS, NORMAL, VOL, WARMUP, longest_path
from benchmarks.timing import from_sums

LANES = 2**16


def available():
    return dr.has_backend(dr.JitBackend.LLVM)


def _maximum(a, b):
    return dr.select(a > b, a, b)  # dr.maximum is several times slower


def _uniform(generator):
    return generator.next_float32() + 2.0**-24


def _normal(generator):
    return math.sqrt(2) * dr.erfinv(2 * _uniform(generator) - 1)


def _mean_of_pairs(pair, n):
    """``pair(generator)`` gives both values of one pair."""

    def turn(count, generator, total, squares):
        mean = sum(pair(generator)) * 0.5
        return count + 1, generator, total + mean, dr.fma(mean, mean, squares)

    turns = dr.opaque(UInt32, n // 2 // LANES)
    start = dr.zeros(UInt32, LANES), PCG32(LANES), dr.zeros(Float, LANES), dr.zeros(Float, LANES)
    sums = dr.while_loop(start, lambda count, *_: count < turns, turn)[2:]
    dr.eval(*sums)
    return from_sums(*(x.numpy().sum(dtype=float) for x in sums), n // 2)


def disc(n):
    def pair(generator):
        x, y = _uniform(generator), _uniform(generator)
        return [dr.select(a * a + b * b <= 1, Float(4), Float(0)) for a, b in ((x, y), (1 - x, 1 - y))]

    return _mean_of_pairs(pair, n)


def network(n):
    def pair(generator):
        draws = [(_normal if j in NORMAL else _uniform)(generator) for j in range(13)]

        def late(flipped):
            durations = [
                _maximum(m + (-m if flipped else m) / 4 * x, 0) if j in NORMAL else -m * dr.log(1 - x if flipped else x)
                for j, (m, x) in enumerate(zip(MEANS, draws, strict=True))
            ]
            return dr.select(longest_path(durations, _maximum) > 90, Float(1), Float(0))

        return late(False), late(True)

    return _mean_of_pairs(pair, n)


def asian(n):
    def pair(generator):
        noise, totals = 0, [0, 0]
        for month in range(1, 13):
            noise = noise + VOL * _normal(generator)
            totals = [totals[0] + dr.exp(month * DRIFT + noise), totals[1] + dr.exp(month * DRIFT - noise)]
        return [DISCOUNT * _maximum(total * (100 / 12) - 100, 0) for total in totals]

    return _mean_of_pairs(pair, n)


def queue(steps, replications):
    def customer(count, generator, wait, total):
        wait = _maximum(wait - 0.8 * dr.log(_uniform(generator)) + dr.log(_uniform(generator)), 0)
        return count + 1, generator, wait, total + dr.select(count >= WARMUP, wait, 0)

    start = dr.zeros(UInt32, replications), PCG32(replications), *(dr.zeros(Float, replications) for _ in range(2))
    means = dr.while_loop(start, lambda count, *_: count < steps, customer)[3].numpy().astype(float) / (steps - WARMUP)
    return from_sums(means.sum(), means @ means, replications)
