"""An ``Estimate`` in a JSON file. docs/saving.md describes the format, which every later release must still read."""

import json
from collections.abc import Hashable

from jaxvr import checks
from jaxvr.estimands.derivatives.estimand import Derivative
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.mean.self_normalized import SelfNormalized
from jaxvr.files import FilePath, write_atomically
from jaxvr.json_arrays import JSON, require
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.results import serialization
from jaxvr.stats.results.result import Estimate, on_device
from jaxvr.stats.results.serialization import EstimandCodec

FORMAT = "jaxvr estimate"
VERSION = 1
MAX_BYTES = 2**26


def save(path: FilePath, estimate: Estimate) -> None:
    """Write an estimate to a JSON file, with all that printing, intervals and merging need.

    If writing fails, a file that was there stays as it was. A ``statistic``'s function is not saved, so such a result,
    once loaded, cannot be merged.

    Args:
        path: the file. One that exists is replaced, and keeps its permissions.
        estimate: the result to save.

    Example:
        >>> import jaxvr as vr
        >>> vr.save("run.json", vr.summarize([1.0, 2.0, 6.0]))
        >>> float(vr.load("run.json").mean)
        3.0
    """
    if not isinstance(estimate, Estimate):
        raise TypeError(f"`save` takes a path and then an Estimate, got a {type(estimate).__name__}.")
    if checks.is_traced(estimate):
        raise TypeError("`save` writes a file, which jit cannot do. Return the Estimate, and save it outside.")
    content = {"format": FORMAT, "version": VERSION, **serialization.encode(estimate, _ESTIMANDS)}
    text = json.dumps(content, allow_nan=False) + "\n"
    if len(text) > MAX_BYTES:
        raise ValueError(f"The file would pass the limit of {MAX_BYTES // 2**20} MiB. Save fewer results in each.")
    write_atomically(path, text.encode("ascii"))


def load(path: FilePath) -> Estimate:
    """Read an estimate that ``save`` wrote, with this release or an earlier one. Nothing in the file is evaluated.

    Args:
        path: the file.

    Returns:
        The ``Estimate``, which prints, gives intervals and merges as it did.

    Example:
        >>> import jaxvr as vr
        >>> vr.save("a.json", vr.summarize([1.0, 2.0, 6.0]))
        >>> vr.merge(vr.load("a.json"), vr.summarize([3.0, 4.0])).n
        5
    """
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is over {MAX_BYTES // 2**20} MiB, which no saved result is.")
    try:
        content = json.loads(data)
    except (ValueError, RecursionError):
        cause = "is cut short or damaged" if FORMAT.encode() in data[:100] else "is not a result that jaxvr saved"
        raise ValueError(f"{path} {cause}.") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a result that jaxvr saved.")
    _refuse_newer(path, "format", content, VERSION)
    _refuse_newer(path, "extension", content.get("extension"), serialization.EXTENSION_VERSION)
    try:
        require(content.get("version") == VERSION, "its version is missing")
        estimate = serialization.decode(content, _ESTIMANDS)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}.") from None
    return on_device(estimate)


def _refuse_newer(path: FilePath, name: str, part: JSON, newest: int) -> None:
    version = part.get("version") if isinstance(part, dict) else None
    if isinstance(version, int) and version > newest:
        raise ValueError(f"{path} has {name} version {version}, and this jaxvr reads up to {newest}. Upgrade jaxvr.")


def _encode_estimand(estimand: Hashable) -> JSON:
    """None for one that holds a user's function."""
    assert isinstance(estimand, Mean)
    if isinstance(estimand, Derivative) and estimand.statistic is None:
        return {"kind": "derivative", "root_error": estimand.root_error}
    if isinstance(estimand, SelfNormalized) and estimand.is_plain:
        return {"kind": "self-normalized"}
    return None


def _decode_estimand(content: JSON, layout: OutputLayout, double: bool) -> Hashable:
    if content["kind"] == "self-normalized":
        return SelfNormalized.behind(layout, double)
    require(content["kind"] == "derivative", "its estimand is unknown")
    return Derivative(root_error=float(content["root_error"]))


_ESTIMANDS = EstimandCodec(_encode_estimand, _decode_estimand)
