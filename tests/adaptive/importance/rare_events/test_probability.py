"""experiments/adaptation.py repeats these searches over many keys."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxvr as vr
from experiments.adaptation import EVENTS
from tests.support import assert_flagged, assert_near


@pytest.mark.long
@pytest.mark.parametrize("name", list(EVENTS)[:6])
def test_probability_reaches_rare_events(key, name):
    score, dim, threshold, truth = EVENTS[name]
    est = vr.probability(key, score, threshold=threshold, n=2**18, dim=dim)
    assert_near(est, truth)
    assert est.stderr < 0.03 * truth
    assert est.n == 2**18


def test_a_common_event_just_works_and_a_stalled_search_says_why(key):
    def run(score, threshold, n=2**14):
        return vr.probability(key, vr.from_normals(score, dim=2), threshold=threshold, n=n)

    assert_near(run(jnp.sum, 0.5), stats.norm.sf(0.5 / 2**0.5))
    assert_flagged(run(lambda z: 1.0 * (z[0] > 7), 0.5), "flat")
    assert_flagged(run(jnp.sum, 80.0), "budget")
    assert_flagged(vr.probability(key, lambda u: vr.ppf.normal(u[0]), dim=1, threshold=5.1, n=2**15), "grid")


@pytest.mark.long
def test_a_likelier_way_to_fail_that_rises_late_is_found():
    score, _, threshold, truth = EVENTS["two ways, the likelier slow at first"]
    results = [vr.probability(jax.random.key(j), score, threshold=threshold, n=10_000) for j in range(40)]
    assert sum(x.ok and not x.interval()[0] <= truth <= x.interval()[1] for x in results) <= stats.binom(40, 0.05).ppf(
        0.999
    )


ON_A_MESH = """
import jax
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
import jax.numpy as jnp, numpy as np, jaxvr as vr

def run(mesh):
    return vr.probability(jax.random.key(0), vr.from_normals(jnp.sum, dim=2), threshold=6, n=2**14, mesh=mesh)

alone, split = run(None), run(jax.make_mesh((2,), ("devices",)))
assert split.ok and split.n == 2**14 and len(split.mean.devices()) == 2
for field in ("mean", "stderr", "variance_reduction"):
    np.testing.assert_allclose(getattr(split, field), getattr(alone, field), rtol=1e-4)
"""


@pytest.mark.long
def test_a_mesh_changes_no_point():
    """It needs a process of its own, since the devices are fixed when JAX starts."""
    process = subprocess.run([sys.executable, "-c", ON_A_MESH], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr


def thin_band(z):
    return 0.0015 - abs(z[3] - z[:3] @ z[:3] - 3.2015)


def band_density(c):
    return stats.chi2.pdf(c, 3) * (stats.norm.sf(3.2 + c) - stats.norm.sf(3.203 + c))


# The score, its dimension, the threshold and the probability of events that no mixture of normals fits.
UNFITTABLE = {
    "thin band": (vr.from_normals(thin_band, dim=4), None, 0, integrate.quad(band_density, 0, 30, epsabs=0)[0]),
    "whole numbers": (lambda u: (u < 0.1).sum(), 30, 13.5, stats.binom.sf(13, 30, 0.1)),
}


@pytest.mark.parametrize("name", ["thin band", pytest.param("whole numbers", marks=pytest.mark.long)])
def test_subset_simulation_takes_over_where_no_proposal_fits(key, name):
    score, dim, threshold, truth = UNFITTABLE[name]
    est = vr.probability(key, score, threshold=threshold, n=2**19, dim=dim)
    assert_near(est, truth)
    assert est.groups == 32 and est.stderr < 0.25 * truth
    assert 0.95 * 2**19 < est.n <= 2**19
    np.testing.assert_allclose(est.variance_reduction, est.mean / est.n / est.stderr**2, rtol=1e-3)


@pytest.mark.long
def test_the_intervals_of_subset_simulation_cover_and_its_results_merge():
    score, _, threshold, truth = UNFITTABLE["thin band"]
    results = [vr.probability(jax.random.key(j), score, threshold=threshold, n=2**18) for j in range(60)]
    silent_misses = sum(est.ok and not est.interval()[0] <= truth <= est.interval()[1] for est in results)
    assert silent_misses <= stats.binom(60, 0.05).ppf(0.999)
    assert sum(bool(est.ok) for est in results) >= 48
    merged = vr.merge(*results)
    assert abs(merged.mean - truth) < 4 * merged.stderr < 0.1 * truth
    assert merged.n == sum(est.n for est in results)


@pytest.mark.long
def test_the_derivative_in_a_parameter_and_in_the_threshold():
    def chance(scale, threshold, key):
        score = vr.from_normals(lambda z, scale: scale * z.sum() / 2, dim=4)
        return vr.probability(key, score, threshold=threshold, n=2**14, args=(scale,)).mean

    keys = jax.random.split(jax.random.key(0), 8)
    values, slopes = zip(*(jax.value_and_grad(chance, (0, 1))(1.0, 5.0, key) for key in keys), strict=True)
    np.testing.assert_allclose(values[0], chance(1.0, 5.0, keys[0]), rtol=1e-4)
    slopes = np.array(slopes) / (stats.norm.pdf(5) * np.array([5, -1]))
    assert (abs(slopes.mean(0) - 1) < 4 * stats.sem(slopes)).all() and (stats.sem(slopes) < 0.02).all()


def test_what_has_no_derivative_or_cannot_be_traced_is_refused(key):
    def chance(threshold):
        return vr.probability(key, UNFITTABLE["thin band"][0], threshold=threshold, n=2**17).mean

    with pytest.raises(ValueError, match="central differences"):
        jax.grad(chance)(0.0)
    for traced in (lambda: jax.jit(chance)(0.0), lambda: jax.vmap(chance)(jnp.zeros(2)), jax.jit(lambda: chance(0.0))):
        with pytest.raises(TypeError, match="outside jit"):
            traced()
