"""The table of ``jax.random``'s operations on Threefry keys, in the form of ``views``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvr.lanes.backends.llvm.codegen.arithmetic import convert
from jaxvr.lanes.backends.llvm.codegen.tensors import Index, Tensor, flat, index_value
from jaxvr.lanes.backends.llvm.codegen.values import Value, select
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.passes.graph import KEY, Op
from jaxvr.lanes.backends.llvm.rules.views import Pick
from jaxvr.sampling.generator import threefry


def _key(high: Value, low: Value) -> Value:
    key = convert(high, KEY) << 32 | convert(low, KEY)
    if key.constant is None:
        key.origin = ("words", high, low)
    return key


def _words(key: Value) -> tuple[Value, Value]:
    if key.origin[0] == "words":
        return key.origin[1], key.origin[2]
    return convert(key >> 32, np.uint32), convert(key, np.uint32)


def _at(x: Tensor, index: Index) -> Value:
    """The entry of x, broadcast to the index's rank."""
    return x[index[len(index) - len(x.shape) :]]


def _counted(op: Op, keys: Tensor, index: Index) -> Any:
    """The cipher's two words for one entry of a split or a draw."""
    if not op.params["partitionable"]:
        raise Unsupported("`jax.random` with jax_threefry_partitionable switched off")
    rank = len(keys.shape)
    count = convert(index_value(keys.scope.code, flat(index[rank:], op.result.shape[rank:])), np.uint32)
    return threefry(*_words(keys[index[:rank]]), count.like(0), count)


def _bits(op: Op, keys: Tensor) -> Pick:
    if len(op.outputs) > 1:
        raise Unsupported("a draw of several streams of bits")

    def pick(index: Index) -> Value:
        high, low = _counted(op, keys, index)
        return _key(high, low) if op.result.dtype == KEY else convert(high ^ low, op.result.dtype)

    return pick


def _fold_in(op: Op, keys: Tensor, data: Tensor) -> Pick:
    def pick(index: Index) -> Value:
        number = convert(_at(data, index), np.uint32)
        return _key(*threefry(*_words(_at(keys, index)), number.like(0), number))

    return pick


def _seed(op: Op, seeds: Tensor) -> Pick:
    return lambda index: convert(convert(seeds[index], f"u{max(seeds.dtype.itemsize, 4)}"), KEY)


def _unwrap(op: Op, keys: Tensor) -> Pick:
    return lambda index: select(index_value(keys.scope.code, index[-1]).eq(0), *_words(keys[index[:-1]]))


def _cipher(op: Op, *operands: Tensor) -> list[Pick]:
    return [lambda index, j=j: threefry(*(_at(x, index) for x in operands))[j] for j in range(2)]  # type: ignore[misc]


KEYS: dict[str, Callable[..., Pick | list[Pick]]] = {
    "random_seed": _seed,
    "random_wrap": lambda op, words: lambda index: _key(words[(*index, 0)], words[(*index, 1)]),
    "random_unwrap": _unwrap,
    "random_split": lambda op, keys: lambda index: _key(*_counted(op, keys, index)),
    "random_fold_in": _fold_in,
    "random_bits": _bits,
    "threefry2x32": _cipher,
}
