import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from tests.support import SIGMAS, assert_gain, assert_near


def a(u):
    return u[0] + (u[1] - 0.5) ** 2 * 3


def b(u):
    return u[0] + (u[2] - 0.5) ** 2 * 3 + 0.1


def test_common_and_independent_numbers_with_models_of_different_dim(key):
    # Var u = 1/12 and Var 3(u − ½)² = 1/20; common numbers cancel the first.
    common = vr.compare(key, a, b, dim=(2, 3), n=1e6)
    assert_near(common, 0.1)
    assert_gain(common, (1 / 12 + 1 / 20) / (1 / 20))
    apart = vr.compare(key, a, b, dim=3, n=1e6, common=False, sampler=vr.Antithetic())
    assert_near(apart, 0.1)
    assert_gain(apart, (1 / 12 + 1 / 20) / (2 / 20))


def test_the_controls_of_both_models_are_used(key):
    def controlled(model, j):
        return lambda u: vr.Controlled(model(u) + 1e-2 * u[3] ** j, (u[j] - 0.5) ** 2, 1 / 12)

    est = vr.compare(key, controlled(a, 1), controlled(b, 2), dim=4, n=1e5)
    assert_near(est, 0.1 + 1e-2 * (1 / 3 - 1 / 2))
    np.testing.assert_allclose(est.alpha, [3, -3], rtol=1e-3)


def test_both_methods_together_can_lose_to_one_alone(key):
    parts = vr.decompose(key, a, b, dim=3, n=2e6)
    exact = {"neither": 2 / 12 + 2 / 20, "common": 2 / 20, "antithetic": 4 / 20, "both": 4 / 20}
    terms = {"variance": 1 / 12 + 1 / 20, "antithetic": 1 / 20 - 1 / 12, "common": -1 / 12, "cross": 1 / 12}
    error = SIGMAS * np.sqrt(2 / 1e6)
    assert parts.variances == pytest.approx(exact, rel=error)
    assert parts.terms == pytest.approx(terms, abs=error * terms["variance"])
    assert parts.best == "common"
    assert "best" in str(parts)
    both = vr.compare(key, a, b, dim=3, n=1e6, sampler=vr.Antithetic())
    assert both.n * both.stderr**2 == pytest.approx(float(parts.variances["both"]), rel=2 * error)
    assert 2 * sum(parts.terms.values()) == pytest.approx(float(parts.variances["both"]), rel=1e-4)


def test_a_common_difference_gets_the_slope_that_a_jump_hides(key):
    step = 0.01
    est = vr.compare(
        key, *(lambda u, t=t: (u[0] ** 2 < t) / (2 * step) for t in (0.25 - step, 0.25 + step)), dim=1, n=1e6
    )
    assert_near(est, (np.sqrt(0.26) - np.sqrt(0.24)) / (2 * step))


def test_values_of_different_shape_are_refused(key):
    with pytest.raises(ValueError, match="one structure"):
        vr.compare(key, a, lambda u: jnp.stack([u[0], u[1]]), dim=2, n=10)
    with pytest.raises(ValueError, match="Raise `dim`"):
        vr.compare(key, a, b, dim=(3, 2), n=10)
