"""Controls whose means are estimated, and models that are callbacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from tests.support import assert_covers, assert_flagged, assert_near


def surrogate(u):
    return 1 + u[0] + u[0] ** 2 / 2


def controlled(u, mean):
    return vr.Controlled(jnp.exp(u[0]), surrogate(u), mean)


@pytest.mark.long
def test_intervals_count_the_error_of_an_estimated_mean():
    def run(keys):
        return vr.estimate(keys[1], controlled, dim=1, n=200, args=(vr.estimate(keys[0], surrogate, dim=1, n=4000),))

    est = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), (400, 2)))
    low, high = est.interval()
    assert est.ok.all()
    assert_covers(np.mean((low < np.e - 1) & (np.e - 1 < high)), 400)


def test_that_error_is_in_every_kind_of_result_and_merging_keeps_it(key, tmp_path):
    cheap = vr.estimate(jax.random.key(9), surrogate, dim=1, n=1000)
    runs = [vr.estimate(k, controlled, dim=1, n=20_000, args=(cheap,)) for k in jax.random.split(key)]
    floor = float(abs(runs[0].alpha) * cheap.stderr)
    vr.save(tmp_path / "run.json", runs[0])
    merged = vr.merge(vr.load(tmp_path / "run.json"), runs[1])
    compared = vr.compare(key, lambda u, mean: 0 * u[0], controlled, dim=1, n=20_000, args=(cheap,))
    for est in (runs[0], merged, compared):
        assert_near(est, np.e - 1)
        assert est.stderr == pytest.approx(floor, rel=0.01)
    logged = vr.estimate(key, controlled, dim=1, n=20_000, args=(cheap,), statistic=jnp.log)
    assert logged.stderr == pytest.approx(floor / (np.e - 1), rel=0.04)


def test_an_estimated_mean_that_is_wrong_or_doubtful_is_flagged(key):
    def run(cheap):
        return vr.estimate(
            key, controlled, dim=1, n=20_000, args=(vr.estimate(jax.random.key(9), cheap, dim=1, n=1000),)
        )

    assert_flagged(run(lambda u: surrogate(u) + 0.2), "stated mean")
    assert_flagged(run(lambda u: 5 / 3), "given in `means` is not ok")


CALLS = {
    "estimate": lambda key, model: vr.estimate(key, model, dim=2, n=50_000),
    "in nets": lambda key, model: vr.estimate(key, model, dim=2, n=1024, sampler=vr.Sobol()),
    "estimate_until": lambda key, model: vr.estimate_until(key, model, dim=2, max_n=1e6, atol=0.1),
    "quantile": lambda key, model: vr.quantile(key, model, 0.9, dim=2, n=4000),
    "shortfall": lambda key, model: vr.shortfall(key, model, 0.9, dim=2, n=4000),
    "select": lambda key, model: vr.select(key, [model, lambda u: model(u**2)], dim=2, delta=0.1, max_n=1e5),
    "unnormalized": lambda key, model: vr.estimate(key, lambda u: vr.Unnormalized(u[0], model(u)), dim=2, n=4000),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CALLS)
def test_a_callback_is_evaluated_about_as_often_as_n_says(key, name):
    calls = []

    def solver(points):
        calls.append(points.size // 2)
        return np.asarray(points).sum(-1)

    def model(u):
        return jax.pure_callback(solver, jax.ShapeDtypeStruct((), u.dtype), u, vmap_method="expand_dims")

    n = CALLS[name](key, model).n
    assert n <= sum(calls) <= 1.05 * n
