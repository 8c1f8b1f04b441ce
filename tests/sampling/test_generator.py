import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

import jaxvr as vr
from jaxvr.arrays import library_settings
from jaxvr.sampling import counters, generator, grid
from jaxvr.sources import preparation
from jaxvr.sources.independent.accumulation import Accumulated
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.stats.sums import moments


def test_threefry_matches_jax_bit_for_bit():
    k0, k1, *words = np.random.default_rng(0).integers(2**32, size=2002, dtype=np.uint32)
    words = np.array(words)
    ours = jax.jit(generator.threefry)(k0, k1, words[:1000], words[1000:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(jnp.array([k0, k1]), words))


def test_uniforms_are_the_ciphers_words(key):
    row = threefry_2x32(jax.random.key_data(key), np.uint32([generator.Stream.SHARED, 0]))
    words = threefry_2x32(row, np.uint32([0, 0, 0, 0, 1, 2])).reshape(2, 3).T
    np.testing.assert_array_equal(vr.uniforms(key, dim=2, n=3)[:, 0], (np.asarray(words >> 9) + 0.5) / 2**23)


def test_the_ends_of_the_grid_are_inside_and_flip_exactly(bits):
    width, word = grid.uniform_grid()
    ends = np.asarray(jax.jit(grid.midpoint)(np.array([0, 2**width - 1], word)))
    assert ends.dtype == f"float{bits}"
    assert ends.tolist() == [2.0 ** -(width + 1), 1 - 2.0 ** -(width + 1)]
    assert (1 - ends).tolist() == ends[::-1].tolist()


def test_counters_carry_past_32_bits():
    high, low, term = np.random.default_rng(1).integers(2**32, size=(3, 100), dtype=np.uint32)
    for factor in (1, 3, 65_537, 2**30):
        found = jax.jit(counters.multiply_add, static_argnums=1)((high, low), factor, term)
        exact = ((high.astype(np.uint64) << 32) + low) * np.uint64(factor) + term
        np.testing.assert_array_equal((np.uint64(found[0]) << 32) + np.uint64(found[1]), exact)


def test_groups_are_numbered_without_gap_across_2_to_the_32(key, backend):
    recorder = preparation.TracedModel(preparation.trace_model(lambda u: u, (), 1))
    plan, operands = IndependentPoints(jax.random.key_data(key), 1, 2**33).job(recorder)
    walk, start = plan.begin(operands, 1), counters.counter_of(2**32 - 2)
    row = threefry_2x32(jax.random.key_data(key), np.uint32([generator.Stream.SHARED, 0]))
    words = threefry_2x32(row, np.uint32([0, 0, 1, 1, 2**32 - 2, 2**32 - 1, 0, 1]))[:4]
    for advance in map(library_settings(), (walk.advance, jax.jit(walk.advance))):
        sums = []
        for end in range(2**32 - 1, 2**32 + 3):
            after = advance(Accumulated(moments.empty(1, 0), start), goal=counters.counter_of(end))
            assert tuple(map(int, after.done)) == divmod(end, 2**32)
            sums.append(float(after.moments.sums.first[0, 0]))
        np.testing.assert_allclose(sums, np.cumsum((np.asarray(words >> 9) + 0.5) / 2**23), rtol=2e-7)

    ends = [0, 5, 2**32 - 1, 2**32 + 3, 2**33 + 5]
    for a, b in itertools.combinations(ends, 2):
        for gap in (counters.counter_distance, jax.jit(counters.counter_distance)):
            with np.errstate(over="ignore"):
                assert gap(counters.counter_of(a), counters.counter_of(b), 2**30) == min(b - a, 2**30)


def test_points_depend_on_neither_n_nor_dim_nor_the_kind_of_key(key):
    many = vr.uniforms(key, dim=5, n=40)
    np.testing.assert_array_equal(vr.uniforms(jax.random.PRNGKey(0), dim=2, n=3), many[:3, :, :2])
    children = [*jax.random.split(key, 4), jax.random.fold_in(key, 1)]
    assert not any(np.isin(vr.uniforms(child, dim=5, n=40), many).any() for child in children)


@pytest.mark.slow
def test_2_to_the_33_points_land_on_pi(key):
    est = vr.estimate(key, vr.models.QuarterDisc(), n=2**33)
    assert est.n == 2**33
    assert abs(float(est.mean) - np.pi) < 4 * est.stderr
    assert est.stderr == pytest.approx(4 * np.sqrt(0.168548 / 2**33), rel=1e-4)
