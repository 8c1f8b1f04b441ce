"""How often 95% intervals cover: every sampler × α mode × three models, at a small and a large n."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxvr as vr

TRIALS = 2000  # the standard error is then 0.5%
NAMES = ("smooth", "discontinuous", "skewed")
TRUTH = np.array([(np.e - 1) * np.log(2), np.pi / 4, np.exp(1.125)])
SAMPLERS = {
    "crude": vr.Independent(),
    "pairs": vr.Antithetic(),
    "concordant pairs": vr.Antithetic(flip=[0]),
    "reflections": vr.Reflections(),
    "rotation": vr.Rotation(4),
    "Latin hypercube": vr.LatinHypercube(8),
    "Sobol": vr.Sobol(),
}


def plain(u):
    skewed = jnp.exp(0.9 * vr.ppf.normal(u[0]) + 1.2 * vr.ppf.normal(u[1]))  # lognormal with σ = 1.5
    return jnp.stack([jnp.exp(u[0]) / (1 + u[1]), u @ u <= 1, skewed])


def controlled(u):
    return vr.Controlled(plain(u), controls=u @ u, means=2 / 3)


MODES = {
    "no control": (plain, "regression"),
    "fixed": (controlled, jnp.array([-0.3, 0.7, -5.0])),
    "regression": (controlled, "regression"),
    "crossfit": (controlled, "crossfit"),
}


def coverage(run, truth, trials, seed=8):
    """The share of trials whose interval holds the truth, and the share flagged."""
    keys = jax.random.split(jax.random.key(seed), trials)
    results = jax.jit(lambda keys: jax.lax.map(run, keys))(keys)
    low, high = results.interval()
    return np.mean((low <= truth) & (truth <= high), 0), 1 - np.mean(results.ok)


def report(title, run, truth=TRUTH, trials=TRIALS):
    covers, flagged = coverage(run, truth, trials)
    print(f"{title:52}" + "".join(f"{share:14.1%}" for share in np.ravel(covers)) + f"{flagged:10.1%}", flush=True)


def main():
    print(f"{'':52}" + "".join(f"{name:>14}" for name in NAMES) + f"{'flagged':>10}")
    for n in (128, 2**16):
        for name, sampler in SAMPLERS.items():
            for mode, (model, alpha) in MODES.items():
                report(
                    f"n = {n:,}, {name}, {mode}",
                    partial(vr.estimate, model=model, dim=2, n=n, sampler=sampler, alpha=alpha),
                )
    print("\nRun to a tolerance")
    for name, tolerances in {"crude": (1e-3, 5e-3, 3e-2), "Sobol": (2e-6, 4e-4, 4e-3)}.items():
        for j, rtol in enumerate(tolerances):
            options = {"dim": 2, "max_n": 2**26, "sampler": SAMPLERS[name], "rtol": rtol}
            run = partial(vr.estimate_until, model=lambda u, j=j: plain(u)[j], **options)
            report(f"{name}, {NAMES[j]}, rtol = {rtol}", run, TRUTH[j])


if __name__ == "__main__":
    main()
