import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

import jaxvr as vr
from jaxvr.engine import entry
from jaxvr.engine.body import Place
from jaxvr.engine.compiled import Native
from jaxvr.engine.devices import Team
from jaxvr.engine.portable import Portable
from jaxvr.engine.tiling import Tiling
from jaxvr.sampling import generator


def test_threefry_matches_jax_bit_for_bit():
    k0, k1, *counters = np.random.default_rng(0).integers(2**32, size=2002, dtype=np.uint32)
    counters = np.array(counters)
    ours = jax.jit(generator.threefry)(k0, k1, counters[:1000], counters[1000:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(jnp.array([k0, k1]), counters))


def test_uniforms_are_the_ciphers_words(key):
    row = threefry_2x32(jax.random.key_data(key), np.uint32([generator.Stream.SHARED, 0]))
    words = threefry_2x32(row, np.uint32([0, 0, 0, 0, 1, 2])).reshape(2, 3).T
    np.testing.assert_array_equal(vr.uniforms(key, dim=2, n=3)[:, 0], (np.asarray(words >> 9) + 0.5) / 2**23)


def test_the_ends_of_the_grid_are_inside_and_flip_exactly(bits):
    width, word = generator.grid()
    ends = np.asarray(jax.jit(generator.midpoint)(np.array([0, 2**width - 1], word)))
    assert ends.dtype == f"float{bits}"
    assert ends.tolist() == [2.0 ** -(width + 1), 1 - 2.0 ** -(width + 1)]
    assert (1 - ends).tolist() == ends[::-1].tolist()


def test_counters_carry_past_32_bits():
    high, low, term = np.random.default_rng(1).integers(2**32, size=(3, 100), dtype=np.uint32)
    for factor in (1, 3, 65_537, 2**30):
        found = jax.jit(generator.multiply_add, static_argnums=1)((high, low), factor, term)
        exact = ((high.astype(np.uint64) << 32) + low) * np.uint64(factor) + term
        np.testing.assert_array_equal((np.uint64(found[0]) << 32) + np.uint64(found[1]), exact)


def test_groups_are_numbered_without_gap_across_2_to_the_32(key, backend):
    plan, operands = entry.prepare(
        jax.random.key_data(key), entry.Model(entry.trace_model(lambda u: u, (), 1)), 1, 2**33, vr.Independent()
    )
    runner = Native(plan, operands) if backend == "native" else Portable()
    body, inputs, _ = plan.begin(runner, operands).sample()
    inputs = inputs._replace(place=Place((np.uint32(0), np.uint32(2**32 - 2)), np.int32(4)))
    found = jax.tree.leaves(runner.grid(body, inputs, (1, 4)))[0]
    row = threefry_2x32(jax.random.key_data(key), np.uint32([generator.Stream.SHARED, 0]))
    words = threefry_2x32(row, np.uint32([0, 0, 1, 1, 2**32 - 2, 2**32 - 1, 0, 1]))[:4]
    np.testing.assert_array_equal(np.ravel(found), (np.asarray(words >> 9) + 0.5) / 2**23)

    tiling = Tiling.of(2**33 + 5, 1, 100_000, Team())
    for turn in (2**32 // tiling.across + 1, tiling.passes - 1):
        for (high, low), size in (tiling.block(turn), jax.jit(tiling.block)(turn)):
            first = (int(high) << 32) + int(low)
            assert (first, first + int(size)) == (turn * tiling.across, min((turn + 1) * tiling.across, 2**33 + 5))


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
