import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from jaxvr.adaptive.tuning.shifted_normal import hold_samples_fixed


def test_the_derivative_is_right_when_the_shift_follows_the_level(key):
    def tail(u, level):
        z, log_weight = vr.shifted_normal(u[0], level)
        return vr.Weighted({"chance": z > level, "excess": jnp.maximum(z - level, 0)}, log_weight)

    est = vr.gradient(key, tail, dim=1, n=2**16, args=(3.0,))
    assert est.ok, est.warnings
    for name, truth in {"chance": -stats.norm.pdf(3), "excess": -stats.norm.sf(3)}.items():
        assert abs(est.mean[name] - truth) < 4 * est.stderr[name] < 0.05 * -truth


def in_a_loop(u, shift):
    return jax.lax.scan(lambda _, x: (None, vr.shifted_normal(x, shift)), None, u)[1]


@pytest.mark.parametrize(
    "draw", [vr.shifted_normal, jax.jit(vr.shifted_normal), in_a_loop], ids=["plain", "jit", "scan"]
)
def test_only_tune_holds_the_sample_fixed(draw):
    u, shift = jnp.array([0.9]), jnp.array(2.0)
    z = stats.norm.ppf(0.9) + 2
    jaxpr = hold_samples_fixed(jax.make_jaxpr(draw)(u, shift))
    held = jax.jacfwd(jax.extend.core.jaxpr_as_fun(jaxpr), 1)(u, shift)
    np.testing.assert_allclose([x.sum() for x in held], [0, 2 - z], rtol=1e-5)
    np.testing.assert_allclose([x.sum() for x in jax.jacfwd(draw, 1)(u, shift)], [1, -z], rtol=1e-5)
