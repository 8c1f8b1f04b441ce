import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from tests.support import assert_flagged, assert_near


def ratio(means):
    return means["top"] / means["bottom"]


def beyond_one(u):
    z = vr.ppf.normal(u[0])
    return {"top": z * (z > 1), "bottom": z > 1}


def test_it_is_the_delta_method_also_with_controls_and_after_merging():
    x, noise, control = np.random.default_rng(0).normal(size=(3, 3000))
    data = {"top": 6 + 2 * x + 0.01 * noise + control, "bottom": 3 + x}

    def part(rows):
        return vr.summarize(jax.tree.map(lambda y: y[rows], data), controls=control[rows], means=0.0, statistic=ratio)

    means = vr.summarize(data, controls=control, means=0.0).mean
    linear = vr.summarize((data["top"] - ratio(means) * data["bottom"]) / means["bottom"], controls=control, means=0.0)
    for est in (part(slice(None)), vr.merge(part(slice(1000)), part(slice(1000, None)))):
        assert est.ok
        assert (est.mean, est.stderr, est.alpha) == pytest.approx((ratio(means), linear.stderr, linear.alpha), rel=1e-8)


def test_merge_tells_statistics_apart_by_what_they_compute(key):
    def runs(scale):
        return [
            vr.estimate(one, lambda u: u[0], dim=1, n=1000, statistic=lambda mean: scale * mean)
            for one in jax.random.split(key)
        ]

    merge = jax.jit(vr.merge)
    for scale in (2.0, 6.0):
        assert_near(merge(*runs(scale)), scale / 2)
    with pytest.raises(ValueError, match="statistics"):
        vr.merge(runs(2.0)[0], runs(6.0)[1])


def test_a_pickled_result_can_be_merged(key):
    here, there = (vr.estimate(one, beyond_one, dim=1, n=1e4, statistic=ratio) for one in jax.random.split(key))
    assert_near(vr.merge(here, pickle.loads(pickle.dumps(there))), 1.525135)


def test_a_statistic_in_numpy_is_refused_by_name():
    with pytest.raises(TypeError, match="`statistic`"):
        vr.summarize(np.arange(50.0), statistic=np.log)


def test_a_conditional_mean_plainly_to_a_tolerance_and_with_a_gradient(key, backend):
    assert_near(vr.estimate(key, beyond_one, dim=1, n=1e5, sampler=vr.Antithetic(), statistic=ratio), 1.525135)
    est = vr.estimate_until(key, beyond_one, dim=1, max_n=1e8, atol=2e-3, statistic=ratio)
    assert_near(est, 1.525135)
    assert 1e-3 < est.interval()[1] - est.mean <= 2e-3


def test_a_variance_under_jit_and_grad(key):
    def variance(scale):
        powers = lambda u: (scale * u[0]) ** jnp.arange(1, 3)  # noqa: E731
        return vr.estimate(key, powers, dim=1, n=2**14, sampler=vr.Sobol(), statistic=lambda m: m[1] - m[0] ** 2).mean

    assert jax.jit(jax.value_and_grad(variance))(3.0) == pytest.approx((0.75, 0.5), rel=1e-4)


@pytest.mark.parametrize("mean", [0.0, 0.02, 0.05])
def test_a_denominator_that_may_be_zero_is_flagged(mean):
    x = np.random.default_rng(0).normal(size=(2, 1000))
    assert_flagged(vr.summarize({"top": 1 + x[0], "bottom": mean + x[1] - x[1].mean()}, statistic=ratio), "denominator")


def test_in_steady_state(key):
    def step(wait, u):
        wait = vr.models.Queue()(wait, u)[0]
        return wait, {"top": wait, "bottom": wait > 0}

    options = {"dim": 2, "steps": 40_000, "replications": 16}
    assert_near(vr.replicate(key, step, 0.0, statistic=ratio, **options), 4)
    runs = jax.tree.map(np.asarray, vr.trajectories(key, step, 0.0, **options))
    assert_near(vr.steady_state(runs, statistic=ratio), 4)
    timed = vr.replicate_timed(
        key, vr.models.Queue().event, 0, dim=2, horizon=2e4, warmup=500.0, replications=16, statistic=jnp.sqrt
    )
    assert_near(timed, 2)


def test_complex_values_have_an_error_bar_for_each_part(key):
    def model(u):
        return vr.Controlled({"wave": jnp.exp(2j * u[0]), "plain": u[0] ** 2}, u[0] * (1 + 0j), 0.5)

    est, truth = vr.estimate(key, model, dim=1, n=10_000), (np.exp(2j) - 1) / 2j
    (low, high), error = (end["wave"] for end in est.interval(0.9999)), est.stderr["wave"]
    assert low.real < truth.real < high.real
    assert low.imag < truth.imag < high.imag
    u = np.float64(vr.uniforms(key, dim=1, n=10_000)).ravel()
    apart = vr.summarize(np.stack([np.cos(2 * u), np.sin(2 * u)], 1), controls=u, means=0.5)
    np.testing.assert_allclose([error.real, error.imag], apart.stderr, rtol=1e-3)
    assert "['wave'].imag" in repr(est)
    assert vr.steady_state(np.exp(2j * u), warmup=0).mean == pytest.approx(np.exp(2j * u).mean())
    assert vr.summarize(np.exp(2j * u), statistic=abs).mean == pytest.approx(abs(np.exp(2j * u).mean()))


def test_each_output_may_have_its_own_tolerance(key):
    def run(atol):
        return vr.estimate_until(key, lambda u: {"a": u[0], "b": 1000 * u}, dim=2, max_n=1e8, atol=atol)

    est = run({"a": 1e-3, "b": np.array([50, np.inf])})
    assert est.ok
    assert est.n == pytest.approx(1.96**2 / 12e-6, rel=0.15)
    with pytest.raises(ValueError, match="value's structure"):
        run({"a": 1e-3})


@pytest.mark.parametrize("sampler", [vr.Antithetic(), vr.LatinHypercube(16), vr.Sobol()], ids=str)
def test_complex_values_take_any_sampler_and_steps(key, sampler):
    truth = (np.exp(2j) - 1) / 2j
    once = vr.estimate(key, lambda u: jnp.exp(2j * u[0]), dim=1, n=2**10, sampler=sampler)
    runs = vr.replicate(key, lambda x, u: (x, jnp.exp(2j * u[0])), 0.0, dim=1, steps=500, replications=32, warmup=0)
    for est in (once, runs):
        assert abs(est.mean - truth) < 4 * abs(est.stderr)


@pytest.mark.parametrize("n", [8, 16])
@pytest.mark.long
def test_few_rows_that_move_together_do_not_pass_for_a_heavy_tail(n):
    """Their ratio is nearly normal, so its interval is nearly Student's."""
    x, y = np.random.default_rng(0).normal(size=(2, 2000, n)).astype(np.float32)
    est = jax.vmap(lambda x, y: vr.summarize({"top": 10 + x + 0.1 * y, "bottom": 10 + x}, statistic=ratio))(x, y)
    low, high = est.interval()
    assert est.ok.all()
    assert ((high - low) / 2 < 2 * stats.t.isf(0.025, n - 1) * est.stderr).all()


def test_a_statistic_that_rounding_has_ruined_is_flagged(key):
    def variance(offset):
        model = lambda u: (offset + u[0], (offset + u[0]) ** 2)  # noqa: E731
        return vr.estimate(key, model, dim=1, n=2**16, statistic=lambda m: m[1] - m[0] ** 2)

    assert_flagged(variance(1e4), "rounding")
    assert_near(variance(2.0), 1 / 12)


@pytest.mark.parametrize("statistic", [jnp.median, lambda m: jnp.percentile(m, 90), lambda m: jnp.nanquantile(m, 0.1)])
def test_a_quantile_of_a_single_mean_is_refused(statistic):
    rows = np.random.default_rng(0).exponential(size=(1000, 3)) + np.arange(3)
    with pytest.raises(ValueError, match=r"jaxvr\.quantile"):
        vr.summarize(rows[:, 0], statistic=statistic)
    assert vr.summarize(rows, statistic=jnp.median).mean == pytest.approx(rows[:, 1].mean())
