"""A standard normal prior with the likelihood exp(θ·z + offset): the posterior is N(θ, 1)."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from tests.support import assert_covers, assert_flagged, assert_near

N = 2**15


def tilted(u, theta=0.5, offset=-1000.0):
    z = vr.ppf.normal(u[0])
    return vr.Unnormalized(z, theta * z + offset)


@pytest.mark.parametrize("offset", [-1e4, 0.0, 700.0])
def test_the_mean_and_the_normalizer_at_any_offset(key, offset):
    est = vr.estimate(key, tilted, dim=1, n=N, args=(0.5, offset))
    assert_near(est, 0.5)
    assert_near(est.log_normalizer, offset + 0.125, 1e-7 * abs(offset))
    assert est.stderr == pytest.approx((1.25 * np.exp(0.25) / N) ** 0.5, rel=0.05)
    assert est.log_normalizer.stderr == pytest.approx((np.expm1(0.25) / N) ** 0.5, rel=0.05)
    assert est.ess == pytest.approx(N * np.exp(-0.25), rel=0.02)
    assert "log normalizer" in repr(est)


@pytest.mark.parametrize("sampler", [vr.Antithetic(), vr.LatinHypercube(16), vr.Sobol()], ids=repr)
def test_samplers(key, sampler):
    est = vr.estimate(key, tilted, dim=1, n=N, sampler=sampler, args=(0.25, 0.0))
    assert_near(est, 0.25)
    assert_near(est.log_normalizer, 0.25**2 / 2)


@pytest.mark.long
def test_a_statistic_a_control_and_a_tolerance(key):
    def model(u):
        z, log_weight = tilted(u)
        return vr.Controlled(vr.Unnormalized({"z": z, "square": z * z}, log_weight), z, 0.0)

    est = vr.estimate_until(key, model, dim=1, max_n=1e7, atol=0.02, statistic=lambda m: m["square"] - m["z"] ** 2)
    assert_near(est, 1.0)
    assert 0.005 < est.stderr < 0.02 / 1.96
    assert_near(est.log_normalizer, -999.875, 1e-4)


def needle(u):
    """One point in 500 has all the weight, and the first few points miss it."""
    return vr.Unnormalized(u[1], jnp.where(u[0] < 0.002, 300.0, -2000.0))


@pytest.mark.parametrize(
    "transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.long)], ids=["plain", "jit"]
)
def test_weight_that_the_first_points_miss(key, transform):
    assert vr.uniforms(key, dim=2, n=256)[..., 0].min() > 0.002
    est = transform(lambda key: vr.estimate(key, needle, dim=2, n=2**16))(key)
    assert_near(est, 0.5)
    assert_near(est.log_normalizer, 300 + np.log(0.002))


def test_few_weights_and_no_weights_are_flagged(key):
    assert_flagged(vr.estimate(key, tilted, dim=1, n=N, args=(6.0, 0.0)), "few weights")
    assert not vr.estimate(key, tilted, dim=1, n=N, args=(0.0, -np.inf)).ok


@pytest.mark.long
def test_intervals_cover_under_vmap():
    keys = jax.random.split(jax.random.key(0), 400)
    est = jax.jit(jax.vmap(lambda key: vr.estimate(key, tilted, dim=1, n=2000, args=(0.5, -500.0))))(keys)
    for result, truth in ((est, 0.5), (est.log_normalizer, -499.875)):
        low, high = result.interval()
        assert_covers(np.mean((low < truth) & (truth < high)), len(keys))


@pytest.mark.long
def test_derivatives_with_a_boundary_term(key):
    def truncated(u, theta):
        z = vr.ppf.normal(u[0])
        return vr.Unnormalized(z > theta, 0.5 * theta * z - 1000)

    def both(theta):
        est = vr.estimate(key, truncated, dim=1, n=2**17, args=(theta,))
        return jnp.stack([est.mean, est.log_normalizer.mean])

    # The mean is Φ(−θ/2), and the log normalizer θ²/8 − 1000. No term of a derivative has a spread over 1.
    np.testing.assert_allclose(jax.jacrev(both)(1.0), [-stats.norm.pdf(0.5) / 2, 0.25], atol=4 / 2**8.5)


def test_quantiles_and_shortfall(key):
    q = np.array([0.1, 0.95])
    est = vr.quantile(key, tilted, q, dim=1, n=N)
    assert_near(est, 0.5 + stats.norm.ppf(q))
    assert_near(est.log_normalizer, -999.875, 1e-4)
    assert_near(vr.shortfall(key, tilted, q, dim=1, n=N), 0.5 + stats.norm.pdf(stats.norm.ppf(q)) / (1 - q))


def test_saved_runs_merge_into_the_estimate_of_all_their_points(tmp_path):
    keys = jax.random.split(jax.random.key(0), 3)
    runs = [vr.estimate(key, tilted, dim=1, n=1000, args=(1.0, -300.0)) for key in keys]
    vr.save(tmp_path / "run.json", runs[0])
    loaded = vr.load(tmp_path / "run.json")
    assert repr(loaded) == repr(runs[0])
    chex.assert_trees_all_equal(loaded.log_normalizer.interval(), runs[0].log_normalizer.interval())

    merged = vr.merge(loaded, *runs[1:])
    z = stats.norm.ppf(np.float64([vr.uniforms(key, dim=1, n=1000) for key in keys]).ravel())
    weights = np.exp(z) / np.exp(z).sum()
    assert merged.mean == pytest.approx(weights @ z, rel=1e-4)
    assert merged.stderr == pytest.approx(np.linalg.norm(weights * (z - weights @ z)), rel=1e-3)
    assert merged.log_normalizer.mean == pytest.approx(np.log(np.exp(z).mean()) - 300, abs=1e-4)


def test_other_calls_refuse_it(key):
    with pytest.raises(TypeError, match="does not take an Unnormalized"):
        vr.compare(key, tilted, tilted, dim=1, n=100)
    with pytest.raises(TypeError, match="whole value"):
        vr.estimate(key, lambda u: {"a": tilted(u)}, dim=1, n=100)
