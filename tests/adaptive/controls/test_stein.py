import numpy as np
import pytest

import jaxvr as vr
from tests.support import assert_near


def normals(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("shape", [(64, 500), (64, 65), (4, 2000)])
def test_scalar_chains_are_not_taken_for_dimensions(shape):
    x = normals(*shape)
    controls = vr.stein_controls(x, -x)
    np.testing.assert_array_equal(controls, vr.stein_controls(x[..., None], -x[..., None]))
    np.testing.assert_array_equal(controls, vr.stein_controls({"a": x}, {"a": -x}))
    assert_near(vr.steady_state(np.exp(x / 4), controls=controls, means=0, warmup=0), np.exp(1 / 32))


@pytest.mark.parametrize("samples", [normals(128, 100), {"a": normals(64, 64, 3)}], ids=["array", "pytree"])
def test_a_shape_that_gives_more_controls_than_samples_is_refused(samples):
    with pytest.raises(ValueError, match=r"If they are \d+ chains"):
        vr.stein_controls(samples, samples)


def test_many_samples_in_a_few_dimensions_stay_samples():
    x = normals(500, 3)
    assert vr.stein_controls(x, -x).shape == (500, 9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(2000,), (4, 2000)])
def test_exact_controls_raise_no_alarm(shape, dtype):
    x = normals(*shape).astype(dtype)
    est = vr.steady_state(x**2, controls=vr.stein_controls(x, -x), means=0)
    assert est.ok, est.warnings
    assert abs(est.mean - 1) < 100 * np.finfo(dtype).eps
