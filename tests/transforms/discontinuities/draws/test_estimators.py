"""The score function and the flip, against exact recursions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import special, stats

import jaxvr as vr
from jaxvr.transforms.discontinuities.draws import laws
from tests.transforms.discontinuities.support import assert_mean, over_keys, slope

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = np.arange(60.0)

# For each law: its outcomes, its parameters and the outcomes' probabilities, as functions of x.
LAWS = {
    "Bernoulli": (laws.BernoulliLaw(), np.array([False, True]), lambda x: (x, 1 - x), lambda x: np.array([1 - x, x])),
    "categorical": (
        laws.CategoricalLaw(),
        np.arange(4, dtype=np.int32),
        lambda x: (jnp.array([0, x, -jnp.inf, 2 * x]),),
        lambda x: special.softmax([0, x, -np.inf, 2 * x]),
    ),
    "table": (laws.TableLaw(), np.arange(3), lambda x: (jnp.array([x, 0, 1 - x]),), lambda x: np.array([x, 0, 1 - x])),
    "Poisson": (laws.PoissonLaw(), COUNTS, lambda x: (5 * x,), lambda x: stats.poisson.pmf(COUNTS, 5 * x)),
    "binomial": (laws.BinomialLaw(), COUNTS[:8], lambda x: (7.0, x), lambda x: stats.binom.pmf(COUNTS[:8], 7, x)),
}


@pytest.mark.parametrize("name", LAWS)
def test_both_estimators_have_the_derivative_as_their_exact_mean(name):
    law, outcomes, parameters, probabilities = LAWS[name]

    def f(level):
        return jnp.cos(1.0 * level)

    def terms(x, level, uniform):
        flip = law.flip(level, uniform, *parameters(x))
        factor = lax.stop_gradient(flip.weight * (f(flip.level) - f(level)))
        return f(level) * law.log_probability(level, *parameters(x)), factor * flip.rate

    every = jax.jit(jax.vmap(jax.vmap(jax.jacfwd(terms), (None, None, 0)), (None, 0, None)))
    for x in (0.3, 0.8):
        truth = slope(lambda x: probabilities(x) @ np.cos(1.0 * outcomes), x)
        for estimates in every(x, outcomes, (np.arange(4096) + 0.5) / 4096):
            assert abs(probabilities(x) @ np.asarray(estimates).mean(1) - truth) < 1e-3


MOVES = np.array([[[2.0, 0, 0], [0, 2, 0]], [[0, 2, 0], [0, 0, 2]], [[0, 0, 1], [2, 0, 0]]], np.float32)
REWARDS = np.array([[0.0, -1], [1, 0], [3, 5]], np.float32) + 10
POLICY = np.array([[0.0, 0.5], [0.3, 0], [0, -1]], np.float32)


def episode(key, policy, running_sum):
    def step(carry, key):
        state, total = carry
        choose, move = random.split(key)
        action = random.categorical(choose, jax.nn.log_softmax(policy[state]))
        reward = jnp.asarray(REWARDS)[state, action]
        return (random.categorical(move, jnp.asarray(MOVES)[state, action]), total + reward), reward

    (_, total), rewards = lax.scan(step, (0, 0.0), random.split(key, 12))
    return total if running_sum else rewards.sum()


def exact_return(policy):
    value = jnp.zeros(3)
    for _ in range(12):
        value = (jax.nn.softmax(policy) * (REWARDS + special.softmax(MOVES, -1) @ value)).sum(1)
    return value[0]


def reinforce(key):
    """With rewards to go and a leave-one-out baseline, in plain JAX."""

    def one(key, policy):
        def step(state, key):
            choose, move = random.split(key)
            log_policy = jax.nn.log_softmax(policy[state])
            action = random.categorical(choose, log_policy)
            after = random.categorical(move, jnp.asarray(MOVES)[state, action])
            return after, (jnp.asarray(REWARDS)[state, action], log_policy[action])

        return lax.scan(step, 0, random.split(key, 12))[1]

    def surrogate(policy):
        rewards, log_probabilities = jax.vmap(one, (0, None))(random.split(key, 64), policy)
        to_go = jnp.cumsum(rewards[:, ::-1], 1)[:, ::-1]
        return ((to_go - to_go.mean(0)) * log_probabilities).sum() / 63

    return jax.grad(surrogate)(POLICY)


@pytest.mark.long
@pytest.mark.parametrize("running_sum", [False, True])
def test_a_policy_gradient_varies_about_as_little_as_reinforce_with_rewards_to_go(running_sum):
    model = vr.from_key(lambda key, policy: episode(key, policy, running_sum))
    ours = over_keys(lambda key: jax.grad(lambda x: vr.estimate(key, model, n=64, args=(x,)).mean)(POLICY), 1024)
    assert_mean(ours, jax.jit(jax.grad(exact_return))(POLICY))
    assert ours.var(0).sum() < 1.3 * over_keys(reinforce, 1024).var(0).sum()


@pytest.mark.long
def test_tiny_chances_among_many_draws_are_not_missed(key):
    def failures(u, p):
        return (u[:30] < p).sum() + (u[30:] < 0.5 + p).prod()

    result = jax.grad(lambda p: vr.estimate(key, failures, dim=32, n=2**14, args=(p,)).mean)(1e-9)
    assert abs(result - 31) < 4 * 8 / 2**7  # A point gives 32 or 0, and gives 0 with probability 1/32.


@pytest.mark.long
def test_a_choice_with_weights_that_do_not_sum_to_one(key):
    model = vr.from_key(lambda key, x: random.choice(key, 4, (20,), p=jnp.array([x, 1, 2, 0])).sum())
    result = vr.gradient(key, model, n=2**16, args=(1.0,))
    assert result.ok and abs(result.mean + 20 * 5 / 16) < 4 * result.stderr < 0.2


@pytest.mark.long
def test_draws_at_any_turn_of_a_while_loop():
    def tosses(key, p):
        def toss(state):
            key, drawn = random.split(state[2])
            return state[0] + 1, random.bernoulli(drawn, p), key

        return lax.while_loop(lambda state: ~state[1], toss, (0, False, key))[0]

    def mean(key, p):
        return vr.estimate(key, vr.from_key(tosses), n=2**12, args=(p,)).mean

    assert_mean(over_keys(lambda key: jax.grad(mean, 1)(key, 0.02)), -2500.0)


@pytest.mark.long
def test_a_loop_is_reported_only_if_a_point_goes_beyond_the_turns_that_have_coordinates(key):
    def arrivals(key, rate):
        def wait(state):
            key, drawn = random.split(state[2])
            return state[0] + 1, state[1] + random.exponential(drawn) / rate, key

        return lax.while_loop(lambda state: state[1] < 1, wait, (-1, 0.0, key))[0]

    derivative = jax.grad(lambda rate: vr.estimate(key, vr.from_key(arrivals), n=2**14, args=(rate,)).mean)
    assert abs(derivative(2.0) - 1) < 0.25
    with pytest.warns(UserWarning, match="late in a while loop"):
        derivative(40.0)
