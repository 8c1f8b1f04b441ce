"""What `adapt` gains and how `probability` does, over repeated searches, with a picture."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxvr as vr


def asian(fixings, strike):
    def payoff(z):
        path = 100 * jnp.exp(jnp.cumsum((0.05 - 0.5**2 / 2) / fixings + 0.5 / fixings**0.5 * z))
        return np.exp(-0.05) * jnp.maximum(path.mean() - strike, 0)

    return vr.from_normals(payoff, dim=fixings)


def peak(u):
    return (100 / np.pi) ** 2 * jnp.exp(-100 * ((u - np.array([0.3, 0.5, 0.6, 0.45])) ** 2).sum())


def tails(z):
    return jnp.maximum(z[0] - 3, 0) + jnp.maximum(-z[1] - 4, 0)


def two_ways(z):
    return jnp.maximum(
        jnp.where(z[0] > 3.5, z[0] - 4, z[0] / 10 - 0.85), jnp.where(z[1] > 2, z[1] / 10 - 0.5, z[1] - 2.3)
    )


_TURNED = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 2)))[0].T.astype(np.float32)
_TAILS = sum(stats.norm.pdf(a) - a * stats.norm.sf(a) for a in (3, 4))
# The calls' values are from NumPy in float64, with the first principal component integrated in closed form and the
# others by 2²⁰ of SciPy's Sobol points. Their standard errors are under 7e-6, and 5e-7 for the strike of 200.
MEANS = {
    "Asian call, 12 fixings": (asian(12, 100), None, 13.121994),
    "Asian call, 64 fixings": (asian(64, 100), None, 12.471229),
    "Asian call, 64 fixings, strike 200": (asian(64, 200), None, 0.2348985),
    "narrow peak": (peak, 4, 0.99998895),
    "two tails, 50 to 1": (vr.from_normals(tails, dim=4), None, _TAILS),
    "two tails in 20 dimensions": (vr.from_normals(tails, dim=20), None, _TAILS),
    "the same, off the axes": (vr.from_normals(lambda z: tails(_TURNED @ z), dim=20), None, _TAILS),
}
_PARABOLA = integrate.quad(lambda x: stats.norm.pdf(x) * stats.norm.sf(5 - 0.3 * x * x), -12, 12, epsabs=0)[0]
_FORTY = 40 * stats.norm.sf(5.5)
EVENTS = {
    "the sum of 100 normals > 60": (vr.from_normals(jnp.sum, dim=100), None, 60, 9.8659e-10),
    "|z₁z₂| > 12.5": (vr.from_normals(lambda z: abs(z[0] * z[1]), dim=2), None, 12.5, 8.035e-7),
    "the sum of 20 exponentials < 8.951": (lambda u: -vr.ppf.exponential(u).sum(), 20, -8.951, 9.906e-4),
    # This value is from conditional Monte Carlo in NumPy, with a standard error of 1.2e-8.
    "the activity network's T > 250": (vr.models.ActivityNetwork.elmaghraby(), None, 250, 1.9721e-5),
    "max(z₁, 2 z₂ − 5.4) > 5, a late riser": (
        vr.from_normals(lambda z: jnp.maximum(z[0], 2 * z[1] - 5.4), dim=4),
        None,
        5,
        stats.norm.sf([5, 5.2]).sum(),
    ),
    "the largest of 20 |normals| > 5.5": (vr.from_normals(lambda z: abs(z).max(), dim=20), None, 5.5, _FORTY),
    "z₁ + 0.3 z₂² > 5, a parabola": (vr.from_normals(lambda z: z[0] + 0.3 * z[1] ** 2, dim=2), None, 5, _PARABOLA),
    "|z|² > 50 in 5 dimensions": (vr.from_normals(lambda z: z @ z, dim=5), None, 50, stats.chi2.sf(50, 5)),
    "two ways, the likelier slow at first": (
        vr.from_normals(two_ways, dim=2),
        None,
        0,
        1 - stats.norm.cdf([4, 5]).prod(),
    ),
}
_SHARES = f"{'covers':>9}{'flagged':>9}{'neither':>9}"


def _shares(results, truth):
    """Of the intervals that cover, of the results that are flagged, and of those that do neither."""
    covers = np.array([low <= truth <= high for low, high in (est.interval() for est in results)])
    flagged = np.array([not est.ok for est in results])
    return "".join(f"{x.mean():9.1%}" for x in (covers, flagged, ~(covers | flagged)))


def _adapt(keys):
    """Returns the gains of Sobol points, without adapt and with it."""
    print(f"{'adapt with 2¹⁵, then 2¹⁸':40}{'median gain':>14}{'least':>12}{'stderr':>10}{_SHARES}")
    gains = {}
    for name, (model, dim, truth) in MEANS.items():
        results = []
        for first, second in keys:
            found = vr.adapt(first, model, n=2**15, dim=dim)
            results.append(vr.estimate(second, found.model, n=2**18, sampler=found.sampler))
        plain = vr.estimate(keys[0, 1], model, dim=dim, n=2**18, sampler=vr.Sobol())
        each, error = [float(x.variance_reduction) for x in results], np.median([x.stderr for x in results])
        gains[name] = float(plain.variance_reduction), np.median(each)
        shares = _shares(results, truth)
        print(f"  {name:38}{np.median(each):14,.0f}{min(each):12,.0f}{error:10.1e}{shares}", flush=True)
    return gains


def _probability(keys):
    print(f"{'probability with 2¹⁸':40}{'mean':>14}{'median error':>14}{'largest':>9}{_SHARES}")
    for name, (score, dim, threshold, truth) in EVENTS.items():
        results = [vr.probability(key, score, threshold=threshold, n=2**18, dim=dim) for key in keys]
        mean, errors = np.mean([x.mean for x in results]), [float(x.stderr / x.mean) for x in results]
        shares = _shares(results, truth)
        print(f"  {name:38}{mean:14.4e}{np.median(errors):14.1%}{max(errors):9.1%}{shares}", flush=True)


def _small_budget(keys):
    score, _, threshold, truth = EVENTS["two ways, the likelier slow at first"]
    results = [vr.probability(key, score, threshold=threshold, n=10_000) for key in keys]
    print(f"  {'the same with 10,000':75}{_shares(results, truth)}")


def _draw(gains):
    ax = vr.plot.windowless_figure().subplots()
    for j, (label, colour) in enumerate({"Sobol": "#56B4E9", "Sobol, after adapt": "#0072B2"}.items()):
        ax.barh(
            np.arange(len(gains)) + 0.4 * j, [x[j] for x in gains.values()], 0.4, label=label, color=colour, log=True
        )
    ax.set_yticks(np.arange(len(gains)) + 0.2, list(gains))
    ax.invert_yaxis()
    ax.set_xlabel("gain over crude sampling at 2¹⁸ evaluations")
    ax.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    Path("build").mkdir(exist_ok=True)
    ax.figure.savefig("build/adaptation.png", dpi=150)


def main(trials="100"):
    keys = jax.random.split(jax.random.key(13), (int(trials), 2))
    _draw(_adapt(keys))
    _probability(keys[:, 0])
    _small_budget(keys[:, 0])


if __name__ == "__main__":
    main(*sys.argv[1:])
