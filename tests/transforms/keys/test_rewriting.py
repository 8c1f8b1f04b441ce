"""Draws that ``from_key`` answers in another way keep their law, and gain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import special, stats

import jaxvr as vr
from jaxvr.transforms.keys.rewriting import inversions
from tests.support import assert_near

MEANS = jnp.array([0.5, 30.0, 900.0])
DRAWS = {
    "few integers": (lambda key: random.randint(key, (), -3, 10), stats.randint(-3, 10)),
    "many integers": (
        lambda key: random.randint(key, (), -(2**30), jnp.int32(2**30) + 12345),
        stats.randint(-(2**30), 2**30 + 12345),
    ),
    "choice": (lambda key: random.choice(key, jnp.arange(7)), stats.randint(0, 7)),
    "poisson": (lambda key: random.poisson(key, MEANS), stats.poisson(MEANS)),
    "mapped poisson": (lambda key: jax.vmap(random.poisson)(random.split(key, 3), MEANS), stats.poisson(MEANS)),
    "binomial": (lambda key: random.binomial(key, 50, jnp.array([0.1, 0.9])), stats.binom(50, [0.1, 0.9])),
    "binomial in a loop": (
        lambda key: lax.map(lambda key: random.binomial(key, 20.0, 0.3), random.split(key, 2)).sum(),
        stats.binom(40, 0.3),
    ),
    "gamma": (lambda key: random.gamma(key, MEANS), stats.gamma(MEANS)),
    "beta": (lambda key: random.beta(key, 2.0, 3.0), stats.beta(2, 3)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_the_law_is_kept_and_sobol_gains(key, name):
    draw, law = DRAWS[name]
    low = law.ppf(0.1)
    model = vr.from_key(lambda key: (1.0 * (x := draw(key)), 1.0 * (x <= low.astype(np.float32))))
    with vr.backend("native"):
        est = vr.estimate(key, model, n=2**15, sampler=vr.Sobol())
    assert np.all(abs(est.mean[0] - law.mean()) < 4 * est.stderr[0] + 1e-6 * law.std())
    assert np.all(abs(est.mean[1] - law.cdf(low)) < 4 * est.stderr[1] + 2**-15)
    assert np.all(est.variance_reduction[0] > 100)


def test_the_gammas_series_is_scipys_quantile():
    u, a = np.float32([2**-24, 1e-4, 0.3, 0.5, 0.99, 1 - 2**-24])[:, None], np.float32([1, 1.3, 4, 77, 1e4])
    found = np.exp(inversions.log_gamma_variate(u, u, a))
    np.testing.assert_allclose(found, special.gammaincinv(np.float64(a), np.float64(u)), rtol=2e-5)


def test_only_jaxs_own_draws_from_our_key_are_rewritten(key):
    @jax.jit
    def _poisson(key, mean):  # of the same name and types
        return random.poisson(key, mean) + 100

    def simulate(key):
        return (
            _poisson(key, 3.0),
            random.poisson(random.key(7), 50.0) + 0 * random.uniform(key),
            random.poisson(key, -1.0),
        )

    est = vr.estimate(key, vr.from_key(simulate), n=4096)
    assert abs(est.mean[0] - 103) < 4 * est.stderr[0]
    assert est.mean[1:] == (random.poisson(random.key(7), 50.0), random.poisson(key, -1.0))


def test_a_poisson_draw_has_its_derivative(key):
    assert_near(
        vr.gradient(key, vr.from_key(lambda key, mean: random.poisson(key, mean) ** 2), n=2**14, args=(4.0,)), 9
    )


@pytest.mark.parametrize(("time", "gain"), [(2.0, 10), (40.0, 1)])
def test_a_loop_of_random_length_has_coordinates_for_its_first_turns(key, time, gain):
    def arrivals(key):
        def turn(state):
            key, now = random.split(state[0])
            return key, state[1] + 1, state[2] + random.exponential(now)

        last, count, _ = lax.while_loop(lambda state: state[2] < time, turn, (key, -1, 0.0))
        return count + 0.01 * random.normal(last)

    assert_near(est := vr.estimate(key, model := vr.from_key(arrivals), n=2**15, sampler=vr.Sobol()), time)
    assert est.variance_reduction > gain and "32 draws" in repr(model)


def test_a_state_may_hold_a_key_that_is_unused(key):
    def step(state, key, spent):
        spare, now = random.split(key)
        x = random.normal(now)
        return (x, now if spent else spare), (
            x + 0.05 * x * x,
            state[0] * random.normal(state[1]),
            random.uniform(state[1]),
        )

    for spent in (False, True):
        model = vr.from_key(lambda state, key, spent=spent: step(state, key, spent), argnum=1)
        est = vr.replicate(
            key, model, (0.0, random.key(0)), steps=500, warmup=5, replications=64, sampler=vr.Antithetic()
        )
        assert np.all(abs(np.array(est.mean) - [0.05, spent, 0.5]) < 4 * np.array(est.stderr))
        assert (est.variance_reduction[0] > 30) != spent


def assert_same_law(ours, theirs, name):
    """Compare two samples by their distribution functions, which may differ by 4.5 standard errors at most."""
    ours, theirs = (np.nan_to_num(np.float64(x), nan=-1e300) for x in (ours, theirs))
    distance = stats.ks_2samp(ours, theirs, method="asymp").statistic
    assert distance < 4.5 * np.sqrt((1 / len(ours) + 1 / len(theirs)) / 4), name


def assert_laws_of_jax(draws, n=4096):
    """Each entry of each draw has the type and the law that it has with real keys."""

    def simulate(key):
        return {name: draw(random.fold_in(key, j)) for j, (name, draw) in enumerate(draws.items())}

    model = vr.from_key(simulate)
    ours = jax.jit(jax.vmap(model))(vr.uniforms(random.key(1), dim=model.dim, n=n)[:, 0])
    theirs = jax.jit(jax.vmap(simulate))(random.split(random.key(2), n))
    for name in draws:
        assert (ours[name].dtype, ours[name].shape) == (theirs[name].dtype, theirs[name].shape), name
        for pair in zip(ours[name].reshape(n, -1).T, theirs[name].reshape(n, -1).T, strict=True):
            assert_same_law(*pair, name)


BOUNDS = [
    (np.uint8(0), 300, "int32"),
    (np.int8(-100), np.int8(100), "int32"),
    (np.uint8(200), np.int16(600), "int32"),
    (-5, np.uint8(5), "int32"),
    (np.uint32(9), np.uint32(3), "int32"),
    (np.uint32(9), -3, "uint32"),
    (-4, 4, "uint32"),
    (np.uint8(250), 300, "uint8"),
    (-(2**31), np.uint32(2**31), "int32"),
    (np.int32([0, 7]), np.int32([1000, 3]), "int32"),
]


@pytest.mark.long
def test_bounds_of_any_type_give_the_integers_that_jax_gives(bits):
    def draw_between(low, high, dtype):
        return lambda key: random.randint(key, np.shape(low), low, high, dtype)

    assert_laws_of_jax({str(row): draw_between(*row) for row in BOUNDS})


def test_a_huge_range_is_uniform_though_jaxs_own_is_not(key):
    def in_lower_half(key):
        return random.randint(key, (), 0, 1_700_000_000) < 850_000_000

    assert_near(vr.estimate(key, vr.from_key(in_lower_half), n=2**14), 0.5)


@pytest.mark.long
def test_parameters_are_converted_and_broadcast_as_in_jax(bits):
    """The sizes are equal on purpose, so that an axis taken for another would not show in a shape."""
    grid = np.array([[1, 20], [5, 60]])

    def mapped(draw, in_axes=0):
        return lambda key: jax.vmap(draw, (0, in_axes))(random.split(key), grid)

    assert_laws_of_jax(
        {
            "poisson, unsigned": lambda key: random.poisson(key, jnp.array([-1, np.nan, 0, 3, 250]), dtype="uint8"),
            "poisson, mapped": mapped(lambda key, mean: random.poisson(key, mean, (2, 2))),
            "poisson, mapped across": mapped(random.poisson, 1),
            "randint, mapped": mapped(lambda key, high: random.randint(key, (2, 2), 0, high)),
            "binomial": lambda key: random.binomial(
                key, jnp.array([[7.9], [0], [-0.5]]), jnp.array([0, 0.3, 1, 1.5, np.nan])
            ),
            "gamma": lambda key: random.loggamma(key, jnp.array([0, 1e-3, 0.4, 50, np.inf, np.nan])),
            "gamma, mapped": mapped(lambda key, a: random.gamma(key, a, (2, 2)), 1),
        },
        n=1024,
    )


def test_draws_of_different_families_from_one_key_are_uncorrelated_as_in_jax(key):
    def simulate(key):
        digit = random.randint(key, (), 0, 10) - 4.5
        count = random.poisson(key, 3.0) - 3
        normal = random.normal(key)
        return jnp.array([digit * normal, count * normal, digit * count, digit * random.randint(key, (), 0, 10)])

    assert_near(vr.estimate(key, vr.from_key(simulate), n=4096), [0, 0, 0, 8.25])
