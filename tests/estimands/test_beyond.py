"""Quantiles, shortfall, multilevel and selection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from experiments.beyond import EULER_CALL, euler_levels, tied_models
from tests.support import assert_flagged, assert_near


def erlang(u):
    return vr.ppf.exponential(u).sum()


def test_quantiles_keep_the_gain_of_their_sampler(key):
    q = np.array([0.01, 0.5, 0.99])
    crude, nets = (vr.quantile(key, erlang, q, dim=3, n=2**21, sampler=s) for s in (vr.Independent(), vr.Sobol()))
    truth = stats.gamma.ppf(q, 3)
    assert_near(crude, truth)
    assert_near(nets, truth)
    np.testing.assert_allclose(crude.stderr, np.sqrt(q * (1 - q) / 2**21) / stats.gamma.pdf(truth, 3), rtol=0.2)
    assert (nets.stderr < crude.stderr / 1.5).all()
    with pytest.raises(ValueError, match="not means"):
        vr.merge(crude, crude)


def test_ties_and_atoms_are_hit_exactly(key):
    def model(u):
        return {"count": vr.ppf.poisson(u[0], 4.0), "payoff": 0.37 + jnp.maximum(vr.ppf.normal(u[0]) - 1, 0)}

    est = vr.quantile(key, model, [0.3, 0.8], dim=1, n=50_000)
    assert est.ok
    np.testing.assert_array_equal(est.mean["count"], stats.poisson.ppf([0.3, 0.8], 4))
    np.testing.assert_array_equal(est.mean["payoff"], np.float32(0.37))
    assert not np.any(est.stderr["count"])


def test_a_lattice_finer_than_the_marks_is_allowed_for(key):
    """Nets find the crossing far more closely than one step, so a line across the steps would miss."""
    scales = np.array([3e3, 1e4, 3e4])

    def cents(u):
        return jnp.floor(scales * vr.ppf.exponential(u[0])) / 100

    est = vr.quantile(key, cents, 0.9, dim=1, n=2**22, sampler=vr.Sobol())
    assert_near(est, np.floor(scales * np.log(10)) / 100, 3e-5)
    assert (est.stderr < 0.01).all()


@pytest.mark.long
def test_a_long_run_needs_fewer_marks_for_curves_and_atoms_alike(key):
    def model(u):
        return {"smooth": vr.ppf.exponential(u[0]), "count": jnp.floor(vr.ppf.exponential(u[0], 100.0))}

    est = vr.quantile(key, model, 0.9, dim=1, n=2**26)
    assert est.ok
    assert abs(est.mean["smooth"] - np.log(10)) < 4 * est.stderr["smooth"]
    assert est.stderr["smooth"] == pytest.approx(3 / 2**13, rel=0.05)
    assert est.mean["count"] == 230


def test_weights_reach_a_q_that_is_otherwise_flagged(key):
    def shifted(u, shift):
        z, log_weight = vr.shifted_normal(u[0], shift)
        return vr.Weighted(z, log_weight)

    assert_near(vr.quantile(key, shifted, 1 - 2**-20, dim=1, n=20_000, args=(4.5,)), stats.norm.isf(2**-20))
    assert_flagged(vr.quantile(key, lambda u: vr.ppf.normal(u[0]), 0.9999, dim=1, n=20_000), "too extreme")


@pytest.mark.long
def test_shortfall_and_its_gradient_under_jit_and_vmap(key):
    def run(function, scale):
        return function(
            key, lambda u, s: vr.ppf.normal(u[0], scale=s), 0.975, dim=1, n=2**14, sampler=vr.Sobol(), args=(scale,)
        )

    assert_near(run(vr.shortfall, 1.0), 2.337803)
    slopes = jax.jit(jax.vmap(jax.grad(lambda s: run(vr.shortfall, s).mean)))(jnp.array([1.0, 5.0]))
    np.testing.assert_allclose(slopes, 2.337803, rtol=0.01)


@pytest.mark.parametrize("sampler", [vr.Independent(), vr.Sobol()], ids=["crude", "Sobol"])
def test_multilevel_meets_its_tolerance_with_the_bias_included(key, sampler):
    est = vr.multilevel(key, euler_levels, atol=0.02, sampler=sampler)
    low, high = est.interval()
    assert est.ok
    assert abs(est.mean - EULER_CALL) < 4 * est.stderr + est.bias
    assert 0.01 < (high - low) / 2 < 0.021
    assert sum(level.n for level in est.levels) <= est.n
    assert "evaluations" in repr(est)


def test_levels_that_do_not_converge_are_flagged(key):
    uncoupled = vr.multilevel(key, lambda _: vr.from_normals(lambda z: z[0] - z[1] + 0.5, dim=2), atol=0.05)
    assert_flagged(uncoupled, "do not fall")
    assert_flagged(vr.multilevel(key, euler_levels, atol=0.02, max_level=2), "max_level")


def halving(value):
    return lambda level: vr.from_normals(lambda z: value(z[0] + 1, level) / 2**level, dim=2**level)


@pytest.mark.long
def test_multilevel_with_complex_values_and_with_large_groups(key):
    est = vr.multilevel(key, halving(lambda x, _: 1j * x), atol=0.05, sampler=vr.LatinHypercube(4096))
    assert abs(est.mean.imag - 2) < 4 * est.stderr.imag + est.bias.imag * 1.01
    assert min(level.groups for level in est.levels) >= 32


def test_multilevel_heeds_every_level_whichever_had_to_grow(key):
    def wrong(level):
        return lambda z: vr.Controlled(jnp.tanh(z[0]) / 2**level, z[0], 1.0 * (level == 2))

    assert_flagged(vr.multilevel(key, lambda level: vr.from_normals(wrong(level), dim=1), atol=0.05), "stated mean")
    first_grows = vr.multilevel(key, halving(lambda x, level: x / 8**level), atol=0.02)
    assert first_grows.levels[0].n > first_grows.levels[2].n
    assert_near(first_grows, 16 / 15, first_grows.bias)
    with pytest.raises(ValueError, match="one structure"):
        vr.multilevel(key, halving(lambda x, level: x if level < 3 else x * jnp.ones(2)), atol=0.02)


@pytest.mark.long
def test_select_finds_the_best_and_drops_clear_losers_early(key):
    models = [*tied_models(3, 0.1), lambda u: u[0] - 5]
    found = vr.select(key, models, dim=3, delta=0.1, max_n=1e6, level=0.999)
    assert (found.best, found.ok) == (0, True)
    assert found.estimates[3].n < found.estimates[0].n / 4
    assert found.n == sum(x.n for x in found.estimates)
    assert vr.select(key, models, dim=3, delta=0.1, max_n=1e6, minimize=True, sampler=vr.Antithetic()).best == 3
    assert_flagged(vr.select(key, models, dim=3, delta=1e-3, max_n=1000), "told apart")


@pytest.mark.long
def test_select_waits_only_for_the_pairs_that_differ_rarely(key):
    """The second model is the best, but only through one point in 200."""
    models = [lambda u: u[0], lambda u: u[0] - 0.05 + 40 * (u[1] < 0.005), lambda u: u[1] - 500]
    found = vr.select(key, models, dim=2, delta=0.1, max_n=1e6, level=0.999)
    assert (found.best, found.ok) == (1, True)
    assert found.estimates[2].n == 64
    assert_flagged(vr.select(key, [lambda u: u[0] < 1e-9] * 2, dim=1, delta=0.1, max_n=1e4), "very few")


def test_select_sees_a_rare_loss_that_a_glance_would_miss():
    """The second model looks cheaper by 1 until its loss of 200 turns up, and is then dearer by 1."""
    models = [lambda u: 11 + u[0], lambda u: 10 + u[1] + 200 * (u[2] < 0.01)]
    for key in jax.random.split(jax.random.key(0), 8):
        found = vr.select(key, models, dim=3, delta=0.5, max_n=1e7, minimize=True, level=0.999)
        assert (found.best, found.ok) == (0, True)


def test_the_interval_of_a_discrete_quantile_reaches_the_atom():
    """P[X ≤ 7] is 0.9489, so about one run in three finds 7, and must allow for 8."""
    model = lambda u: vr.ppf.poisson(u[0], 4.0)  # noqa: E731
    found = [vr.quantile(key, model, 0.95, n=2**13, dim=1) for key in jax.random.split(jax.random.key(0), 12)]
    assert {float(est.mean) for est in found} == {7, 8}
    assert all(est.interval()[1] >= 8 for est in found)


def test_multilevel_does_not_take_an_empty_level_for_an_exact_one(key):
    def far(z):
        return 1.0 * (100 * (1 + 0.05 / len(z) + 0.2 / len(z) ** 0.5 * z).prod() > 170)

    def correction(z):
        return far(z) - far((z[::2] + z[1::2]) / 2**0.5)

    for seed in jax.random.split(key, 4):
        est = vr.multilevel(seed, lambda level: vr.from_normals(correction if level else far, dim=2**level), atol=1e-3)
        assert all(level.stderr > 0 for level in est.levels)
        assert abs(est.mean - stats.norm.sf((np.log(1.7) - 0.03) / 0.2)) < 2e-3


@pytest.mark.long
def test_multilevel_carries_on_past_a_barriers_slow_start(key):
    """A call that dies at 95 is worth 5.636, by the reflection formula."""

    def payoff(z):
        path = 100 * jnp.exp(jnp.cumsum(0.03 / len(z) + 0.2 / len(z) ** 0.5 * z))
        return np.exp(-0.05) * jnp.maximum(path[-1] - 100, 0) * (path.min() > 95)

    def correction(z):
        return payoff(z) - payoff((z[::2] + z[1::2]) / 2**0.5)

    est = vr.multilevel(key, lambda level: vr.from_normals(correction if level else payoff, dim=2**level), atol=0.3)
    assert est.ok and abs(est.mean - 5.636) < est.bias + 4 * est.stderr
