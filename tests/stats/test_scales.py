"""Statistics and weights near the ends of float32's range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from tests.support import assert_flagged, assert_near

ROWS = np.random.default_rng(0).uniform(1, 2, (2000, 2)).astype(np.float32)
STATISTICS = {  # each with the power of the scale that its value has
    "ratio": (lambda m: m[0] / m[1], 0),
    "reciprocal": (lambda m: 1 / m[0], -1),
    "inverse root": (lambda m: jax.lax.rsqrt(m[0]), -0.5),
    "power": (lambda m: m[0] * m[1] ** -1.0, 0),
    "angle": (lambda m: jnp.arctan2(m[0], m[1]), 0),
    "log": (lambda m: jnp.log(m[0]) - jnp.log(m[1]), 0),
}


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**-66, 2.0**66, 2.0**100])
@pytest.mark.parametrize("name", STATISTICS)
def test_a_statistics_error_follows_the_scale_of_its_means(name, scale):
    statistic, power = STATISTICS[name]
    plain = vr.summarize(ROWS.astype(np.float64), statistic=statistic)
    scaled = vr.summarize(ROWS * np.float32(scale), statistic=statistic)
    assert scaled.ok, scaled.warnings
    assert float(scaled.stderr) / scale**power == pytest.approx(plain.stderr, rel=0.01)


@pytest.mark.long
def test_an_overflow_inside_the_statistic_under_jit():
    est = jax.jit(lambda x: vr.summarize(x, statistic=lambda m: jnp.exp(m[0]) / jnp.exp(m[1] / 2 + 30)))(ROWS / 8 + 50)
    slopes = np.array([1, -0.5]) * float(est.mean)
    assert est.stderr == pytest.approx(np.sqrt(slopes @ np.cov(ROWS.T / 8) @ slopes / len(ROWS)), rel=0.02)


def test_a_huge_denominator_that_may_be_zero_is_flagged():
    rows = (ROWS - [0, ROWS[:, 1].mean() - 0.015]) * 1e25
    assert_flagged(vr.summarize(rows.astype(np.float32), statistic=lambda m: m[0] / m[1]), "denominator")


def test_a_kink_just_beyond_the_error_leaves_the_slope_alone():
    rows = np.float32(1000) + ROWS / 100 + np.float32([0.01, 0])
    est = vr.summarize(rows, statistic=jnp.max)
    assert est.stderr == pytest.approx(float(vr.summarize(rows[:, 0]).stderr), rel=1e-3)


@pytest.mark.parametrize("value", [1.0, 1e20])
def test_weights_that_underflow_are_flagged(key, value):
    def run(offset):
        return vr.estimate(key, vr.from_normals(lambda z: vr.Weighted(value, z[0] + offset), dim=1), n=2**16)

    assert_flagged(run(-88.0), "Unnormalized")
    assert_near(run(-60.0), value * np.exp(-59.5))
