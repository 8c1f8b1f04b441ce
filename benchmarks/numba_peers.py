"""Numba: ``prange`` over all cores, fast math, float32, and a generator for each thread.

Draws go into small buffers, so that the arithmetic on them can vectorise.
"""

import numba
import numpy as np

from benchmarks import problems
from benchmarks.problems import DISCOUNT, DRIFT, VOL, WARMUP
from benchmarks.timing import from_sums

F = np.float32
BLOCK = 1024
MEANS, NORMAL = F(problems.MEANS), np.isin(np.arange(13), problems.NORMAL)
inline = numba.njit(fastmath=True, error_model="numpy")
longest_path = inline(problems.longest_path)


def generators():
    return numba.typed.List(np.random.Generator(np.random.SFC64(seed)) for seed in range(numba.get_num_threads()))


def in_blocks(pair_means):
    @numba.njit(parallel=True, fastmath=True)
    def sums(rngs, blocks):
        total = squares = 0.0
        for thread in numba.prange(len(rngs)):
            rng = rngs[np.int64(thread)]
            for _ in range(blocks):
                for x in pair_means(rng):
                    total += x
                    squares += x * x
        return total, squares, len(rngs) * blocks * BLOCK

    return lambda n: from_sums(*sums(generators(), n // 2 // numba.get_num_threads() // BLOCK))


@in_blocks
@inline
def disc(rng):
    x, y, one = rng.random(BLOCK, F), rng.random(BLOCK, F), F(1)
    return F(2) * (x * x + y * y <= one) + F(2) * ((one - x) ** 2 + (one - y) ** 2 <= one)


@inline
def larger(a, b):
    return max(a, b)


@in_blocks
@inline
def network(rng):
    a, b, out = np.empty((13, BLOCK), F), np.empty((13, BLOCK), F), np.empty(BLOCK, F)
    for j in range(13):
        m = MEANS[j]
        if NORMAL[j]:
            z = rng.standard_normal(BLOCK, F)
            for i in range(BLOCK):
                a[j, i], b[j, i] = max(m + m * F(0.25) * z[i], F(0)), max(m - m * F(0.25) * z[i], F(0))
        else:
            u = rng.random(BLOCK, F)
            for i in range(BLOCK):
                a[j, i], b[j, i] = -m * np.log(F(1) - u[i]), -m * np.log(u[i] + F(2**-26))
    for i in range(BLOCK):
        out[i] = F(0.5) * (longest_path(a[:, i], larger) > 90) + F(0.5) * (longest_path(b[:, i], larger) > 90)
    return out


@in_blocks
@inline
def asian(rng):
    path, up, down = np.zeros(BLOCK, F), np.zeros(BLOCK, F), np.zeros(BLOCK, F)
    for j in range(12):
        z, trend = rng.standard_normal(BLOCK, F), F(100 / 12 * np.exp(DRIFT * (j + 1)))
        for i in range(BLOCK):
            path[i] += F(VOL) * z[i]
            growth = np.exp(path[i])
            up[i] += trend * growth
            down[i] += trend / growth
    return F(DISCOUNT / 2) * (np.maximum(up - F(100), F(0)) + np.maximum(down - F(100), F(0)))


@numba.njit(parallel=True, fastmath=True)
def queue_means(rngs, steps, each):
    means = np.empty((len(rngs), each))
    for thread in numba.prange(len(rngs)):
        rng = rngs[np.int64(thread)]
        for run in range(each):
            wait, total = F(0), 0.0
            for step in range(steps):
                wait = max(F(0), wait + F(0.8) * rng.standard_exponential(None, F) - rng.standard_exponential(None, F))
                total += wait if step >= WARMUP else 0.0
            means[thread, run] = total / (steps - WARMUP)
    return means.ravel()


def queue(steps, replications):
    means = queue_means(generators(), steps, replications // numba.get_num_threads())
    return from_sums(means.sum(), means @ means, len(means))
