"""``jax.hessian`` of a mean is right through kinks and discrete draws, and warns elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from tests.transforms.discontinuities.support import assert_mean, over_keys, z

pytestmark = pytest.mark.filterwarnings("error")
phi = stats.norm.pdf


def kink_after_a_coin(u, x):
    """The mean is x·E(Z − x)⁺."""
    return (u[1] < x) * jnp.maximum(z(u) - x, 0)


CASES = {
    "a call": (lambda u, x: jnp.maximum(z(u) - x, 0), 1, phi(0.3)),
    "coins": (lambda u, x: (u < x).sum() ** 3, 3, 36 + 36 * 0.3),
}
MORE = {
    "where": (lambda u, x: jnp.where(z(u) > x, z(u) - x, 0), 1, phi(0.3)),
    "abs": (lambda u, x: abs(z(u) - x), 1, 2 * phi(0.3)),
    "relu": (lambda u, x: jax.nn.relu(z(u) - x), 1, phi(0.3)),
    "clip": (lambda u, x: jnp.clip(z(u) - x, 0, 1), 1, phi(0.3) - phi(1.3)),
    "the longer path": (lambda u, x: vr.ppf.normal(u).at[0].add(x).max(), 2, phi(0.3, scale=2**0.5)),
    "many coins": (lambda u, x: (u < x).sum() ** 2, 12, 2 * 12 * 11),
    "Poisson": (lambda u, x: vr.ppf.poisson(u[0], 5 * x) ** 2, 1, 50.0),
    "a chance that reaches 0": (lambda u, x: u[0] + u[1] < x, 2, 1.0),
    "Metropolis": (lambda u, x: jnp.log(u[0]) < x - 1 + u[1], 2, -np.exp(-0.7)),
    "both": (kink_after_a_coin, 2, 0.3 * phi(0.3) - 2 * stats.norm.sf(0.3)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", [*CASES, *(pytest.param(name, marks=pytest.mark.long) for name in MORE)])
def test_each_second_derivative(name):
    model, dim, truth = (CASES | MORE)[name]

    def mean(x, key):
        return vr.estimate(key, model, dim=dim, n=2**12, args=(x,)).mean

    assert_mean(over_keys(lambda key: jax.hessian(mean)(0.3, key)), truth)


@pytest.mark.long
def test_a_statistic_and_both_orders_of_differentiation():
    def square(x, key):
        return vr.estimate(key, lambda u: 1.0 * (u[0] < x**2), dim=1, n=2**12, statistic=jnp.square).mean

    for twice in (jax.grad(jax.grad(square)), jax.jacfwd(jax.jacfwd(square))):
        assert_mean(over_keys(lambda key, twice=twice: twice(0.5, key)), 12 * 0.5**2)


@pytest.mark.long
def test_a_discontinuity_that_only_the_outer_derivative_moves(key):
    def mean(prize, level):
        return vr.estimate(key, lambda u: prize * (z(u) > level), dim=1, n=256).mean

    assert abs(jax.grad(jax.grad(mean, 0), 1)(2.0, 0.3) + phi(0.3)) < 1e-3


def queue(key, service):
    def step(wait, u):
        return jnp.maximum(wait + service * u[0] - u[1], 0), wait

    return vr.replicate(key, step, 0.0, dim=2, steps=64, warmup=8, replications=4).mean


def call(key, x):
    return vr.estimate(key, lambda u: jnp.maximum(z(u) - x, 0).sum(), dim=1, n=64).mean


def hessian_times_vector(key, x):
    return jax.jvp(jax.grad(lambda x: call(key, x)), (jnp.full(2**17, x),), (jnp.ones(2**17),))


WARNED = {
    "a kink in a long run": (lambda key, x: jax.hessian(queue, 1)(key, x), "second derivative"),
    "too many parameters": (hessian_times_vector, "second derivative"),
    "a third derivative": (lambda key, x: jax.jacfwd(jax.hessian(call, 1), 1)(key, x), "third derivative"),
}


@pytest.mark.parametrize("name", WARNED)
def test_what_is_not_estimated_is_warned_of(key, name):
    derivative, words = WARNED[name]
    with pytest.warns(UserWarning, match=rf"test_second_order.py:\d+, a {words}"):
        jax.make_jaxpr(derivative)(key, np.float32(0.5))


def test_a_smooth_long_run_is_not_warned_of(key):
    def mean(x):
        return vr.replicate(key, lambda s, u: (x * s + z(u), s**2), 0.0, dim=1, steps=64, warmup=8, replications=4).mean

    assert jax.make_jaxpr(jax.hessian(mean))(0.5).out_avals[0].shape == ()
