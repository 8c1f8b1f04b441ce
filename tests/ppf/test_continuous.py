import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxvr import ppf

# name: SciPy's distribution, and rows of parameters
CASES = {
    "uniform": (stats.uniform, [(2.0, 3.0)]),
    "normal": (stats.norm, [(0.0, 1.0)]),
    "lognormal": (stats.lognorm, [(0.1,), (3.0,)]),
    "exponential": (lambda scale: stats.expon(scale=scale), [(1e-3,), (7.0,)]),
    "weibull": (stats.weibull_min, [(0.3,), (12.0,)]),
    "triangular": (stats.triang, [(0.0,), (0.3,), (1.0,)]),
    "pareto": (stats.pareto, [(0.7,), (30.0,)]),
    "logistic": (stats.logistic, [(0.0, 2.0)]),
    "gamma": (stats.gamma, [(0.05,), (0.5,), (1.0,), (7.3,), (1e3,), (1e5,)]),
    "beta": (stats.beta, [(0.05, 0.05), (0.5, 0.5), (1.0, 1.0), (2.0, 5.0), (0.1, 300.0), (1e4, 0.3), (1e5, 2e5)]),
    "student": (stats.t, [(0.5,), (1.0,), (2.0,), (4.5,), (30.0,), (1e4,), (1e9,)]),
}


def grid(bits):
    """Points of the samplers' grid, from its first to its last."""
    cells = 2 ** (23 if bits == 32 else 52)
    low = np.unique(np.concatenate([np.geomspace(1, cells / 2, 150), np.linspace(1, cells / 2, 100)]).astype(np.int64))
    u = (low - 0.5) / cells
    return np.concatenate([u, 1 - u[::-1]])


@pytest.mark.parametrize("name", CASES)
def test_matches_scipy_out_to_the_last_grid_point(name, bits):
    law, rows = CASES[name]
    u, columns = grid(bits), np.array(rows, f"float{bits}").T[:, :, None]
    found = np.asarray(jax.jit(getattr(ppf, name))(u, *columns), np.float64)
    exact = law(*columns.astype(np.float64))
    truth = np.where(u < 0.5, exact.ppf(u), exact.isf(1 - u))
    assert np.isfinite(found).all()
    assert (np.diff(found) >= 0).all()
    # A quantile is exp(t) at heart, so rounding t costs |t| roundings of the result.
    info = np.finfo(f"float{bits}")
    # Student's crosses zero, and SciPy's own triangular cancels there.
    size = np.maximum(abs(truth), 1 if name in ("student", "triangular") else info.tiny * 1e6)
    tolerance = (40 * info.eps if bits == 32 else 2e-11) * (1 + abs(np.log(size))) * size + info.tiny * 1e3
    assert (abs(found - truth) <= tolerance).all(), np.max(abs(found - truth) / tolerance, 1)


@pytest.mark.parametrize("name", ["normal", "exponential", "logistic"])
def test_monotone_and_accurate_on_every_float32_point(name):
    u = (np.arange(2**23) + 0.5) / 2**23
    found = np.asarray(jax.jit(getattr(ppf, name))(u))
    assert (np.diff(found) >= 0).all()
    truth = {"normal": stats.norm, "exponential": stats.expon, "logistic": stats.logistic}[name].ppf(u[::7])
    np.testing.assert_allclose(found[::7], truth, rtol=1e-6)


def test_solved_quantiles_are_monotone_on_neighbouring_points():
    starts = np.array([0, 2**21 - 2**13, 2**22 - 2**13, 2**23 - 2**14])[:, None]
    u = (starts + np.arange(2**14) + 0.5) / 2**23
    assert (np.diff(ppf.gamma(u, np.array([0.05, 50.0])[:, None, None])) >= 0).all()


def test_small_uniforms_off_the_grid_keep_their_precision():
    u = np.float32([1e-30, 1e-12, 3e-8, 1e-4, 0.1])
    np.testing.assert_allclose(jax.jit(ppf.exponential)(u), -np.log1p(-np.float64(u)), rtol=1e-6)
    np.testing.assert_allclose(ppf.normal(u), stats.norm.ppf(u), rtol=1e-6)
    assert ppf.normal(jnp.array([0.0, 1.0])).tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_derivatives_match_differences_of_scipy(name):
    law, rows = CASES[name]
    point = np.array({"triangular": (0.3,), "gamma": (0.7,), "beta": (2.0, 0.6), "student": (4.5,)}.get(name, rows[-1]))
    u = np.array([0.001, 0.2, 0.5, 0.9, 0.999])
    found = jax.jit(jax.jacrev(lambda theta: getattr(ppf, name)(u, *theta)))(point)
    for j, step in enumerate(1e-5 * np.eye(len(point))):
        truth = (law(*(point + step)).ppf(u) - law(*(point - step)).ppf(u)) / 2e-5
        np.testing.assert_allclose(found[:, j], truth, rtol=2e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "bad"),
    [("normal", (0.0, -1.0)), ("exponential", (-1.0,)), ("weibull", (0.0,)), ("triangular", (1.5,)),
     ("pareto", (-2.0,)), ("gamma", (0.0,)), ("lognormal", (np.nan,)), ("bernoulli", (1.2,)), ("geometric", (0.0,)),
     ("poisson", (-1.0,)), ("binomial", (2.5, 0.5))],
)  # fmt: skip
def test_invalid_parameters_are_refused_or_give_nan(name, bad):
    with pytest.raises(ValueError, match="must be"):
        getattr(ppf, name)(0.3, *bad)
    assert jnp.isnan(jax.jit(getattr(ppf, name))(0.3, *bad))
