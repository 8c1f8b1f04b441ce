import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

from jaxvr.transforms import reuse


def looped(draw):
    return lambda key: lax.fori_loop(0, 5, lambda i, total: total + draw(key, i), 0.0)


def chained(next_keys):
    def simulate(key):
        def turn(state):
            key, drawn = next_keys(state[0])
            return key, state[1] + random.uniform(drawn)

        key, total = lax.while_loop(lambda state: state[1] < 3, turn, (key, 0.0))
        return total + random.normal(key)

    return simulate


def folded(*numbers):
    return lambda key: sum(random.uniform(random.fold_in(key, number)) for number in numbers)


ONCE = {
    "split": lambda key: jax.vmap(random.normal)(random.split(key, 3)).sum(),
    "rows of a scan": lambda key: lax.map(random.uniform, random.split(key, 4)).sum(),
    "different numbers": folded(0, 1),
    "a counter": looped(lambda key, i: random.uniform(random.fold_in(key, i))),
    "a range": lambda key: lax.map(lambda i: random.uniform(random.fold_in(key, i)), jnp.arange(4)).sum(),
    "a chain": chained(random.split),
    "either branch": lambda key: lax.cond(jnp.ones(()) > 0, random.uniform, random.normal, key),
}
AGAIN = {
    "two draws": lambda key: random.uniform(key) + random.normal(key),
    "two splits": lambda key: random.uniform(random.split(key)[0]) + random.uniform(random.split(key)[0]),
    "one number twice": folded(1, 1),
    "a split and a fold": lambda key: random.uniform(random.split(key)[0]) + folded(0)(key),
    "every turn": looped(lambda key, i: random.uniform(key)),
    "a number at every turn": looped(lambda key, i: folded(3)(key)),
    "a counter that repeats": looped(lambda key, i: random.uniform(random.fold_in(key, i % 2))),
    "an inner counter": looped(lambda key, _: looped(lambda key, i: random.uniform(random.fold_in(key, i)))(key)),
    "an outer counter": looped(lambda key, i: looped(lambda key, _: random.uniform(random.fold_in(key, i)))(key)),
    "a chain that stands still": chained(lambda key: (key, key)),
    "a chain that draws from its link": chained(lambda key: [random.split(key)[0]] * 2),
    "a broadcast key": lambda key: jax.vmap(random.normal)(jnp.broadcast_to(key, (3,))).sum(),
}


@pytest.mark.parametrize("name", [*ONCE, *AGAIN])
def test_whether_each_key_is_used_once(name):
    simulate = (ONCE | AGAIN)[name]
    jaxpr = jax.make_jaxpr(lambda words: simulate(random.wrap_key_data(words)))(np.zeros(2, np.uint32))
    assert reuse.uses_each_key_once(jaxpr) == (name in ONCE)
