"""Four unbiased families tuned by gradient, each judged afterwards with a new key."""

from pathlib import Path

import jax
import jax.numpy as jnp

import jaxvr as vr


def linear(u, alpha):
    """The disc with control T; α* is 0.7363."""
    t = u @ u
    return (t <= 1) + alpha * (t - 2 / 3)


def nonlinear(u, params):
    """1/(1 + x) with the control exp(−b·x), whose mean is known for every b."""
    a, b = params["a"], params["b"]
    return 1 / (1 + u[0]) + a * (jnp.exp(-b * u[0]) + jnp.expm1(-b) / b)


def smooth(u):
    x = vr.ppf.normal(u)
    return jnp.cos(x.sum() / 3) + jnp.tanh(x[0] - x[1] / 2) * jnp.exp(x[2] / 4)


def neural(u, net):
    """Stein's identity: div φ(x) − x·φ(x) has mean zero under the normal, for any smooth φ."""
    x = vr.ppf.normal(u)
    hidden = jnp.tanh(net["w"] @ x + net["b"])
    divergence = (1 - hidden**2) @ (net["v"] * net["w"]).sum(1)
    return smooth(u) + divergence - x @ (hidden @ net["v"] + net["c"])


def digital(z):
    """Pays 1 if a stock at 100 ends the year above 200; the volatility is 0.2."""
    return 100 * jnp.exp(0.03 + 0.2 * z) > 200


def shifted(u, shift):
    z, log_weight = vr.shifted_normal(u[0], shift)
    return vr.Weighted(digital(z), log_weight)


def network(key, width=32):
    w, b = jax.random.normal(key, (width, 5)) / 4, jnp.linspace(-1, 1, width)
    return {"w": w, "b": b, "v": jnp.zeros((width, 5)), "c": jnp.zeros(5)}


def main():
    start, tuning, judging = jax.random.split(jax.random.key(7), 3)
    families = {
        "linear": (linear, 0.0, 2, 200),
        "nonlinear": (nonlinear, {"a": 0.0, "b": 0.5}, 1, 200),
        "shifted": (shifted, 0.0, 1, 200),
        "neural": (neural, network(start), 5, 2000),
    }
    for name, (family, params, dim, steps) in families.items():
        tuned = vr.tune(tuning, family, params, dim=dim, n=4096, steps=steps)
        before, after = (vr.estimate(judging, family, dim=dim, n=1e6, args=(p,)) for p in (params, tuned.params))
        print(
            f"{name:10} gain {(before.stderr / after.stderr) ** 2:9,.2f}   {after.mean:.6g} ± {after.stderr:.2g}",
            *tuned.warnings,
        )
    Path("build").mkdir(exist_ok=True)
    vr.plot.history(tuned).figure.savefig("build/tuning.png", dpi=130)


if __name__ == "__main__":
    main()
