"""An ``Estimate`` as a JSON object, and back.

What format version 1 has no place for goes in an ``extension`` with a version of its own. A release that knows none
still reads the rest: it gets the same numbers and the same ``ok``.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxvr.json_arrays import JSON, decode_array, decode_tree, encode_array, encode_tree, require
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.readout import Evidence, MeanErrors
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.results.multilevel_result import Multilevel
from jaxvr.stats.results.result import Estimate
from jaxvr.stats.sums import moments
from jaxvr.stats.sums.count import Count
from jaxvr.stats.sums.frame import Frame
from jaxvr.stats.sums.moments import Moments
from jaxvr.types import PyTree

EXTENSION_VERSION = 1

# From each key in a file to the field of ``Estimate`` that it holds.
_BY_LEAF = {
    "mean": "mean",
    "stderr": "stderr",
    "variance_reduction": "variance_reduction",
    "rounding": "_rounding",
    "skew": "_skew",
    "unseen": "_unseen",
    "bias_ratio": "bias_ratio",
    "ess": "ess",
    "alpha": "alpha",
}
_OPTIONAL = ("alpha", "bias_ratio", "ess")
_WHOLE = {"df": "df", "ok": "ok", "more": "_growth", "warmup": "warmup"}
_SWITCHES = ("weighted", "compared", "weights", "joint", "derived")
_SUMS = ("table", "lost", "peak")
_DIAGNOSTICS_OF_VERSION_1 = frozenset((
    "not finite", "no variation", "heavy tail", "rare event", "weights", "grid", "too few groups", "wrong mean",
    "same key", "same runs", "tolerance", "rare", "bias", "short", "skewed", "switching", "disagree", "dependent",
    "transposed", "step cap", "horizon", "bends", "digits", "extreme", "levels", "last level", "flat score",
    "search cut short", "jump", "diverged", "mean moves", "slope",
))  # fmt: skip


class EstimandCodec(NamedTuple):
    """How to save the estimand that merging asks again. ``encode`` gives None for one that cannot be saved."""

    encode: Callable[[Hashable], JSON]
    decode: Callable[[JSON, OutputLayout, bool], Hashable]  # with the result's layout, and whether it is in float64


def encode(estimate: Estimate, codec: EstimandCodec) -> dict[str, JSON]:
    layout = estimate._layout
    evidence = estimate._evidence
    estimand = None if estimate._estimand is None else codec.encode(estimate._estimand)
    flags = {diagnostic.value: encode_array(flag) for diagnostic, flag in estimate._diagnostics.items()}
    content = {
        # Without its estimand, a result that is more than the plain means cannot be merged.
        "layout": _encode_layout(dataclasses.replace(layout, derived=layout.derived or estimate._estimand is not None)),
        **{key: _encode_leaves(getattr(estimate, field)) for key, field in _BY_LEAF.items()},
        **{key: encode_array(getattr(estimate, field)) for key, field in _WHOLE.items()},
        "rhat": encode_array(estimate._rhat),
        "problems": {key: flag for key, flag in flags.items() if key in _DIAGNOSTICS_OF_VERSION_1},
        "evidence": _encode_evidence(evidence),
    }
    if isinstance(estimate, Multilevel):
        content["bias"] = _encode_leaves(estimate.bias)
        content["levels"] = [encode(level, codec) for level in estimate.levels]
    extension = {
        "estimand": estimand,
        "problems": {key: flag for key, flag in flags.items() if key not in _DIAGNOSTICS_OF_VERSION_1},
        "columns": layout.columns,
        "digests": _encode_leaves(evidence.digests),
        "mean_errors": _encode_leaves(evidence.mean_errors),
        "log_scale": encode_array(evidence.log_scale),
        "log_normalizer": None if estimate.log_normalizer is None else encode(estimate.log_normalizer, codec),
    }
    if any(extension.values()):
        content["extension"] = {"version": EXTENSION_VERSION, **extension}
    return content


def decode(content: JSON, codec: EstimandCodec) -> Estimate:
    """With NumPy arrays. Damage raises whatever exception it leads to."""
    extension = content.get("extension", {})
    layout = _decode_layout(content["layout"])
    columns = tuple(column if isinstance(column, int) else str(column) for column in extension.get("columns", ()))
    require(len(columns) in (0, layout.p), "its columns do not fit its layout")
    layout = dataclasses.replace(layout, columns=columns)
    fields = {field: decode_array(content[key]) for key, field in _WHOLE.items()}
    batch = fields["ok"].shape
    require(fields["df"].shape == fields["_growth"].shape == batch, "its fields differ in shape")
    fields |= {field: _decode_leaves(content, key, layout, batch) for key, field in _BY_LEAF.items()}
    fields["_rhat"] = decode_array(content.get("rhat"))
    fields["_diagnostics"] = _decode_diagnostics(content["problems"] | extension.get("problems", {}), batch)
    evidence = _decode_evidence(content["evidence"], extension, layout, batch)
    if extension.get("estimand") is not None:
        layout = dataclasses.replace(layout, derived=False)
        fields["_estimand"] = codec.decode(extension["estimand"], layout, evidence.moments.table.dtype == np.float64)
    if extension.get("log_normalizer") is not None:
        fields["log_normalizer"] = decode(extension["log_normalizer"], codec)
    if "levels" not in content:
        return Estimate(**fields, _layout=layout, _evidence=evidence)
    bias = _decode_leaves(content, "bias", layout, batch)
    levels = tuple(decode(level, codec) for level in content["levels"])
    return Multilevel(**fields, _layout=layout, _evidence=evidence, bias=bias, levels=levels)


def _encode_leaves(tree: PyTree) -> JSON:
    return None if tree is None else [encode_array(leaf) for leaf in jax.tree.leaves(tree)]


def _decode_leaves(content: JSON, key: str, layout: OutputLayout, batch: tuple[int, ...]) -> PyTree:
    """A field that has the value's structure."""
    if content[key] is None and key in _OPTIONAL:
        return None
    leaves = [decode_array(leaf) for leaf in content[key]]
    leading = batch + (layout.controls or ()) if key == "alpha" else batch
    expected = [leading + shape for shape in layout.shapes]
    require([leaf.shape for leaf in leaves] == expected, f"`{key}` has a wrong shape")
    return layout.tree.unflatten(leaves)


def _decode_diagnostics(content: JSON, batch: tuple[int, ...]) -> dict[Diagnostic, np.ndarray]:
    known = {diagnostic.value for diagnostic in Diagnostic}
    flags = {key: decode_array(flag) for key, flag in content.items()}
    require(all(key in known and flag.shape[: len(batch)] == batch for key, flag in flags.items()), "a flag is unknown")
    return {Diagnostic(key): flag for key, flag in flags.items()}


def _encode_layout(layout: OutputLayout) -> JSON:
    tree = encode_tree(layout.tree.unflatten(range(len(layout.shapes))))
    names = ("shapes", "discrete", "complex", "controls", *_SWITCHES, "places")
    return {"tree": tree, **{name: getattr(layout, name) for name in names}}


def _decode_layout(content: JSON) -> OutputLayout:
    layout = OutputLayout(
        tree=jax.tree.structure(decode_tree(content["tree"])),
        shapes=tuple(tuple(map(int, shape)) for shape in content["shapes"]),
        discrete=tuple(map(bool, content["discrete"])),
        complex=tuple(map(bool, content["complex"])),
        controls=None if content["controls"] is None else tuple(map(int, content["controls"])),
        places=str(content.get("places", "")),
        columns=(),
        **{name: bool(content[name]) for name in _SWITCHES},
    )
    counts = {layout.tree.num_leaves, len(layout.shapes), len(layout.discrete), len(layout.complex)}
    require(len(counts) == 1, "its layout does not add up")
    return layout


def _encode_count(count: Count) -> JSON:
    return {"fixed": count.fixed, "units": count.units, "times": _encode_leaves(count.times)}


def _decode_count(content: JSON) -> Count:
    require(len(content["units"]) == len(content["times"]), "a count does not add up")
    return Count(int(content["fixed"]), tuple(map(int, content["units"])), tuple(map(decode_array, content["times"])))


def _encode_evidence(evidence: Evidence) -> JSON:
    return {
        **{name: encode_array(array) for name, array in evidence.moments.frame._asdict().items()},
        **{name: encode_array(getattr(evidence.moments, name)) for name in _SUMS},
        "alpha": encode_array(evidence.alpha),
        "k": encode_array(evidence.k),
        "groups": _encode_count(evidence.groups),
        "n": _encode_count(evidence.n),
        "keys": _encode_leaves(evidence.keys),
    }


def _decode_evidence(content: JSON, extension: JSON, layout: OutputLayout, batch: tuple[int, ...]) -> Evidence:
    frame = Frame(*(decode_array(content[name]) for name in Frame._fields))
    sums = Moments(frame, *(decode_array(content[name]) for name in _SUMS))
    rows, crossed = frame.mix.shape[len(batch) :]
    expected = [batch + array.shape for array in jax.tree.leaves(moments.empty(rows, crossed, sums.folds))]
    # A derived result's sums are of other rows than its outputs.
    fits = layout.derived or (rows, crossed) == (layout.rows, layout.crossed)
    require(fits and [array.shape for array in jax.tree.leaves(sums)] == expected, "its sums do not fit its layout")
    keys = tuple(map(decode_array, content["keys"]))
    digests = tuple(map(decode_array, extension.get("digests", ())))
    require(all(words.shape == (*batch, 2) for words in keys + digests), "a key is not two words")
    k = decode_array(content["k"])
    require(k.shape == batch, "its group size is not one number")
    errors = extension.get("mean_errors")
    return Evidence(
        moments=sums,
        alpha=decode_array(content["alpha"]),
        k=k,
        groups=_decode_count(content["groups"]),
        n=_decode_count(content["n"]),
        keys=keys,
        digests=digests,
        mean_errors=None if errors is None else MeanErrors(*map(decode_array, errors)),
        log_scale=decode_array(extension.get("log_scale")),
    )
