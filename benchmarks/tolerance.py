"""The Asian option to ±1e-4 at 99%, each library with its best method: seconds."""

import itertools
import warnings

import jax
import numpy as np
import qmcpy
import QuantLib as ql

import jaxvr as vr
from benchmarks.cold import in_fresh_process
from benchmarks.problems import DISCOUNT
from benchmarks.timing import check_agreement, once, race

TOLERANCE, Z = 1e-4, 2.576
TIMES = np.arange(1, 13) / 12
GEOMETRIC = 11.936611
seeds = itertools.count()


def asian(u):
    growth = (0.05 - 0.5**2 / 2) * TIMES + 0.5 * vr.ppf.brownian(u, TIMES, "pca")
    both = jax.numpy.exp(growth).mean(), jax.numpy.exp(growth.mean())
    arithmetic, geometric = (DISCOUNT * jax.numpy.maximum(100 * x - 100, 0) for x in both)
    return vr.Controlled(arithmetic, geometric, GEOMETRIC)


def ours():
    key = jax.random.key(next(seeds))
    return vr.estimate_until(key, asian, dim=12, max_n=2**28, atol=TOLERANCE, level=0.99, sampler=vr.Sobol())


def with_qmcpy():
    """Principal components, and the geometric control subtracted at its best coefficient."""

    def payoff(path):
        growth = (0.05 - 0.5**2 / 2) * TIMES + 0.5 * path
        calls = [DISCOUNT * np.maximum(100 * x - 100, 0) for x in (np.exp(growth).mean(-1), np.exp(growth.mean(-1)))]
        return calls[0] - 1.089 * (calls[1] - GEOMETRIC)

    motion = qmcpy.BrownianMotion(qmcpy.DigitalNetB2(12, seed=next(seeds)), t_final=1, decomp_type="PCA")
    mean, _ = qmcpy.CubQMCNetG(qmcpy.CustomFun(motion, payoff), abs_tol=TOLERANCE).integrate()
    return np.ravel(mean)[0], TOLERANCE / Z


def with_quantlib(samples=200_000):
    today, days = ql.Date(1, 1, 2026), ql.SimpleDayCounter()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.5, days)),
    )
    dates = [today + ql.Period(month, ql.Months) for month in range(1, 13)]
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100)
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, payoff, ql.EuropeanExercise(dates[-1])
    )
    settings = {"antitheticVariate": True, "controlVariate": True, "requiredSamples": samples, "seed": 1}
    option.setPricingEngine(ql.MCDiscreteArithmeticAPEngine(process, "pseudorandom", **settings))
    return option.NPV(), option.errorEstimate()


def first_call(name):
    warnings.simplefilter("ignore")
    return once(ours if name == "jaxvr" else with_qmcpy)[1]


def from_cold(name):
    """In a fresh process, after its imports."""
    return in_fresh_process(first_call, name)


def main():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        timings = race({"jaxvr": ours, "QMCPy": with_qmcpy, "QuantLib": with_quantlib}, rounds=3)
    check_agreement(timings)
    # The stopping point is random, so the best of a few would flatter; take the mean over keys.
    warm = race({"jaxvr": lambda: [ours() for _ in range(10)]}, rounds=1)["jaxvr"].seconds / 10
    cold, their_cold = (min(from_cold(name) for _ in range(3)) for name in ("jaxvr", "qmcpy"))
    quantlib = timings["QuantLib"].seconds * (Z * timings["QuantLib"].result[1] / TOLERANCE) ** 2
    print(f"  {'jaxvr, compiled':40}{warm:9.3f}\n  {'jaxvr, from a cold start':40}{cold:9.3f}")
    print(f"  {'QMCPy, from a cold start':40}{their_cold:9.3f}")
    for name, seconds in {
        "QMCPy CubQMCNetG": timings["QMCPy"].seconds,
        "QuantLib, extrapolated by variance": quantlib,
    }.items():
        print(f"  {name:40}{seconds:9.3f}   {seconds / warm:,.1f} × compiled")
