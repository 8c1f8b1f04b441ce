"""JAX's own derivatives of an estimate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from jaxvr.transforms.discontinuities import pointwise
from tests.transforms.discontinuities.support import assert_mean, over_keys, z

pytestmark = pytest.mark.filterwarnings("error")
N, phi = 2**16, stats.norm.pdf


def disc(u, r):
    return 4.0 * (u[0] ** 2 + u[1] ** 2 <= r**2)


def test_captured_values_in_both_modes_leave_the_estimate_as_it_is(key):
    def area(r, **options):
        return vr.estimate(key, lambda u: disc(u, r), dim=2, n=N, **options).mean

    value, slope = jax.value_and_grad(area)(0.8)
    assert abs(slope - 1.6 * np.pi) < 4 * vr.gradient(key, disc, dim=2, n=N, args=(0.8,)).stderr
    np.testing.assert_allclose(jax.jvp(area, (0.8,), (1.0,)), (value, slope), rtol=1e-5)
    np.testing.assert_allclose(value, area(0.8), rtol=1e-6)
    assert jax.grad(area)(0.8, jumps=False) == 0
    with pytest.raises(TypeError, match="True or False"):
        area(0.8, jumps="no")


@pytest.mark.long
def test_a_control_that_jumps_and_a_statistic_in_many_parameters():
    def ratio(key, levels):
        def model(u):
            over = z(u) > levels
            return vr.Controlled((over[:3].sum(), 1 + u[1]), over[3], jax.scipy.stats.norm.sf(levels[3]))

        return vr.estimate(key, model, dim=2, n=2**12, statistic=lambda means: means[0] / means[1]).mean

    levels = np.array([-0.5, 0, 1, 0.2], np.float32)
    assert_mean(over_keys(lambda key: jax.grad(ratio, 1)(key, levels)), -phi(levels) * [1, 1, 1, 0] / 1.5)


@pytest.mark.parametrize("common", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_policy_against_itself_as_the_baseline(common):
    def gain(key, r):
        return vr.compare(key, lambda u: disc(u, 0.75), lambda u: disc(u, r), dim=2, n=2**12, common=common).mean

    assert_mean(over_keys(lambda key: jax.grad(jax.jit(gain), 1)(key, 0.75)), 1.5 * np.pi)


SMOOTH = {
    "a kink": lambda u, x: jnp.where(z(u) > x, z(u) - x, 0.0),
    "a leaky kink": lambda u, x: jnp.where(x * z(u) < 0, 0.1 * (x * z(u)), x * z(u)),
    "a jump that stands still": lambda u, x: x * (u[0] > 0.5) + jnp.floor(3 * u[0]),
    "a test of the parameter": lambda u, x: jnp.where(x > 0, x, 0) * u[0],
    "a jump that is not felt": lambda u, x: (x * u[0], u[0] > x)[0] + jax.lax.stop_gradient(jnp.round(x + u[0])),
    "library functions": lambda u, x: (
        jax.scipy.stats.norm.cdf(x + z(u)) + jax.nn.softplus(x * z(u)) + jax.nn.relu(z(u) - x)
    ),
    "quantile functions": lambda u, x: (
        vr.ppf.triangular(u[0], x) + vr.ppf.truncnorm(u[0], x, 3) + vr.ppf.student(u[0] * x, 5) + vr.ppf.gamma(u[0], x)
    ),
    "linear algebra": lambda u, x: jnp.linalg.solve(jnp.eye(2) + x * u[0], jnp.sort(jnp.array([x, u[0]])))[0],
}


@pytest.mark.parametrize("name", SMOOTH)
def test_nothing_is_sought_where_nothing_jumps(key, name, monkeypatch):
    monkeypatch.setattr(pointwise.ModelDiscontinuities, "surrogate", None)

    def spread(x, **options):
        found = vr.estimate(key, SMOOTH[name], dim=1, n=256, args=(x,), **options)
        return found.mean + found.stderr

    assert jax.make_jaxpr(jax.grad(spread))(0.5).out_avals[0].shape == ()


def test_a_kink_that_cannot_be_proved_one_keeps_its_numbers(key):
    def mean(x, **options):
        return vr.estimate(
            key, lambda u: jnp.where(jnp.exp(z(u)) > jnp.exp(x), z(u) - x, 0.0), dim=1, n=N, **options
        ).mean

    np.testing.assert_allclose(jax.grad(mean)(0.5), jax.grad(mean)(0.5, jumps=False), rtol=1e-6)


def test_what_only_the_mean_has_is_not_left_out_in_silence(key):
    def first(r):
        return vr.estimate(key, lambda u: r * (z(u) > r), dim=1, n=256)

    def second(r):
        return vr.estimate(key, lambda u: r * (z(u) > r), dim=1, n=256)

    for run in (first, second):  # they share a program, but not a line
        line = f"test_grad.py:{run.__code__.co_firstlineno + 1}"
        with pytest.warns(UserWarning, match=f"{line}, .*standard error"):
            jax.make_jaxpr(jax.grad(lambda r, run=run: run(r).stderr))(0.5)
    with pytest.warns(UserWarning, match=f"{line}, a second derivative"):
        jax.make_jaxpr(jax.hessian(lambda r: second(r).mean))(0.5)
    mean, stderr = jax.jvp(lambda r: ((found := first(r)).mean, found.stderr), (0.5,), (1.0,))[1]
    assert np.isfinite(mean) and np.isnan(stderr)
    with pytest.warns(UserWarning, match="a sort"):
        jax.make_jaxpr(jax.grad(lambda r: vr.estimate(key, lambda u: jnp.argsort(u - r * u[0])[0], dim=3, n=9).mean))(
            0.5
        )


@pytest.mark.long
def test_merged_runs_and_a_run_to_a_tolerance():
    def merged(key, r):
        return vr.merge([vr.estimate(k, disc, dim=2, n=2**10, args=(r,)) for k in jax.random.split(key)]).mean

    def until(key, r):
        return vr.estimate_until(key, disc, dim=2, atol=0.02, max_n=2**16, args=(r,)).mean

    for mean in (merged, until):
        assert_mean(over_keys(lambda key, mean=mean: jax.grad(mean, 1)(key, 0.8)), 1.6 * np.pi)


@pytest.mark.long
def test_quantiles_and_the_mean_beyond():
    def outputs(u, x):
        return jnp.stack([x**2 * z(u), z(u) + 3.0 * (u[1] < x), x * vr.ppf.poisson(u[0], 3.0)])

    def both(key, x):
        return jnp.stack([f(key, outputs, 0.9, dim=2, n=2**14, args=(x,)).mean for f in (vr.quantile, vr.shortfall)])

    def truth(x):
        grid = np.linspace(-3, 12, 300001)
        above = (1 - x) * stats.norm.sf(grid) + x * stats.norm.sf(grid - 3)
        point = np.interp(-0.1, -above, grid)
        excess = sum(w * (phi(point - m) - (point - m) * stats.norm.sf(point - m)) for w, m in ((1 - x, 0), (x, 3)))
        tail, beyond = stats.norm.ppf(0.9), stats.poisson(3).sf(np.arange(5, 40)).sum()
        return np.array(
            [[x**2 * tail, point, 5 * x], [x**2 * phi(tail) / 0.1, point + excess / 0.1, x * (5 + beyond / 0.1)]]
        )

    assert_mean(over_keys(lambda key: jax.jacrev(both, 1)(key, 0.4)), (truth(0.401) - truth(0.399)) / 0.002)
