"""An interval covers, or the result says why not. experiments/honesty.py has many more cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from experiments import honesty
from tests.support import SIGMAS, assert_flagged, assert_near

SLACK = SIGMAS * np.sqrt(0.05 * 0.95 / honesty.TRIALS)


@pytest.mark.parametrize(
    "name", ["exp(1.5 z), n = 128", "Pareto 1.2, Sobol, n = 4,096", "run: AR(0.5) + 0.5·exp(−t/500), 5,000 steps"]
)
def test_hard_output_is_covered_or_flagged(name):
    assert honesty.shares(*honesty.HARD[name]())[0] < 0.05 + SLACK


@pytest.mark.parametrize("name", ["normal, n = 32", "an event seen 100 times", "a call, Sobol, n = 4,096"])
def test_ordinary_output_is_left_nearly_alone(name):
    _, flagged, covers, growth = honesty.shares(*honesty.ORDINARY[name]())
    assert flagged < 0.02
    assert abs(covers - 0.95) < SLACK
    assert growth <= 0.1


def test_each_cause_is_named_with_an_n_that_would_do(key, backend):
    assert_flagged(vr.estimate(key, honesty.pareto(1.1)[0], dim=1, n=1e4), "tail is too heavy")
    assert_flagged(vr.estimate(key, honesty.shifted(4.0)[0], dim=1, n=1e4), "few weights")
    seldom = vr.estimate(key, lambda u: u[0] + 2000 * (u[1] < 2e-4), dim=2, n=4e4)
    hits = int((vr.uniforms(key, dim=2, n=4e4)[..., 1] < 2e-4).sum())
    assert_flagged(seldom, "seen too few times")
    advised = int(seldom.warnings[0].split("n = ")[1].split()[0].replace(",", ""))
    assert 1 <= advised / (4e4 * 30 / hits) <= 2


def test_the_interval_widens_on_the_side_of_the_tail_alone_and_that_survives_merging():
    x = np.random.default_rng(0).exponential(size=600)
    for sign in (1, -1):
        whole, t = vr.summarize(sign * x), stats.t.isf(0.025, 599)
        short, long = (abs(end - whole.mean) / whole.stderr for end in whole.interval()[::sign])
        assert (whole.mean, whole.stderr, short) == pytest.approx((sign * x.mean(), stats.sem(x), t))
        assert t + 0.1 < long < t + 0.4
        merged = vr.merge(vr.summarize(sign * x[:100]), vr.summarize(sign * x[100:]))
        np.testing.assert_allclose(merged.interval(), whole.interval(), rtol=1e-9)


def test_the_tail_that_counts_is_the_one_left_after_a_fixed_alpha():
    tail, noise = np.random.default_rng(0).pareto(1.1, 5000), np.random.default_rng(1).normal(size=5000)
    options = {"controls": tail, "means": tail.mean()}
    assert vr.summarize(tail + noise, alpha=-1.0, **options).ok
    assert_flagged(vr.summarize(tail + noise, alpha=0.0, **options), "tail")


def test_an_event_that_never_happened_gets_the_exact_upper_limit(key):
    est = jax.jit(lambda key: vr.estimate(key, lambda u: [u[0] < 1e-9, u[0] < 2], dim=1, n=1e4))(key)
    (never_low, always_low), (never_high, always_high) = est.interval()
    assert not est.ok
    assert (never_low, never_high, 1 - always_low) == pytest.approx((0, *[1 - 0.05**1e-4] * 2), rel=1e-3)
    assert always_high == pytest.approx(1)
    assert vr.summarize(np.zeros(100)).interval(0.99)[1] == pytest.approx(1 - 0.01**0.01, rel=0.03)


def test_mass_beyond_the_float32_grid_is_flagged(key):
    def run(s):
        return vr.estimate(key, lambda u, s: vr.ppf.lognormal(u[0], s), dim=1, n=2**26, sampler=vr.Sobol(), args=(s,))

    assert_flagged(run(4.0), "float64")
    assert run(0.2).ok


def test_a_run_to_a_tolerance_does_not_stop_on_a_heavy_tail(key):
    est = vr.estimate_until(key, honesty.pareto(1.1)[0], dim=1, max_n=1e6, rtol=10.0)
    assert est.n == 1_000_000
    assert_flagged(est, "tail")


def test_weights_report_their_effective_size_and_the_gain_over_no_weights(key, backend):
    def model(u, shift):
        z, log_weight = vr.shifted_normal(u[0], shift)
        return vr.Weighted(z > 3, log_weight)

    p, n = stats.norm.sf(3), 2**20
    mild, best = (vr.estimate(key, model, dim=1, n=n, args=(shift,)) for shift in (0.5, 3.0))
    assert mild.ess == pytest.approx(n * np.exp(-0.25), rel=0.01)
    assert_near(best, p)
    assert best.variance_reduction == pytest.approx(p * (1 - p) / (np.exp(9) * stats.norm.sf(6) - p * p), rel=0.02)
    assert "effective sample size" in repr(best)


def test_single_runs_that_are_too_skewed_or_seldom_switch_are_named():
    generator = np.random.default_rng(0)
    assert_flagged(vr.steady_state(honesty.waits(generator, 5000)), "skewed")
    levels = np.repeat([0, 1, 0, 1, 0], 1000) + generator.normal(0, 2, 5000)
    assert_flagged(vr.steady_state(jnp.asarray(levels)), "switches")


def test_nets_that_all_hold_the_same_count_of_a_rare_step_still_cover(key):
    """Each net of 2,048 holds 1.98 of them on average, so in half of the runs all hold 2."""

    def run(key):
        model = lambda u: jnp.exp(vr.ppf.normal(u[0])) + 500 * (u[1] < 1.98 / 2048)  # noqa: E731
        return vr.estimate(key, model, dim=2, n=2**16, sampler=vr.Sobol())

    results, truth = jax.vmap(run)(jax.random.split(key, 200)), np.exp(0.5) + 500 * 1.98 / 2048
    low, high = results.interval()
    assert (results.ok & ((low > truth) | (high < truth))).sum() <= 10 + 4 * 9.5**0.5
    assert results.ok.mean() > 0.5
