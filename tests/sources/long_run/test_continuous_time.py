import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from tests.support import assert_flagged, assert_near


def ticks(j, u, duration):
    """Stretch j holds the level j, and ends with a reward of j + 1."""
    return j + 1, vr.Event(duration, rate={"level": j, "reward": 0}, reward={"level": 0, "reward": j + 1})


def run_ticks(key, duration=1.0, horizon=(5.25, 4.0), warmup=1.5):
    options = {"dim": 1, "replications": 2, "max_steps": 1000, "args": (duration,)}
    return vr.replicate_timed(key, ticks, 0, horizon=jnp.array(horizon), warmup=warmup, **options)


def test_straddling_stretches_are_split_and_events_counted_in_the_half_open_window(key, backend):
    est = run_ticks(key)
    level = [(0.5 * 1 + 2 + 3 + 4 + 0.25 * 5) / 3.75, (0.5 * 1 + 2 + 3) / 2.5]
    reward = [(2 + 3 + 4 + 5) / 3.75, (2 + 3 + 4) / 2.5]
    assert est.mean == pytest.approx({"level": np.mean(level), "reward": np.mean(reward)}, rel=1e-6)
    assert est.n == 6 + 5
    assert run_ticks(key, warmup=2.0).mean["reward"] == pytest.approx((12 / 3.25 + 7 / 2) / 2, rel=1e-6)
    assert run_ticks(key, duration=np.inf).mean == {"level": 0, "reward": 0}


def test_the_step_cap_and_bad_durations_give_no_number(key):
    capped = run_ticks(key, duration=0.005)
    assert np.isnan(capped.mean["level"])
    assert_flagged(capped, "max_steps")
    assert len(capped.warnings) == 1
    assert_flagged(run_ticks(key, duration=-1.0), "NaN")
    with pytest.raises(ValueError, match="leaves nothing"):
        run_ticks(key, warmup=4.5)
    with pytest.raises(TypeError, match="Event"):
        vr.replicate_timed(key, vr.models.Queue(), 0.0, horizon=9, warmup=1, replications=2)


def test_the_number_in_the_system_with_random_horizons(key, backend):
    def run(warmup, start):
        return vr.replicate_timed(
            key, vr.models.Queue().event, start, dim=2, warmup=warmup, replications=400, sampler=vr.Antithetic(),
            horizon=lambda k: 3000 + 1000 * jax.random.uniform(k),
        )  # fmt: skip

    est = run(500.0, 0)
    assert_near(est, 4)
    assert est.n == pytest.approx(2 * 3500 * 400, rel=0.02)
    assert_flagged(run(0.0, 60), "drifts")
    assert_flagged(run(3500.0, 0), "not beyond the warm-up")


def test_short_stretches_still_count_late_in_a_long_run_and_have_a_gradient(key):
    def mean(level):
        def step(first, u):  # 10⁶ + 0.01 is 10⁶ in float32
            return jnp.array(False), vr.Event(jnp.where(first, 1e6, 0.01), rate=level * ~first, reward=1.0 * ~first)

        return vr.replicate_timed(
            key, step, True, dim=1, horizon=1e6 + 64, warmup=1e6, replications=2, max_steps=8000
        ).mean

    assert jax.value_and_grad(mean)(3.0) == pytest.approx((103, 1), rel=1e-3)
