"""A while loop that splits its key has cheap draws, which are equal or independent just where JAX's are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jaxvr as vr
from jaxvr.jaxpr import jaxprs
from jaxvr.transforms.keys.layout import FIXED_KEY
from jaxvr.transforms.keys.naming import hash_child
from tests.support import SIGMAS, assert_gain, assert_near


def epidemic(key):
    """The final size by Gillespie's method. Its mean is 62.140293, by recursion on the jump chain."""

    def event(state):
        well, ill, key = state
        key, draw = random.split(key)
        infection = random.uniform(draw) < 1.5 * well / (1.5 * well + 200)
        return well - infection, ill + 2 * infection - 1, key

    return 200 - lax.while_loop(lambda state: state[1] > 0, event, (198, 2, key))[0]


def walk(key, steps, shape=()):
    """The last key, and the sum of the normals that were drawn on the way."""

    def step(state):
        count, key, total = state
        key, draw = random.split(key)
        return count + 1, key, total + random.normal(draw, shape)

    return lax.while_loop(lambda state: state[0] < steps, step, (0, key, jnp.zeros(shape)))[1:]


def walk_in_scan(key, steps):
    def step(key, _):
        return random.fold_in(key, 0), random.normal(random.fold_in(key, 1))

    key, normals = lax.scan(step, key, length=steps)
    return key, normals.sum()


def values_of(simulate, n):
    model = vr.from_key(simulate)
    return jax.jit(jax.vmap(model))(vr.uniforms(random.key(0), dim=model.dim, n=n)[:, 0])


def test_an_epidemic_has_its_final_size(key, backend):
    assert_near(vr.estimate(key, vr.from_key(epidemic), n=2**16, sampler=vr.Antithetic()), 62.140293)


def test_an_event_costs_one_call_of_the_cipher_and_no_search():
    model = vr.from_key(epidemic)
    equations = jaxprs.all_equations(jax.make_jaxpr(model)(jnp.zeros(model.dim)))
    (loop,) = (eqn for eqn in equations if eqn.primitive.name == "while")
    names = [eqn.primitive.name for eqn in jaxprs.all_equations(loop.params["body_jaxpr"])]
    assert not {"random_split", "random_bits", "gather", "dynamic_slice"} & set(names)
    assert names.count("shift_left") == 20  # Each round has one rotation.


@pytest.mark.long
def test_the_draws_of_a_loop_are_independent_normals(bits):
    n = 4096
    totals = np.float64(values_of(lambda key: walk(key, 200, (3,))[1], n)) / np.sqrt(200)
    assert np.all(abs(totals.mean(0)) < SIGMAS / np.sqrt(n))
    assert np.all(abs(np.cov(totals.T) - np.eye(3)) < SIGMAS * np.sqrt((1 + np.eye(3)) / n))


@pytest.mark.long
@pytest.mark.parametrize("steps", [5, 32, 50])
def test_a_loop_and_a_scan_that_derive_the_same_keys_draw_the_same(steps):
    """The scan's draws are all counted, so the loop must find them in the table, and must end on the same key."""

    def simulate(key):
        return [(random.uniform(last), total) for last, total in (walk(key, steps), walk_in_scan(key, steps))]

    in_loop, in_scan = values_of(simulate, 16)
    np.testing.assert_allclose(in_loop, in_scan, atol=1e-4)
    assert len(np.unique(in_loop[0])) == 16


def test_a_loop_that_has_ended_is_not_restarted_by_a_later_key(key):
    def simulate(key):
        def retry(state):
            key, draw = random.split(state[0])
            return key, state[1] + random.uniform(draw)

        return lax.while_loop(lambda state: random.bernoulli(random.fold_in(state[0], 7), 0.9), retry, (key, 0.0))[1]

    assert_near(vr.estimate(key, vr.from_key(simulate), n=2**14), 4.5)


def test_simulators_with_and_without_a_loop_share_their_draws(key):
    without = vr.from_key(lambda key: walk_in_scan(key, 40)[1])
    with_loop = vr.from_key(lambda key: 1.01 * walk(key, 40)[1])
    difference = vr.compare(key, without, with_loop, n=4096)
    assert_near(difference, 0)
    assert_gain(difference, (1 + 1.01**2) / 0.01**2)


@pytest.mark.parametrize(("indices", "depth"), [([0, 1], 19), (range(100), 3), ([0, 2**16, 2**31, 2**31 + 2**16], 9)])
def test_no_two_names_in_a_tree_of_keys_are_equal(indices, depth):
    first, second = FIXED_KEY[:, None]
    names = []
    for _ in range(depth):
        children = hash_child(first[:, None], second[:, None], np.array(indices, np.uint32))
        first, second = (words.ravel() for words in np.broadcast_arrays(*children))
        names.append(np.uint64(first) << 32 | second)
    names = np.sort(np.concatenate(names))
    # A draw counts up from its name, so names must also lie apart. Random ones would be some 2²⁴ apart at least.
    assert np.diff(names).min() > 2**12
