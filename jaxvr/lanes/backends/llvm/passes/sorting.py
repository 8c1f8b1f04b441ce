"""Sorting by a network of comparisons, which does the same work in every lane whatever the data."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MAX_UNROLLED_LENGTH = 8


@functools.lru_cache(maxsize=32)
def _merge_exchange_pairs(n: int) -> np.ndarray:
    """The pairs that Batcher's merge exchange compares. The letters are Knuth's (volume 3, algorithm 5.2.2M)."""
    powers_of_two = [1 << j for j in reversed(range(max((n - 1).bit_length(), 1)))]
    pairs: list[tuple[int, int]] = []
    for p in powers_of_two:
        rounds = [(p, 0), *((q - p, p) for q in powers_of_two if q > p)]
        for d, r in rounds:
            pairs += [(i, i + d) for i in range(n - d) if i & p == r]
    return np.array(pairs, np.int32).reshape(-1, 2)


def _precedes(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """Compare two lists of keys lexicographically, with NaN last."""
    x, y = first[0], second[0]
    if x.dtype.kind == "f":
        less = (x < y) | ((y != y) & (x == x))
        equal = (x == y) | ((x != x) & (y != y))
    else:
        less = x < y
        equal = x == y
    return less if len(first) == 1 else less | (equal & _precedes(first[1:], second[1:]))


def _order_pair(num_keys: int, first: list[Array], second: list[Array]) -> tuple[list[Array], list[Array]]:
    """Two records, with the one that has the lower keys first."""
    swap = _precedes(second[:num_keys], first[:num_keys])
    lower = [lax.select(swap, y, x) for x, y in zip(first, second, strict=True)]
    higher = [lax.select(swap, x, y) for x, y in zip(first, second, strict=True)]
    return lower, higher


def _sort_unrolled(vectors: list[Array], num_keys: int) -> list[Array]:
    length = len(vectors[0])
    records = [[x[j] for x in vectors] for j in range(length)]
    for i, j in _merge_exchange_pairs(length):
        records[i], records[j] = _order_pair(num_keys, records[i], records[j])
    return [jnp.stack(entries) for entries in zip(*records, strict=True)]


def _sort_in_loop(vectors: list[Array], num_keys: int) -> list[Array]:
    def read(vectors: list[Array], j: Array) -> list[Array]:
        return [lax.dynamic_index_in_dim(x, j, 0, keepdims=False, allow_negative_indices=False) for x in vectors]

    def exchange(vectors: list[Array], pair: Array) -> tuple[list[Array], None]:
        records = _order_pair(num_keys, *(read(vectors, j) for j in pair))
        for j, record in zip(pair, records, strict=True):
            vectors = [
                lax.dynamic_update_index_in_dim(x, entry, j, 0, allow_negative_indices=False)
                for x, entry in zip(vectors, record, strict=True)
            ]
        return vectors, None

    return lax.scan(exchange, vectors, jnp.asarray(_merge_exchange_pairs(len(vectors[0]))))[0]


def sort_vectors(*vectors: Array, num_keys: int) -> list[Array]:
    """``lax.sort`` of vectors. The original position is one more key, which makes the network stable."""
    length = len(vectors[0])
    with_positions = [*vectors[:num_keys], jnp.arange(length, dtype=np.int32), *vectors[num_keys:]]
    sort = _sort_unrolled if length <= _MAX_UNROLLED_LENGTH else _sort_in_loop
    ordered = sort(with_positions, num_keys + 1)
    return [*ordered[:num_keys], *ordered[num_keys + 1 :]]
