"""How often the intervals of ``gradient`` cover, on models that jump."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import stats

import jaxvr as vr
from experiments.coverage import report

TRIALS, N = 1000, 2**13


def disc(u, radius):
    return 4.0 * (u[0] ** 2 + u[1] ** 2 <= radius**2)


def digital(u, spot):
    return jnp.exp(-0.05) * (spot * jnp.exp(-0.075 + 0.5 * vr.ppf.normal(u[0])) > 1.05)


def barrier(u, spot):
    """An up-and-out call on 16 dates."""
    path = spot * jnp.exp(jnp.cumsum(0.005 / 16 + 0.075 * vr.ppf.normal(u)))
    return jnp.all(path < 1.2) * jnp.maximum(path[-1] - 0.9, 0)


def both_tails(u, limit):
    return 1.0 * (vr.ppf.normal(u).sum() ** 2 / 4 > limit**2)


def walk(u, reach):
    return lax.scan(lambda x, v: (x + jnp.where(v < jnp.exp(-x / reach), 1.0, -1.0), None), 0.0, u)[0] ** 2


def whole_part(u, mean):
    return jnp.floor(mean * vr.ppf.exponential(u[0]))


def poisson(u, rate):
    return vr.ppf.poisson(u[0], rate) ** 2


def logit(u, lift):
    return jnp.array([1.0, 4.0, 2.0])[jnp.argmax(jnp.array([0.0, lift, 0.5]) - jnp.log(-jnp.log(u)))]


def kink(u, strike):
    z = vr.ppf.normal(u[0])
    return jnp.where(z > strike, z - strike, 0.0)


# The model, its dimension, the parameter and the derivative. The barrier's is by quadrature, and the walk's from its
# transition matrix.
MODELS = {
    "disc": (disc, 2, 0.8, 1.6 * np.pi),
    "digital": (digital, 1, 1.0, 2 * np.exp(-0.05) * stats.norm.pdf(2 * (np.log(1.05) + 0.075))),
    "barrier": (barrier, 16, 1.0, -0.05600846),
    "both tails": (both_tails, 4, 1.0, -2 * stats.norm.pdf(1)),
    "walk": (walk, 50, 100.0, 7.558188),
    "whole part": (whole_part, 1, 3.0, np.exp(1 / 3) / (3 * np.expm1(1 / 3)) ** 2),
    "Poisson": (poisson, 1, 4.0, 9.0),
    "logit": (logit, 3, 1.0, 0.5942853),
    "kink": (kink, 1, 0.5, -stats.norm.sf(0.5)),
}


def main():
    print(f"{'':52}{'covers':>14}{'flagged':>10}")
    for sampler in (vr.Independent(), vr.Sobol()):
        for name, (model, dim, theta, truth) in MODELS.items():
            run = partial(vr.gradient, model=model, dim=dim, n=N, args=(theta,), sampler=sampler)
            report(f"{name}, {type(sampler).__name__}", run, truth, TRIALS)


if __name__ == "__main__":
    main()
