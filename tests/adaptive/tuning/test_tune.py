import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxvr as vr
from experiments import tuning
from tests.support import assert_flagged, assert_near

JUDGE = jax.random.key(99)


def scaled(u, alpha, scale, mean):
    return scale * (u @ u <= 1) + alpha * (u @ u - mean)


@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e6])
def test_a_linear_coefficient_reaches_the_optimum_at_any_scale(key, scale):
    tuned = vr.tune(key, scaled, 0, dim=2, n=4096, steps=200, args=(scale, 2 / 3))
    assert tuned.ok, tuned.warnings
    # One step's points alone fix α to √(0.0722/(4096·8/45)) = 0.01; the last steps average a few.
    assert tuned.params / scale == pytest.approx(0.736311, abs=0.02)
    assert tuned.history[-50:].mean() / scale**2 == pytest.approx(0.072165, rel=4 * np.sqrt(2 / (50 * 4096)))


@pytest.mark.parametrize("alpha", [1j, np.array([1j]), jnp.array(1j)])
def test_a_complex_parameter_is_refused(key, alpha):
    with pytest.raises(TypeError, match="must be real"):
        vr.tune(key, lambda u, p: u[0] * abs(p[0] + p[1]), (1.0, alpha), dim=1, n=64, steps=2)


def test_a_wrong_mean_is_reported(key):
    assert_flagged(vr.tune(key, scaled, 0, dim=2, n=4096, steps=200, args=(1.0, 0.6)), "mean moves")


def test_any_optimiser_and_sampler_and_a_report_of_divergence(key):
    def run(scale):
        def family(u, p, scale):
            return scale * (jnp.exp(u[0]) + p["a"] * (u[0] ** 2 - 1 / 3))

        return vr.tune(
            key,
            family,
            {"a": 0.0, "name": "x"},
            dim=1,
            n=256,
            steps=100,
            optimizer=optax.sgd(10.0),
            sampler=vr.Antithetic(),
            args=(scale,),
        )

    tuned = run(1.0)
    # Under pairs only the even parts count: e^½·cosh(x) against x², with x = u − ½.
    x = np.linspace(-0.5, 0.5, 100_001)
    assert tuned.params["a"] == pytest.approx(-np.polyfit(x**2, np.exp(0.5) * np.cosh(x), 1)[0], rel=2e-3)
    assert (tuned.params["name"], tuned.warnings) == ("x", [])
    assert_flagged(run(30.0), "diverged")


def test_a_nonlinear_control_beats_the_best_linear_one(key):
    tuned = vr.tune(key, tuning.nonlinear, {"a": 0.0, "b": 0.5}, dim=1, n=1024, steps=300)
    est = vr.estimate(JUDGE, tuning.nonlinear, dim=1, n=1e5, args=(tuned.params,))
    assert tuned.ok, tuned.warnings
    assert_near(est, np.log(2))
    best_linear = 0.019547 - 12 * (1 - 1.5 * np.log(2)) ** 2
    assert est.n * est.stderr**2 < best_linear / 10


@pytest.mark.long
def test_a_neural_stein_control_gains_100_in_5_dimensions(key):
    tuned = vr.tune(key, tuning.neural, tuning.network(key), dim=5, n=1024, steps=1500)
    est = vr.estimate(JUDGE, tuning.neural, dim=5, n=1e5, args=(tuned.params,))
    assert tuned.ok, tuned.warnings
    assert_near(est, np.exp(-5 / 18))
    crude = jax.jit(jax.vmap(tuning.smooth))(np.random.default_rng(0).uniform(size=(100_000, 5))).var()
    assert crude / (est.n * est.stderr**2) > 100


def test_a_mean_shift_gains_100_through_an_indicator(key):
    tuned = vr.tune(key, tuning.shifted, 0.0, dim=1, n=4096, steps=200)
    est = vr.estimate(JUDGE, tuning.shifted, dim=1, n=1e5, args=(tuned.params,))
    edge = (np.log(2) - 0.03) / 0.2
    p, shifts = stats.norm.sf(edge), np.linspace(3, 4, 1001)
    assert tuned.ok, tuned.warnings
    assert_near(est, p)
    assert tuned.params == pytest.approx(shifts[np.argmin(np.exp(shifts**2) * stats.norm.sf(edge + shifts))], abs=0.1)
    assert p * (1 - p) / (est.n * est.stderr**2) > 100


def test_differentiating_through_the_indicator_is_reported(key):
    def naive(u, shift):
        z = vr.ppf.normal(u[0]) + shift
        return (z > 2) * jnp.exp(shift * (shift / 2 - z))

    assert not vr.tune(key, naive, 1.0, dim=1, n=4096, steps=50).ok
