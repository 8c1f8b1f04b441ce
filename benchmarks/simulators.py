"""Simulators that take a key: speed ÷ that of jit(vmap) over split keys. Tables: a variate's cost in normals."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import Normal
from scipy import stats

import jaxvr as vr
from benchmarks.timing import check_agreement, race

KEY = jax.random.key(0)


def scanned(key):
    def step(price, key):
        return price * jnp.exp(0.05 * jax.random.normal(key)), None

    return jax.lax.scan(step, 1.0, jax.random.split(key, 16))[0]


def solved(key):
    tree = diffrax.VirtualBrownianTree(0, 1, tol=0.02, shape=(), key=key)
    terms = diffrax.MultiTerm(diffrax.ODETerm(_drift), diffrax.ControlTerm(_noise, tree))
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / 16, 1.0, max_steps=16).ys[0]


def _drift(t, y, args):
    return 0.05 * y


def _noise(t, y, args):
    return 0.2 * y


def two_levels(key):
    with numpyro.handlers.seed(rng_seed=key):
        centre = numpyro.sample("centre", Normal(0, 0.3))
        return jnp.exp(numpyro.sample("effect", Normal(centre, 0.2), sample_shape=(4,))).mean()


def plain(simulate, n, key):
    x = jax.vmap(simulate)(jax.random.split(key, n))
    return x.mean(), x.std() / n**0.5


def main():
    for simulate, n in ((scanned, 2**21), (solved, 2**15), (two_levels, 2**22)):
        ours = partial(vr.estimate, KEY, vr.from_key(simulate), n=n)
        timings = race({"jaxvr": ours, "plain": partial(jax.jit(partial(plain, simulate, n)), KEY)}, rounds=3)
        check_agreement(timings)
        gains = [ours(n=2**15, sampler=sampler).variance_reduction for sampler in (vr.Antithetic(), vr.Sobol())]
        ratio = timings["plain"].seconds / timings["jaxvr"].seconds
        print(f"  {simulate.__name__:16}{ratio:6.2f}   pairs gain {gains[0]:,.0f}, Sobol {gains[1]:,.0f}", flush=True)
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
