import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from jaxvr.models import Queue
from tests.support import assert_flagged, assert_near, least_squares


def test_it_is_the_regression_of_the_truncated_means_whatever_the_blocks(key, small_tiles, backend):
    def step(state, u, mean):
        wait, _ = Queue(mean)(state["wait"], u)
        return {"wait": wait, "count": state["count"] + 1}, (wait, u[0] ** 2)

    def controlled(state, u, mean):
        state, (wait, square) = step(state, u, mean)
        return state, vr.Controlled(wait, square, 1 / 3)

    init = {"wait": np.arange(150) / 10, "count": np.zeros(150, np.int32)}
    options = {"dim": 2, "steps": 333, "replications": 150, "sampler": vr.Antithetic(), "args": (0.7,), "init_axis": 0}
    waits, squares = (np.float64(x)[:, 41:].mean(1) for x in vr.trajectories(key, step, init, **options))
    est = vr.replicate(key, controlled, init, warmup=41, **options)
    mean, stderr, alpha = least_squares(waits.reshape(-1, 2).mean(1), squares.reshape(-1, 2).mean(1), 1 / 3)
    np.testing.assert_allclose([est.mean, est.stderr, est.alpha], [mean, stderr, alpha[0]], rtol=1e-4)
    assert (est.n, est.groups, est.warmup, est.df) == (49_950, 75, 41, 73)


def test_trajectories_follow_the_step_from_a_random_start(key):
    def step(x, u):
        return x + 1, jnp.stack([x, u[0]])

    options = {"dim": 1, "steps": 7, "replications": 20_001}
    runs = np.asarray(vr.trajectories(key, step, jax.random.uniform, **options))
    assert runs.shape == (20_001, 7, 2)
    np.testing.assert_allclose(runs[..., 0] - runs[:, :1, 0], np.tile(np.arange(7), (20_001, 1)), atol=1e-5)
    draws = np.column_stack([runs[:, 0, 0], runs[..., 1]])
    np.testing.assert_allclose(np.cov(draws.T), np.eye(8) / 12, atol=4 / 12 / np.sqrt(20_001))
    curve = vr.trajectories(key, step, jax.random.uniform, average=True, **options)
    np.testing.assert_allclose(curve, np.float64(runs).mean(0), rtol=1e-5)


def test_one_run_of_ten_million_steps_in_float32(key):
    est = vr.replicate(key, Queue(), 0, steps=1e7, replications=1)
    assert_near(est, 3.2)
    # The long-run variance of the wait is ρ³(2 + 5ρ − 4ρ² + ρ³)/(1 − ρ)⁴/λ² (Daley 1968).
    exact = np.sqrt(0.8**3 * (2 + 5 * 0.8 - 4 * 0.8**2 + 0.8**3) / 0.2**4 / 1e7)
    assert est.stderr == pytest.approx(exact, rel=4 / np.sqrt(2 * float(est.df)))
    assert est.ess == pytest.approx(15.36 / float(est.stderr) ** 2, rel=0.05)


def automatic(key, load, start, replications, steps):
    return vr.replicate(key, Queue(load), start, steps=steps, replications=replications)


@pytest.mark.parametrize("start", [0.0, 100.0])
def test_automatic_warmup_covers_and_rarely_cries_wolf(key, start):
    results = [automatic(k, 0.9, start, 20, 10_000) for k in jax.random.split(key, 300)]
    covers = np.mean([low <= 8.1 <= high for low, high in (est.interval() for est in results)])
    assert covers > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 300)
    assert np.mean([est.ok for est in results]) > 0.9


def test_runs_that_do_not_settle_are_flagged(key):
    assert_flagged(automatic(key, 1.1, 0.0, 20, 10_000), "drifts")
    assert_flagged(automatic(key, 0.9, 100.0, 1024, 1000), "drifts")
    given = vr.replicate(key, Queue(0.9), 0.0, steps=2000, replications=1024, warmup=0)
    assert_flagged(given, "drifts")
    assert given.bias_ratio == pytest.approx((8.1 - given.mean) / given.stderr, abs=4)


def test_the_warmup_grows_with_replications_and_the_slowest_output_decides(key):
    def step(x, u):
        x = x * jnp.array([0.5, 0.98]) + vr.ppf.normal(u)
        return x, {"fast": x[0], "slow": x[1]}

    def run(key, replications):
        return vr.replicate(key, step, jnp.full(2, 50.0), dim=2, steps=2000, replications=replications)

    few, many = jax.jit(run, static_argnums=1)(key, 8), run(key, 2048)
    assert 100 < few.warmup < many.warmup
    assert many.ok
    assert abs(many.mean["slow"]) < 4 * many.stderr["slow"]


@pytest.mark.long
def test_the_queues_derivative_by_both_routes(key):
    def with_tangent(state, u):
        (wait, _), (slope, _) = jax.jvp(lambda w, m: Queue(m)(w, u), (state[0], 0.8), (state[1], 1.0))
        return (wait, slope), slope

    options = {"dim": 2, "steps": 20_000, "replications": 64, "warmup": 2000, "sampler": vr.LatinHypercube(4)}
    own = vr.replicate(key, with_tangent, (0.0, 0.0), **options)
    assert abs(own.mean - 24) < 4 * own.stderr
    assert jax.grad(lambda m: vr.replicate(key, Queue(m), 0.0, **options).mean)(0.8) == pytest.approx(
        float(own.mean), rel=1e-4
    )


def test_two_long_run_systems_under_common_numbers_and_merged(key, backend):
    def both(waits, u):
        a, b = Queue(0.8)(waits[0], u)[0], Queue(0.79)(waits[1], u)[0]
        return (a, b), jnp.stack([b - a, a])

    halves = [
        vr.replicate(k, both, (0.0, 0.0), dim=2, steps=10_000, replications=50, warmup=1000)
        for k in jax.random.split(key)
    ]
    est = vr.merge(halves)
    assert_near(est, [0.79**2 / 0.21 - 3.2, 3.2])
    assert est.stderr[0] < est.stderr[1] / 5
    assert (est.groups, est.n, est.warmup) == (100, 1_000_000, 1000)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"warmup": 100}, "leaves nothing"),
        ({"sampler": vr.Sobol()}, "no sense for a long run"),
        ({"step": lambda x, u: x + u[0]}, r"\(next state, observation\)"),
        ({"step": lambda x, u: (x + u, x)}, "must match"),
        ({"step": lambda x, u: (x + u[2], x)}, "Raise `dim`"),
        ({"init": np.zeros(3), "init_axis": 0}, "a row for each of the 4"),
        ({"init": "empty"}, "`init` must be"),
        ({"replications": 0}, "at least 1"),
    ],
)
def test_mistakes_are_named(key, change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        vr.replicate(**{"key": key, "step": Queue(), "init": 0.0, "dim": 2, "steps": 100, "replications": 4} | change)


def test_replications_that_are_all_the_same_are_told_so(key):
    def step(state, u):
        spare, now = jax.random.split(state[1])
        x = 0.5 * state[0] + jax.random.normal(now)
        return (x, spare), x

    est = vr.replicate(key, step, (0.0, jax.random.key(0)), dim=1, steps=1000, replications=32)
    assert not est.ok
    assert [words[:29] for words in est.warnings] == ["All replications are the same"]
