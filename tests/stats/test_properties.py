"""Seeded properties. Shapes stay fixed, so that each compiles once."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvr as vr
from tests.support import assert_flagged, disc_with_t, least_squares

quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)
scales = st.builds(lambda sign, power: sign * 10.0**power, st.sampled_from([-1, 1]), st.floats(-6, 6))


def sample(seed):
    x = np.random.default_rng(seed).normal(size=(90, 3))
    return np.exp(x.sum(1) / 2), x[:, :2]


@quick
@given(seeds, st.permutations(range(3)), st.booleans(), scales, st.sampled_from([np.float32, np.float64]))
def test_merging_in_any_order_equals_one_pass(seed, order, nested, scale, dtype):
    y, c = sample(seed)
    y[:30] = scale * y[:30]  # so that the parts' frames differ wildly
    y, c = y.astype(dtype), c.astype(dtype)
    parts = [vr.summarize(y[30 * j : 30 * j + 30], controls=c[30 * j : 30 * j + 30], means=0.0) for j in order]
    merged = vr.merge(vr.merge(*parts[:2]), parts[2]) if nested else vr.merge(parts)
    mean, stderr, alpha = least_squares(y, c, 0)
    tolerance = 300 * float(np.finfo(dtype).eps)
    np.testing.assert_allclose([merged.mean, *merged.alpha], [mean, *alpha], atol=10 * tolerance * stderr)
    assert merged.stderr == pytest.approx(stderr, rel=tolerance)
    assert (merged.n, merged.df) == (90, 87)


@quick
@given(seeds, scales, st.floats(-1e3, 1e3), scales, st.floats(-1e3, 1e3))
def test_shifting_and_scaling_move_the_result_as_they_should(seed, a, b, s, t):
    y, c = (x[:30] for x in sample(seed))
    base = vr.summarize(y, controls=c, means=0.0)
    moved = vr.summarize(a * (y + b), controls=s * (c + t), means=s * t)
    assert moved.mean / a - b == pytest.approx(base.mean, abs=1e-9)
    assert moved.stderr == pytest.approx(abs(a) * base.stderr, rel=1e-9)
    np.testing.assert_allclose(moved.alpha, base.alpha * a / s, rtol=1e-7)
    assert moved.variance_reduction == pytest.approx(base.variance_reduction, rel=1e-9)


def test_merged_runs_equal_their_pooled_groups_and_notice_a_shared_key(key):
    keys, pairs = jax.random.split(key), vr.Antithetic()
    a, b = (vr.estimate(k, disc_with_t, dim=2, n=600, sampler=pairs) for k in keys)
    t = np.concatenate([(np.float64(vr.uniforms(k, dim=2, n=600, sampler=pairs)) ** 2).sum(2) for k in keys])
    merged = vr.merge(a, b)
    np.testing.assert_allclose(
        [merged.mean, merged.stderr], least_squares((t <= 1).mean(1), t.mean(1), 2 / 3)[:2], rtol=1e-5
    )
    assert (merged.n, merged.groups, merged.ok) == (1200, 600, True)
    assert_flagged(vr.merge(a, a), "same key")
    with pytest.raises(ValueError, match="one model"):
        vr.merge(a, vr.summarize([1.0, 2.0]))


def test_groups_of_different_sizes_are_not_merged():
    with pytest.raises(ValueError, match="same sampler"):
        vr.merge(vr.summarize([1.0, 2.0]), vr.summarize([1.0, 2.0], group_size=2))
