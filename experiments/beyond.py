"""Coverage of ratios, quantiles, shortfall and multilevel, and how often `select` is right."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxvr as vr

EULER_CALL = 10.450584  # Black and Scholes, for spot and strike 100, rate 0.05, volatility 0.2 and one year


def euler_call(z):
    steps = len(z)
    return np.exp(-0.05) * jnp.maximum(100 * (1 + 0.05 / steps + 0.2 / steps**0.5 * z).prod() - 100, 0)


def euler_levels(level):
    def correction(z):
        return euler_call(z) - euler_call((z[::2] + z[1::2]) / 2**0.5)

    return vr.from_normals(correction if level else euler_call, dim=2**level)


def _noisy(j, mean, u):
    return mean + vr.ppf.normal(u[j])


def tied_models(count, lead):
    """The first leads all the others by exactly ``lead``, which is the hardest case. Their noises are independent."""
    return [Partial(_noisy, np.int32(j), lead * (j == 0) + 2.0) for j in range(count)]


def beyond_one(u):
    z = vr.ppf.normal(u[0])
    return z * (z > 1), z > 1


def report(title, run, truth, trials=1000, traced=True):
    keys = jax.random.split(jax.random.key(14), trials)

    def summary(key):
        result = run(key)
        return result.mean, result.interval(), result.ok

    found = jax.lax.map(summary, keys) if traced else jax.tree.map(lambda *x: np.array(x), *map(summary, keys))
    _, (low, high), ok = found
    covers = (low <= truth) & (truth <= high)
    print(f"{title:48}{np.mean(covers):10.1%}{np.mean(~ok):10.1%}{np.mean(~covers & ok):15.1%}", flush=True)


def main():
    print(f"{'':48}{'covers':>10}{'flagged':>10}{'silent misses':>15}")
    for name, sampler in {"crude": vr.Independent(), "Sobol": vr.Sobol()}.items():
        common = {"n": 2**13, "sampler": sampler}
        ratio = partial(vr.estimate, model=beyond_one, dim=1, statistic=lambda m: m[0] / m[1], **common)
        report(f"E[Z | Z > 1], {name}", ratio, 1.525135)
        quantile = partial(vr.quantile, model=lambda u: vr.ppf.exponential(u).sum(), q=0.99, dim=3, **common)
        report(f"0.99 quantile of three exponentials, {name}", quantile, 8.405947)
        shortfall = partial(vr.shortfall, model=lambda u: vr.ppf.normal(u[0]), q=0.975, dim=1, **common)
        report(f"shortfall of a normal at 0.975, {name}", shortfall, 2.337803)
    report(
        "multilevel Euler call, atol = 0.05",
        partial(vr.multilevel, levels=euler_levels, atol=0.05),
        EULER_CALL,
        200,
        False,
    )

    keys, tied = jax.random.split(jax.random.key(14), 200), tied_models(4, 0.2)
    right = np.mean([vr.select(key, tied, dim=4, delta=0.2, max_n=1e6).best == 0 for key in keys])
    print(f"select, with three models exactly delta behind: right in {right:.1%} of {len(keys)} trials")
    grid = list(itertools.product((50, 65, 80, 95, 110), (160, 180, 200, 220, 240)))
    found = vr.select(keys[0], [vr.models.Inventory(s, S, days=200) for s, S in grid], delta=0.05, max_n=1e7)
    equal = len(grid) * max(x.n for x in found.estimates)
    print(
        f"Of {len(grid)} inventory policies {grid[found.best]} is best: {found.n:,} evaluations; equal shares {equal:,}"
    )


if __name__ == "__main__":
    main()
