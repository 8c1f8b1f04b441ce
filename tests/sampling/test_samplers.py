import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import jaxvr as vr
from tests.support import SIGMAS, assert_covers, assert_gain, assert_near, disc_with_t, hit


class Mirror:
    """A user's own sampler: a point, and the same point with its coordinates reversed."""

    def group_size(self, dim):
        return 2

    def point(self, member, shared, own):
        return jnp.where(member == 0, shared, shared[::-1])


SAMPLERS = [
    vr.Independent(), vr.Antithetic(), vr.Antithetic(flip=[1]), vr.Reflections(), vr.Rotation(3),
    vr.LatinHypercube(5), vr.Sobol(replicates=4096), Mirror(),
]  # fmt: skip


def name(sampler):
    return type(sampler).__name__


@pytest.mark.parametrize("sampler", SAMPLERS, ids=name)
def test_each_point_is_uniform_and_groups_are_independent(key, sampler, bits):
    u = np.asarray(vr.uniforms(key, dim=3, n=2**15, sampler=sampler))
    assert u.dtype == f"float{bits}"
    assert ((u > 0) & (u < 1)).all()
    # 4³ cells for each member test the joint law; the bound allows for all members of all samplers.
    for member in np.moveaxis(u, 1, 0):
        cells = np.bincount((4 * member).astype(int) @ [1, 4, 16], minlength=64)
        assert stats.chisquare(cells).pvalue > 1e-5
    means = np.exp(u.prod(2)).mean(1)
    for lag in (1, 2, 7):
        assert abs(np.corrcoef(means[lag:], means[:-lag])[0, 1]) < SIGMAS / np.sqrt(len(means))


@pytest.mark.long
@pytest.mark.parametrize("sampler", [*SAMPLERS[:-2], vr.Sobol(), Mirror()], ids=name)
def test_intervals_cover_and_come_from_the_stated_points(sampler):
    keys = jax.random.split(jax.random.key(1), 2000)
    results = jax.vmap(lambda k: vr.estimate(k, disc_with_t, dim=2, n=2048, sampler=sampler))(keys)
    low, high = results.interval()
    assert_covers(np.mean((low <= np.pi / 4) & (np.pi / 4 <= high)), len(keys))
    u = np.asarray(vr.uniforms(keys[0], dim=2, n=2048, sampler=sampler), np.float64)
    assert (results.groups, results.n) == (len(u), u[..., 0].size)
    t = (u**2).sum(2)
    line = stats.linregress(t.mean(1) - 2 / 3, (t <= 1).mean(1))
    assert results.mean[0] == pytest.approx(line.intercept, rel=1e-6)
    assert results.stderr[0] == pytest.approx(line.intercept_stderr, rel=1e-3)


def test_a_few_nets_of_a_heavy_tail_still_cover():
    """Student's plain interval covers 90% here, which this many trials tell from 95%."""
    keys = jax.random.split(jax.random.key(1), 1000)
    results = jax.vmap(
        lambda k: vr.estimate(k, lambda u: vr.ppf.lognormal(u[0], 1), dim=1, n=2**13, sampler=vr.Sobol())
    )(keys)
    low, high = results.interval()
    assert_covers(np.mean((low <= np.exp(0.5)) & (np.exp(0.5) <= high)), len(keys))
    np.testing.assert_allclose(np.median((results.mean - low) / results.stderr), stats.t.isf(0.025, 31), rtol=1e-3)


def test_the_shape_of_each_group(key):
    def points(sampler):
        return np.asarray(vr.uniforms(key, dim=3, n=2**15, sampler=sampler), np.float64)

    u = points(vr.Antithetic(flip=[1]))
    assert (u[:, 0, 1] + u[:, 1, 1] == 1).all()
    assert abs(np.corrcoef(u[:, 0, 0], u[:, 1, 0])[0, 1]) < SIGMAS / np.sqrt(len(u))
    u = points(vr.Reflections())
    assert (np.sort((u > 0.5) @ [1, 2, 4], 1) == np.arange(8)).all()
    assert (abs(u - 0.5) == abs(u[:, :1] - 0.5)).all()
    u = points(vr.Rotation(3))
    np.testing.assert_allclose((u - u[:, :1]) % 1, np.broadcast_to(np.arange(3)[:, None] / 3, u.shape), atol=2**-22)
    for k in (5, 3001):
        strata = np.floor(k * points(vr.LatinHypercube(k)))
        assert (np.sort(strata, 1) == np.arange(k)[:, None]).all()


def test_latin_hypercube_leaves_exactly_the_interaction(key):
    """For f = ab with a and b centred, Var = Var(f)/(k − 1) up to O(k⁻²) (Stein 1987)."""
    est = vr.estimate(key, lambda u: (u[0] - 0.5) * (u[1] - 0.5), dim=2, n=256 * 8192, sampler=vr.LatinHypercube(256))
    assert_gain(est, 255 / 256)


def test_four_reflections_gain_what_theory_says(key):
    est = vr.estimate(key, hit, dim=2, n=4e6, sampler=vr.Reflections())
    assert_near(est, np.pi / 4)
    assert_gain(est, 1.43857)


@pytest.mark.parametrize(("dim", "n"), [(5, 4096), (21_201, 16)])
@pytest.mark.long
def test_unscrambled_sobol_is_scipys(key, dim, n):
    ours = vr.uniforms(key, dim=dim, n=n, sampler=vr.Sobol(1, scramble=False))
    np.testing.assert_array_equal(ours[0], qmc.Sobol(dim, scramble=False).random(n))


def test_scrambled_sobol_is_still_a_net_rounded_up_to_a_power_of_two(key):
    u = np.asarray(vr.uniforms(key, dim=2, n=3 * 200, sampler=vr.Sobol(3)))
    assert u.shape == (3, 256, 2)
    for across in 2 ** np.arange(9):
        boxes = (u * [across, 256 // across]).astype(int) @ [1, across]
        assert (np.sort(boxes, 1) == np.arange(256)).all()


def test_the_scramble_has_owens_variance(key):
    """A fully nested scramble stratifies: the mean of k points of f(u) = u has variance 1/(12k³)."""
    est = vr.estimate(key, lambda u: u[0], dim=1, n=8192 * 64, sampler=vr.Sobol(8192))
    assert_gain(est, 64**2, kurtosis=12)


@pytest.mark.parametrize(
    ("make", "dim", "words"),
    [
        (vr.Reflections, 40, "Pass `flip`"),
        (lambda: vr.Antithetic(flip=[2]), 2, "only 0 to 1"),
        (lambda: vr.Antithetic(flip=[0, 0]), 2, "twice"),
        (lambda: vr.Antithetic(flip=1), 2, r"flip=\[1\]"),
        (lambda: vr.Rotation(0), 2, "at least 1"),
        (vr.Sobol, 21_202, "21,201"),
        (lambda: vr.Sobol(scramble=False), 2, "no error bar"),
        (lambda: vr.Antithetic, 2, "Call it"),
        (lambda: "sobol", 2, "must be a sampler"),
    ],
)
def test_bad_samplers_are_refused(key, make, dim, words):
    with pytest.raises((ValueError, TypeError), match=words):
        vr.estimate(key, hit, dim=dim, n=100, sampler=make())
