"""Derivatives at equal time: efficiency is 1 / (mean squared error × seconds), as a multiple of the rival's."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.flatten_util import ravel_pytree

import jaxvr as vr
from benchmarks.timing import race
from jaxvr import ppf

KEYS = [random.key(seed) for seed in range(60)]

# A Markov decision process, and a policy with one hidden layer.
STATES, ACTIONS, STEPS, EPISODES = 12, 4, 20, 64
_generator = np.random.default_rng(3)
MOVES = jnp.float32(2 * _generator.normal(size=(STATES, ACTIONS, STATES)))
REWARDS = jnp.float32(_generator.normal(size=(STATES, ACTIONS)))
FEATURES = jnp.float32(_generator.normal(size=(STATES, 16)))
POLICY = jnp.float32(_generator.normal(size=(32, 16)) / 4), jnp.float32(_generator.normal(size=(ACTIONS, 32)) / 6)


def log_policy(weights, state):
    hidden, output = weights
    return jax.nn.log_softmax(output @ jnp.tanh(hidden @ FEATURES[state]))


def episode(key, weights):
    """The reward at each step, and the log probability of the action that was taken."""

    def step(state, key):
        action_key, move_key = random.split(key)
        log_probabilities = log_policy(weights, state)
        action = random.categorical(action_key, log_probabilities)
        return random.categorical(move_key, MOVES[state, action]), (REWARDS[state, action], log_probabilities[action])

    return lax.scan(step, 0, random.split(key, STEPS))[1]


def exact_return(weights):
    """By dynamic programming."""
    probabilities = jnp.exp(jax.vmap(log_policy, (None, 0))(weights, jnp.arange(STATES)))
    values = jnp.zeros(STATES)
    for _ in range(STEPS):
        values = (probabilities * (REWARDS + jax.nn.softmax(MOVES) @ values)).sum(1)
    return values[0]


def reinforce(weights, key):
    """The surrogate of REINFORCE, with rewards to go and a leave-one-out baseline."""
    rewards, log_probabilities = jax.vmap(episode, (0, None))(random.split(key, EPISODES), weights)
    to_go = jnp.cumsum(rewards[:, ::-1], 1)[:, ::-1]
    return (lax.stop_gradient(to_go - to_go.mean(0)) * log_probabilities).sum() / (EPISODES - 1)


def report(name, estimators, truth):
    """Print the efficiency of the first of two functions of a key, against the second."""
    timings = race({label: lambda run=run: run(KEYS[0]) for label, run in estimators.items()})
    errors = {label: np.mean([np.sum((run(key) - truth) ** 2) for key in KEYS]) for label, run in estimators.items()}
    ours, rival = (errors[label] * timings[label].seconds for label in estimators)
    details = "; ".join(f"{x}: error {errors[x] ** 0.5:.2g} in {1e3 * timings[x].seconds:.2g} ms" for x in estimators)
    print(f"  {name:16}{rival / ours:10.3g}   {details}", flush=True)


def policy_gradient():
    model = vr.from_key(lambda key, weights: episode(key, weights)[0].sum())

    def estimated_return(weights, key):
        return vr.estimate(key, model, n=EPISODES, args=(weights,)).mean

    def flat_gradient(objective):
        return jax.jit(lambda key: ravel_pytree(jax.grad(objective)(POLICY, key))[0])

    estimators = {"jaxvr": flat_gradient(estimated_return), "REINFORCE": flat_gradient(reinforce)}
    report("policy gradient", estimators, ravel_pytree(jax.grad(exact_return)(POLICY))[0])


def against_differences(name, model, dim, at, truth):
    def by(method):
        return jax.jit(lambda key: vr.gradient(key, model, n=2**16, dim=dim, args=(at,), method=method).mean)

    report(name, {method: by(method) for method in ("auto", "differences")}, truth)


def walk(u, reach):
    """The squared end of a walk that is less likely to rise, the higher it is."""
    return lax.scan(lambda x, v: (x + jnp.where(v < jnp.exp(-x / reach), 1.0, -1.0), None), 0.0, u)[0] ** 2


def main():
    policy_gradient()
    against_differences("walk", walk, 50, 100.0, 7.558188)  # The truth comes from its transition matrix.
    against_differences("Poisson count", lambda u, mean: ppf.poisson(u[0], mean) ** 2, 1, 4.0, 9)


if __name__ == "__main__":
    main()
