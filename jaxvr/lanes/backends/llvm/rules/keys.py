"""Rules for ``jax.random``'s operations on Threefry keys, which give the same bits. They have the form of ``views``."""

import functools

import numpy as np

from jaxvr.lanes.backends.llvm.codegen.arithmetic import convert
from jaxvr.lanes.backends.llvm.codegen.indexing import Index, ravel_index
from jaxvr.lanes.backends.llvm.codegen.memory import offset_value
from jaxvr.lanes.backends.llvm.codegen.tensors import EntryFunction, Tensor
from jaxvr.lanes.backends.llvm.codegen.values import Producer, Value, select
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.passes.graph import KEY, Op
from jaxvr.lanes.backends.llvm.rules.views import LazyRule
from jaxvr.sampling.generator import threefry


def _pack(high: Value, low: Value) -> Value:
    """The key with these two words. It remembers them, so that unpacking it again costs nothing."""
    key = convert(high, KEY) << 32 | convert(low, KEY)
    if key.constant is None:
        key.producer = Producer("pack", (high, low))
    return key


def _unpack(key: Value) -> tuple[Value, Value]:
    if key.producer.operation == "pack":
        high, low = key.producer.operands
        return high, low
    return convert(key >> 32, np.uint32), convert(key, np.uint32)


def _broadcast_entry(x: Tensor, index: Index) -> Value:
    """The entry of x, when it is broadcast to the index's rank."""
    return x[index[len(index) - len(x.shape) :]]


def _encrypt_position(op: Op, keys: Tensor, index: Index) -> tuple[Value, Value]:
    """The two words for one entry of a split or a draw: its position among those of its key, encrypted."""
    if not op.params["partitionable"]:
        raise Unsupported("`jax.random` with jax_threefry_partitionable switched off")
    rank = len(keys.shape)
    position = convert(offset_value(keys.code, ravel_index(index[rank:], op.result.shape[rank:])), np.uint32)
    return threefry(*_unpack(keys[index[:rank]]), position.like(0), position)


def _seed(op: Op, seeds: Tensor) -> EntryFunction:
    unsigned = f"u{max(seeds.dtype.itemsize, 4)}"
    return lambda index: convert(convert(seeds[index], unsigned), KEY)


def _wrap(op: Op, words: Tensor) -> EntryFunction:
    return lambda index: _pack(words[(*index, 0)], words[(*index, 1)])


def _unwrap(op: Op, keys: Tensor) -> EntryFunction:
    return lambda index: select(offset_value(keys.code, index[-1]).eq(0), *_unpack(keys[index[:-1]]))


def _split(op: Op, keys: Tensor) -> EntryFunction:
    return lambda index: _pack(*_encrypt_position(op, keys, index))


def _fold_in(op: Op, keys: Tensor, data: Tensor) -> EntryFunction:
    def entry(index: Index) -> Value:
        number = convert(_broadcast_entry(data, index), np.uint32)
        return _pack(*threefry(*_unpack(_broadcast_entry(keys, index)), number.like(0), number))

    return entry


def _bits(op: Op, keys: Tensor) -> EntryFunction:
    if len(op.outputs) > 1:
        raise Unsupported("a draw of several streams of bits")

    def entry(index: Index) -> Value:
        high, low = _encrypt_position(op, keys, index)
        return _pack(high, low) if op.result.dtype == np.uint64 else convert(high ^ low, op.result.dtype)

    return entry


def _threefry(op: Op, *operands: Tensor) -> list[EntryFunction]:
    def entry(word: int, index: Index) -> Value:
        return threefry(*(_broadcast_entry(x, index) for x in operands))[word]

    return [functools.partial(entry, word) for word in range(2)]


RULES: dict[str, LazyRule] = {
    "random_seed": _seed,
    "random_wrap": _wrap,
    "random_unwrap": _unwrap,
    "random_split": _split,
    "random_fold_in": _fold_in,
    "random_bits": _bits,
    "threefry2x32": _threefry,
}

# What each adds to ``Tensor.cost``. The cipher has about a hundred operations.
COSTS = dict.fromkeys(RULES, 100) | {"random_wrap": 1, "random_unwrap": 1}
