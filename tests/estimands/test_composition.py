import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxvr as vr
from tests.support import assert_near


def test_a_variance_reduced_loss_trains_an_equinox_model(key):
    """The line nearest to x² on (0, 1) is x − 1/6."""

    def loss(net, key):
        error = lambda u, net: (net(u)[0] - u[0] ** 2) ** 2  # noqa: E731
        return vr.estimate(key, error, dim=1, n=256, sampler=vr.LatinHypercube(64), args=(net,)).mean

    def step(carry, key):
        net, state = carry
        updates, state = optimizer.update(jax.grad(loss)(net, key), state)
        return (optax.apply_updates(net, updates), state), None

    net, optimizer = eqx.nn.Linear(1, 1, key=key), optax.sgd(0.5)
    (net, _), _ = jax.lax.scan(step, (net, optimizer.init(net)), jax.random.split(key, 300))
    assert (net.weight.item(), net.bias.item()) == pytest.approx((1, -1 / 6), abs=2e-3)


def test_a_thousand_strikes_trace_the_model_once(key):
    traces = []

    def call(u, strike):
        traces.append(None)
        return jnp.maximum(vr.ppf.normal(u[0]) - strike, 0)

    strikes = np.linspace(-2, 2, 1000)
    results = jax.vmap(lambda k: vr.estimate(key, call, dim=1, n=2**14, args=(k,), sampler=vr.Antithetic()))(strikes)
    assert len(traces) == 1
    assert results.ok.all()
    assert (abs(results.mean - (stats.norm.pdf(strikes) - strikes * stats.norm.sf(strikes))) < 4 * results.stderr).all()


def test_a_model_that_solves_an_ode_with_diffrax(key):
    def decay(u):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, 1.0, args=u[0], max_steps=16, throw=False).ys[
            0
        ]

    assert_near(vr.estimate(key, decay, dim=1, n=2000, sampler=vr.Antithetic()), 1 - np.exp(-1))
