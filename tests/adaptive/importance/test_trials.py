"""A trial on the host stands for the run that it spares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from jaxvr.adaptive.importance.change_of_variables import Changed, Rotation
from jaxvr.adaptive.importance.mixtures import Mixture
from jaxvr.adaptive.importance.probing import Probe
from jaxvr.adaptive.importance.trials import trial
from tests.support import assert_near

MIXTURE = Mixture(np.array([0.3, 0.7]), np.array([[1.0, 0], [-0.5, 0.2]]), np.array([[1.0, 1], [0.8, 1.2]])).guarded()
ROTATION = Rotation.onto(np.array([[0.6, 0.8]]))


def test_the_hosts_points_are_the_models(key):
    changed, u = Changed(None, ROTATION, MIXTURE, 3, seeds=1), vr.uniforms(key, dim=3, n=256)[:, 0]
    for found, wanted in zip(changed.points(np.float64(u)), jax.vmap(changed.point)(u), strict=True):
        np.testing.assert_allclose(found, wanted, atol=2e-4)


@pytest.mark.parametrize("sampler", [vr.Sobol(), vr.Antithetic(), vr.LatinHypercube(128)], ids=str)
def test_it_has_the_mean_and_the_error_of_a_run(key, sampler):
    def model(u):
        value = {"growth": jnp.exp(u.sum()), "hit": u[0] < u[1]}
        return vr.Controlled(vr.Weighted(value, jnp.log(2 * u[0])), u[1], 0.5)

    changed = Changed(jax.tree_util.Partial(model), ROTATION, MIXTURE, 2, controls=True)
    found = trial(Probe("adapt", key, model, 2, ()), changed, sampler, 4096)
    wanted = vr.estimate(key, changed, n=4096, sampler=sampler)
    for name, truth in {"growth": 2 * (np.e - 1), "hit": 1 / 3}.items():
        assert abs(found.mean[name] - truth) < 4 * found.stderr[name]
        assert abs(np.log(found.stderr[name] / wanted.stderr[name])) < 4 / 30**0.5  # of two spreads of 32 groups


def test_pairs_keep_their_gain_on_draws_with_no_coordinate(key):
    def simulate(key):
        return jax.lax.fori_loop(0, 9000, lambda i, x: x + jax.random.uniform(jax.random.fold_in(key, i)), 0.0) / 9000

    model = vr.from_key(simulate)
    probe = Probe("adapt", key, model, None, (), seeds=True)
    plain = Changed(model, None, None, probe.dim + probe.seeds, seeds=probe.seeds)
    found = trial(probe, plain, vr.Antithetic(), 128)
    assert probe.seeds and found.variance_reduction > 100
    assert_near(found, 0.5, 1e-5)


def test_adapt_finds_the_one_direction_among_a_thousand(key):
    found = vr.adapt(key, vr.from_normals(lambda z: jnp.exp(z @ jnp.linspace(0, 0.05, 1000)), dim=1000), n=2**12)
    assert found.steps[1].kept and "1 direction" in found.steps[1].name
    np.testing.assert_allclose(
        abs(found.model.rotation(np.eye(1000)[0])) * 3**-0.5, np.linspace(0, 1000**-0.5, 1000), atol=1e-4
    )
