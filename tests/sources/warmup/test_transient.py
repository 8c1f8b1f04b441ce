import itertools

import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxvr as vr


def summed(model, steps, warmup, replications):
    kept, lags = steps - warmup, np.arange(1, steps - warmup)
    bias = model.kappa * np.mean(model.beta ** np.arange(warmup + 1.0, steps + 1))
    return bias**2 + model.sigma2 / (kept * replications) * (1 + 2 * np.sum(model.rho**lags * (kept - lags) / kept))


def test_closed_forms_match_the_sums_at_every_extreme():
    edges = np.float32([0, 1e-20, 0.3, 0.5, 0.51, 0.99, 1 - 1e-6, 1])
    beta, rho = np.array(list(itertools.product(edges, [*edges, np.float32(-0.7)]))).T
    truth = [summed(vr.Transient(3.0, float(b), 2.0, float(r)), 500, 7, 4) for b, r in zip(beta, rho, strict=True)]
    np.testing.assert_allclose(
        vr.Transient(3.0, np.float64(beta), 2.0, np.float64(rho)).mse(500, 7, 4), truth, rtol=1e-11
    )
    single = jax.jit(jax.vmap(jax.value_and_grad(lambda b_r: vr.Transient(3.0, b_r[0], 2.0, b_r[1]).mse(500, 7, 4))))
    values, slopes = single(np.column_stack([beta, rho]))
    np.testing.assert_allclose(values, truth, rtol=2e-5)
    assert np.isfinite(slopes).all()
    ends = [summed(vr.Transient(3.0, 0.99 + h, 2.0, 0.5), 500, 7, 4) for h in (1e-7, -1e-7)]
    assert single(np.float32([[0.99, 0.5]] * len(beta)))[1][0, 0] == pytest.approx((ends[0] - ends[1]) / 2e-7, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "least", "one_wins"),
    [
        (vr.Transient(9.0, 0.9, 1.0, 0.5), 1, True),
        (vr.Transient(0.3, 0.4, 9.0, 0.95), 1, False),
        (vr.Transient(9.0, 0.9, 1.0, 0.5), 5, False),
    ],
)
def test_plan_matches_brute_force(model, least, one_wins):
    options = [(k, 300 // k, warmup) for k in range(least, 301) for warmup in range(300 // k)]
    best = min(options, key=lambda o: summed(model, o[1], o[2], o[0]))
    plan = model.plan(300, min_replications=least)
    assert plan[:3] == best
    assert plan.mse == pytest.approx(summed(model, best[1], best[2], best[0]))
    assert (plan.replications == 1) == one_wins


def test_mse_and_fit_on_a_process_of_exactly_this_form():
    model, noise = vr.Transient(4.0, 0.9, 2.0, 0.7), np.random.default_rng(0).normal(size=(30_000, 120))
    noise[:, 1:] *= np.sqrt(1 - 0.7**2)
    runs = 5 - 4 * 0.9 ** np.arange(1, 121) + np.sqrt(2) * signal.lfilter([1], [1, -0.7], noise)
    errors = (runs[:, 6:50].mean(1).reshape(-1, 3).mean(1) - 5) ** 2
    assert abs(errors.mean() - model.mse(50, 6, 3)) < 4 * stats.sem(errors)
    fits = np.array([vr.Transient.fit(part) for part in np.split(runs, 30)])
    assert (abs(fits.mean(0) - model) < 4 * stats.sem(fits)).all()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="`beta` must be between 0 and 1"):
        vr.Transient(1, 1.5, 1, 0).plan(100)
    with pytest.raises(ValueError, match="leaves nothing"):
        vr.Transient(1, 0.5, 1, 0).bias(10, 10)
