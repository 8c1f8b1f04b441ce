import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from tests.support import assert_near


@pytest.mark.parametrize("basis", ["legendre", "hermite"])
def test_polynomial_controls_are_orthonormal_with_mean_zero(basis):
    nodes, weights = (np.polynomial.legendre.leggauss if basis == "legendre" else np.polynomial.hermite_e.hermegauss)(5)
    nodes = (nodes + 1) / 2 if basis == "legendre" else jax.scipy.special.ndtr(nodes)
    u = np.stack(np.meshgrid(nodes, nodes, nodes), -1).reshape(-1, 3)
    w = np.einsum("i,j,k->ijk", *[weights / weights.sum()] * 3).ravel()
    terms = np.float64(jax.jit(jax.vmap(vr.polynomial_controls(jnp.sum, degree=3, dim=3, basis=basis)))(u).controls)
    np.testing.assert_allclose(w @ terms, np.zeros(19), atol=1e-4)
    np.testing.assert_allclose(terms.T * w @ terms, np.eye(19), atol=1e-4)


def test_polynomial_controls_add_to_the_models_own_and_are_bounded(key):
    def model(u):
        return vr.Controlled(
            jnp.sin(20 * u[0]) + u[0] * u[1] + 1e-3 * u[1] ** 5, jnp.sin(20 * u[0]), (1 - np.cos(20)) / 20
        )

    est = vr.estimate(key, vr.polynomial_controls(model, degree=2, dim=2), n=1e4)
    assert_near(est, (1 - np.cos(20)) / 20 + 1 / 4 + 1e-3 / 6)
    assert est.alpha.shape == (6,)
    assert est.variance_reduction > 1e7
    with pytest.raises(ValueError, match=r"5,150 terms.*interactions=False"):
        vr.polynomial_controls(model, degree=2, dim=100)


@pytest.mark.long
def test_advice_finds_monotone_coordinates_and_avoids_pairs_for_a_kink(key):
    def model(u):
        return abs(u[0] - 0.5) + 0.01 * (u[1] > 0.7)

    advice = vr.advise(key, model, dim=2, n=4096)
    assert advice.monotone == (1,)
    gains = {trial.method: trial.gain for trial in advice.trials}
    assert gains["antithetic pairs"] < 0.6 < gains["concordant pairs"]
    assert not isinstance(advice.sampler, vr.Antithetic)
    assert vr.advise(key, model, dim=2, n=4096).sampler == advice.sampler
    assert all(word in str(advice) for word in ("gain per second", "best", *gains))
    assert_near(vr.estimate(jax.random.key(1), advice.model, n=4096, sampler=advice.sampler), 0.253)


@pytest.mark.long
def test_advice_on_the_network_gains_3_where_pairs_gain_nothing(key):
    advice = vr.advise(key, vr.models.ActivityNetwork.elmaghraby(90), n=2**20)
    est = vr.estimate(jax.random.key(1), advice.model, n=2**20, sampler=advice.sampler)
    assert_near(est, 0.11301, 0.00003)
    assert est.variance_reduction >= 3


def test_advice_is_refused_under_jit(key):
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda k: vr.advise(k, jnp.sum, dim=1, n=1000))(key)
