"""How often a 95% interval misses with no warning on hard output, and what the checks cost on ordinary output."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

import jaxvr as vr
from jaxvr import ppf

TRIALS = 1000  # a share near 5% then has a standard error of 0.7 points
SOBOL = {"sampler": vr.Sobol()}


def call(strike):
    d = (np.log(100 / strike) + 0.07) / 0.2
    price = 100 * stats.norm.cdf(d) - strike * np.exp(-0.05) * stats.norm.cdf(d - 0.2)
    return lambda u: np.exp(-0.05) * jnp.maximum(ppf.lognormal(u[0], 0.2, scale=100 * np.exp(0.03)) - strike, 0), price


def lognormal(s, sign=1):
    return lambda u: sign * ppf.lognormal(u[0], s), sign * np.exp(s * s / 2)


def pareto(b):
    return lambda u: ppf.pareto(u[0], b), b / (b - 1)


def event(p):
    return lambda u: u[0] < p, p


def shifted(shift):
    def model(u):
        x = ppf.normal(u[0]) + shift
        return vr.Weighted(1 + 0.1 * x, shift**2 / 2 - shift * x)

    return model, 1.0


def ending(model, truth, n, dim=2, **options):
    """The results of all trials, and the truth."""
    run = jax.jit(lambda keys: jax.lax.map(partial(vr.estimate, model=model, dim=dim, n=n, **options), keys))
    return run(jax.random.split(jax.random.key(11), TRIALS)), truth


def long_run(make, truth, steps, **options):
    """The same for ``make(generator, steps)``, which gives one series in hand."""
    generator = np.random.default_rng(11)
    analyse = jax.jit(lambda runs: jax.lax.map(vr.steady_state, runs))
    parts = [analyse(np.float32([make(generator, steps, **options) for _ in range(100)])) for _ in range(TRIALS // 100)]
    return jax.tree.map(lambda *each: np.concatenate(each), *parts), truth


def waits(generator, steps, load=0.8):
    walk = np.cumsum(load * generator.exponential(size=steps) - generator.exponential(size=steps))
    return walk - np.minimum.accumulate(np.minimum(walk, 0))


def autoregression(generator, steps, rho, start=0.0, decay=1.0):
    noise = generator.normal(size=steps + 1000) * np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)[1000:] + start * np.exp(-np.arange(steps) / decay)


def switching(generator, steps, stay, noise):
    state = (generator.integers(2) + np.cumsum(generator.random(steps) < 1 / stay)) % 2
    return state + noise * generator.normal(size=steps)


def bursts(generator, steps):
    return np.exp(1.5 * autoregression(generator, steps, 0.95))


HARD = {
    "exp(1.5 z), n = 128": partial(ending, *lognormal(1.5), 128),
    "−exp(2 z), n = 10⁴": partial(ending, *lognormal(2, -1), 1e4),
    "exp(1.5 z), pairs, n = 256": partial(ending, *lognormal(1.5), 256, sampler=vr.Antithetic()),
    "exp(1.5 z), Sobol, n = 32,768": partial(ending, *lognormal(1.5), 2**15, **SOBOL),
    "Pareto 1.5, n = 10⁴": partial(ending, *pareto(1.5), 1e4),
    "Pareto 1.2, Sobol, n = 4,096": partial(ending, *pareto(1.2), 4096, **SOBOL),
    "Pareto 2, Sobol, n = 4,096": partial(ending, *pareto(2), 4096, **SOBOL),
    "Pareto 1.8, hypercubes of 64, n = 4,096": partial(ending, *pareto(1.8), 4096, sampler=vr.LatinHypercube(64)),
    "a product of 20 uniforms, n = 1,000": partial(ending, lambda u: (2 * u).prod(), 1.0, 1000, dim=20),
    "a call struck at 160, n = 1,000": partial(ending, *call(160), 1000),
    "exp(2 z) with the control z, n = 1,000": partial(
        ending, lambda u: vr.Controlled(ppf.lognormal(u[0], 2), ppf.normal(u[0]), 0), np.exp(2), 1000
    ),
    "u < 3·10⁻⁴, n = 10⁴": partial(ending, *event(3e-4), 1e4),
    "u < 0.003, n = 10⁴": partial(ending, *event(3e-3), 1e4),
    "u₀ + 2000·(u₁ < 2·10⁻⁴), n = 20,000": partial(ending, lambda u: u[0] + 2000 * (u[1] < 2e-4), 0.9, 2e4),
    "weights shifted by 4, n = 10⁴": partial(ending, *shifted(4.0), 1e4),
    "weights shifted by 2, n = 1,000": partial(ending, *shifted(2.0), 1000),
    "exp(1.5 z), n = 32": partial(ending, *lognormal(1.5), 32),
    "Pareto 1.5, n = 100": partial(ending, *pareto(1.5), 100),
    "run: queue at load 0.8, 5,000 steps": partial(long_run, waits, 3.2, 5000),
    "run: queue at load 0.9, 5,000 steps": partial(long_run, waits, 8.1, 5000, load=0.9),
    "run: queue at load 0.9, 40,000 steps": partial(long_run, waits, 8.1, 40_000, load=0.9),
    "run: AR(0.5) + 0.5·exp(−t/500), 5,000 steps": partial(
        long_run, autoregression, 0, 5000, rho=0.5, start=0.5, decay=500
    ),
    "run: AR(0.5) + exp(−t/200), 5,000 steps": partial(long_run, autoregression, 0, 5000, rho=0.5, start=1, decay=200),
    "run: AR(0.9) − exp(−t/700), 5,000 steps": partial(long_run, autoregression, 0, 5000, rho=0.9, start=-1, decay=700),
    "run: AR(0.995), 5,000 steps": partial(long_run, autoregression, 0, 5000, rho=0.995),
    "run: exp(1.5·AR(0.95)), 5,000 steps": partial(long_run, bursts, np.exp(1.125), 5000),
    "run: two states, about 5 switches": partial(long_run, switching, 0.5, 5000, stay=1000, noise=2),
    "run: two states, about 20 switches": partial(long_run, switching, 0.5, 5000, stay=250, noise=0.3),
}
ORDINARY = {
    "normal, n = 32": partial(ending, lambda u: ppf.normal(u[0]), 0, 32),
    "exponential, n = 1,000": partial(ending, lambda u: ppf.exponential(u[0]), 1, 1000),
    "an event seen 100 times": partial(ending, *event(0.01), 1e4),
    "exp(z), n = 50,000": partial(ending, *lognormal(1), 5e4),
    "a call, Sobol, n = 4,096": partial(ending, *call(100), 4096, **SOBOL),
    "run: AR(0.9), 20,000 steps": partial(long_run, autoregression, 0, 20_000, rho=0.9),
    "run: queue at load 0.8, 100,000 steps": partial(long_run, waits, 3.2, 100_000),
}


def shares(results, truth):
    """The shares that miss in silence, are flagged, and cover; and the median growth over Student's interval."""
    (low, high), ok = np.float64(results.interval()), np.asarray(results.ok)
    covers, plain = (low <= truth) & (truth <= high), 2 * stats.t.isf(0.025, results.df) * np.float64(results.stderr)
    return (
        np.mean(~covers & ok),
        np.mean(~ok),
        np.mean(covers),
        np.median((high - low)[plain > 0] / plain[plain > 0]) - 1,
    )


def main(only=""):
    print(f"{'':46}" + "".join(f"{title:>15}" for title in ("silent misses", "flagged", "covers", "wider by")))
    for title, cases in (("Hard", HARD), ("Ordinary", ORDINARY)):
        print(title)
        for name in filter(lambda name: only in name, cases):
            print(f"  {name:44}" + "".join(f"{share:15.1%}" for share in shares(*cases[name]())), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
