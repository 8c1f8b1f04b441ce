"""Where to spend a budget in the activity network, so that the project is least likely to pass its deadline.

Spending x on an activity divides its duration by 1 + x. The pathwise derivative of P[T > 90] is zero, so all that Optax
follows here comes from the jump.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

import jaxvr as vr

BUDGET, STEPS = 1.0, 300
NETWORK = vr.models.ActivityNetwork.elmaghraby(deadline=90)


def late(u, spent):
    durations = [lambda v, j=j: NETWORK.durations[j](v) / (1 + spent[j]) for j in range(NETWORK.dim)]
    return dataclasses.replace(NETWORK, durations=durations)(u)


def chance(key, spent, n):
    return vr.estimate(key, late, dim=NETWORK.dim, n=n, args=(spent,))


def main():
    optimizer = optax.sgd(optax.cosine_decay_schedule(0.3, STEPS))
    even, (search, judge) = jnp.full(NETWORK.dim, BUDGET / NETWORK.dim), jax.random.split(jax.random.key(0))

    def step(carry, key):
        spent, state = carry
        change, state = optimizer.update(jax.grad(lambda x: chance(key, x, 2**14).mean)(spent), state)
        return (optax.projections.projection_simplex(optax.apply_updates(spent, change), BUDGET), state), None

    (best, _), _ = jax.lax.scan(step, (even, optimizer.init(even)), jax.random.split(search, STEPS))
    for name, spent in {"nothing": 0 * even, "evenly": even, "by gradient": best}.items():
        est = chance(judge, spent, 2**24)
        print(f"Spending {name:12} P[T > 90] = {est.mean:.5f} ± {est.stderr:.5f}")
    slopes = vr.gradient(judge, late, dim=NETWORK.dim, n=2**22, args=(best,))
    print("\nAt the best, all activities that get something have the same slope, and no other has a steeper one.")
    for arc, spent, slope, error in zip(NETWORK.arcs, best, slopes.mean, slopes.stderr, strict=True):
        print(f"{arc[0]} to {arc[1]}   spent {spent:.3f}   slope {slope:+.5f} ± {error:.5f}")


if __name__ == "__main__":
    main()
