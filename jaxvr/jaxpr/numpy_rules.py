"""Primitives evaluated in NumPy: those that only move entries, and those that indices are computed with."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import EllipsisType
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax.extend.core import JaxprEqn

from jaxvr.jaxpr import jaxprs, primitives

T = TypeVar("T")
_Params: TypeAlias = Mapping[str, Any]


def _broadcast_in_dim(params: _Params, x: np.ndarray) -> np.ndarray:
    shape = [1] * len(params["shape"])
    for axis, size in zip(params["broadcast_dimensions"], x.shape, strict=True):
        shape[axis] = size
    return np.broadcast_to(x.reshape(shape), params["shape"])


def _reshape(params: _Params, x: np.ndarray) -> np.ndarray:
    if params["dimensions"] is not None:
        x = x.transpose(params["dimensions"])
    return x.reshape(params["new_sizes"])


def _view(x: np.ndarray, slices: Iterable[slice]) -> np.ndarray:
    """Index with a final ellipsis, which keeps a zero-dimensional array from becoming a scalar."""
    index: tuple[slice | EllipsisType, ...] = (*slices, ...)
    return x[index]


def _slice(params: _Params, x: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * x.ndim
    return _view(x, map(slice, params["start_indices"], params["limit_indices"], strides))


def _split(params: _Params, x: np.ndarray) -> list[np.ndarray]:
    return np.split(x, np.cumsum(params["sizes"][:-1], dtype=int), params["axis"])


def _unstack(params: _Params, x: np.ndarray) -> list[np.ndarray]:
    rows = np.moveaxis(x, params["axis"], 0)
    return [rows[j, ...] for j in range(len(rows))]


def _window(x: np.ndarray, starts: Sequence[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
    """Return a view of a window. As in XLA, one that would stick out is moved back inside."""
    slices = []
    for start, length, size in zip(starts, x.shape, sizes, strict=True):
        first = min(max(int(start), 0), length - size)
        slices.append(slice(first, first + size))
    return _view(x, slices)


def _dynamic_update_slice(params: _Params, x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    x = x.copy()
    _window(x, starts, update.shape)[...] = update
    return x


# Each rule takes the parameters and the operands. The operands that are moved (``PrimitiveInfo.moved``) may be arrays
# of any objects, and the others are integers.
MOVEMENT_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda params, x: x.squeeze(params["dimensions"]),
    "transpose": lambda params, x: x.transpose(params["permutation"]),
    "rev": lambda params, x: np.flip(x, params["dimensions"]),
    "tile": lambda params, x: np.tile(x, params["reps"]),
    "split": _split,
    "unstack": _unstack,
    "concatenate": lambda params, *xs: np.concatenate(xs, params["dimension"]),
    "stack": lambda params, *xs: np.stack(xs, params["axis"]),
    "dynamic_slice": lambda params, x, *starts: _window(x, starts, params["slice_sizes"]),
    "dynamic_update_slice": _dynamic_update_slice,
}

# NumPy and XLA agree exactly on these, for integers and booleans.
_INTEGER_RULES: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "convert_element_type": np.asarray,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}


def fold_constants(eqn: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """Return an equation's results on known operands, or None unless NumPy is sure to give what XLA would."""
    name = primitives.name_of(eqn)
    avals = jaxprs.out_avals(eqn)
    if not all(isinstance(aval.dtype, np.dtype) for aval in avals):
        return None
    dtypes = [operand.dtype for operand in operands] + [aval.dtype for aval in avals]
    if name in MOVEMENT_RULES:
        result = MOVEMENT_RULES[name](eqn.params, *operands)
    elif name == "iota":
        result = np.indices(eqn.params["shape"], sparse=True)[eqn.params["dimension"]]
    elif name in _INTEGER_RULES and all(dtype.kind in "biu" for dtype in dtypes):
        result = _INTEGER_RULES[name](*operands)
    else:
        return None
    results = result if eqn.primitive.multiple_results else [result]
    return [
        np.broadcast_to(np.asarray(x).astype(aval.dtype), aval.shape) for x, aval in zip(results, avals, strict=True)
    ]


def reduce_pairwise(combine: Callable[[T, T], T], terms: Sequence[T]) -> T:
    """Combine terms as a balanced tree, which keeps the rounding error of a sum small."""
    if len(terms) <= 3:
        return functools.reduce(combine, terms)
    half = len(terms) // 2
    return combine(reduce_pairwise(combine, terms[:half]), reduce_pairwise(combine, terms[half:]))
