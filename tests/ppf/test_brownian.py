import jax
import numpy as np
import pytest
from scipy import stats

from jaxvr import ppf


def loadings(times, construction, traced=False):
    """Row j is the path when normal j is 1 and all others are 0."""
    u = stats.norm.cdf(np.eye(len(times)))
    path = (
        jax.jit(ppf.brownian, static_argnums=2)
        if traced
        else jax.jit(lambda u, _, c: ppf.brownian(u, times, c), static_argnums=2)
    )
    return np.asarray(path(u, times, construction), np.float64)


@pytest.mark.parametrize("construction", ["sequential", "bridge", "pca"])
@pytest.mark.parametrize(("count", "traced"), [(1, False), (13, False), (13, True), (150, False)])
def test_covariance_is_the_smaller_time(construction, count, traced):
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, count)) / count
    a = loadings(times, construction, traced)
    np.testing.assert_allclose(a.T @ a, np.minimum.outer(times, times), atol=3e-6)


def test_leading_uniforms_carry_the_most():
    times = np.arange(1, 13) / 12
    assert loadings(times, "bridge")[0, -1] == pytest.approx(1, rel=1e-5)
    shares = (loadings(times, "pca") ** 2).sum(1)
    np.testing.assert_allclose(shares, np.linalg.eigvalsh(np.minimum.outer(times, times))[::-1], rtol=1e-4)


@pytest.mark.parametrize(
    ("times", "words"), [([0.0, 1.0], "Leave out time 0"), ([2.0, 1.0], "rising"), ([1.0], "one uniform")]
)
def test_bad_times_are_refused(times, words):
    with pytest.raises(ValueError, match=words):
        ppf.brownian(np.array([0.3, 0.4]), times)
