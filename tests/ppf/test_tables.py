import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from jaxvr import ppf
from jaxvr.ppf.tables.density import integrate_side

CELLS = np.unique(np.concatenate([np.geomspace(1, 2**22, 3000).astype(int) - 1, np.arange(2**22 - 3000, 2**22)]))
GRID = np.concatenate([CELLS + 0.5, 2**23 - 0.5 - CELLS[::-1]]) / 2**23


@pytest.mark.parametrize(
    "law", [stats.gumbel_r(10, 2), stats.cauchy(), stats.triang(0.3), stats.lognorm(3), stats.genextreme(0.4)]
)
def test_a_continuous_table_is_monotone_and_within_its_stated_error(law, bits):
    table = ppf.from_scipy(law)
    x, exact = np.float64(table(GRID)), np.where(GRID < 0.5, law.ppf(GRID), law.isf(1 - GRID))
    scale = np.maximum(abs(exact), np.minimum(GRID, 1 - GRID) / law.pdf(exact))
    assert table.error < 1e-6
    assert (abs(x - exact) / scale).max() <= 3 * table.error
    assert (np.diff(x) >= 0).all()
    np.testing.assert_allclose(jax.grad(table)(0.7), 1 / law.pdf(law.ppf(0.7)), rtol=1e-3)
    np.testing.assert_array_equal(table(np.array([0, 1, 2, np.nan])), [*law.support(), np.nan, np.nan])


@pytest.mark.parametrize(
    "law",
    [stats.nbinom(5, 0.1), stats.binom(1000, 0.3, loc=-7), stats.rv_discrete(values=([1, 2.5, 7], [0.2, 0.5, 0.3]))],
)
def test_a_discrete_table_is_exact(law):
    np.testing.assert_array_equal(ppf.from_scipy(law)(GRID), law.ppf(GRID))


def test_a_heavy_discrete_tail_and_a_table_inside_a_model(key):
    zipf = ppf.from_scipy(stats.zipf(1.5))
    assert zipf(1 - 2.0**-20) == pytest.approx((2 * 2**20 / 2.612375) ** 2, rel=1e-3)
    weibull = ppf.from_scipy(stats.weibull_min(1.5))
    with vr.backend("native"):
        est = vr.estimate(key, lambda u: [weibull(u[0]), zipf(u[0]) == 1], dim=1, n=2**16, sampler=vr.Antithetic())
    assert (abs(np.array(est.mean) - [0.9027453, 1 / 2.612375]) < 4 * np.array(est.stderr)).all()


@pytest.mark.parametrize(
    ("given", "words"),
    [(stats.gamma, "frozen"), (stats.norm([0, 1]), "one valid"), (stats.pareto(0.1), "overflow"), (3, "such as")],
)
def test_what_has_no_table_is_refused(given, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ppf.from_scipy(given)


@pytest.mark.parametrize(
    ("a", "b"), [(5, 5.2), (10, 11), (-np.inf, -40), (-1, 2), (0, np.inf), (-np.inf, np.inf), (300, 301)]
)
def test_truncnorm_matches_scipy_far_into_the_tails(a, b, bits):
    exact = np.where(GRID < 0.5, stats.truncnorm.ppf(GRID, a, b), -stats.truncnorm.ppf(1 - GRID, -b, -a))
    tolerance = 2e-6 if bits == 32 else 1e-9
    np.testing.assert_allclose(ppf.truncnorm(GRID, a, b), exact, rtol=tolerance, atol=tolerance)


def test_truncnorm_has_derivatives_in_its_ends():
    slope = jax.grad(lambda a: ppf.truncnorm(0.3, a, jnp.inf))(6.0)
    wanted = (stats.truncnorm.ppf(0.3, 6.001, np.inf) - stats.truncnorm.ppf(0.3, 5.999, np.inf)) / 0.002
    assert slope == pytest.approx(wanted, rel=1e-3)
    with pytest.raises(ValueError, match="below"):
        ppf.truncnorm(0.5, 2, 1)


@pytest.mark.parametrize("law", [stats.poisson(3, loc=0.1), stats.binom(9, 0.3, -2.7), stats.geom(p=0.4, loc=1e-3)])
def test_a_discrete_law_may_be_shifted_by_any_amount(law):
    u = np.linspace(0.001, 0.999, 50, dtype=np.float32)
    np.testing.assert_allclose(vr.ppf.from_scipy(law)(u), law.ppf(u), rtol=1e-6)


def test_a_slow_distribution_is_tabulated_from_its_density():
    law, u = stats.norminvgauss(1, 0.5), np.float32([1e-6, 0.01, 0.5, 0.9, 1 - 2**-18])
    x = np.asarray(ppf.from_scipy(law)(u), float)
    np.testing.assert_allclose([*law.cdf(x[:3]), *law.sf(x[3:])], np.minimum(u, 1 - u), rtol=1e-4)


@pytest.mark.parametrize("law", [stats.beta(0.5, 2), stats.cauchy(3), stats.lognorm(2)], ids=lambda law: law.dist.name)
def test_an_integrated_density_keeps_poles_and_tails(law):
    tail = np.array([1e-7, 1e-3, 0.3])
    for end, truth in zip(law.support(), (law.ppf, law.isf), strict=True):
        quantile, error = integrate_side(law.pdf, law.median(), law.ppf(0.75) - law.ppf(0.25), end)
        np.testing.assert_allclose(quantile(tail), truth(tail), rtol=1e-5)
        assert error < 1e-9
