"""What a variate from a table costs, in normals."""

from functools import partial

import jax
from scipy import stats

import jaxvr as vr
from benchmarks.timing import race

KEY = jax.random.key(0)


def main():
    laws = {
        "normal": vr.ppf.normal,
        "skew normal": vr.ppf.from_scipy(stats.skewnorm(4)),
        "negative binomial": vr.ppf.from_scipy(stats.nbinom(5, 0.1)),
        "gamma": lambda u: vr.ppf.gamma(u, 2.5),
    }
    timings = race(
        {name: partial(vr.estimate, KEY, lambda u, f=f: f(u).sum(), dim=8, n=2**22) for name, f in laws.items()}
    )
    for name in list(laws)[1:]:
        print(f"  {name:20}{timings[name].seconds / timings['normal'].seconds:6.2f}")
