"""experiments/adaptation.py repeats these searches over many keys."""

import subprocess
import sys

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


ON_A_MESH = """
import jax
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
import jax.numpy as jnp, numpy as np, jaxvr as vr

def run(mesh):
    return vr.probability(jax.random.key(0), vr.from_normals(jnp.sum, dim=2), threshold=6, n=2**14, mesh=mesh)

alone, split = run(None), run(jax.make_mesh((2,), ("devices",)))
assert split.ok and split.n == 2**14 and len(split.mean.devices()) == 2
for field in ("mean", "stderr", "variance_reduction"):
    np.testing.assert_allclose(getattr(split, field), getattr(alone, field), rtol=1e-4)
"""


def test_a_mesh_changes_no_point():
    """It needs a process of its own, since the devices are fixed when JAX starts."""
    process = subprocess.run([sys.executable, "-c", ON_A_MESH], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
