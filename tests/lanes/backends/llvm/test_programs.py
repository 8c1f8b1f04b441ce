"""Programs made up from a seed, run on both back ends. Their arithmetic is exact, so the results must be equal."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxvr.lanes.backends.llvm.passes.fission import split_scans
from jaxvr.lanes.backends.llvm.passes.flattening import flatten
from tests.lanes.backends.llvm.support import assert_agree, natively


def wild(x, size):
    """An index that depends on the data, and often lies outside an axis of this size."""
    return (x.ravel()[0] * 5 + x.ravel()[-1]).astype(int) % (3 * size + 2) - size - 1


def tame(x):
    """Small whole numbers, on which floats are exact in any order."""
    return jnp.nan_to_num(x) % 17 - 8


def axis_of(r, x):
    return r.randrange(x.ndim)


def shaped_like(x, y):
    return jnp.resize(y, x.shape)


def scanned(r, x, y, depth):
    seed, reverse = r.random(), r.random() < 0.5

    def step(carry, row):
        new = shaped_like(carry, program(seed, [carry, jnp.atleast_1d(row)], 3, depth + 1)[-1])
        return new, carry.ravel()[:3] + new.sum()

    last, rows = lax.scan(step, y, x, reverse=reverse)
    return jnp.concatenate([last.ravel(), rows.ravel()])


def looped(r, x, y, depth):
    seed, count = r.random(), r.choice([3, wild(y, 3)])

    def step(i, carry):
        a, b = carry
        a = a.at[i % len(a)].add(a[(i + 1) % len(a)] + i)
        return tame(a), shaped_like(b, program(seed, [b, y], 2, depth + 1)[-1])

    a, b = lax.fori_loop(0, count, step, (x, r.choice([x, jnp.ones(y.shape)])))
    return a + shaped_like(a, b)


def branched(r, x, y, depth):
    seeds = [r.random() for _ in range(r.choice([2, 3]))]
    branches = [lambda s=s: shaped_like(x, program(s, [x, y], 2, depth + 1)[-1]) for s in seeds]
    return lax.switch(wild(y, 2), branches)


def window(r, x):
    return tuple(r.randint(1, n) for n in x.shape)


def mode(r):
    return r.choice(["clip", "fill", "promise_in_bounds"])


def places(x, y):
    return (y.ravel()[:5] * 2).astype(int)


STEPS = [
    lambda r, x, y: r.choice([jnp.add, jnp.multiply, jnp.maximum, jnp.subtract])(x, shaped_like(x, y)),
    lambda r, x, y: jnp.where(x > y.ravel()[0], x, -abs(x)) // 2,
    lambda r, x, y: x[..., None] * y.ravel()[: r.choice([2, 3, 9])],
    lambda r, x, y: x[r.randrange(len(x)) :: r.choice([1, 2, -1])],
    lambda r, x, y: jnp.transpose(x, r.sample(range(x.ndim), x.ndim)),
    lambda r, x, y: x.reshape(r.choice([n for n in (1, 2, 3, 4) if x.size % n == 0]), -1),
    lambda r, x, y: jnp.concatenate([x, shaped_like(x, y), x * 2], axis_of(r, x)),
    lambda r, x, y: jnp.stack([x, shaped_like(x, y) + 1], r.randrange(x.ndim + 1)),
    lambda r, x, y: jnp.array_split(x.ravel(), min(2, x.size))[-1] + sum(iter(y.ravel()[:3])),
    lambda r, x, y: lax.pad(x, y.ravel()[0], [(r.randint(0, 2), r.randint(0, 2), r.randint(0, 1)) for _ in x.shape]),
    lambda r, x, y: jnp.roll(x, wild(y, 3), axis_of(r, x)),
    lambda r, x, y: r.choice([jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any])(x, axis_of(r, x)),
    lambda r, x, y: r.choice([lax.cumsum, lax.cummax, lax.cummin])(x, axis_of(r, x), r.random() < 0.5),
    lambda r, x, y: jnp.prod(jnp.sign(x + 0.5), axis_of(r, x)) + jnp.cumprod(jnp.sign(y + 0.5)).sum(),
    lambda r, x, y: x @ jnp.resize(y, (x.shape[-1], r.choice([1, 3, 12]))),
    lambda r, x, y: jnp.einsum("a...,a...->a", x, shaped_like(x, y)),
    lambda r, x, y: lax.dynamic_slice(x, [wild(y + j, n) for j, n in enumerate(x.shape)], window(r, x)),
    lambda r, x, y: lax.dynamic_update_slice(x, jnp.resize(y, window(r, x)), [wild(y, n) for n in x.shape]),
    lambda r, x, y: x.at[places(x, y)].get(mode=mode(r)),
    lambda r, x, y: jnp.take_along_axis(x, shaped_like(x, y).astype(int), axis_of(r, x), mode="clip"),
    lambda r, x, y: getattr(x.at[places(x, y)], r.choice(["add", "max", "min"]))(y.ravel()[-1], mode=mode(r)),
    lambda r, x, y: x.at[..., wild(y, x.shape[-1])].set(y.sum(), mode=r.choice(["clip", "drop"])),
    lambda r, x, y: np.arange(40.0)[::-1] @ jax.nn.one_hot(wild(x, 40), 40) + jnp.arange(30.0)[wild(y, 30)],
    lambda r, x, y: jnp.searchsorted(jnp.arange(-6.0, 7), x) + (x.astype(int) >> 1 ^ 5) % 3,
]
LOOPS = [scanned, looped, branched]


def program(seed, arrays, length, depth=0):
    r, arrays = random.Random(seed), list(arrays)
    for _ in range(length):
        x, y = r.choice(arrays[-3:]), r.choice(arrays)
        z = r.choice(LOOPS)(r, x, y, depth) if r.random() < 0.2 - 0.1 * depth else r.choice(STEPS)(r, x, y)
        z = jnp.atleast_1d(tame(z.astype(float)))
        arrays.append(z if z.size <= 60 and z.ndim <= 3 else z.ravel()[:23])
    return arrays[-3:]


def check(seed):
    rng = np.random.default_rng(seed)
    a, b, c = (rng.integers(-8, 9, shape).astype(jnp.result_type(float)) for shape in [(37, 3), (37, 2, 11), (13,)])
    assert_agree(lambda *arrays: program(seed, arrays, 7), a, b, shared=(c,), atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_generated_programs_agree(seed):
    with jax.enable_x64(seed % 4 == 3):
        check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 400))
def test_many_more_generated_programs_agree(seed):
    with jax.enable_x64(seed % 4 == 3):
        check(seed)


def test_nan_and_infinity_pass_through_reductions_as_in_xla():
    x = np.random.default_rng(0).choice(np.float32([1, 2, -np.inf, np.inf, np.nan, 3, 4, 5, 6, 7]), (200, 10))
    reductions = [jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.sum, lax.cummax]
    assert_agree(lambda x: [f(x[:n]) for f in reductions for n in (3, 10)], x)


def test_a_long_sum_loses_no_more_than_xlas():
    x = np.float32([0.1, 0.7])
    assert_agree(lambda x: (jnp.full(100_000, x).sum(), jnp.full(5000, x).cumsum()[-1]), x, rtol=2e-6)


def test_a_loop_in_a_branch_not_taken_need_not_end():
    def halvings(x):
        return lax.while_loop(lambda c: c[0] != 1, lambda c: (c[0] // 2, c[1] + 1), (x, 0))[1]

    found = natively(lambda x: lax.cond(x > 0, halvings, lambda x: -1, x), np.int32([0, 8, -3, 1000]))
    assert found.tolist() == [-1, 3, -1, 9]


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_that_is_split_gives_the_same(reverse):
    def path(x, scale):
        def step(carry, row):
            early = row
            for _ in range(6):
                early = tame(early * scale + row[0])
            return tame(carry * early[1] + row[0] * scale), (carry, early)

        return lax.scan(step, x[0, 0], x, reverse=reverse)

    x = np.random.default_rng(0).integers(-8, 9, (37, 9, 2)).astype(np.float32)
    graph = split_scans(flatten(jax.make_jaxpr(path)(x[0], 3.0)))
    assert [op.name for op in graph.ops].count("scan") == 2
    assert_agree(path, x, shared=(np.float32(3),))


def test_a_dear_branch_that_no_lane_takes_is_skipped():
    def ages(x):
        return lax.fori_loop(0, 2**30, lambda _, y: lax.fori_loop(0, 2**30, lambda _, z: jnp.sin(z), y), x)

    def short(x):
        return lax.fori_loop(0, 3, lambda _, y: 2 * y, x)

    x = np.float32([-1, 2, 3])
    found = natively(lambda x: lax.switch((x > 0) + (x > 5) * 1, [jnp.negative, short, ages], x * jnp.ones(9)), x)
    np.testing.assert_array_equal(found, np.outer([1, 16, 24], np.ones(9)))


@pytest.mark.parametrize("shape", [(3,), (2, 7)])
def test_loops_under_vmap_each_end_in_their_own_time(shape):
    def halvings(x):
        return lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] // 2, c[1] + 1), (x, 0))[1]

    each, starts = 1 + np.arange(np.prod(shape), dtype=np.int32).reshape(shape), np.int32([1, 8, 1000])
    found = natively(lambda x: jnp.vectorize(halvings)(x * each), starts)
    np.testing.assert_array_equal(found, np.floor(np.log2(np.multiply.outer(starts, each))))


def test_jax_random_gives_the_same_bits(bits):
    def draws(seed):
        key = jax.random.key(seed)
        a, b, *rest = jax.random.split(jax.random.fold_in(key, seed), 12)
        raw = jax.random.split(jax.random.PRNGKey(3))[seed % 2]
        walked = lax.scan(lambda k, _: (jax.random.split(k)[0], jax.random.bits(k, (), jnp.uint8)), b, length=3)[1]
        return jax.random.uniform(a, (3, 5)), jax.random.randint(raw, (), 0, 9), jax.random.key_data(rest[-1]), walked

    assert_agree(draws, np.int32([0, 1, -5, 2**31 - 1]))


@pytest.mark.parametrize(
    ("dtype", "fill"), [("uint8", -1), ("int8", 300), ("int32", 2.7), ("uint32", -1), ("bool", 2), ("float32", 7)]
)
def test_a_fill_value_is_cast_to_the_arrays_type(dtype, fill):
    assert_agree(lambda j: jnp.take(jnp.arange(6).astype(dtype), j, fill_value=fill), np.int32([0, 5, 6, -9]))


def test_a_key_taken_out_of_range_is_filled_in_both_words():
    def taken(j):
        return jax.random.key_data(jax.random.split(jax.random.key(1), 3).at[j].get(mode="fill"))

    assert_agree(taken, np.int32([0, 2, 3]))
