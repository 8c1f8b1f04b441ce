import jax
import jax.numpy as jnp
import pytest

import jaxvr as vr
from tests.support import assert_flagged, assert_near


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


def test_advice_is_not_ok_when_no_pilot_is(key):
    def model(u, level):
        return u[0] > level

    advice = vr.advise(key, model, dim=1, n=256, args=(0.3,))
    assert advice.ok and advice.warnings == []
    advice = vr.advise(key, model, dim=1, n=256, args=(2.0,))
    assert_flagged(advice, "No variation")
    assert advice.warnings[0] in str(advice)
