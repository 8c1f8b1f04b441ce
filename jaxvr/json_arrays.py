"""Arrays and pytree structures as JSON, for the files that jaxvr writes. docs/saving.md has the notation."""

import collections
import functools
import math
from typing import Any, TypeAlias

import numpy as np

from jaxvr.types import PyTree

JSON: TypeAlias = Any  # what ``json.loads`` gives. Readers check it as they go, and report any exception as damage

_DTYPES = ("bool", "int32", "int64", "uint32", "float32", "float64", "complex64", "complex128")
_ORDERED_DICT = "ordered dict"  # which no named tuple can be called
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}  # JSON has no such numbers


def require(holds: bool, cause: str) -> None:
    """Report a damaged file, with a cause that reads on from "the file is damaged:"."""
    if not holds:
        raise ValueError(cause)


def encode_array(array: PyTree) -> JSON:
    """An array, or None."""
    if array is None:
        return None
    array = np.asarray(array)
    real = np.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array
    data = [number if math.isfinite(number) else str(number) for number in real.ravel().tolist()]
    return {"type": array.dtype.name, "shape": array.shape, "data": data}


def decode_array(content: JSON) -> PyTree:
    """A NumPy array or scalar, or None."""
    if content is None:
        return None
    require(content["type"] in _DTYPES, "an array has an unknown type")
    dtype = np.dtype(content["type"])
    numbers = [_NOT_FINITE[entry] if isinstance(entry, str) else entry for entry in content["data"]]
    require(all(isinstance(number, int | float) for number in numbers), "an array holds something that is no number")
    flat = np.array(numbers, np.finfo(dtype).dtype).view(dtype) if dtype.kind == "c" else np.array(numbers, dtype)
    return flat.reshape(content["shape"])[()]


def encode_tree(node: PyTree) -> JSON:
    """A structure that has a number in place of each leaf."""
    if node is None or type(node) is int:
        return node
    if type(node) in (list, tuple):
        return {type(node).__name__: [encode_tree(child) for child in node]}
    if type(node) is dict and all(type(key) in (str, int) for key in node):
        return {"dict": [[key, encode_tree(child)] for key, child in node.items()]}
    if type(node) is collections.OrderedDict and all(type(key) in (str, int) for key in node):
        # Format version 1 has no ordered dict. As a record it keeps its order, which a plain dict would lose.
        return {"record": [_ORDERED_DICT, list(node), [encode_tree(child) for child in node.values()]]}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return {"record": [type(node).__name__, node._fields, [encode_tree(child) for child in node]]}
    raise TypeError(
        f"A file cannot hold the {type(node).__name__} in this result's value. Have the model return tuples, named "
        "tuples, lists, or dicts whose keys are strings or integers."
    )


# One class for all files, so that their results have one structure and can be merged.
_named_tuple = functools.lru_cache(maxsize=1024)(collections.namedtuple)


def decode_tree(content: JSON) -> PyTree:
    if content is None or isinstance(content, int):
        return content
    ((kind, items),) = content.items()
    if kind == "dict":
        return {key: decode_tree(child) for key, child in items}
    if kind == "record":
        name, fields, children = items
        if name == _ORDERED_DICT:
            return collections.OrderedDict(zip(fields, map(decode_tree, children), strict=True))
        return _named_tuple(name, tuple(fields))(*map(decode_tree, children))
    return {"list": list, "tuple": tuple}[kind](map(decode_tree, items))
