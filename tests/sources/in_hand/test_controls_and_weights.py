"""Controls, weights and a few runs, on output in hand."""

import jax
import numpy as np
import pytest
from scipy import signal, special, stats

import jaxvr as vr
from tests.support import assert_flagged, assert_near, least_squares


def chains(*shape, seed=0):
    """Standard normal, with a long-run variance of 9 along the second axis."""
    noise = 0.6 * np.random.default_rng(seed).normal(size=(shape[0], shape[1] + 100, *shape[2:]))
    return signal.lfilter([1], [1, -0.8], noise, 1)[:, 100:]


def test_many_runs_are_the_regression_of_their_means():
    x = chains(40, 300, 3)
    y, controls = x @ [1, 2, 0.1], x[..., :2] + [5, 7]
    est = vr.steady_state(y, controls=controls, means=[5, 7], warmup=20)
    mean, stderr, alpha = least_squares(y[:, 20:].mean(1), controls[:, 20:].mean(1), np.array([5, 7]))
    np.testing.assert_allclose([est.mean, est.stderr, *est.alpha], [mean, stderr, *alpha], rtol=1e-8)
    assert_flagged(vr.steady_state(y, controls={"a": x[..., 0]}, means={"a": 0.5}), "stated mean")


@pytest.mark.long
def test_one_run_finds_the_long_run_coefficient_of_its_shocks():
    shocks = np.random.default_rng(0).normal(size=2**16)
    y = signal.lfilter([1], [1, -0.8], shocks)
    for est in (
        vr.steady_state(y, controls=shocks, means=0),
        jax.jit(lambda y, c: vr.steady_state(y, controls=c, means=0))(y, shocks),
    ):
        assert_near(est, 0)
        assert est.alpha == pytest.approx(-5, rel=0.02) and est.variance_reduction > 100


@pytest.mark.parametrize("runs", [1, 4, 64])
def test_a_start_that_only_the_controlled_error_shows_is_deleted_or_flagged(runs):
    x = chains(runs, 4000, 2)
    y = 30 * x[..., 0] + x[..., 1] / 10 + np.exp(-np.arange(4000) / 150)
    est = vr.steady_state(y, controls=x[..., 0], means=0)
    assert est.warmup >= 300 and abs(est.mean) < 4 * est.stderr < 0.04
    assert_flagged(vr.steady_state(y, controls=x[..., 0], means=0, warmup=0), "drifts")


def test_weights_give_the_weighted_mean_of_each_run():
    x, w = chains(3, 2000), np.random.default_rng(1).poisson(2, (3, 2000))
    runs, weights = [x[0] + 50 * 0.9 ** np.arange(2000), x[1, :1500], x[2]], [w[0], w[1, :1500], w[2]]
    for warmup in (100, "auto"):
        est = vr.steady_state(runs, weights=weights, warmup=warmup)
        means = [np.average(y[est.warmup :], weights=v[est.warmup :]) for y, v in zip(runs, weights, strict=True)]
        assert est.mean == pytest.approx(np.mean(means), abs=1e-12) and est.ok
    with pytest.raises(ValueError, match="not negative"):
        vr.steady_state(x, weights=w - 1)
    with pytest.raises(ValueError, match="so must `weights`"):
        vr.steady_state(x, weights=w[:, 1:])
    with pytest.raises(TypeError, match="not both"):
        vr.steady_state(x[0], weights=w[0], times=np.arange(2000))


def test_stein_controls_are_exact_for_a_normal_and_gain_on_a_log_gamma():
    x = 3 + 2 * chains(4, 500, 2)
    controls = vr.stein_controls(
        {"a": x[..., 0], "b": x[..., 1:]}, {"a": (3 - x[..., 0]) / 4, "b": (3 - x[..., 1:]) / 4}
    )
    assert controls.shape == (4, 500, 5)
    assert vr.steady_state(x[..., 0] * x[..., 1], controls=controls, means=0).mean == pytest.approx(9, abs=1e-8)
    t = np.log(np.random.default_rng(0).gamma(3, size=50_000))
    assert_near(est := vr.summarize(t, controls=vr.stein_controls(t, 3 - np.exp(t)), means=0), special.digamma(3))
    assert est.variance_reduction == pytest.approx(244, rel=0.25)
    with pytest.raises(ValueError, match="one structure"):
        vr.stein_controls(x, x[..., 0])


def test_many_polynomials_on_few_samples_still_gain():
    x = chains(2, 100, 30)
    est = vr.steady_state(
        x[..., 0] + x[..., 1] ** 3 / 20, controls=vr.stein_controls(x, -x, degree=3), means=0, warmup=0
    )
    assert abs(est.mean) < 4 * est.stderr < 4 * (9 / 200) ** 0.5


def test_four_runs_never_get_much_less_than_their_true_error():
    results = [vr.steady_state(x, warmup=0) for x in chains(1200, 1000).reshape(300, 4, 1000)]
    errors = np.array([x.stderr for x in results]) / (9 / 4000) ** 0.5
    assert np.quantile(errors, 0.02) > 0.6 and np.median([x.df for x in results]) > 9
    assert sum(not x.ok and "differ" in "".join(x.warnings) for x in results) <= 3


def test_runs_that_disagree_keep_their_wide_interval_and_are_told_with_r_hat(key, tmp_path):
    x = chains(4, 1000) + np.array([[0], [0], [0], [1.5]])
    est = vr.steady_state(x, warmup=0)
    assert est.stderr == pytest.approx(stats.sem(x.mean(1))) and est.df < 4
    z = stats.norm.ppf((stats.rankdata(x) - 0.375) / 4000.25).reshape(8, 500)
    assert_flagged(est, f"R-hat is {np.sqrt(499 / 500 + z.mean(1).var(ddof=1) / z.var(1, ddof=1).mean()):.3f}")
    vr.save(tmp_path / "saved.json", est)
    assert vr.load(tmp_path / "saved.json").warnings == est.warnings
    assert_flagged(vr.steady_state(chains(4, 1000) * np.array([[1], [1], [1], [3]])), "R-hat")
    stuck = vr.replicate(
        key, lambda x, u: (x, x + u[0]), np.array([0, 0, 0.2]), init_axis=0, dim=1, steps=1000, replications=3
    )
    assert_flagged(stuck, "runs differ")


@pytest.mark.long
def test_many_polynomials_get_an_error_as_large_as_their_true_one():
    results = [
        vr.steady_state(np.exp(x[..., 0] / 2 + x[..., 1] / 4), controls=vr.stein_controls(x, -x), means=0, warmup=0)
        for x in chains(800, 200, 10).reshape(200, 4, 200, 10)
    ]
    unexplained = [(est.mean - np.exp(5 / 32)) ** 2 - est.stderr**2 for est in results]
    assert abs(np.mean(unexplained)) < 3 * stats.sem(unexplained)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("runs", [1, 2, 4, 40])
def test_exact_controls_raise_no_alarm(runs, dtype):
    for seed in range(4):
        x = np.random.default_rng(seed).normal(size=(runs, 2000)).astype(dtype)
        est = vr.steady_state(x**2 + x, controls=np.stack([x, x**2 - 1], -1), means=0)
        assert est.ok and est.mean == pytest.approx(1, abs=1e-5)
