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


def peak_in_batches(u):
    return (100 / np.pi) ** 2 * np.exp(-100 * ((u - [0.3, 0.5, 0.6, 0.45]) ** 2).sum(1))


def with_vegas(vegas):
    """Trained first, as its tutorial advises, and then run until the error is small enough."""
    integrand, integrator, each = vegas.lbatchintegrand(peak_in_batches), vegas.Integrator(4 * [[0, 1]]), 2**16
    spent = integrator(integrand, nitn=10, neval=2**13).sum_neval
    while 1.96 * (result := integrator(integrand, nitn=10, neval=each)).sdev > PEAK:
        spent, each = spent + result.sum_neval, int(1.1 * each * (1.96 * result.sdev / PEAK) ** 1.5)
    return result.mean, int(spent + result.sum_neval)


def at_equal_evaluations(trials=10):
    """The median standard errors of jaxvr and vegas on the peak, from 2¹⁵ evaluations to learn and 2¹⁸ to measure."""
    import vegas

    errors, integrand = [], vegas.lbatchintegrand(peak_in_batches)
    for first, second in jax.random.split(jax.random.key(0), (trials, 2)):
        found, integrator = vr.adapt(first, peak, n=2**15, dim=4), vegas.Integrator(4 * [[0, 1]])
        est = vr.estimate(second, found.model, n=2**18, sampler=found.sampler)
        integrator(integrand, nitn=8, neval=2**12)
        errors.append((est.stderr, integrator(integrand, nitn=4, neval=2**16).sdev))
    return np.median(errors, 0)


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
    print(
        "  The peak's standard error at equal evaluations: jaxvr {:.1e}, vegas {:.1e}".format(*at_equal_evaluations())
    )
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
