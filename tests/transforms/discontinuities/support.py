"""What the tests of discontinuities share."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvr as vr
from jaxvr.transforms.discontinuities.pointwise import ModelDiscontinuities


def z(u):
    return vr.ppf.normal(u[0])


def slope(mean, at):
    """The derivative of a closed form, by central differences in double precision."""
    return (mean(at + 1e-5) - mean(at - 1e-5)) / 2e-5


def over_keys(function, count=32):
    return jax.jit(jax.vmap(function))(jax.random.split(jax.random.key(0), count))


def assert_mean(values, truth):
    """Check estimates from independent keys against the truth."""
    values = np.asarray(values, np.float64)
    error = values.std(0, ddof=1) / np.sqrt(len(values))
    assert np.all(abs(values.mean(0) - truth) <= 4 * error + 1e-4 * np.abs(truth)), (values.mean(0), error, truth)
    assert np.all(error < 0.03 * np.abs(truth).max())


def discontinuities(model, dim=None):
    """Analyse ``model(u, x)`` in the scalar x, which compiles nothing. The model may be a simulator from a key."""
    dim = dim or model.given(0.5).dim
    jaxpr = jax.make_jaxpr(lambda x, u: jnp.ravel(model(u, x)).astype(float))(0.5, jnp.ones(dim))
    return ModelDiscontinuities(jaxpr, [True])
