import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from tests.support import SIGMAS, assert_flagged, assert_gain, assert_near, disc_with_t, hit


def test_the_discs_exact_values(key, backend):
    def model(u, use):  # a control switched off is a constant one
        return vr.Controlled(hit(u), use * jnp.stack([u[0], u @ u]), use * jnp.array([1 / 2, 2 / 3]))

    n = 4_000_000
    for use, alpha, gain in [([0, 0], [0, 0], 1), ([1, 0], [0.712389, 0], 1.33497), ([0, 1], [0, 0.736311], 2.33559)]:
        est = vr.estimate(key, model, dim=2, n=n, args=(np.float32(use),))
        assert_near(est, np.pi / 4)
        assert_gain(est, gain)
        np.testing.assert_allclose(est.alpha, alpha, atol=SIGMAS * np.sqrt(0.168548 * 12 / n))
    for use, variance in [([0, 0], 0.168548), ([1, 0], 0.126269), ([0, 1], 0.072399)]:
        est = vr.estimate(key, model, dim=2, n=n, args=(np.float32(use),), alpha=0.7)
        assert n * est.stderr**2 == pytest.approx(variance, rel=SIGMAS * np.sqrt(2 / n))


def test_pairs_gain_exactly_what_theory_says(key, backend):
    def model(u):
        return {"disc": hit(u), "log": 1 / (1 + u[0]), "kink": abs(u[0] - 0.5), "line": 0.1 + 0.7 * u[0]}

    est = vr.estimate(key, model, dim=2, n=4e6 + 1, sampler=vr.Antithetic())
    assert (est.n, est.groups, est.ok) == (4_000_002, 2_000_001, True)
    low, high = est.interval(0.9999)
    for name, mean, gain in [("disc", np.pi / 4, 1.37597), ("log", np.log(2), 16.397), ("kink", 0.25, 0.5)]:
        assert low[name] < mean < high[name]
        assert est.variance_reduction[name] == pytest.approx(gain, rel=SIGMAS * np.sqrt(4 / est.groups))
    assert float(low["line"]) < 0.45 < float(high["line"]) < float(low["line"]) + 1e-6


def test_a_linear_control_under_pairs_is_constant_and_harmless(key):
    def run(scale):
        model = lambda u: vr.Controlled(scale * jnp.exp(u[0]), 0.1 + 0.3 * u[0], 0.25)  # noqa: E731
        est = vr.estimate(key, model, dim=1, n=1e5, sampler=vr.Antithetic())
        return est.mean, est

    gradient, est = jax.grad(run, has_aux=True)(1.0)
    assert_near(est, np.e - 1)
    assert est.alpha == 0
    assert gradient == pytest.approx(float(est.mean), rel=1e-5)


def test_float32_survives_offsets_and_extreme_scales(key, backend):
    shift, scale = np.float32([1e4, 0, 0]), np.float32([1, 1e-25, 1e25])
    est = vr.estimate(key, lambda u: shift + scale * u[0], dim=1, n=3e7)
    np.testing.assert_allclose(est.stderr, scale / np.sqrt(12 * 3e7), rtol=1e-3)
    low, high = np.float64(est.interval(0.9999))
    truth = np.float64(shift) + np.float64(scale) / 2
    assert est.ok
    assert ((low < truth) & (truth < high)).all()
    assert high[0] - low[0] < 0.003


@pytest.mark.long
def test_crossfit_has_no_bias_where_regression_has(key):
    keys = jax.random.split(key, 100_000)
    for alpha, bias in [("regression", 0.0019), ("crossfit", 0.0)]:
        means = jax.vmap(lambda k, alpha=alpha: vr.estimate(k, disc_with_t, dim=2, n=100, alpha=alpha).mean)(keys)
        means = np.float64(means)
        assert abs(means.mean() - np.pi / 4 - bias) < SIGMAS * stats.sem(means) + 0.00005  # as published, to 2 digits


def test_plain_jit_vmap_and_scan_agree(key):
    def run(key):
        est = vr.estimate(key, disc_with_t, dim=2, n=1000)
        return est.mean, est.stderr, est.alpha

    keys = jax.random.split(key)
    plain = jax.tree.map(lambda *x: jnp.stack(x), *map(run, keys))
    chex.assert_trees_all_close(plain, jax.vmap(run)(keys), jax.jit(lambda ks: jax.lax.map(run, ks))(keys), rtol=1e-5)


@pytest.mark.parametrize("sampler", [vr.Antithetic(flip=[0]), vr.LatinHypercube(50), vr.Sobol(41)], ids=str)
def test_block_size_changes_nothing(key, sampler, small_tiles, backend):
    """With 64 points a tile, these take the nested loop, padding, and groups split over tiles."""
    est = vr.estimate(key, disc_with_t, dim=2, n=10_050, sampler=sampler, alpha="crossfit")
    u = np.float64(vr.uniforms(key, dim=2, n=10_050, sampler=sampler))
    t = (u**2).sum(2).ravel()
    whole = vr.summarize(t <= 1, controls=t, means=2 / 3, group_size=u.shape[1], alpha="crossfit")
    for field in ("mean", "stderr", "alpha", "variance_reduction", "df", "n"):
        assert getattr(est, field) == pytest.approx(getattr(whole, field), rel=2e-3 if field != "mean" else 1e-6)


def test_gradients_match_finite_differences(key, x64, small_tiles):

    def model(u, theta):
        return vr.Controlled(jnp.sin(theta * u.sum()), u[0] ** theta, 1 / (1 + theta))

    def run(theta):
        est = vr.estimate(key, model, dim=2, n=500, args=(theta,), sampler=vr.Antithetic())
        assert est.mean.dtype == jnp.float64
        return jnp.stack([est.mean, est.stderr, est.alpha])

    np.testing.assert_allclose(jax.jacrev(run)(1.7), (run(1.7 + 1e-6) - run(1.7 - 1e-6)) / 2e-6, rtol=1e-6)


def test_black_scholes_greeks_have_their_own_error_bars(key):
    def call(u, market):
        spot, vol = market
        return jnp.exp(-0.05) * jnp.maximum(spot * jnp.exp(0.05 - vol**2 / 2 + vol * vr.ppf.normal(u[0])) - 100, 0)

    market, options = jnp.array([100.0, 0.2]), {"dim": 1, "n": 2**16, "sampler": vr.Sobol()}
    greeks = vr.estimate(key, jax.grad(call, 1), args=(market,), **options)
    assert_near(greeks, [stats.norm.cdf(0.35), 100 * stats.norm.pdf(0.35)])
    through = jax.grad(lambda m: vr.estimate(key, call, args=(m,), **options).mean)(market)
    np.testing.assert_allclose(through, greeks.mean, rtol=1e-5)


def test_problems_in_the_numbers_turn_ok_false(key, backend):
    def model(u, floor, threshold, mean):
        return vr.Controlled(jnp.log(u[0] - floor) * (u[0] > threshold), u[0], mean)

    def run(*args):
        return vr.estimate(key, model, dim=1, n=1e6, args=args)

    assert run(0.0, 0.0, 0.5).warnings == []
    assert_flagged(run(1e-4, -1.0, 0.5), "NaN or infinity")
    assert_flagged(run(0.0, 2.0, 0.5), "No variation")
    assert_flagged(run(0.0, 0.0, 0.503), "stated mean")


def test_progress_shows_the_estimate_and_changes_nothing(key, capsys, backend):
    options = {"dim": 2, "n": 3e6, "sampler": vr.Antithetic()}
    quiet, shown = (vr.estimate(key, hit, progress=progress, **options) for progress in (False, True))
    assert (shown.mean, shown.stderr, shown.n) == (quiet.mean, quiet.stderr, quiet.n)
    bar = capsys.readouterr().err
    assert "100%" in bar
    assert f"{quiet.mean:.5f} ±" in bar
    with pytest.warns(UserWarning, match="no effect"):
        jax.eval_shape(lambda k: vr.estimate(k, hit, progress=True, **options), key)
