"""The searches beside their peers, from a cold start with pilots and compiling included; and what the others cost."""

import time
import warnings
from functools import partial

import jax
import numpy as np

import jaxvr as vr
from benchmarks.cold import in_fresh_process
from benchmarks.timing import once, race
from experiments.adaptation import asian, peak
from experiments.beyond import euler_call, euler_levels

ASIAN, PEAK = 1e-3, 2e-4  # half-widths at 95%


def ours(model, dim, atol):
    first, second = jax.random.split(jax.random.key(0))
    found = vr.adapt(first, model, n=2**15, dim=dim)
    est = vr.estimate_until(second, found.model, max_n=2**28, atol=atol, sampler=found.sampler)
    return float(est.mean), found.n + est.n


def with_qmcpy(qmcpy):
    """Its own Asian option, with principal components."""
    option = qmcpy.FinancialOption(
        qmcpy.DigitalNetB2(64, seed=0), option="ASIAN", volatility=0.5, start_price=100, strike_price=100,
        interest_rate=0.05, asian_mean_quadrature_rule="RIGHT",
    )  # fmt: skip
    mean, data = qmcpy.CubQMCNetG(option, abs_tol=ASIAN).integrate()
    return float(np.ravel(mean)[0]), int(data.n_total)


def with_vegas(vegas):
    """Trained and then frozen in turn, as its tutorial advises, until the error is small enough."""
    integrand = vegas.lbatchintegrand(
        lambda u: (100 / np.pi) ** 2 * np.exp(-100 * ((u - [0.3, 0.5, 0.6, 0.45]) ** 2).sum(1))
    )
    integrator, each = vegas.Integrator(4 * [[0, 1]]), 2**16
    spent = integrator(integrand, nitn=10, neval=2**13).sum_neval
    while 1.96 * (result := integrator(integrand, nitn=10, neval=each)).sdev > PEAK:
        spent, each = spent + result.sum_neval, int(1.1 * each * (1.96 * result.sdev / PEAK) ** 1.5)
    return result.mean, int(spent + result.sum_neval)


def timed(name):
    warnings.simplefilter("ignore")
    runs = {
        "Asian, 64 fixings: jaxvr": partial(ours, asian(64, 100), None, ASIAN),
        "narrow peak: jaxvr": partial(ours, peak, 4, PEAK),
    }
    if name not in runs:
        runs[name] = (
            partial(with_qmcpy, __import__("qmcpy")) if "QMCPy" in name else partial(with_vegas, __import__("vegas"))
        )
    began = time.perf_counter()
    return *runs[name](), time.perf_counter() - began


def main():
    for name in ("Asian, 64 fixings: jaxvr", "Asian, 64 fixings: QMCPy", "narrow peak: jaxvr", "narrow peak: vegas"):
        mean, n, seconds = in_fresh_process(timed, name)
        print(f"  {name:28}{mean:12.5f}{n:14,} evaluations{seconds:7.2f} s", flush=True)
    key = jax.random.key(0)
    for atol in (0.04, 0.02, 0.01, 0.005):
        est = vr.multilevel(key, euler_levels, atol=atol)
        steps = sum(level.n * 2**j for j, level in enumerate(est.levels))
        finest = 2 ** (len(est.levels) - 1)
        alone = vr.estimate(key, vr.from_normals(euler_call, dim=finest), n=2**16)
        single = 2**16 * float(alone.stderr / est.stderr) ** 2 * finest
        print(
            f"  multilevel, {atol:<6}: steps × atol² {steps * atol**2:8,.0f}, {single / steps:5.1f} × fewer than alone"
        )
    options = {"model": lambda u: vr.ppf.exponential(u).sum(), "dim": 3}
    race({f: partial(f, key, n=2**22, **options) for f in (vr.estimate, partial(vr.quantile, q=0.99))}, rounds=1)
    mean, quantile = (once(partial(f, key, n=1e9, **options))[1] for f in (vr.estimate, partial(vr.quantile, q=0.99)))
    print(f"  a quantile of 10⁹ evaluations ÷ their mean: {quantile / mean:.1f}")
