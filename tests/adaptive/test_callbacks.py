"""A black box on the host is evaluated about as often as n says."""

import jax
import numpy as np
import pytest

import jaxvr as vr
from tests.support import assert_near


class BlackBox:
    """The sum of the uniforms, by a callback that counts its points."""

    def __init__(self):
        self.calls = 0

    def solve(self, points):
        self.calls += points.size // points.shape[-1]
        return np.asarray(points).sum(-1)

    def __call__(self, u):
        return jax.pure_callback(self.solve, jax.ShapeDtypeStruct((), u.dtype), u, vmap_method="expand_dims")


@pytest.mark.long
def test_probability(key):
    model = BlackBox()
    est = vr.probability(key, model, dim=3, n=4000, threshold=2.8)
    assert_near(est, 0.2**3 / 6)
    assert est.n == 4000 <= model.calls <= 4000 + 4000 // 64  # the run's last piece may be padded


def test_adapt(key):
    model = BlackBox()
    adapted = vr.adapt(key, model, dim=3, n=4000)
    assert model.calls == adapted.n <= 4000


@pytest.mark.long
def test_advise(key):
    model = BlackBox()
    advice = vr.advise(key, model, dim=3, n=512)
    assert model.calls == pytest.approx(advice.n, rel=0.05)
    assert advice.n < 512 * (len(advice.trials) + 1)


@pytest.mark.long
def test_tune(key):
    model = BlackBox()
    tuned = vr.tune(key, lambda u, alpha: model(u) + alpha * (u[0] - 0.5), 0.0, dim=2, n=256, steps=40)
    assert tuned.ok and tuned.params == pytest.approx(-1, abs=4 / 256**0.5)
    assert model.calls <= 1.1 * 256 * 40
