import jax
import numpy as np

import jaxvr as vr
from jaxvr.adaptive.importance.change_of_variables import AdaptedModel, HouseholderRotation
from jaxvr.adaptive.importance.mixtures import Mixture

MIXTURE = Mixture(
    np.array([0.3, 0.7]), np.array([[1.0, 0], [-0.5, 0.2]]), np.array([[1.0, 1], [0.8, 1.2]])
).with_defensive_component()
ROTATION = HouseholderRotation.onto(np.array([[0.6, 0.8]]))


def test_a_few_reflections_take_the_first_axes_to_the_directions():
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 4)))[0].T
    rotation = HouseholderRotation.onto(directions)
    matrix = rotation(np.eye(50)).T
    assert rotation.v.shape == (50, 4)
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(50), atol=1e-6)
    np.testing.assert_allclose(abs(directions @ matrix[:, :4]), np.eye(4), atol=1e-6)


def test_the_hosts_points_are_the_models(key):
    adapted, u = AdaptedModel(None, ROTATION, MIXTURE, 3, seeds=1), vr.uniforms(key, dim=3, n=256)[:, 0]
    for on_host, on_device in zip(adapted.transform(np.float64(u)), jax.vmap(adapted.transform)(u), strict=True):
        np.testing.assert_allclose(on_host, on_device, atol=2e-4)
