import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxvr as vr
from tests.support import assert_covers, assert_flagged, assert_near

X = np.random.default_rng(0).normal(size=(20_000, 2))


def chains(*shape, seed=0):
    """Standard normal along the last axis, with a correlation of 0.8."""
    noise = np.random.default_rng(seed).normal(size=(*shape[:-1], shape[-1] + 100))
    return signal.lfilter([0.6], [1, -0.8], noise)[..., 100:]


def test_it_is_the_order_statistic_with_the_asymptotic_error():
    q = np.array([0.05, 0.5, 0.9])
    est = vr.summarize({"a": X, "b": np.exp(X[:, 0])}, quantile=q)
    np.testing.assert_array_equal(est.mean["a"], np.quantile(X, q, axis=0, method="inverted_cdf"))
    np.testing.assert_array_equal(est.mean["b"], np.exp(est.mean["a"][:, 0]))
    asymptotic = np.sqrt(q * (1 - q) / len(X)) / stats.norm.pdf(stats.norm.ppf(q))
    # Each half of the interval spans some 60 to 140 spacings, whose sum has a relative error of up to an eighth.
    np.testing.assert_allclose(est.stderr["a"][:, 0], asymptotic, rtol=0.5)
    assert est.ok and est.n == len(X)
    compiled = jax.jit(lambda x, q: vr.summarize(x, quantile=q))(X, q)
    np.testing.assert_allclose(compiled.mean, est.mean["a"], atol=1e-6)


@pytest.mark.parametrize("n", [40, 1000])
def test_the_interval_covers(n):
    q = 0.5 if n == 40 else 0.95
    results = [vr.summarize(x, quantile=q) for x in np.random.default_rng(1).exponential(size=(300, n))]
    covers = [low <= -np.log(1 - q) <= high for low, high in (est.interval() for est in results)]
    assert np.mean(covers) > 0.95 - 2 * np.sqrt(0.95 * 0.05 / 300)
    assert np.mean([est.ok for est in results]) > 0.95


def test_weights_and_controls_act_on_the_probability():
    weights = np.exp(X[:, 0] / 2)
    weighted = vr.summarize(X[:, 0], weights=weights, quantile=0.8)
    assert weighted.mean == np.quantile(X[:, 0], 0.8, weights=weights, method="inverted_cdf")
    assert_near(weighted, 0.5 + stats.norm.ppf(0.8))

    y = X[:, 0] + X[:, 1] / 100
    controlled = vr.summarize(y, controls=X[:, 0] <= stats.norm.ppf(0.8), means=0.8, quantile=0.8)
    assert_near(controlled, stats.norm.ppf(0.8, scale=np.hypot(1, 0.01)))
    assert controlled.stderr < vr.summarize(y, quantile=0.8).stderr / 3


def test_atoms_are_found_exactly():
    counts = np.random.default_rng(2).poisson(3, 20_000)
    est = vr.summarize(counts, quantile=[0.01, 0.5, 0.9])
    assert est.ok and est.mean.tolist() == [0, 3, 5] and not est.stderr.any()
    assert vr.summarize(counts > 3, quantile=0.99).ok
    low, high = vr.summarize(counts, quantile=stats.poisson.cdf(3, 3)).interval()
    assert low <= 3 and high >= 4


def test_what_cannot_be_placed_is_flagged_or_refused():
    assert_flagged(vr.summarize(X[:100, 0], quantile=0.999), "too extreme")
    assert_flagged(vr.summarize(X[:100, 0], quantile=0.001), "too extreme")
    broken = vr.summarize(np.append(X[:, 0], np.nan), quantile=0.5)
    assert np.isnan(broken.mean)
    assert_flagged(broken, "NaN")
    assert vr.summarize(np.append(X[:, 0], np.inf), quantile=0.5).ok
    with pytest.raises(ValueError, match="`quantile` must be strictly between"):
        vr.summarize(X, quantile=95)
    with pytest.raises(TypeError, match="not both"):
        vr.steady_state(X.T, quantile=0.5, statistic=abs)
    with pytest.raises(TypeError, match="no order"):
        vr.summarize(1j * X, quantile=0.5)
    with pytest.raises(ValueError, match="Quantiles"):
        vr.merge(*(vr.summarize(x, quantile=0.5) for x in X.T))


@pytest.mark.parametrize("runs", [1, 4, 16])
def test_a_steady_state_quantile_deletes_a_start_that_its_tail_hides(runs):
    x = chains(runs, 20_000) - 6 * np.exp(-np.arange(20_000) / 300)
    est = vr.steady_state(x, quantile=0.9)
    assert est.warmup > 600
    assert est.mean == np.quantile(x[:, est.warmup :], 0.9, method="inverted_cdf")
    assert_near(est, stats.norm.ppf(0.9))
    assert_flagged(vr.steady_state(x + np.linspace(0, 9, 20_000), quantile=0.9), "never settles")


def test_steady_state_intervals_count_the_correlation():
    results = [vr.steady_state(x, quantile=0.9, warmup=0) for x in chains(200, 8, 1000)]
    assert_covers(
        np.mean([low <= stats.norm.ppf(0.9) <= high for low, high in map(vr.Estimate.interval, results)]), 200
    )


def test_unequal_runs_count_once_and_times_weigh_the_values():
    x = chains(6, 3000)
    runs = [run[: 3000 - 100 * j] for j, run in enumerate(x)]
    weights = np.concatenate([np.full(len(run) - 50, 1 / (len(run) - 50)) for run in runs])
    truth = np.quantile(np.concatenate([run[50:] for run in runs]), 0.3, weights=weights, method="inverted_cdf")
    assert vr.steady_state(runs, quantile=0.3, warmup=50).mean == truth
    assert_flagged(vr.steady_state([*runs, x[0, :20]], quantile=0.3, warmup=50), "run 6 ")

    durations = np.exp(x / 2)
    times = np.cumsum(durations, 1) - durations
    for options in ({"times": times}, {"weights": durations}):
        assert_near(vr.steady_state(x, quantile=0.5, **options), 0.5)
