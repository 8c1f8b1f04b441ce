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
