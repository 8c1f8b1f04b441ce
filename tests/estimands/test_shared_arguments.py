"""Arguments that sibling calls have in common."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from experiments.beyond import euler_levels
from tests.support import assert_flagged, assert_near


def ratio(means):
    return means[0] / means[1]


def test_a_comparison_of_statistics_is_the_difference_of_each_systems_own(key):
    def system(power):
        return lambda u: jnp.stack([u[0] ** power, u[1]])

    n = 2**15
    est = vr.compare(key, system(1), system(2), dim=2, n=n, statistic=ratio)
    assert_near(est, 2 / 3 - 1)
    # The ratios' linear parts are 2·U − 2·V and 2·U² − 4·V/3.
    variance = 4 / 180 + (2 / 3) ** 2 / 12
    apart = 8 / 12 + 4 * 4 / 45 + (4 / 3) ** 2 / 12
    assert est.stderr == pytest.approx((variance / n) ** 0.5, rel=0.04)
    assert est.variance_reduction == pytest.approx(apart / variance, rel=0.08)
    other = vr.compare(jax.random.key(1), system(1), system(2), dim=2, n=n, statistic=ratio)
    assert vr.merge(est, other).stderr == pytest.approx((variance / n / 2) ** 0.5, rel=0.04)


def shifted_and_switched(u, theta):
    """θ·U, and 1 more with the chance θ. Above 1 its distribution function is 1 − θ + (x − 1)."""
    return theta * u[0] + (u[1] < theta)


@pytest.mark.parametrize(
    ("call", "whole", "pathwise"),
    [
        (
            lambda key, **options: vr.estimate_until(key, shifted_and_switched, max_n=1e6, atol=0.004, **options),
            1.5,
            0.5,
        ),
        # The quantile is q + θ. Among the outcomes there, U = (q + θ − 1)/θ.
        (lambda key, **options: vr.quantile(key, shifted_and_switched, 0.8, n=2**15, **options), 1.0, 0.6),
        # Beyond it U is uniform between 0.6 and 1, and the shortfall is (1 + q)/2 + θ.
        (lambda key, **options: vr.shortfall(key, shifted_and_switched, 0.8, n=2**15, **options), 1.0, 0.8),
    ],
    ids=["estimate_until", "quantile", "shortfall"],
)
@pytest.mark.long
def test_jumps_chooses_between_the_whole_derivative_and_the_pathwise_one(key, call, whole, pathwise):
    for jumps, truth in ((True, whole), (False, pathwise)):
        slope = jax.grad(lambda theta, jumps=jumps: call(key, dim=2, args=(theta,), jumps=jumps).mean)(0.5)
        assert slope == pytest.approx(truth, abs=4 * 2 / 2**7.5)  # no term of it has a spread over 2


@pytest.mark.long
@pytest.mark.parametrize(
    "call",
    [
        lambda key, **options: vr.quantile(key, lambda u: u[0], 0.9, dim=1, n=2000, **options).mean,
        lambda key, **options: vr.shortfall(key, lambda u: u[0], 0.9, dim=1, n=2000, **options).mean,
        lambda key, **options: vr.multilevel(key, euler_levels, atol=0.5, **options).mean,
        lambda key, **options: vr.select(key, [jnp.sum, jnp.prod], dim=2, delta=0.1, max_n=1e4, **options).n,
        lambda key, **options: vr.decompose(key, jnp.sum, jnp.prod, dim=2, n=2000, **options).covariance,
    ],
    ids=["quantile", "shortfall", "multilevel", "select", "decompose"],
)
def test_progress_shows_one_bar_and_changes_no_number(key, call, capsys):
    quiet = call(key)
    assert capsys.readouterr().err == ""
    np.testing.assert_array_equal(call(key, progress=True), quiet)
    shown = capsys.readouterr().err
    assert "evaluations" in shown
    assert shown.count("\n") == 1


def geometric_levels(offset):
    """Their sum has the mean offset + 4/3."""
    return lambda level: vr.from_normals(lambda z: offset * (level == 0) + (1 + z[0]) / 4**level, dim=1)


def test_multilevel_meets_a_relative_tolerance_at_its_level(key):
    runs = {level: vr.multilevel(key, geometric_levels(2.0), rtol=0.003, level=level) for level in (0.95, 0.999)}
    for level, est in runs.items():
        low, high = est.interval(level)
        assert_near(est, 10 / 3, float(est.bias) / 4)
        assert 0.7 * 0.003 < (high - low) / 2 / est.mean < 1.01 * 0.003
    assert runs[0.999].n / runs[0.95].n == pytest.approx((stats.norm.ppf(0.9995) / stats.norm.ppf(0.975)) ** 2, rel=0.2)


def test_multilevel_gives_up_on_a_relative_tolerance_for_a_mean_of_zero(key):
    assert_flagged(vr.multilevel(key, geometric_levels(-4 / 3), rtol=0.01), "Pass `atol`")
    with pytest.raises(TypeError, match="`atol`, `rtol` or both"):
        vr.multilevel(key, geometric_levels(0.0))
