"""Methods that stop or choose on what they have seen, on models whose important part is rare."""

import jax

import jaxvr as vr
from experiments.chains import tally


def loss(u, chance):
    """Half of the mean comes from an event of this chance."""
    return u[0] + 0.5 / chance * (u[1] < chance)


def main():
    keys = jax.random.split(jax.random.key(24), (200, 2))
    print(f"{'':52}{'covers':>10}{'flagged':>10}{'silent misses':>15}")
    for chance in (1e-2, 1e-3, 1e-4):
        options = {"dim": 2, "args": (chance,)}
        for sampler in (vr.Independent(), vr.Sobol()):
            results = [
                vr.estimate_until(key, loss, atol=0.1, max_n=1e8, sampler=sampler, **options) for key in keys[:, 0]
            ]
            tally(f"estimate_until, {type(sampler).__name__}, a chance of {chance}", results, 1.0)
        results = []
        for pilot, key in keys[:50]:
            advice = vr.advise(pilot, loss, n=4096, **options)
            results.append(vr.estimate(key, advice.model, n=2**20, sampler=advice.sampler, args=(chance,)))
        tally(f"advise with 4,096, then 2²⁰, a chance of {chance}", results, 1.0)


if __name__ == "__main__":
    main()
