"""Antithetic pairs on 1/(1 + x), beside their best case and their worst."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxvr as vr

key = jax.random.key(2)
integrands = {
    "1/(1 + x): exact gain 16.397": lambda u: 1 / (1 + u[0]),
    "x: no variance left": lambda u: u[0],
    "|x − ½|: exact gain 0.5": lambda u: jnp.abs(u[0] - 0.5),
}
points = vr.uniforms(key, dim=1, n=600, sampler=vr.Antithetic())
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for ax, (name, f) in zip(axes, integrands.items(), strict=True):
    print(name, vr.estimate(key, f, dim=1, n=1e6, sampler=vr.Antithetic()), sep="\n")
    vr.plot.pairs(jax.vmap(jax.vmap(f))(points), ax=ax).set_title(name)
Path("build").mkdir(exist_ok=True)
figure.savefig("build/integral.png", dpi=100)
