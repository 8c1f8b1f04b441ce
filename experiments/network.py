"""The 13-arc activity network: what each method gains at several deadlines."""

import jax
import jax.numpy as jnp

import jaxvr as vr

key, deadlines = jax.random.key(3), jnp.array([40.0, 60.0, 90.0, 120.0])
network = vr.models.ActivityNetwork.elmaghraby()
SLOW = [4, 5, 6, 9, 12]  # the exponential arcs with the largest means


def late(u):
    length = network(u)
    return jnp.append(length > deadlines, length)


def late_with_controls(u):
    return vr.Controlled(late(u), controls=vr.ppf.exponential(u[jnp.array(SLOW)]), means=1.0)


methods = {
    "antithetic pairs": (late, vr.Antithetic()),
    "concordant pairs": (late, vr.Antithetic(flip=SLOW)),
    "controls": (late_with_controls, vr.Independent()),
    "Latin hypercube": (late, vr.LatinHypercube(1024)),
    "Sobol": (late, vr.Sobol(replicates=256)),
}
print(f"{'gain':18}" + "".join(f"{f'P[T > {x:.0f}]':>12}" for x in deadlines) + f"{'E[T]':>12}")
for name, (model, sampler) in methods.items():
    est = vr.estimate(key, model, dim=13, n=2**23, sampler=sampler)
    print(f"{name:18}" + "".join(f"{gain:12.2f}" for gain in est.variance_reduction))
print(f"{'estimate':18}" + "".join(f"{mean:12.5f}" for mean in est.mean))
print("Reference: P[T > 90] = 0.11301, E[T] = 64.0083; pairs gain 1.23 at 60, 1.04 at 90 and 1.28 on E[T].")
