"""Programs made up from a seed, run on both back ends. Their arithmetic is exact, so the results must be equal."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.lanes.backends.llvm.support import assert_agree


def wild_index(x, size):
    """An index that depends on the data, and often lies outside an axis of this size."""
    return (x.ravel()[0] * 5 + x.ravel()[-1]).astype(int) % (3 * size + 2) - size - 1


def small_integers(x):
    """Small whole numbers, on which floats are exact in any order."""
    return jnp.nan_to_num(x) % 17 - 8


def axis_of(rng, x):
    return rng.randrange(x.ndim)


def shaped_like(x, y):
    return jnp.resize(y, x.shape)


def scanned(rng, x, y, depth):
    seed = rng.random()
    reverse = rng.random() < 0.5

    def step(carry, row):
        new = shaped_like(carry, program(seed, [carry, jnp.atleast_1d(row)], 3, depth + 1)[-1])
        return new, carry.ravel()[:3] + new.sum()

    last, rows = lax.scan(step, y, x, reverse=reverse)
    return jnp.concatenate([last.ravel(), rows.ravel()])


def looped(rng, x, y, depth):
    seed = rng.random()
    count = rng.choice([3, wild_index(y, 3)])

    def step(i, carry):
        a, b = carry
        a = a.at[i % len(a)].add(a[(i + 1) % len(a)] + i)
        return small_integers(a), shaped_like(b, program(seed, [b, y], 2, depth + 1)[-1])

    a, b = lax.fori_loop(0, count, step, (x, rng.choice([x, jnp.ones(y.shape)])))
    return a + shaped_like(a, b)


def branched(rng, x, y, depth):
    seeds = [rng.random() for _ in range(rng.choice([2, 3]))]
    branches = [lambda s=s: shaped_like(x, program(s, [x, y], 2, depth + 1)[-1]) for s in seeds]
    return lax.switch(wild_index(y, 2), branches)


def window(rng, x):
    return tuple(rng.randint(1, n) for n in x.shape)


def mode(rng):
    return rng.choice(["clip", "fill", "promise_in_bounds"])


def some_indices(x, y):
    return (y.ravel()[:5] * 2).astype(int)


STEPS = [
    lambda rng, x, y: rng.choice([jnp.add, jnp.multiply, jnp.maximum, jnp.subtract])(x, shaped_like(x, y)),
    lambda rng, x, y: jnp.where(x > y.ravel()[0], x, -abs(x)) // 2,
    lambda rng, x, y: x[..., None] * y.ravel()[: rng.choice([2, 3, 9])],
    lambda rng, x, y: x[rng.randrange(len(x)) :: rng.choice([1, 2, -1])],
    lambda rng, x, y: jnp.transpose(x, rng.sample(range(x.ndim), x.ndim)),
    lambda rng, x, y: x.reshape(rng.choice([n for n in (1, 2, 3, 4) if x.size % n == 0]), -1),
    lambda rng, x, y: jnp.concatenate([x, shaped_like(x, y), x * 2], axis_of(rng, x)),
    lambda rng, x, y: jnp.stack([x, shaped_like(x, y) + 1], rng.randrange(x.ndim + 1)),
    lambda rng, x, y: jnp.array_split(x.ravel(), min(2, x.size))[-1] + sum(iter(y.ravel()[:3])),
    lambda rng, x, y: lax.pad(
        x, y.ravel()[0], [(rng.randint(0, 2), rng.randint(0, 2), rng.randint(0, 1)) for _ in x.shape]
    ),
    lambda rng, x, y: jnp.roll(x, wild_index(y, 3), axis_of(rng, x)),
    lambda rng, x, y: rng.choice([jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any])(x, axis_of(rng, x)),
    lambda rng, x, y: rng.choice([lax.cumsum, lax.cummax, lax.cummin])(x, axis_of(rng, x), rng.random() < 0.5),
    lambda rng, x, y: jnp.prod(jnp.sign(x + 0.5), axis_of(rng, x)) + jnp.cumprod(jnp.sign(y + 0.5)).sum(),
    lambda rng, x, y: x @ jnp.resize(y, (x.shape[-1], rng.choice([1, 3, 12]))),
    lambda rng, x, y: jnp.einsum("a...,a...->a", x, shaped_like(x, y)),
    lambda rng, x, y: lax.dynamic_slice(x, [wild_index(y + j, n) for j, n in enumerate(x.shape)], window(rng, x)),
    lambda rng, x, y: lax.dynamic_update_slice(x, jnp.resize(y, window(rng, x)), [wild_index(y, n) for n in x.shape]),
    lambda rng, x, y: x.at[some_indices(x, y)].get(mode=mode(rng)),
    lambda rng, x, y: jnp.take_along_axis(x, shaped_like(x, y).astype(int), axis_of(rng, x), mode="clip"),
    lambda rng, x, y: getattr(x.at[some_indices(x, y)], rng.choice(["add", "max", "min"]))(
        y.ravel()[-1], mode=mode(rng)
    ),
    lambda rng, x, y: x.at[..., wild_index(y, x.shape[-1])].set(y.sum(), mode=rng.choice(["clip", "drop"])),
    lambda rng, x, y: (
        np.arange(40.0)[::-1] @ jax.nn.one_hot(wild_index(x, 40), 40) + jnp.arange(30.0)[wild_index(y, 30)]
    ),
    lambda rng, x, y: jnp.searchsorted(jnp.arange(-6.0, 7), x) + (x.astype(int) >> 1 ^ 5) % 3,
]
LOOPS = [scanned, looped, branched]


def program(seed, arrays, length, depth=0):
    """The last three arrays after ``length`` random steps, each of which makes one array from two earlier ones."""
    rng = random.Random(seed)
    arrays = list(arrays)
    for _ in range(length):
        x, y = rng.choice(arrays[-3:]), rng.choice(arrays)
        nests = rng.random() < 0.2 - 0.1 * depth
        z = rng.choice(LOOPS)(rng, x, y, depth) if nests else rng.choice(STEPS)(rng, x, y)
        z = jnp.atleast_1d(small_integers(z.astype(float)))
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
