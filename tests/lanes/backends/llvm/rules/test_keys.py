import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.lanes.backends.llvm.support import assert_agree


def test_jax_random_gives_the_same_bits(bits):
    def draws(seed):
        key = jax.random.key(seed)
        a, b, *rest = jax.random.split(jax.random.fold_in(key, seed), 12)
        raw = jax.random.split(jax.random.PRNGKey(3))[seed % 2]
        walked = lax.scan(lambda k, _: (jax.random.split(k)[0], jax.random.bits(k, (), jnp.uint8)), b, length=3)[1]
        return jax.random.uniform(a, (3, 5)), jax.random.randint(raw, (), 0, 9), jax.random.key_data(rest[-1]), walked

    assert_agree(draws, np.int32([0, 1, -5, 2**31 - 1]))


def test_a_key_taken_out_of_range_is_filled_in_both_words():
    def taken(j):
        return jax.random.key_data(jax.random.split(jax.random.key(1), 3).at[j].get(mode="fill"))

    assert_agree(taken, np.int32([0, 2, 3]))
