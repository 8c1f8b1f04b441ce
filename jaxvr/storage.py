"""An ``Estimate`` in a JSON file. docs/saving.md describes the format, which every later release must still read."""

import collections
import contextlib
import functools
import json
import math
import os
import secrets
from typing import Any

import jax
import numpy as np

from jaxvr import checks
from jaxvr.stats import moments
from jaxvr.stats.count import Count
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.frame import Frame
from jaxvr.stats.layout import OutputLayout
from jaxvr.stats.moments import Moments
from jaxvr.stats.multilevel_result import Multilevel
from jaxvr.stats.problems import SENTENCES
from jaxvr.stats.result import Estimate, Evidence, on_device

FORMAT, VERSION = "jaxvr estimate", 1
MAX_BYTES = 2**26

_TYPES = ("bool", "int32", "int64", "uint32", "float32", "float64", "complex64", "complex128")
_WORDS = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}  # JSON has no such numbers
_BY_LEAF = ("mean", "stderr", "variance_reduction", "_rounding", "_skew", "_unseen", "bias_ratio", "ess", "alpha")
_WHOLE = ("df", "ok", "_more", "warmup")
_SWITCHES = ("weighted", "compared", "weights", "joint", "derived")


def save(path: Any, estimate: Estimate) -> None:
    """Write the estimate to a file. If that fails, a file that was there stays as it was.

    A ``statistic``'s function is not saved, so such a result, once loaded, cannot be merged.
    """
    if not isinstance(estimate, Estimate):
        raise TypeError(f"`save` takes a path and then an Estimate, got a {type(estimate).__name__}.")
    if checks.is_traced(estimate):
        raise TypeError("`save` writes a file, which jit cannot do. Return the Estimate, and save it outside.")
    text = json.dumps({"format": FORMAT, "version": VERSION, **_written(estimate)}, allow_nan=False) + "\n"
    if len(text) > MAX_BYTES:
        raise ValueError(f"The file would pass the limit of {MAX_BYTES // 2**20} MiB. Save fewer results in each.")
    path = os.path.realpath(path)
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"{path} is not an ordinary file, so it will not be replaced.")
    draft = f"{path}.{secrets.token_hex(4)}.part"
    try:
        with open(draft, "x", encoding="ascii") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)


def load(path: Any) -> Estimate:
    """The estimate that ``save`` wrote. Nothing in the file is evaluated."""
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is over {MAX_BYTES // 2**20} MiB, which no saved result is.")
    try:
        found = json.loads(data)
    except (ValueError, RecursionError):
        cause = "is cut short or damaged" if FORMAT.encode() in data[:100] else "is not a result that jaxvr saved"
        raise ValueError(f"{path} {cause}.") from None
    if not isinstance(found, dict) or found.get("format") != FORMAT:
        raise ValueError(f"{path} is not a result that jaxvr saved.")
    if isinstance(version := found.get("version"), int) and version > VERSION:
        raise ValueError(f"{path} has format version {version}, and this jaxvr reads up to {VERSION}. Upgrade jaxvr.")
    try:
        _require(version == VERSION, "its version is missing")
        estimate = _read(found)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {'it lacks ' * isinstance(error, KeyError)}{error}.") from None
    # JAX would round double precision, unless it is set to keep it.
    wide = estimate._evidence.moments.table.dtype != jax.dtypes.canonicalize_dtype(
        estimate._evidence.moments.table.dtype
    )
    return estimate if wide else on_device(estimate)


def _require(holds: Any, cause: str) -> None:
    if not holds:
        raise ValueError(cause)


def _array_written(x: Any) -> dict[str, Any] | None:
    if x is None:
        return None
    x = np.asarray(x)
    numbers = (np.stack([x.real, x.imag], -1) if x.dtype.kind == "c" else x).ravel().tolist()
    return {"type": x.dtype.name, "shape": x.shape, "data": [v if math.isfinite(v) else str(v) for v in numbers]}


def _array_read(found: Any) -> Any:
    if found is None:
        return None
    _require(found["type"] in _TYPES, "an array has an unknown type")
    dtype, numbers = np.dtype(found["type"]), [_WORDS[x] if isinstance(x, str) else x for x in found["data"]]
    _require(all(isinstance(x, int | float) for x in numbers), "an array holds something that is no number")
    flat = np.array(numbers, np.finfo(dtype).dtype).view(dtype) if dtype.kind == "c" else np.array(numbers, dtype)
    return flat.reshape(found["shape"])[()]


def _tree_written(node: Any) -> Any:
    """From the value's structure with a number for each leaf."""
    if node is None or type(node) is int:
        return node
    if type(node) in (list, tuple):
        return {type(node).__name__: [*map(_tree_written, node)]}
    if type(node) is dict and all(type(key) in (str, int) for key in node):
        return {"dict": [[key, _tree_written(value)] for key, value in node.items()]}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return {"record": [type(node).__name__, node._fields, [*map(_tree_written, node)]]}
    raise TypeError(
        f"A file cannot hold the {type(node).__name__} in this result's value. Have the model return tuples, named "
        "tuples, lists, or dicts whose keys are strings or integers."
    )


_record = functools.lru_cache(maxsize=1024)(collections.namedtuple)  # one class for all files, so that they merge


def _tree_read(node: Any) -> Any:
    if node is None or isinstance(node, int):
        return node
    ((kind, items),) = node.items()
    if kind == "dict":
        return {key: _tree_read(value) for key, value in items}
    if kind == "record":
        return _record(items[0], tuple(items[1]))(*map(_tree_read, items[2]))
    return {"list": list, "tuple": tuple}[kind](map(_tree_read, items))


def _written(estimate: Estimate) -> dict[str, Any]:
    layout, evidence, multilevel = estimate._layout, estimate._evidence, isinstance(estimate, Multilevel)

    def leaves(tree: Any) -> Any:
        return None if tree is None else [*map(_array_written, jax.tree.leaves(tree))]

    def count(x: Count) -> Any:
        return {"fixed": x.fixed, "units": x.units, "times": leaves(x.times)}

    return {
        "layout": {
            "tree": _tree_written(layout.tree.unflatten(range(len(layout.shapes)))),
            **{name: getattr(layout, name) for name in ("shapes", "discrete", "complex", "controls", *_SWITCHES)},
            "derived": layout.derived or getattr(estimate._estimand, "statistic", None) is not None,
            "places": layout.places,
        },
        **{name.lstrip("_"): leaves(getattr(estimate, name)) for name in (*_BY_LEAF, *["bias"] * multilevel)},
        **{name.lstrip("_"): _array_written(getattr(estimate, name)) for name in _WHOLE},
        "rhat": _array_written(estimate._rhat),
        "problems": {name: _array_written(flag) for name, flag in estimate._problems.items()},
        "evidence": {
            **{name: _array_written(x) for name, x in evidence.moments.frame._asdict().items()},
            **{name: _array_written(getattr(evidence.moments, name)) for name in ("table", "lost", "peak")},
            **{name: _array_written(getattr(evidence, name)) for name in ("alpha", "k")},
            "groups": count(evidence.groups),
            "n": count(evidence.n),
            "keys": leaves(evidence.keys),
        },
        **({"levels": [*map(_written, estimate.levels)]} if isinstance(estimate, Multilevel) else {}),
    }


def _layout_read(found: Any) -> OutputLayout:
    shapes, controls = tuple(tuple(map(int, shape)) for shape in found["shapes"]), found["controls"]
    kinds = [tuple(map(bool, found[name])) for name in ("discrete", "complex")]
    tree: Any = jax.tree.structure(_tree_read(found["tree"]))
    _require({tree.num_leaves, *map(len, kinds)} == {len(shapes)}, "its layout does not add up")
    switches: dict[str, Any] = {name: bool(found[name]) for name in _SWITCHES} | {
        "places": str(found.get("places", ""))
    }
    return OutputLayout(
        tree, shapes, kinds[0], kinds[1], None if controls is None else tuple(map(int, controls)), **switches
    )


def _evidence_read(found: Any, layout: OutputLayout, batch: tuple[int, ...]) -> Evidence:
    def count(x: Any) -> Count:
        _require(len(x["units"]) == len(x["times"]), "a count does not add up")
        return Count(int(x["fixed"]), tuple(map(int, x["units"])), tuple(map(_array_read, x["times"])))

    frame = Frame(*(_array_read(found[name]) for name in Frame._fields))
    sums = Moments(frame, *(_array_read(found[name]) for name in ("table", "lost", "peak")))
    rows, crossed = sums.frame.mix.shape[len(batch) :]
    wanted = [(*batch, *x.shape) for x in jax.tree.leaves(moments.empty(rows, crossed, sums.folds))]
    fits = layout.derived or (rows, crossed) == (layout.rows, layout.crossed)
    _require(fits and [x.shape for x in jax.tree.leaves(sums)] == wanted, "its sums do not fit its layout")
    keys = tuple(map(_array_read, found["keys"]))
    _require(all(key.shape == (*batch, 2) for key in keys), "a key is not two words")
    k = _array_read(found["k"])
    _require(k.shape == batch, "its group size is not one number")
    return Evidence(sums, _array_read(found["alpha"]), k, count(found["groups"]), count(found["n"]), keys)


def _read(found: Any) -> Estimate:
    layout, multilevel = _layout_read(found["layout"]), "levels" in found
    fields = {name: _array_read(found[name.lstrip("_")]) for name in _WHOLE}
    batch = fields["ok"].shape
    _require(fields["df"].shape == fields["_more"].shape == batch, "its fields differ in shape")
    for name in (*_BY_LEAF, *["bias"] * multilevel):
        if (leaves := found[name.lstrip("_")]) is None and name in ("alpha", "bias_ratio", "ess"):
            fields[name] = None
            continue
        leaves, lead = [*map(_array_read, leaves)], (*batch, *(layout.controls or () if name == "alpha" else ()))
        _require([x.shape for x in leaves] == [lead + shape for shape in layout.shapes], f"`{name}` has a wrong shape")
        fields[name] = layout.tree.unflatten(leaves)
    flags = {name: _array_read(flag) for name, flag in found["problems"].items()}
    _require(
        all(name in SENTENCES and x.shape[: len(batch)] == batch for name, x in flags.items()), "a flag is unknown"
    )
    fields["_rhat"] = _array_read(found.get("rhat"))
    fields |= {
        "_problems": {Diagnostic(name): x for name, x in flags.items()},
        "_layout": layout,
        "_evidence": _evidence_read(found["evidence"], layout, batch),
    }
    return Multilevel(**fields, levels=tuple(map(_read, found["levels"]))) if multilevel else Estimate(**fields)
