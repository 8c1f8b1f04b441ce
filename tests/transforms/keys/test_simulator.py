import inspect

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax, random

import jaxvr as vr
from tests.support import SIGMAS, assert_gain, assert_near


def prices(key, shock=0.05):
    def step(carry, _):
        price, key = carry
        key, own = random.split(key)
        return (price * jnp.exp(shock * random.normal(own)), key), None

    return lax.scan(step, (1.0, key), length=16)[0][0]


def solved(key, volatility=0.2):
    tree = diffrax.VirtualBrownianTree(0, 1, tol=0.02, shape=(), key=key)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, v: 0.5 * y), diffrax.ControlTerm(lambda t, y, v: v * y, tree)
    )
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / 16, 1.0, args=volatility, max_steps=16).ys[0]


def two_levels(key):
    def model():
        centre = numpyro.sample("centre", dist.Normal(0, 0.3))
        with numpyro.plate("groups", 4):
            return jnp.exp(numpyro.sample("effect", dist.Normal(centre, 0.2))).mean()

    return numpyro.handlers.seed(model, key)()


def test_a_scan_gains_as_a_model_written_by_hand(key):
    model = vr.from_key(prices)
    assert repr(model) == "from_key(prices): 16 draws have coordinates"
    for sampler, gain in ((vr.Antithetic(), 20), (vr.Sobol(), 200)):
        with vr.backend("native"):
            est = vr.estimate(key, model, n=2**15, sampler=sampler)
        assert_near(est, np.exp(0.02))
        assert est.variance_reduction > gain
        by_hand = vr.estimate(key, lambda u: jnp.exp(0.05 * vr.ppf.normal(u).sum()), dim=16, n=2**15, sampler=sampler)
        assert est.mean == pytest.approx(float(by_hand.mean), rel=1e-5)


@pytest.mark.long
def test_diffrax_and_numpyro_run_unchanged(key):
    pairs = vr.estimate(key, vr.from_key(solved), n=2**13, sampler=vr.Antithetic())
    assert_near(pairs, (1 + 0.5 / 16) ** 16)
    assert pairs.variance_reduction > 20
    nets = vr.estimate(key, vr.from_key(two_levels), n=2**15, sampler=vr.Sobol())
    assert_near(nets, np.exp(0.065))
    assert nets.variance_reduction > 100


def awkward(key):
    """Each entry has a known mean only if keys that are equal give equal draws, and others independent ones."""
    a, b, c, d, e = random.split(key, 5)
    which = random.randint(a, (), 0, 2)
    raw = random.split(random.key_data(c))

    def rejected(carry):
        key, own = random.split(carry[0])
        return key, random.uniform(own)

    kept = lax.while_loop(lambda carry: carry[1] > 0.25, rejected, (d, 1.0))[1]
    return {
        "twice": (random.normal(b) * random.normal(b, (3,))[0], 1),
        "random fold": (random.normal(random.fold_in(b, which)) * random.normal(random.split(b)[0]), 0.5),
        "raw": (random.normal(raw[0]) * (random.normal(raw[1]) + random.normal(random.split(c)[0])), 1),
        "rejection": (kept, 0.125),
        "first try": (kept == random.uniform(random.split(d)[1]), 0.25),
        "cond": (lax.cond(which == 1, random.uniform, lambda k: 3 * random.uniform(k), e), 1),
        "vmap": (jax.vmap(random.uniform)(random.split(random.fold_in(e, 9), 3)).prod(), 0.125),
        "constant": (random.uniform(random.key(7)) + which, float(np.float32(0.5)) + FIXED),
        "low bits": (random.bits(random.fold_in(e, 5)) % 4 + random.bits(random.fold_in(e, 6), (), "uint8") / 255, 2),
        "poisson": (random.poisson(random.fold_in(e, 1), 3.0), 3),
        "gamma": (random.gamma(random.fold_in(e, 2), 2.5), 2.5),
    }


@pytest.mark.parametrize("sampler", [vr.Independent(), vr.Antithetic()], ids=str)
def test_loops_of_random_length_under_vmap(key, sampler, backend):
    def failures(key):
        return lax.while_loop(lambda i: random.uniform(random.fold_in(key, i)) > 0.25, lambda i: i + 1, 0)

    model = vr.from_key(lambda key: jax.vmap(failures)(random.split(key, 3)))
    assert_near(vr.estimate(key, model, n=2**14, sampler=sampler), 3)


@pytest.mark.skipif("num_streams" not in inspect.signature(random.bits).parameters, reason="needs a newer JAX")
def test_streams_of_one_key_stay_independent(key):
    model = vr.from_key(lambda key: jnp.less(*random.bits(key, num_streams=2)))
    assert_near(vr.estimate(key, model, n=2**14), 0.5)
    assert "several streams" in repr(model)


FIXED = float(random.uniform(random.key(7), dtype="float32"))


@pytest.mark.parametrize("sampler", [vr.Antithetic(), vr.LatinHypercube(4)], ids=str)
@pytest.mark.long
def test_every_kind_of_draw_keeps_its_distribution(key, sampler):
    model = vr.from_key(lambda key: {name: value - mean for name, (value, mean) in awkward(key).items()})
    est = vr.estimate(key, model, n=2**16, sampler=sampler)
    assert "coordinates seed" in repr(model)
    for name in est.mean:
        assert abs(est.mean[name]) <= SIGMAS * est.stderr[name] + 1e-6, name
    if sampler == vr.Antithetic():
        assert est.variance_reduction["gamma"] > 3
        assert est.variance_reduction["poisson"] > 2


@pytest.mark.parametrize(
    ("simulate", "words"),
    [
        (lambda key: key[0] / 2.0**32, "goes into"),
        (lambda key: random.uniform(jnp.stack([key, random.key(1)])[0 * random.bits(key)]), "mixed"),
    ],
)
def test_a_key_that_cannot_be_followed_is_a_real_one_at_each_point(key, simulate, words):
    model = vr.from_key(simulate)
    est = vr.estimate(key, model, n=10_000, sampler=vr.Antithetic())
    assert words in repr(model)
    assert_near(est, 0.5)


def test_arguments_gradients_and_the_other_estimators(key, bits):
    def simulate(key, shock):
        return vr.Controlled(prices(key, shock), random.uniform(random.fold_in(key, 99)), 0.5)

    model = vr.from_key(simulate)
    assert "once it has its arguments" in repr(model)
    slope = jax.jit(jax.grad(lambda s: vr.estimate(key, model, n=2**14, args=(s,), sampler=vr.Antithetic()).mean))(0.05)
    assert slope == pytest.approx(0.8 * np.exp(0.02), rel=SIGMAS * np.sqrt(2 / 2**13))
    assert model.dim == 17
    assert_near(vr.estimate_until(key, model, max_n=1e7, atol=1e-3, args=(0.05,)), np.exp(0.02))
    difference = vr.compare(key, vr.from_key(prices), vr.from_key(lambda k: prices(k, 0.051)), n=10_000)
    assert_near(difference, np.exp(8 * 0.051**2) - np.exp(0.02))
    assert difference.variance_reduction > 1000


@pytest.mark.long
def test_a_custom_derivative_sees_the_same_draws_as_its_function(key):
    @jax.custom_vjp
    def backward(scale, key):
        return scale * random.normal(key) ** 2

    backward.defvjp(lambda s, k: (backward(s, k), k), lambda k, g: (3 * g * random.normal(k) ** 2, None))
    forward = jax.custom_jvp(lambda scale, key: scale * random.normal(key) ** 2)
    forward.defjvp(lambda x, t: (forward(*x), 3 * t[0] * random.normal(x[1]) ** 2))
    for function in (backward, forward):
        model = vr.from_key(lambda key, scale, f=function: f(scale, key))
        mean, slope = jax.value_and_grad(lambda s, m=model: vr.estimate(key, m, n=100, args=(s,)).mean)(2.0)
        assert slope == pytest.approx(1.5 * float(mean), rel=1e-5)


def test_a_step_that_takes_a_key_and_a_family_to_tune(key):
    def customer(wait, key):
        service, gap = random.exponential(key, (2,))
        return (wait := jnp.maximum(wait + 0.8 * service - gap, 0)), wait

    with pytest.raises(ValueError, match="argnum=1"):
        vr.replicate(key, vr.from_key(customer), 0, steps=100, replications=2)
    runs = vr.replicate(key, vr.from_key(customer, argnum=1), 0, steps=20_000, replications=64, sampler=vr.Antithetic())
    assert_near(runs, 3.2)
    family = vr.from_key(lambda key, a: (x := random.uniform(key)) ** 2 + a * (x - 0.5))
    assert vr.tune(key, family, 0.0, n=1000, steps=100).params == pytest.approx(-1, abs=0.02)


@pytest.mark.long
def test_a_quantile_under_jit(key):
    """The last price is lognormal, with σ = 0.2."""
    est = jax.jit(lambda key: vr.quantile(key, vr.from_key(prices), 0.9, n=2**13))(key)
    assert_near(est, np.exp(0.2 * 1.281552))


def assert_as_with_real_keys(key, simulate, n=4000):
    values = np.asarray(lax.map(simulate, random.split(random.key(5), n)), float)
    assert_near(vr.estimate(key, vr.from_key(simulate), n=n), values.mean(), values.std() / n**0.5)


def test_a_table_of_draws_is_not_reused_when_a_large_captured_array_changes(key):
    ids = np.arange(200_000, dtype=np.int32)

    def simulate(key):
        return jax.vmap(lambda j: random.normal(random.fold_in(key, j)))(jnp.asarray(ids)[:8]).sum() ** 2

    for _ in range(2):
        assert_near(vr.estimate(key, vr.from_key(simulate), n=4000), 8.0)
        ids = ids + 1000


def through_a_reference(key):
    kept = jax.new_ref(random.key(0))
    kept[...] = key
    return kept[...]


def through_a_rule(key):
    same = jax.custom_jvp(lambda key, x: (random.fold_in(key, 3), x))
    same.defjvp(lambda primals, tangents: (same(*primals), tangents))
    return same(key, 1.0)[0]


WAYS = [
    through_a_reference,
    through_a_rule,
    lambda key: jax.new_ref(key)[...],
    lambda key: lax.platform_dependent(key, default=lambda k: random.fold_in(k, random.bits(k) % 64)),
    lambda key: lax.platform_dependent(key, cpu=lambda k: random.key(random.bits(k) >> 1), default=lambda k: k),
    lambda key: lax.optimization_barrier((key, 1.0))[0],
    lambda key: lax.while_loop(lambda k: random.uniform(k) < 0.5, lambda k: random.split(k)[1], key),
    lambda key: lax.cond(random.bernoulli(random.fold_in(key, 7)), lambda: key, lambda: random.key(1)),
    lambda key: random.split(key, 5)[random.randint(random.fold_in(key, 9), (), 0, 5)],
    lambda key: jnp.stack([random.key(2), key])[1],
    lambda key: jax.checkpoint(random.clone)(key),
]


@pytest.mark.parametrize(
    "ways",
    [*((j,) for j in range(5)), (5, 8), (7, 0), *(pytest.param(x, marks=pytest.mark.slow) for x in np.ndindex(11, 11))],
    ids=str,
)
def test_generated_simulators_have_the_law_that_real_keys_give(key, ways):
    def simulate(key):
        first = random.normal(key)
        for j in ways:
            key = WAYS[j](key)
        return (first + 2 * random.normal(key)) ** 2

    assert_as_with_real_keys(key, simulate)


def test_a_draw_that_only_a_derivative_rule_makes_is_random(key):
    f = jax.custom_vjp(lambda key, x: x * random.uniform(key))
    f.defvjp(lambda key, x: (f(key, x), key), lambda key, g: (None, g * random.normal(random.fold_in(key, 1)) ** 2))
    slope = jax.grad(lambda x: vr.estimate(key, vr.from_key(f), n=4000, args=(x,)).mean)(1.0)
    assert abs(slope - 1) < SIGMAS * (2 / 4000) ** 0.5


def normal_at(key, j=0):
    return random.normal(random.fold_in(key, j))


EXTRA_DRAWS = {
    "one before": lambda key: 0.01 * normal_at(key, 1) + normal_at(key),
    "a seeded one": lambda key: 0.01 * normal_at(key, random.randint(key, (), 1, 9)) + normal_at(key),
    "a real key": lambda key: 0.01 * normal_at(through_a_reference(key), 1) + normal_at(key),
}


@pytest.mark.parametrize("name", EXTRA_DRAWS)
def test_systems_share_a_keys_draws_though_one_draws_more(key, name):
    difference = vr.compare(key, vr.from_key(normal_at), vr.from_key(EXTRA_DRAWS[name]), n=4096)
    assert_near(difference, 0)
    assert_gain(difference, 2 / 0.01**2)


def test_so_do_those_of_a_selection(key):
    models = [vr.from_key(normal_at), vr.from_key(lambda key: EXTRA_DRAWS["one before"](key) + 0.01)]
    found = vr.select(key, models, delta=0.01, max_n=4000)  # apart, they would need a hundred thousand
    assert (found.best, found.ok) == (1, True)


def test_a_simulator_may_read_its_own_draws_past_their_end(key):
    assert_near(vr.estimate(key, vr.from_key(lambda key: random.uniform(key, (4,))[4]), n=1000), 0.5)
