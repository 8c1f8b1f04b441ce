import functools

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxvr as vr
from jaxvr.models import ActivityNetwork, AsianOption, Inventory, QuarterDisc, Queue
from tests.support import assert_gain, assert_near


def test_the_networks_published_values_and_the_small_gain_of_pairs(key):
    network = ActivityNetwork.elmaghraby()

    def outputs(u):
        return jax.numpy.append(network(u) > np.array([90, 60]), network(u))

    est = vr.estimate(key, outputs, dim=13, n=4e6, sampler=vr.Antithetic())
    assert abs(est.mean[0] - 0.11301) < 4 * est.stderr[0]
    assert abs(est.mean[2] - 64.0083) < 4 * est.stderr[2]
    assert_gain(est, [1.04, 1.23, 1.28], kurtosis=8, reference_error=0.003)


def test_a_thousand_arcs_match_scipys_longest_path(key):
    rng = np.random.default_rng(0)
    arcs = sorted({tuple(sorted(rng.choice(200, 2, replace=False).tolist())) for _ in range(1100)})[:1000]
    arcs = [arcs[j] for j in rng.permutation(1000)]
    scales = rng.uniform(1, 2, 1000)
    laws = [functools.partial(vr.ppf.exponential if j % 3 else vr.ppf.uniform, scale=s) for j, s in enumerate(scales)]
    est = vr.estimate(key, ActivityNetwork([(f"n{a}", f"n{b}") for a, b in arcs], laws), n=3)
    lengths = []
    for u in np.float64(vr.uniforms(key, dim=1000, n=3)[:, 0]):
        times = scales * np.where(np.arange(1000) % 3, -np.log1p(-u), u)
        lengths.append(-sparse.csgraph.johnson(sparse.csr_array((-times, tuple(np.int32(arcs).T)), (200, 200))).min())
    assert est.mean == pytest.approx(np.mean(lengths), rel=1e-5)


def test_a_cycle_is_refused_by_name():
    with pytest.raises(ValueError, match=r"cycle: (build -> test -> build|test -> build -> test)"):
        ActivityNetwork([("plan", "build"), ("build", "test"), ("test", "build")], [vr.ppf.exponential] * 3)


def test_the_asian_options_published_gains(key):
    assert AsianOption().geometric_price() == pytest.approx(11.936611, rel=2e-6)
    paired = vr.estimate(key, AsianOption(), n=2e6, sampler=vr.Antithetic())
    assert_near(paired, 13.12205)
    assert_gain(paired, 1.50, kurtosis=15, reference_error=0.002)
    controlled = vr.estimate(key, AsianOption(control=True), n=2e6)
    assert_near(controlled, 13.12205)
    assert_gain(controlled, 204, kurtosis=300)
    assert controlled.alpha == pytest.approx(-1.089, abs=0.002)


@pytest.mark.parametrize(
    ("options", "gain"),
    [({}, 250), ({"construction": "pca"}, 30_000), ({"construction": "pca", "control": True}, 140_000)],
)
def test_the_asian_option_with_sobol(key, options, gain):
    est = vr.estimate(key, AsianOption(**options), n=128 * 2**16, sampler=vr.Sobol(128))
    assert_near(est, 13.12205, 0.00004)
    assert_gain(est, gain, kurtosis=2, reference_error=0.25)
    assert est.variance_reduction > 1e4 or not options


def test_the_inventorys_published_values(key):
    assert_near(vr.estimate(key, Inventory(80, 200), n=2000), 84.982, 0.004)
    difference = vr.compare(key, Inventory(80, 198), Inventory(80, 200), n=4000)
    assert_near(difference, 0.311, 0.0013)
    assert_gain(difference, 16.8, reference_error=np.sqrt(4 / 8000))


def test_models_are_pytrees_for_grad_and_vmap(key):
    def mean(model):
        return vr.estimate(key, model, n=1e5).mean

    series = ActivityNetwork([(0, 1), (1, 2)], [functools.partial(vr.ppf.exponential, scale=s) for s in (2, 3)])
    np.testing.assert_allclose(jax.tree.leaves(jax.grad(mean)(series)), [1, 1], atol=4 / np.sqrt(1e5))
    np.testing.assert_allclose(
        jax.vmap(Queue.mean_wait)(Queue(np.array([0.8, 0.9, 1.1]), np.ones(3))), [3.2, 8.1, np.inf], rtol=1e-6
    )
    assert_near(vr.estimate(key, QuarterDisc(control=True), n=1e4), np.pi)
    with pytest.raises(ValueError, match="`volatility` must be positive"):
        AsianOption(volatility=-0.2)
