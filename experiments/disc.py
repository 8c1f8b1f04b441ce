"""The quarter disc: two controls, fixed and fitted α, and four reflections."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxvr as vr


def hit(u):
    return u[0] ** 2 + u[1] ** 2 <= 1


def with_x(u):
    return vr.Controlled(hit(u), controls=u[0], means=1 / 2)


def with_t(u):
    return vr.Controlled(hit(u), controls=u[0] ** 2 + u[1] ** 2, means=2 / 3)


key, truth = jax.random.key(1), jnp.pi / 4
methods = {
    "crude": (hit, "regression", 0.168548),
    "0.7·(X − ½)": (with_x, 0.7, 0.126269),
    "0.7·(T − ⅔)": (with_t, 0.7, 0.072399),
    "fitted α on T": (with_t, "regression", 0.072165),
}
trials, pooled = {}, {}
print("100 trials of n = 100")
for name, (model, alpha, exact) in methods.items():
    runs = [vr.estimate(k, model, dim=2, n=100, alpha=alpha) for k in jax.random.split(key, 100)]
    trials[name] = jax.tree.map(lambda *leaves: jnp.stack(leaves), *runs)
    pooled[name] = vr.merge(runs)
    low, high = trials[name].interval()
    print(
        f"{name:14} {((low <= truth) & (truth <= high)).sum():3} cover; "
        f"variance {100 * (trials[name].stderr ** 2).mean():.4f}"
        f" (exact {exact:.4f}); pooled {pooled[name].mean:.4f} ± {pooled[name].stderr:.4f}"
    )
print("Four reflections (exact gain 1.43857):", vr.estimate(key, hit, dim=2, n=1e7, sampler=vr.Reflections()))

Path("build").mkdir(exist_ok=True)
vr.plot.intervals(trials, truth).figure.savefig("build/disc-intervals.png", dpi=130)
u = vr.uniforms(key, dim=2, n=4000)[:, 0]
inside, t = hit(u.T), (u**2).sum(1)
figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
axes[0, 0].plot(*u[inside].T, ".", color="#0072B2", markersize=2)
axes[0, 0].plot(*u[~inside].T, "x", color="#E69F00", markersize=2)
axes[0, 0].set(xlabel="X", ylabel="Y", aspect="equal")
vr.plot.control(inside, t, ax=axes[0, 1])
vr.plot.alpha_curve(inside, t, ax=axes[1, 0])
vr.plot.methods(pooled, truth, ax=axes[1, 1])
figure.savefig("build/disc.png", dpi=100)
