"""experiments/adaptation.py repeats these searches over many keys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from experiments.adaptation import MEANS
from tests.support import assert_flagged, assert_near


@pytest.mark.parametrize(("name", "gain"), [("Asian call, 64 fixings, strike 200", 50_000), ("narrow peak", 2700)])
def test_adapt_keeps_the_mean_and_gains(key, name, gain):
    """For the peak, that gain is the standard error of 5.9·10⁻⁴ that vegas reaches."""
    (model, dim, truth), (first, second) = MEANS[name], jax.random.split(key)
    adapted = vr.adapt(first, model, n=2**15, dim=dim)
    with vr.backend("native"):
        est = vr.estimate(second, adapted.model, n=2**18, sampler=adapted.sampler)
    assert adapted.ok
    assert adapted.n <= 2**15
    assert "kept" in repr(adapted)
    assert_near(est, truth, 1e-5)
    assert est.variance_reduction > gain


def test_a_peaks_flanks_get_no_large_weights(key):
    """A weighted value of 40 times the mean is too rare for a run to see, and the interval then falls short."""
    peak, dim, _ = MEANS["narrow peak"]
    model = vr.adapt(key, peak, n=2**15, dim=dim).model
    u = np.random.default_rng(0).normal([0.3, 0.5, 0.6, 0.45], 200**-0.5, (10**5, dim)).clip(1e-6, 1 - 1e-6)
    z = stats.norm.ppf(u) if model.rotation is None else model.rotation.invert(stats.norm.ppf(u))
    assert (jax.vmap(peak)(u) * np.exp(-model.mixture.log_ratio(z))).max() < 20


@pytest.mark.long
def test_a_region_with_a_fiftieth_of_the_mean_is_not_left_out(key):
    model, _, truth = MEANS["two tails, 50 to 1"]
    for first, second in jax.random.split(key, (4, 2)):
        adapted = vr.adapt(first, model, n=2**15)
        est = vr.estimate(second, adapted.model, n=2**18, sampler=adapted.sampler)
        assert_near(est, truth)
        assert est.stderr < truth / 500


def test_a_chance_near_one_is_adapted_where_it_fails(key):
    first, second = jax.random.split(key)

    def run(limit):
        adapted = vr.adapt(first, vr.from_normals(lambda z: z[0] < limit, dim=2), n=2**14)
        return vr.estimate(second, adapted.model, n=2**15, sampler=adapted.sampler)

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
    adapted = vr.adapt(first, vr.from_key(simulate), n=2**14, args=(4.0,))
    assert "from differences" in repr(adapted)

    def run(model, level):
        est = vr.estimate(second, model, n=2**14, sampler=adapted.sampler, args=(level,))
        return est.mean["late"], est.stderr["late"], est.variance_reduction["late"]

    mean, stderr, gain = run(adapted.model, 4.0)
    assert abs(mean - stats.norm.sf(4 / 6**0.5)) < 4 * stderr
    assert gain > 3


def test_a_function_of_a_key_gains_as_much_as_one_of_normals(key):
    (model, _, truth), (first, second) = MEANS["Asian call, 64 fixings, strike 200"], jax.random.split(key)
    adapted = vr.adapt(first, vr.from_key(lambda key: model.function(jax.random.normal(key, (64,)))), n=2**15)
    est = vr.estimate(second, adapted.model, n=2**18, sampler=adapted.sampler)
    assert adapted.n <= 2**15
    assert_near(est, truth, 1e-5)
    assert est.variance_reduction > 50_000


def test_an_indicator_gives_its_direction_by_its_values(key):
    adapted = vr.adapt(key, vr.from_normals(lambda z: z.sum() > 4, dim=6), n=2**14)
    assert adapted.steps[1].name.endswith("from values")
    assert adapted.steps[1].kept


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
    adapted, scales = vr.adapt(first, model, n=2**12, dim=4, args=(1.0,)), jnp.array([0.9, 1.0])

    def slope(scale, model):
        return jax.grad(lambda s: vr.estimate(second, model, n=2**12, sampler=adapted.sampler, args=(s,)).mean)(scale)

    slopes = jax.jit(jax.vmap(slope, (0, None)))(scales, adapted.model)
    crude_error = 5.8 / 2**6  # one standard error of z·exp(z) without any variance reduction
    np.testing.assert_allclose(slopes, scales * np.exp(scales**2 / 2), atol=crude_error)


@pytest.mark.long
def test_the_derivative_of_an_adapted_chance_near_one(key):
    adapted = vr.adapt(jax.random.key(99), vr.from_normals(lambda z, t: z.sum() / 2 < t, dim=4), n=2**14, args=(3.0,))
    assert adapted.model.mixture is not None
    assert_near(vr.gradient(key, adapted.model, n=2**16, sampler=adapted.sampler, args=(3.0,)), stats.norm.pdf(3))


def test_pairs_are_taken_where_the_draws_have_no_coordinates(key):
    def simulate(key):
        hidden = jax.random.fold_in(key, jax.random.bernoulli(key, 2.0))
        return jnp.exp(0.1 * jax.random.normal(hidden, (4,)).sum())

    first, second = jax.random.split(key)
    adapted = vr.adapt(first, vr.from_key(simulate), n=2**13)
    assert_near(est := vr.estimate(second, adapted.model, n=2**14, sampler=adapted.sampler), np.exp(0.02))
    assert est.variance_reduction > 20 and "nothing to fit" in repr(adapted) and adapted.n <= 2**13


@pytest.mark.long
def test_adapt_finds_the_one_direction_among_a_thousand(key):
    adapted = vr.adapt(key, vr.from_normals(lambda z: jnp.exp(z @ jnp.linspace(0, 0.05, 1000)), dim=1000), n=2**12)
    assert adapted.steps[1].kept and "1 direction" in adapted.steps[1].name
    np.testing.assert_allclose(
        abs(adapted.model.rotation(np.eye(1000)[0])) * 3**-0.5, np.linspace(0, 1000**-0.5, 1000), atol=1e-4
    )
