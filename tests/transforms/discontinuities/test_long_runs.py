import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from tests.transforms.discontinuities.support import assert_mean, over_keys, slope

pytestmark = pytest.mark.filterwarnings("error")
RUN = {"steps": 4000, "warmup": 400, "replications": 16}


def slopes(mean, at):
    return over_keys(lambda key: jax.grad(mean, 1)(key, at))


def test_the_chance_of_a_long_wait_seen_before_and_after_the_step():
    def step(wait, u, service):
        after = vr.models.Queue(service)(wait, u)[0]
        return after, (wait > 2) + 2.0 * (after > 2) + 4.0 * (after > 0)

    found = slopes(lambda key, x: vr.replicate(key, step, 0.0, dim=2, args=(x,), **RUN).mean, 0.6)
    assert_mean(found, slope(lambda x: 3 * x * np.exp(-2 * (1 / x - 1)) + 4 * x, 0.6))


@pytest.mark.long
def test_a_reorder_point_changes_the_state():
    """With exponential demands, the stock after ordering is S with weight 1, and otherwise uniform between s and S."""

    def step(stock, u, s):
        left = stock - vr.ppf.exponential(u[0])
        return jnp.where(left < s, 6.0, left), stock + 10.0 * (left < s)

    found = slopes(lambda key, s: vr.replicate(key, step, 6.0, dim=1, args=(s,), steps=4000, replications=16).mean, 2.0)
    assert_mean(found, slope(lambda s: (16 + (36 - s * s) / 2) / (7 - s), 2.0))


@pytest.mark.long
def test_a_short_run_from_a_key_has_the_derivative_of_its_own_mean():
    def step(on, key, p):
        on |= jax.random.bernoulli(key, p)
        return on, on

    def mean(key, p):
        return vr.replicate(
            key, vr.from_key(step, argnum=1), False, args=(p,), steps=20, warmup=3, replications=4096
        ).mean

    assert_mean(slopes(mean, 0.1), slope(lambda p: 1 - ((1 - p) ** np.arange(4, 21)).mean(), 0.1))


@pytest.mark.long
def test_a_queue_in_continuous_time():
    def step(present, u, rates):
        after, event = vr.models.Queue(1 / rates[1], rates[0]).event(present, u)
        return after, vr.Event(event.duration, rate=jnp.array([present, 0.0]), reward=jnp.array([0.0, after < present]))

    def means(key, rates):
        return vr.replicate_timed(
            key, step, 0, dim=2, args=(rates,), horizon=3000.0, warmup=100.0, replications=32
        ).mean

    assert_mean(over_keys(lambda key: jax.jacrev(means, 1)(key, jnp.array([1.0, 2.0]))), [[2, -1], [1, 0]])


def test_rewards_come_faster_when_the_durations_shrink():
    def rate(key, speed):
        step = lambda state, u: (state, vr.Event(vr.ppf.exponential(u[0]) / speed, reward=3.0))  # noqa: E731
        return vr.replicate_timed(key, step, 0.0, dim=1, horizon=200.0, warmup=10.0, replications=16).mean

    assert_mean(slopes(rate, 2.0), 3.0)


@pytest.mark.long
def test_a_jump_that_was_decided_long_ago_is_not_lost_in_silence(key):
    def step(state, u, scale):
        age, life = state
        worn = age > scale * life
        return (jnp.where(worn, 0.0, age + 1), jnp.where(worn, 1 + u[0], life)), worn

    with pytest.warns(UserWarning, match="test_long_runs.py.*steps before"):
        assert np.isnan(jax.grad(lambda x: vr.replicate(key, step, (0.0, 1.0), dim=1, args=(x,), **RUN).mean)(50.0))
