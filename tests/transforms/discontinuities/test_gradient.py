"""``gradient`` against closed forms, for every way to jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, special, stats

import jaxvr as vr
from tests.support import assert_flagged, assert_near
from tests.transforms.discontinuities.support import slope, z

N, phi = 2**16, stats.norm.pdf


def barrier(u, spot):
    path = spot * jnp.exp(jnp.cumsum((0.05 - 0.045) / 16 + 0.3 / 4 * vr.ppf.normal(u)))
    return jnp.all(path < 1.2) * jnp.maximum(path[-1] - 0.9, 0)


def barrier_by_scan(u, spot):
    def day(state, x):
        price = state[0] * jnp.exp((0.05 - 0.045) / 16 + 0.3 / 4 * x)
        return (price, jnp.where(price < 1.2, state[1], 0.0)), None

    price, alive = lax.scan(day, (spot, 1.0), vr.ppf.normal(u))[0]
    return alive * jnp.maximum(price - 0.9, 0)


def walk(u, reach):
    return lax.scan(lambda x, v: (x + jnp.where(v < jnp.exp(-x / reach), 1.0, -1.0), None), 0.0, u)[0] ** 2


def choice(u, lift):
    return jnp.array([1.0, 4.0, 2.0])[jnp.argmax(jnp.array([0.0, lift, 0.5]) - jnp.log(-jnp.log(u)))]


def renewals(u, rate):
    """The arrivals of a Poisson process in one unit of time."""
    gaps = vr.ppf.exponential(u) / rate
    return lax.while_loop(
        lambda s: (s[1] < 1) & (s[0] < 23), lambda s: (s[0] + 1, s[1] + gaps[s[0] + 1]), (0, gaps[0])
    )[0]


def whole_part(mean):
    return 1 / np.expm1(1 / mean)


def waves(level):
    """P[sin(40u) > level], whose boundary has 13 roots."""
    start = np.arcsin(level) + 2 * np.pi * np.arange(7)
    return (np.minimum(start + np.pi - 2 * np.arcsin(level), 40) - start).sum() / 40


K = np.arange(-12, 13)
CASES = {
    "disc": (lambda u, r: 4.0 * (u[0] ** 2 + u[1] ** 2 <= r**2), 2, 0.8, 1.6 * np.pi),
    "digital": (lambda u, x: 1.0 * (x * jnp.exp(z(u) / 2) > 1), 1, 1.0, 2 * phi(0)),
    "barrier": (barrier, 16, 1.0, -0.05600846),
    "both tails": (lambda u, x: vr.ppf.normal(u).sum() ** 2 / 4 > x**2, 4, 1.0, -2 * phi(1)),
    "walk": (walk, 50, 100.0, 7.558188),
    "floor": (lambda u, x: jnp.floor(x * vr.ppf.exponential(u[0])), 1, 3.0, slope(whole_part, 3.0)),
    "poisson": (lambda u, x: vr.ppf.poisson(u[0], x) ** 2, 1, 4.0, 9.0),
    "argmax": (choice, 3, 1.0, 0.5942853),
    "while": (renewals, 24, 3.0, 1.0),
    "remainder": (lambda u, x: (z(u) / 4 + x) % 1.0, 1, 0.2, 1 - 4 * phi(4 * (K - 0.2)).sum()),
    "twice at once": (
        lambda u, x: jnp.where(z(u) > x, 2.0, 1.0) * jnp.where(2 * z(u) > 2 * x, 3.0, 1.0),
        1,
        0.3,
        -5 * phi(0.3),
    ),
}
MORE = {
    "barrier by scan": (barrier_by_scan, 16, 1.0, -0.05600846),
    "cond": (lambda u, x: lax.cond(z(u) > x, lambda: 3 + z(u), lambda: 1.0), 1, 0.5, -2.5 * phi(0.5)),
    "ceil": (lambda u, x: jnp.ceil(x * vr.ppf.exponential(u[0])), 1, 3.0, slope(whole_part, 3.0)),
    "cast": (lambda u, x: (x * vr.ppf.exponential(u[0])).astype(int), 1, 3.0, slope(whole_part, 3.0)),
    "round": (lambda u, x: jnp.round(z(u) / 4 + x), 1, 0.2, 4 * phi(4 * (K + 0.3)).sum()),
    "cents": (lambda u, x: jnp.round(1e4 * (z(u) + x)) / 1e4, 1, 0.2, 1.0),
    "sign": (lambda u, x: jnp.sign(z(u) - x), 1, 0.5, -2 * phi(0.5)),
    "argmin": (lambda u, x: jnp.argmin(vr.ppf.exponential(u) / jnp.ones(12).at[11].set(x)) == 11, 12, 2.0, 11 / 169),
    "searchsorted": (
        lambda u, x: jnp.searchsorted(x * jnp.arange(1.0, 6), z(u)),
        1,
        0.5,
        -(K[13:18] * phi(K[13:18] / 2)).sum(),
    ),
    "bernoulli": (lambda u, p: vr.ppf.bernoulli(u, p).sum() ** 2, 3, 0.3, 3 + 12 * 0.3),
    "binomial": (lambda u, p: vr.ppf.binomial(u[0], 10, p) ** 2, 1, 0.3, 10 + 180 * 0.3),
    "geometric": (lambda u, p: vr.ppf.geometric(u[0], p), 1, 0.25, -16.0),
    "table": (lambda u, p: vr.ppf.table(u[0], jnp.array([1.0, 5, 2]), jnp.array([p, 0.5 - p, 0.5])), 1, 0.2, -4.0),
    "gamma": (lambda u, a: vr.ppf.gamma(u[0], a) > 2, 1, 2.5, slope(lambda a: special.gammaincc(a, 2), 2.5)),
    "stuck at zero": (lambda u, x: jnp.maximum(z(u) - x, 0) == 0, 1, 0.5, phi(0.5)),
    "off zero": (lambda u, x: jnp.where(z(u) > x, z(u) - x, 0) > 0, 1, 0.5, -phi(0.5)),
    "many roots": (lambda u, x: jnp.sin(40 * u[0]) > x, 1, 0.3, slope(waves, 0.3)),
    "at a fixed jump": (lambda u, x: 1.0 * (z(u) > x) + 2.0 * (z(u) > 0.5), 1, 0.5, -phi(0.5)),
    "after a fixed jump": (lambda u, x: z(u) + 2.0 * (z(u) > 0) > x, 1, 2.5, -phi(0.5)),
    "over a fixed jump": (lambda u, x: 1.0 * (z(u) + 2.0 * (z(u) > 0) > x) + x, 1, 1.0, 1.0),
    "at a fixed kink": (lambda u, x: jnp.where(z(u) > 0, z(u), z(u) * 1.0) > x, 1, 0.0, -phi(0)),
    "one on another": (lambda u, x: jnp.where(z(u) > x, z(u) + 1, z(u) - 1) > x, 1, 0.5, -phi(0.5)),
    "angle": (
        lambda u, x: jnp.arctan2(z(u) + x, -1.0),
        1,
        0.0,
        2 * np.pi * phi(0) - integrate.quad(lambda y: phi(y) / (1 + y * y), -9, 9)[0],
    ),
}


@pytest.mark.parametrize("name", [*CASES, *(pytest.param(name, marks=pytest.mark.long) for name in MORE)])
def test_each_way_to_jump(key, name):
    model, dim, theta, truth = (CASES | MORE)[name]
    with vr.backend("native"):
        found = vr.gradient(key, model, dim=dim, n=N, args=(theta,))
    assert abs(found.mean - truth) <= 4 * found.stderr + 1e-6 and found.ok, found
    assert found.stderr < abs(truth) / (4 if "barrier" in name else 16)


def test_two_thresholds_at_one_place_each_get_their_own(key):
    def model(u, levels):
        return 1.0 * (z(u) > levels["a"]) + (jnp.array([2.0, 4.0]) * (z(u) > levels["b"])).sum()

    found = vr.gradient(key, model, dim=1, n=N, args=({"a": 0.5, "b": np.full(2, 0.5), "idle": 1.0},))
    assert found.ok and found.mean["idle"] == 0
    for name, jumps in (("a", 1), ("b", np.array([2, 4]))):
        assert np.all(abs(found.mean[name] + jumps * phi(0.5)) < 4 * found.stderr[name])


def test_draws_from_a_key(key):
    def simulate(key, p, logits):
        coins, pick = jax.random.split(key)
        return (
            jax.random.bernoulli(coins, p, (3,)).sum() ** 2
            + jnp.array([1.0, 4, 2])[jax.random.categorical(pick, logits)]
        )

    logits, values = np.array([0, 1, 0.5], np.float32), np.array([1, 4, 2])
    found = vr.gradient(key, vr.from_key(simulate), n=N, args=(0.3, logits), argnums=(0, 1))
    chances = special.softmax(logits)
    assert found.ok
    for mean, stderr, truth in zip(found.mean, found.stderr, (6.6, chances * (values - chances @ values)), strict=True):
        assert np.all(abs(mean - truth) < 4 * stderr) and np.all(stderr < 0.1)


@pytest.mark.parametrize("sampler", [vr.Antithetic(), vr.Sobol(), vr.Reflections()], ids=repr)
def test_samplers(key, sampler):
    model, dim, theta, truth = CASES["disc"]
    assert_near(vr.gradient(key, model, dim=dim, n=N, args=(theta,), sampler=sampler), truth)


def test_nets_that_agree_on_a_step_still_have_an_error_bar():
    def found(key):
        return vr.gradient(key, lambda u, x: jnp.maximum(z(u) - x, 0), dim=1, n=2**13, args=(0.5,), sampler=vr.Sobol())

    results = [*map(found, jax.random.split(jax.random.key(0), 20))]
    assert all(abs(x.mean + stats.norm.sf(0.5)) < 4 * x.stderr for x in results)


def test_several_outputs_with_a_control_are_shaped_as_a_jacobian(key):
    def model(u, n, w):
        return vr.Controlled({"over": z(u) * jnp.ones(3) > w[0] * jnp.arange(3), "sum": n * w.sum() * u[0]}, u[0], 0.5)

    found = vr.gradient(key, model, dim=1, n=N, args=(4, np.array([0.5, 2.0])), argnums=1)
    truth = np.stack([-np.arange(3) * phi(np.arange(3) / 2), np.zeros(3)], 1)
    assert np.all(abs(found.mean["over"] - truth) <= 4 * found.stderr["over"])
    np.testing.assert_allclose(found.mean["sum"], [2, 2], rtol=1e-5)


@pytest.mark.long
def test_under_jit_and_vmap_in_double_precision_and_for_a_gpu(key, x64):
    def slopes(radii):
        return jax.vmap(lambda r: vr.gradient(key, CASES["disc"][0], dim=2, n=N, args=(r,)))(radii)

    radii = jnp.array([0.3, 0.8])
    found = jax.jit(slopes)(radii)
    assert found.ok.all() and np.all(abs(found.mean - 2 * np.pi * radii) < 4 * found.stderr)
    for platform in ("cuda", "tpu"):
        assert "callback" not in jax.jit(slopes).trace(radii).lower(lowering_platforms=(platform,)).as_text()


@jax.custom_jvp
def spike(x):
    return jnp.where(x > 0, 1.0, 0.0)


spike.defjvp(lambda x, t: (spike(*x), t[0] / (1 + x[0] ** 2)))


def called_back(u, x):
    return jax.pure_callback(np.signbit, jax.ShapeDtypeStruct((), bool), z(u) - x, vmap_method="expand_dims")


UNFOLLOWED = {
    "a sort": (lambda u, x: jnp.argsort(u * jnp.array([x, 1, 1]))[0], 3),
    "no derivative": (lambda u, x: jax.pure_callback(np.sin, u[0], u[0], vmap_method="expand_dims") > x, 1),
    "under 32 bits": (lambda u, x: (u[0] + x).astype(jnp.bfloat16).astype(float) > 1, 1),
    "rule of its own": (lambda u, x: spike(z(u) - x), 1),
    "no coordinate": (vr.from_key(lambda key, x: jax.random.normal(jax.random.fold_in(key, x > 0)) > x), None),
}


@pytest.mark.parametrize("cause", UNFOLLOWED)
def test_what_cannot_be_followed_is_named_with_its_line(key, cause, tmp_path):
    model, dim = UNFOLLOWED[cause]
    found = vr.gradient(key, model, dim=dim, n=256, args=(0.5,))
    code = (
        spike.fun.__code__
        if "rule" in cause
        else getattr(model, "simulate", jax.tree_util.Partial(model)).func.__code__
    )
    assert_flagged(found, cause)
    assert_flagged(found, f"test_gradient.py:{code.co_firstlineno + 2 * ('rule' in cause)},")
    vr.save(tmp_path / "saved.json", found)
    assert vr.load(tmp_path / "saved.json").warnings == found.warnings


def test_a_callback_is_named(key):
    found = vr.gradient(key, called_back, dim=1, n=256, args=(0.5,))
    assert_flagged(
        found, f"test_gradient.py:{called_back.__code__.co_firstlineno + 1}, it comes from a sort, a callback"
    )


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"args": (3,)}, TypeError, "real floats"),
        ({"args": ()}, ValueError, "`args` holds 0"),
        ({"args": (1.0,), "argnums": (0, -1)}, ValueError, "twice"),
        ({"args": ({},)}, ValueError, "no numbers"),
    ],
)
def test_bad_arguments(key, options, error, words):
    with pytest.raises(error, match=words):
        vr.gradient(key, lambda u, x: u[0] > x, dim=1, n=10, **options)


@pytest.mark.long
def test_a_reorder_point_in_a_run_that_ends(key):
    def cost(u, s):
        def day(stock, v):
            left = stock - vr.ppf.exponential(v)
            return jnp.where(left < s, 6.0, left), stock + 10.0 * (left < s)

        return lax.scan(day, 6.0, u)[1].mean()

    difference = vr.estimate(key, lambda u: (cost(u, 2.02) - cost(u, 1.98)) / 0.04, dim=20, n=2**20)
    assert_near(vr.gradient(key, cost, dim=20, n=2**18, args=(2.0,)), difference.mean, difference.stderr)


def test_two_roots_far_apart_are_both_seen_by_every_point(key):
    found = vr.gradient(key, lambda u, x: 1.0 * (z(u) ** 2 > x**2), dim=1, n=2**12, args=(1.0,))
    assert_near(found, -2 * stats.norm.pdf(1))
    assert found.stderr < 1e-3


@pytest.mark.parametrize(
    "model",
    [
        lambda u, x: 1e4 + z(u) + vr.ppf.normal(u[1]) > 1e4 + x,
        lambda u, x: (1e3 + z(u)) - 1e3 + vr.ppf.normal(u[1]) > x,
    ],
    ids=["in steps", "in steps on a slope"],
)
def test_a_position_that_rounding_makes_rough_loses_no_roots(key, model):
    assert_near(vr.gradient(key, model, dim=2, n=2**22, args=(0.5,)), -stats.norm.pdf(0.5, scale=2**0.5))


@pytest.mark.long
def test_lines_that_graze_the_boundary_lose_nothing_after_adapt(key):
    found = vr.adapt(jax.random.key(5), lambda u, x: vr.ppf.normal(u).sum() > x, dim=4, n=2**14, args=(6.0,))
    assert_near(vr.gradient(key, found.model, n=2**21, args=(6.0,)), -stats.norm.pdf(3) / 2)
