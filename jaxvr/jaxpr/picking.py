"""Primitives on NumPy arrays: those that only pick entries, and those that indices are made with."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _broadcast(params: Any, x: np.ndarray) -> np.ndarray:
    shape = [1] * len(params["shape"])
    for axis, size in zip(params["broadcast_dimensions"], x.shape, strict=True):
        shape[axis] = size
    return np.broadcast_to(x.reshape(shape), params["shape"])


def _slice(params: Any, x: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * x.ndim
    window: Any = *map(slice, params["start_indices"], params["limit_indices"], strides), ...
    return x[window]


def _reshape(params: Any, x: np.ndarray) -> np.ndarray:
    return (x if params["dimensions"] is None else x.transpose(params["dimensions"])).reshape(params["new_sizes"])


def _window(x: np.ndarray, starts: Sequence[Any], sizes: Sequence[int]) -> Any:
    starts = [min(max(int(start), 0), n - size) for start, n, size in zip(starts, x.shape, sizes, strict=True)]
    return *(slice(start, start + size) for start, size in zip(starts, sizes, strict=True)), ...


def _updated(params: Any, x: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    x = x.copy()
    x[_window(x, starts, update.shape)] = update
    return x


# For each: how many operands, from the first, it picks from (None for all), and the rule. The others must be known.
PICKS: dict[str, tuple[int | None, Callable[..., Any]]] = {
    "broadcast_in_dim": (1, _broadcast),
    "reshape": (1, _reshape),
    "slice": (1, _slice),
    "squeeze": (1, lambda params, x: x.squeeze(params["dimensions"])),
    "transpose": (1, lambda params, x: x.transpose(params["permutation"])),
    "rev": (1, lambda params, x: np.flip(x, params["dimensions"])),
    "tile": (1, lambda params, x: np.tile(x, params["reps"])),
    "split": (1, lambda params, x: np.split(x, np.cumsum(params["sizes"][:-1], dtype=int), params["axis"])),
    "unstack": (
        1,
        lambda params, x: [np.moveaxis(x, params["axis"], 0)[j, ...] for j in range(x.shape[params["axis"]])],
    ),
    "concatenate": (None, lambda params, *x: np.concatenate(x, params["dimension"])),
    "stack": (None, lambda params, *x: np.stack(x, params["axis"])),
    "dynamic_slice": (1, lambda params, x, *starts: x[_window(x, starts, params["slice_sizes"])]),
    "dynamic_update_slice": (2, _updated),
}

_EXACT: dict[str, Any] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "max": np.maximum, "min": np.minimum,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert,
    "convert_element_type": np.asarray, "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}  # fmt: skip


def folded(eqn: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The results for known operands, where NumPy is sure to give what XLA would."""
    name, params, kinds = eqn.primitive.name, eqn.params, [var.aval for var in eqn.outvars]
    if not all(isinstance(kind.dtype, np.dtype) for kind in kinds):
        return None
    if name in PICKS:
        found = PICKS[name][1](params, *operands)
    elif name == "iota":
        found = np.indices(params["shape"], sparse=True)[params["dimension"]]
    elif name in _EXACT and all(x.dtype.kind in "biu" for x in (*operands, *kinds)):
        found = _EXACT[name](*operands)
    else:
        return None
    pairs = zip(found if isinstance(found, list) else [found], kinds, strict=True)
    return [np.broadcast_to(np.asarray(x).astype(kind.dtype), kind.shape) for x, kind in pairs]


def tree_reduced(combine: Callable[[Any, Any], Any], terms: Sequence[Any]) -> Any:
    """In pairs, which keeps a sum's rounding small."""
    if len(terms) <= 3:
        return functools.reduce(combine, terms)
    return combine(tree_reduced(combine, terms[: len(terms) // 2]), tree_reduced(combine, terms[len(terms) // 2 :]))
