"""The back end is chosen by the operations in the model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxvr as vr


def layer(u, weights):
    return jnp.tanh(weights @ jnp.sin(weights[0] * u[0])).mean()


def recurrent(u, weights):
    return lax.fori_loop(0, 20, lambda _, x: jnp.tanh(weights @ x), weights[0] * u[0]).mean()


def one_layer_in_a_long_loop(u, weights):
    return lax.fori_loop(0, 10**6, lambda _, x: jnp.sin(x) + u[0], layer(u, weights))


def product_of_parameters_alone(u, weights):
    return jnp.sin((weights @ weights)[0] * u[0]).mean()


def unused_layer(u, weights):
    layer(u, weights)
    return jnp.sin(weights[0] * u[0]).mean()


def solve(u, weights):
    return jnp.linalg.solve(weights + u[0] * jnp.eye(len(weights)), weights[0]).sum()


def runs_natively(model, width):
    def mean(weights):
        return vr.estimate(jax.random.key(0), model, dim=1, n=64, args=(weights,)).mean

    return "jaxvr_kernel" in jax.jit(mean).lower(jax.ShapeDtypeStruct((width, width), np.float32)).as_text()


@pytest.mark.parametrize(
    "model, width, native",
    [
        (layer, 128, True),
        (layer, 512, False),
        (recurrent, 512, False),
        (one_layer_in_a_long_loop, 512, True),
        (product_of_parameters_alone, 512, True),
        (unused_layer, 512, True),
        (solve, 8, True),
        (solve, 32, False),
    ],
)
def test_a_model_goes_where_most_of_its_work_is_faster(model, width, native):
    assert runs_natively(model, width) == native


def test_the_users_choice_stands_and_both_give_the_same_answer(key):
    weights = np.random.default_rng(0).normal(size=(300, 300)).astype(np.float32)
    u = np.float64(vr.uniforms(key, dim=1, n=64)).ravel()
    expected = np.tanh(weights @ np.sin(np.outer(weights[0], u))).mean()
    for name in ("auto", "native"):
        with vr.backend(name):
            assert runs_natively(layer, 300) == (name == "native")
            assert vr.estimate(key, layer, dim=1, n=64, args=(weights,)).mean == pytest.approx(expected, abs=1e-5)
