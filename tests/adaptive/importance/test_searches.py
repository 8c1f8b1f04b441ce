"""``adapt`` and ``probability``. experiments/adaptation.py repeats them over many keys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from experiments.adaptation import EVENTS, MEANS
from jaxvr.adaptive.importance.change_of_variables import Rotation
from tests.support import assert_flagged, assert_near


def test_a_few_reflections_take_the_first_axes_to_the_directions():
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 4)))[0].T
    rotation = Rotation.onto(directions)
    matrix = rotation(np.eye(50))
    assert rotation.v.shape == (50, 4)
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(50), atol=1e-6)
    np.testing.assert_allclose(abs(directions @ matrix[:, :4]), np.eye(4), atol=1e-6)


@pytest.mark.parametrize(("name", "gain"), [("Asian call, 64 fixings, strike 200", 50_000), ("narrow peak", 2700)])
def test_adapt_keeps_the_mean_and_gains(key, name, gain):
    """For the peak, that gain is the standard error of 5.9·10⁻⁴ that vegas reaches."""
    (model, dim, truth), (first, second) = MEANS[name], jax.random.split(key)
    found = vr.adapt(first, model, n=2**15, dim=dim)
    with vr.backend("native"):
        est = vr.estimate(second, found.model, n=2**18, sampler=found.sampler)
    assert found.ok
    assert found.n <= 2**15
    assert "kept" in repr(found)
    assert_near(est, truth, 1e-5)
    assert est.variance_reduction > gain


def test_a_peaks_flanks_get_no_large_weights(key):
    """A weighted value of 40 times the mean is too rare for a run to see, and the interval then falls short."""
    peak, dim, _ = MEANS["narrow peak"]
    model = vr.adapt(key, peak, n=2**15, dim=dim).model
    u = np.random.default_rng(0).normal([0.3, 0.5, 0.6, 0.45], 200**-0.5, (10**5, dim)).clip(1e-6, 1 - 1e-6)
    z = stats.norm.ppf(u) if model.rotation is None else model.rotation.back(stats.norm.ppf(u))
    assert (jax.vmap(peak)(u) * np.exp(-model.mixture.log_ratio(z))).max() < 20


@pytest.mark.long
def test_a_region_with_a_fiftieth_of_the_mean_is_not_left_out(key):
    model, _, truth = MEANS["two tails, 50 to 1"]
    for first, second in jax.random.split(key, (4, 2)):
        found = vr.adapt(first, model, n=2**15)
        est = vr.estimate(second, found.model, n=2**18, sampler=found.sampler)
        assert_near(est, truth)
        assert est.stderr < truth / 500


def test_a_chance_near_one_is_adapted_where_it_fails(key):
    first, second = jax.random.split(key)

    def run(limit):
        found = vr.adapt(first, vr.from_normals(lambda z: z[0] < limit, dim=2), n=2**14)
        return vr.estimate(second, found.model, n=2**15, sampler=found.sampler)

    est, fails = run(4.0), stats.norm.sf(4.0)
    assert_near(est, 1 - fails, np.finfo(np.float32).eps)
    assert est.stderr < fails / 100
    np.testing.assert_allclose(est.variance_reduction, fails / est.n / est.stderr**2, rtol=0.1)
    assert_flagged(run(40.0), "No variation")


def test_adapt_with_a_key_arguments_controls_and_no_gradient(key):
    def simulate(key, level):
        z = jax.random.normal(key, (6,))
        return vr.Controlled({"late": z.sum() > level, "excess": jax.lax.stop_gradient(z.sum()) * level}, z[0], 0.0)

    first, second = jax.random.split(key)
    found = vr.adapt(first, vr.from_key(simulate), n=2**14, args=(4.0,))
    assert "from differences" in repr(found)

    def run(model, level):
        est = vr.estimate(second, model, n=2**14, sampler=found.sampler, args=(level,))
        return est.mean["late"], est.stderr["late"], est.variance_reduction["late"]

    mean, stderr, gain = run(found.model, 4.0)
    assert abs(mean - stats.norm.sf(4 / 6**0.5)) < 4 * stderr
    assert gain > 3


def test_a_function_of_a_key_gains_as_much_as_one_of_normals(key):
    (model, _, truth), (first, second) = MEANS["Asian call, 64 fixings, strike 200"], jax.random.split(key)
    found = vr.adapt(first, vr.from_key(lambda key: model.function(jax.random.normal(key, (64,)))), n=2**15)
    est = vr.estimate(second, found.model, n=2**18, sampler=found.sampler)
    assert found.n <= 2**15
    assert_near(est, truth, 1e-5)
    assert est.variance_reduction > 50_000


def test_an_indicator_gives_its_direction_by_its_values(key):
    found = vr.adapt(key, vr.from_normals(lambda z: z.sum() > 4, dim=6), n=2**14)
    assert found.steps[1].name.endswith("from values")
    assert found.steps[1].kept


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


@pytest.mark.parametrize("kind", ["uniforms", "normals", "key"])
@pytest.mark.long
def test_an_adapted_model_is_an_argument_of_jit_vmap_and_grad(key, kind):
    def grown(z, scale):
        return jnp.exp(scale * z.sum() / 2)

    model = {
        "uniforms": lambda u, scale: grown(vr.ppf.normal(u), scale),
        "normals": vr.from_normals(grown, dim=4),
        "key": vr.from_key(lambda key, scale: grown(jax.random.normal(key, (4,)), scale)),
    }[kind]
    first, second = jax.random.split(key)
    found, scales = vr.adapt(first, model, n=2**12, dim=4, args=(1.0,)), jnp.array([0.9, 1.0])

    def slope(scale, model):
        return jax.grad(lambda s: vr.estimate(second, model, n=2**12, sampler=found.sampler, args=(s,)).mean)(scale)

    slopes = jax.jit(jax.vmap(slope, (0, None)))(scales, found.model)
    crude_error = 5.8 / 2**6  # one standard error of z·exp(z) without any variance reduction
    np.testing.assert_allclose(slopes, scales * np.exp(scales**2 / 2), atol=crude_error)


def test_pairs_are_taken_where_the_draws_have_no_coordinates(key):
    def simulate(key):
        hidden = jax.random.fold_in(key, jax.random.bernoulli(key, 2.0))
        return jnp.exp(0.1 * jax.random.normal(hidden, (4,)).sum())

    first, second = jax.random.split(key)
    found = vr.adapt(first, vr.from_key(simulate), n=2**13)
    assert_near(est := vr.estimate(second, found.model, n=2**14, sampler=found.sampler), np.exp(0.02))
    assert est.variance_reduction > 20 and "nothing to fit" in repr(found) and found.n <= 2**13


@pytest.mark.long
def test_a_likelier_way_to_fail_that_rises_late_is_found():
    score, _, threshold, truth = EVENTS["two ways, the likelier slow at first"]
    results = [vr.probability(jax.random.key(j), score, threshold=threshold, n=10_000) for j in range(40)]
    assert sum(x.ok and not x.interval()[0] <= truth <= x.interval()[1] for x in results) <= stats.binom(40, 0.05).ppf(
        0.999
    )
