import jax
import numpy as np
import pytest
from scipy import stats

from jaxvr import ppf
from tests.ppf.test_continuous import grid

CASES = {
    "bernoulli": (stats.bernoulli, [(0.0,), (0.3,), (1.0,)]),
    "geometric": (stats.geom, [(1e-4,), (0.3,), (0.999,)]),
    "poisson": (
        stats.poisson,
        [(0.0,), (1e-3,), (1e-12,), (0.3,), (0.7,), (4.0,), (17.0,), (100.0,), (399.0,), (401.0,), (1e5,)],
    ),
    "binomial": (
        stats.binom,
        [
            (0, 0.5),
            (1, 0.3),
            (20, 0.0),
            (20, 1.0),
            (20, 0.3),
            (1000, 0.999),
            (1e6, 1e-4),
            (1e6, 0.5),
            (40, 0.5),
            (1500, 0.5),
            (2000, 0.7),
            (3, 1e-6),
            (9000, 0.05),
        ],
    ),
}


def assert_inverts(found, u, law, slack):
    """F(x − 1) < u ≤ F(x), up to a relative ``slack`` in the nearer tail."""
    found, low = np.asarray(found, np.float64), u < 0.5
    assert np.isfinite(found).all()
    assert (np.diff(found) >= 0).all()
    assert np.where(low, law.cdf(found) >= u * (1 - slack), law.sf(found) <= (1 - u) * (1 + slack)).all()
    assert np.where(low, law.cdf(found - 1) < u * (1 + slack), law.sf(found - 1) > (1 - u) * (1 - slack)).all()


@pytest.mark.parametrize("name", CASES)
def test_traced_parameters_invert_scipys_distribution(name, bits):
    law, rows = CASES[name]
    u, columns = grid(bits), np.array(rows, f"float{bits}").T[:, :, None]
    found = jax.jit(getattr(ppf, name))(u, *columns)
    assert_inverts(found, u, law(*columns.astype(np.float64)), 3e-4 if bits == 32 else 1e-9)


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_fixed_parameters_are_exact(name, bits):
    law, rows = CASES[name]
    u = grid(bits)
    found = jax.jit(lambda u: [getattr(ppf, name)(u, *row) for row in rows])(u)
    for x, row in zip(found, rows, strict=True):
        assert_inverts(x, u, law(*row), 1e-9)


def test_a_huge_mean_against_the_sum_of_its_masses(bits):
    """SciPy's own distribution function is off by a thousandth here, beyond 4.5 standard deviations."""
    k = np.arange(2_970_000, 3_030_000)
    law, u = stats.rv_discrete(values=(k, (mass := stats.poisson.pmf(k, 3e6)) / mass.sum())), grid(32)
    assert_inverts(jax.jit(ppf.poisson)(u, 3e6), u, law, 3e-4 if bits == 32 else 1e-6)


def test_table_sorts_its_values_and_skips_empty_ones():
    u, xk, pk = grid(32), np.array([5.0, -1.0, 9.0, 2.0, -7.0]), np.array([0.25, 0.5, 0.0, 0.25, 0.0])
    truth = stats.rv_discrete(values=(xk, pk)).ppf(u)
    np.testing.assert_array_equal(ppf.table(u, xk, pk), truth)
    np.testing.assert_array_equal(jax.jit(ppf.table)(u, xk, pk), truth)
    with pytest.raises(ValueError, match=r"sum\(pk\)"):
        ppf.table(u, xk, pk / 2)
    assert np.isnan(jax.jit(ppf.table)(u, xk, pk / 2)).all()


def test_empirical_is_the_inverted_sample_distribution():
    u, sample = grid(32), np.random.default_rng(0).normal(size=37).astype(np.float32)
    np.testing.assert_array_equal(ppf.empirical(u, sample), np.quantile(sample, u, method="inverted_cdf"))
    with pytest.raises(ValueError, match="at least one"):
        ppf.empirical(u, [])
