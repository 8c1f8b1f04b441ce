"""NumPy: float32, cache-sized blocks, its fastest generator and its ziggurats, on one thread or many."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import special
from scipy.stats import qmc

from benchmarks.problems import DISCOUNT, DRIFT, MEANS, NORMAL, VOL, WARMUP, longest_path
from benchmarks.timing import from_sums

F = np.float32
EXPONENTIAL = [j for j in range(13) if j not in NORMAL]


def on_threads(work, threads):
    generators = [np.random.Generator(np.random.SFC64(seed)) for seed in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        return from_sums(*np.sum(list(pool.map(work, generators)), 0))


def in_blocks(pair_sums, block, scale):
    def run(n, threads):
        def work(rng):
            blocks, total, squares = n // 2 // threads // block, 0.0, 0.0
            for _ in range(blocks):
                x = pair_sums(rng, block)
                total, squares = total + float(x.sum()), squares + float(np.einsum("i,i", x, x))
            return total * scale, squares * scale**2, blocks * block

        return on_threads(work, threads)

    return run


def disc_pairs(rng, block):
    u = rng.random((2, block), F)
    v = 1 - u
    u *= u
    v *= v
    return np.add(u[0] + u[1] <= 1, v[0] + v[1] <= 1, dtype=F)


def network_pairs(rng, block, means=F(MEANS)[:, None]):  # noqa: B008
    z, u = rng.standard_normal((5, block), F), rng.random((8, block), F)
    u += F(2**-26)
    z *= means[NORMAL, :] / 4
    late = []
    for normals, uniforms in ((means[NORMAL, :] + z, 1 - u), (means[NORMAL, :] - z, u)):
        np.maximum(normals, 0, out=normals)
        np.log(uniforms, out=uniforms)
        uniforms *= -means[EXPONENTIAL]
        late.append(
            longest_path(dict(zip([*NORMAL, *EXPONENTIAL], [*normals, *uniforms], strict=True)), np.maximum) > 90
        )
    return np.add(*late, dtype=F)


def payoff(growth):
    np.exp(growth, out=growth)
    return np.maximum(growth.sum(0) * F(100 / 12) - 100, 0)


def walk(z):
    z *= F(VOL)
    for j in range(1, 12):  # quicker than cumsum over the short axis
        z[j] += z[j - 1]
    return z


TREND = F(DRIFT * np.arange(1, 13))[:, None]


def asian_pairs(rng, block):
    path = walk(rng.standard_normal((12, block), F))
    return payoff(TREND + path) + payoff(TREND - path)


disc = in_blocks(disc_pairs, 2**16, 2.0)
network = in_blocks(network_pairs, 2**14, 0.5)
asian = in_blocks(asian_pairs, 2**13, DISCOUNT / 2)


def queue(steps, replications, threads, block=50):
    def work(rng):
        width = replications // threads
        wait, total = np.zeros(width, F), np.zeros(width)
        for start in range(0, steps, block):
            x = np.log(1 - rng.random((2, block, width), F))
            rows = x[1] - F(0.8) * x[0]
            for row in rows:
                row += wait
                wait = np.maximum(row, 0, out=row)
            total += rows.sum(0) * (start >= WARMUP)
        means = total / (steps - WARMUP)
        return means.sum(), means @ means, width

    return on_threads(work, threads)


def sobol_asian(n, threads, replicates=32, block=2**12):
    def replicate(seed):
        net = qmc.Sobol(12, seed=seed)
        points = (net.random(block).T + 2.0**-31 for _ in range(n // replicates // block))
        return DISCOUNT * np.mean([payoff(TREND + walk(special.ndtri(u).astype(F, order="C"))).mean() for u in points])

    with ThreadPoolExecutor(threads) as pool:
        means = np.float64(list(pool.map(replicate, range(replicates))))
    return from_sums(means.sum(), means @ means, replicates)
