"""Operations on keys, expanded into arithmetic, give JAX's own bits."""

import jax
import numpy as np
import pytest
from jax import lax, random
from jax.extend.core import jaxpr_as_fun

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.passes.key_words import expand_keys
from jaxvr.sampling.generator import threefry


def draws(key):
    def step(key, t):
        key, used = random.split(key)
        return key, random.bits(random.fold_in(used, t), (3,))

    last, bits = lax.scan(step, key, np.arange(2))
    return bits, jax.vmap(random.bits)(random.split(last, 3)[1:]), random.key_data(last)


@pytest.mark.long
@pytest.mark.parametrize("partitionable", [True, pytest.param(False, marks=pytest.mark.long)])
def test_the_bits_are_the_same(partitionable):
    with jax.threefry_partitionable(partitionable):
        keys = random.split(random.key(1), 4)
        closed = expand_keys(jax.make_jaxpr(draws)(keys[0]), [True], threefry)
        assert not jaxprs.contains_primitive(closed, "random_split", "random_fold_in", "random_bits", "threefry2x32")
        actual = jax.vmap(jaxpr_as_fun(closed))
        with jax.disable_jit():
            for ours, truth in zip(actual(keys), jax.vmap(draws)(keys), strict=True):
                np.testing.assert_array_equal(ours, truth)


def test_keys_of_another_kind_are_left_alone():
    key = random.key(1, impl="rbg")
    closed = expand_keys(jax.make_jaxpr(draws)(key), [True], threefry)
    for ours, truth in zip(jaxpr_as_fun(closed)(key), draws(key), strict=True):
        np.testing.assert_array_equal(ours, truth)
