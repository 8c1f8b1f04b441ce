"""Path models, fused and as they were written. Their arithmetic is exact, so the results must be equal."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.passes import footprint
from jaxvr.jaxpr.passes.loop_fusion.fusion import fuse_loops
from jaxvr.jaxpr.passes.scalarize.scalarizer import Scalarizer

LANES = np.arange(7, dtype=np.int32) * 5 + 1
SHARED = np.float32(np.random.default_rng(0).integers(-4, 5, 1000))


def tame(x):
    """Small whole numbers, on which floats are exact in any order."""
    return x.astype(np.float32) % 17 - 8


def draw(lane, count):
    """Made as the generator makes uniforms: two from each costly call, which here ends in a ``clz``."""
    words = (lax.iota(np.int32, (count + 1) // 2) + lane) * 40503 + lane * lane
    for _ in range(8):
        words = (words * words >> 5 ^ words) * 7919
    words += lax.clz(words)
    return tame(jnp.stack([words >> 3 & 255, words >> 13 & 255], -1).reshape(-1)[:count])


def walk(steps, **options):
    def step(state, row):
        state = tame(3 * state + row.sum())
        return state, state

    return lax.scan(step, 1.0, steps, **options)[1]


def fused(model, budget):
    closed = jax.make_jaxpr(model)(LANES[0], SHARED)
    return fuse_loops(closed, [True, False], budget)


def assert_same_results(model, closed, scalarize=False):
    def lane(number, shared):
        if not scalarize:
            return jaxpr_as_fun(closed)(number, shared)
        return Scalarizer(8).evaluate(closed, [number, shared], [True, False], [False] * len(closed.out_avals))

    actual = jax.jit(jax.vmap(lane, (0, None)))(LANES, SHARED)
    expected = jax.tree.leaves(jax.jit(jax.vmap(model, (0, None)))(LANES, SHARED))
    for ours, truth in zip(actual, expected, strict=True):
        np.testing.assert_array_equal(ours, truth, strict=True)


def costly_calls(jaxpr):
    """How many times a run of the program evaluates the ``clz`` in ``draw``."""
    total = 0
    for eqn in jaxprs.open_jaxpr(jaxpr).eqns:
        total += eqn.outvars[0].aval.size if eqn.primitive is lax.clz_p else 0
        total += eqn.params.get("length", 1) * sum(map(costly_calls, jaxprs.inner_jaxprs(eqn)))
    return total


def barrier(lane, shared):
    path = 2 * walk(draw(lane, 602).reshape(301, 2))
    return path.max(), path[-1], (path * shared[:301]).sum(), jnp.argmax(path > 14), path[12::13].min()


def by_counter(lane, _):
    u = draw(lane, 600)
    return lax.fori_loop(0, 300, lambda t, x: tame(x * u[2 * t] + u[2 * t + 1]), 1.0)


def nested(lane, _):
    u = draw(lane, 600).reshape(100, 6)
    return lax.fori_loop(0, 100, lambda t, x: lax.fori_loop(0, 6, lambda j, y: tame(2 * y + u[t, j]), x), 1.0)


def counted_by_the_inner_loop(lane, _):
    u = draw(lane, 600)

    def inner(state, _):
        x, t = state
        return (tame(2 * x + u[t]), t + 1), None

    return lax.scan(lambda state, _: lax.scan(inner, state, length=6), (1.0, 0), length=100)[0][0]


def drawdown(lane, _):
    u = draw(lane, 601)
    path = jnp.append(u[0], jnp.cumsum(u[1:]))
    return (lax.cummax(path) - path).max(), (u[1:] ** 2).sum()


def returns(lane, _):
    path = walk(draw(lane, 600))
    monthly = path[20::21]
    return (path[1:] * path[:-1]).sum(), (monthly[1:] - monthly[:-1]).max(), (path - path[0]).min()


def pair_of_baskets(lane, shared):
    u = draw(lane, 600).reshape(200, 3)
    return jax.vmap(lambda z: jnp.cumsum(z @ shared[:9].reshape(3, 3), 0).min(1) @ shared[:200])(jnp.stack([u, -u]))


def two_levels(lane, _):
    u = draw(lane, 600)
    return walk(u)[-1] - walk(u.reshape(-1, 2).sum(1)).max()


def several_totals(lane, _):
    u = draw(lane, 600)
    return u.sum(), jnp.argmin(u), u.reshape(-1, 1).max(0)


NOTHING_LONG_IS_HELD = [
    several_totals,
    barrier,
    by_counter,
    nested,
    counted_by_the_inner_loop,
    drawdown,
    returns,
    pair_of_baskets,
    two_levels,
]


@pytest.mark.parametrize("model", NOTHING_LONG_IS_HELD)
def test_no_path_is_held_and_no_draw_is_made_twice(model):
    closed = fused(model, 300)
    assert footprint.measure(closed, [True, False]).widest <= 32
    assert 300 <= costly_calls(closed) <= 320
    assert_same_results(model, closed)


@pytest.mark.parametrize("signs", [[1], [1, -1]], ids=["alone", "in a pair"])
def test_a_long_sum_makes_each_draw_once_and_needs_no_loop(signs):
    def portfolio(lane, shared):
        u = jnp.outer(np.float32(signs), draw(lane, 601))
        return (shared[:600] * (tame(u[:, :1] + u[:, 1:] * shared[1:601]) < 0)).sum(1)

    closed = fused(portfolio, 300)
    assert footprint.measure(closed, [True, False]).widest == 301
    assert costly_calls(closed) == 302
    assert_same_results(portfolio, closed, scalarize=True)


def sorted_too(lane, _):
    u = draw(lane, 600)
    return jnp.sort(u)[7], walk(u).sum()


def two_passes(lane, _):
    u = draw(lane, 600)
    return walk(u + walk(u).max()).sum()


def long_lag(lane, _):
    path = walk(draw(lane, 600))
    return (path[200:] * path[:-200]).sum(), path[lane]


def backwards(lane, _):
    return walk(walk(draw(lane, 600)), reverse=True)


@pytest.mark.parametrize("model", [sorted_too, two_passes, long_lag, backwards])
def test_what_is_needed_twice_is_held_and_not_drawn_again(model):
    closed = fused(model, 300)
    assert costly_calls(closed) <= 320
    assert_same_results(model, closed)


def test_nan_and_infinities_pass_through_as_they_did():
    def model(lane, _):
        path = walk(draw(lane, 301))
        spoiled = jnp.where(path == lane % 17 - 8, jnp.nan, jnp.where(path > 6, jnp.inf, path))
        unreached = jnp.where(path > 99, 0, -jnp.inf)
        return jnp.argmax(spoiled), jnp.argmin(spoiled), spoiled.sum(), jnp.argmax(unreached), unreached.max()

    assert_same_results(model, fused(model, 300))


def test_a_short_program_and_one_with_a_callback_are_left_alone():
    def calls_back(lane, _):
        return walk(jax.pure_callback(np.negative, SHARED, draw(lane, 1000))).sum()

    for model in (lambda lane, _: walk(draw(lane, 4)).sum(), calls_back):
        closed = jax.make_jaxpr(model)(LANES[0], SHARED)
        assert fuse_loops(closed, [True, False], 300) is closed


def _rows(r, x):
    width = r.choice([1, 2, 3, 5])
    return x[: len(x) // width * width].reshape(-1, width)


def _scanned(r, x, y):
    def step(state, rows):
        state = tame(state[::-1] + rows[0].sum() * rows[1] + y[0])
        return state, (state, state[0] > 0)

    rows = _rows(r, x)
    last, (states, signs) = lax.scan(step, y[:2], (rows, jnp.resize(y, len(rows))), reverse=r.random() < 0.2)
    return r.choice([states.ravel(), states[:, 1] + signs, states.T.ravel(), states.max(1) + last[0]])


def _counted(r, x, y):
    first, stride = r.randrange(-2, 3), r.choice([1, 2])

    def step(state, _):
        value, t = state
        return (tame(2 * value + x[t]), t + stride), value

    return lax.scan(step, (y[-1], first), length=len(x) // stride + r.choice([0, 3]))[1]


STEPS = [
    _scanned,
    _scanned,
    _counted,
    lambda r, x, y: r.choice([lax.cumsum, lax.cummax, lax.cummin])(x, 0, r.random() < 0.2),
    lambda r, x, y: jnp.cumprod(jnp.sign(_rows(r, x) + 0.5), r.choice([0, 0, 1])).ravel(),
    lambda r, x, y: r.choice([jnp.add, jnp.multiply, jnp.maximum])(x[: len(y)], y[: len(x)]),
    lambda r, x, y: jnp.where(x > y[r.choice([0, 1, -1])], x, -x),
    lambda r, x, y: x[(lag := r.choice([1, 2, 7])) :] - x[:-lag],
    lambda r, x, y: x[r.randrange(3) :: r.choice([1, 2, 3])],
    lambda r, x, y: r.choice([x[::-1], jnp.roll(x, 2), x[np.arange(len(x)) // 2], x.at[3].set(y[5])]),
    lambda r, x, y: r.choice([jnp.append(y[:2], x), jnp.pad(x, (1, 2)), jnp.concatenate([x, y])]),
    lambda r, x, y: r.choice([jnp.sum, jnp.max, jnp.argmin, jnp.any])(_rows(r, x), 1),
    lambda r, x, y: x + r.choice([jnp.sum, jnp.min])(y),
    lambda r, x, y: (rows := _rows(r, x)) @ y[: rows.shape[1]],
]
ENDS = [
    lambda r, x: r.choice([jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin])(x),
    lambda r, x: r.choice([jnp.sum, jnp.argmax, jnp.all, jnp.any])(_rows(r, x) > -7, 0),
    lambda r, x: x[r.choice([0, 5, -1])],
    lambda r, x: x[:: len(x) // 5],
    lambda r, x: x,
]


def check_generated(seed):
    def model(lane, shared):
        r = random.Random(seed)
        u = draw(lane, r.randrange(100, 400))
        arrays = [shared[: r.randrange(50, 300)], u]
        for _ in range(r.randrange(2, 6)):
            x = tame(r.choice(STEPS)(r, r.choice(arrays[-2:][len(arrays) == 2 :]), r.choice(arrays)))
            arrays.append(x if len(x) >= 20 else u)
        return [r.choice(ENDS)(r, x) for x in (arrays[-1], r.choice(arrays[1:]), arrays[-1])]

    assert_same_results(model, fused(model, random.Random(seed).choice([60, 150, 400])), scalarize=seed % 2)


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 300))])
def test_generated_programs_agree(seed):
    check_generated(seed)
