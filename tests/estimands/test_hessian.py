"""``hessian``, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxvr as vr
from tests.support import assert_covers, assert_near

normal = vr.ppf.normal


def tail(u, x):
    return x[1] * normal(u[0]) > x[0]


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "differences"])
def test_it_is_shaped_and_valued_as_jax_hessian_of_the_mean(key, method):
    def model(u, a, b):
        return {"y": jnp.sin(a * b * u[0]), "z": a**2 * b[0] * u[0]}

    def mean(a, b):
        return {"y": (1 - jnp.cos(a * b)) / (a * b), "z": a**2 * b[0] / 2}

    args = (0.8, np.array([1.0, 2.0], np.float32))
    result = vr.hessian(key, model, dim=1, n=2**14, args=args, argnums=(0, 1), method=method)
    truth = jax.hessian(mean, (0, 1))(*args)
    assert result.ok and jax.tree.structure(result.mean) == jax.tree.structure(truth)
    for estimate, stderr, expected in zip(*map(jax.tree.leaves, (result.mean, result.stderr, truth)), strict=True):
        assert estimate.shape == expected.shape
        assert np.all(abs(estimate - expected) <= 4 * stderr + 1e-6) and np.all(stderr < 0.02)
    assert (result.bias_ratio is None) == (method == "auto")


@pytest.mark.long
def test_through_a_discontinuity(key):
    truth = jax.hessian(lambda x: jax.scipy.stats.norm.sf(x[0] / x[1]))(jnp.array([1.0, 1.5]))
    result = vr.hessian(key, tail, dim=1, n=2**21, args=(np.array([1.0, 1.5]),))
    assert_near(result, np.asarray(truth))
    # A step of 1/8 has a sampling error of 0.01. The estimate of the bias has as much, and may be off by four of them.
    assert np.all(result.stderr < 0.01 * np.hypot(1, 4))


@pytest.mark.long
def test_intervals_through_a_kink_cover_under_jit(key):
    def run(key):
        return vr.hessian(key, lambda u, t: jnp.maximum(normal(u[0]) - t, 0), dim=1, n=2**14, args=(1.5,))

    results = jax.jit(jax.vmap(run))(jax.random.split(key, 300))
    low, high = results.interval()
    assert results.ok.all()
    assert_covers(min(((low < norm.pdf(1.5)) & (norm.pdf(1.5) < high)).mean(), 0.95), 300)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "differences"])
def test_the_second_derivative_of_a_statistic(key, method):
    """log E[s²U] has the second derivative −2/s²."""
    model = lambda u, s: s**2 * u[0] + s * (u[1] - 0.5)  # noqa: E731
    result = vr.hessian(key, model, dim=2, n=2**14, args=(2.0,), statistic=jnp.log, method=method)
    assert_near(result, -0.5)
    assert result.stderr < 0.01
