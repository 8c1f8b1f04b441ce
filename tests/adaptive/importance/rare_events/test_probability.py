"""experiments/adaptation.py repeats these searches over many keys."""

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import jaxvr as vr
from experiments.adaptation import EVENTS
from tests.support import assert_flagged, assert_near


@pytest.mark.parametrize("name", list(EVENTS)[:6])
def test_probability_reaches_rare_events(key, name):
    score, dim, threshold, truth = EVENTS[name]
    est = vr.probability(key, score, threshold=threshold, n=2**18, dim=dim)
    assert_near(est, truth)
    assert est.stderr < 0.03 * truth
    assert est.n == 2**18


def test_a_common_event_just_works_and_a_stalled_search_says_why(key):
    def run(score, threshold, n=2**14):
        return vr.probability(key, vr.from_normals(score, dim=2), threshold=threshold, n=n)

    assert_near(run(jnp.sum, 0.5), stats.norm.sf(0.5 / 2**0.5))
    assert_flagged(run(lambda z: 1.0 * (z[0] > 7), 0.5), "flat")
    assert_flagged(run(jnp.sum, 80.0), "budget")
    assert_flagged(vr.probability(key, lambda u: vr.ppf.normal(u[0]), dim=1, threshold=5.1, n=2**15), "grid")


@pytest.mark.long
def test_a_likelier_way_to_fail_that_rises_late_is_found():
    score, _, threshold, truth = EVENTS["two ways, the likelier slow at first"]
    results = [vr.probability(jax.random.key(j), score, threshold=threshold, n=10_000) for j in range(40)]
    assert sum(x.ok and not x.interval()[0] <= truth <= x.interval()[1] for x in results) <= stats.binom(40, 0.05).ppf(
        0.999
    )
