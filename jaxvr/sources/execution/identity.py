"""What tells one job from another across processes, so that a checkpoint is resumed only by the call that wrote it.

The digests are part of the file format. A change to what goes into them makes stored checkpoints unusable, and the test
of tests/files/checkpoint-1.json then fails.
"""

import dataclasses
import hashlib
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Primitive

from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.devices import Devices
from jaxvr.sampling.addressing import PointSource
from jaxvr.sources.recorders import evaluate_at_probe, has_callback
from jaxvr.tracing.fingerprints import ByIdentity, Describer, Fingerprint
from jaxvr.tracing.programs import Program, traced_functions
from jaxvr.types import PyTree

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_PROBE_TOLERANCE = 1e-5  # a solver on several threads need not repeat its last digits


class Identity(NamedTuple):
    """Digests of the parts of a job.

    A program does not show what a callback computes. So ``probe`` has the outputs of each model that makes one, at a
    fixed point.
    """

    key: str
    sampler: str
    model: str
    settings: str
    probe: list[np.ndarray]

    @classmethod
    def of(cls, job: object, operands: PyTree, steps: int) -> "Identity":
        nodes = jax.tree.leaves(operands, is_leaf=lambda node: isinstance(node, PointSource))
        sources = [node for node in nodes if isinstance(node, PointSource)]
        without_points = jax.tree.map(
            lambda node: None if isinstance(node, PointSource) else node,
            operands,
            is_leaf=lambda node: isinstance(node, PointSource),
        )
        callbacks = [function for function in traced_functions(without_points) if has_callback(function)]
        digester = _Digester()
        return cls(
            key=digester.hex([source.key for source in sources]),
            sampler=digester.hex([dataclasses.replace(source, key=np.uint32(0)) for source in sources]),  # type: ignore[arg-type]
            model=digester.hex(jax.tree.flatten(without_points)),
            settings=digester.hex((job, steps)),
            probe=[_as_double(leaf) for function in callbacks for leaf in jax.tree.leaves(evaluate_at_probe(function))],
        )

    def difference_from(self, other: "Identity") -> str | None:
        """The first part that differs, in words that follow "a call with"."""
        if self.key != other.key:
            return "another key"
        if self.model != other.model or not self._has_probe_of(other):
            return "another model, other `args` or another tolerance"
        if self.sampler != other.sampler:
            return "another sampler"
        return None if self.settings == other.settings else "other settings, such as its size, `alpha` or devices"

    def _has_probe_of(self, other: "Identity") -> bool:
        return len(self.probe) == len(other.probe) and all(
            a.shape == b.shape and np.allclose(a, b, rtol=_PROBE_TOLERANCE, atol=0, equal_nan=True)
            for a, b in zip(self.probe, other.probe, strict=True)
        )


def _as_double(array: jax.Array) -> np.ndarray:
    host = _on_host(array)
    return host.astype(np.complex128 if np.iscomplexobj(host) else np.float64)


def _on_host(array: PyTree) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array)


def _fields_that_are_set(instance: PyTree) -> list[tuple[int, PyTree]]:
    """By position, and without those that have their default. So a new last field leaves old checkpoints usable."""
    fields = [(field.default, getattr(instance, field.name)) for field in dataclasses.fields(instance)]
    return [
        (position, value)
        for position, (default, value) in enumerate(fields)
        if not (type(value) is type(default) and value == default)
    ]


class _Digester:
    """SHA-256 of nested values by their content, and never by an address or by the name of one of our classes."""

    def __init__(self) -> None:
        self._known: dict[Fingerprint, bytes] = {}  # a program may call one function thousands of times

    def hex(self, value: object) -> str:
        return self._digest(value).hex()

    def _digest(self, value: PyTree) -> bytes:
        if isinstance(value, Fingerprint):
            if value not in self._known:
                self._known[value] = self._digest(value.parts)
            return self._known[value]
        return hashlib.sha256(self._content(value)).digest()

    def _content(self, value: PyTree) -> bytes:
        if isinstance(value, jax.Ref):
            raise TypeError("`checkpoint` cannot save the references that this model changes. Leave one of them out.")
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            array = _on_host(value)
            return f"{array.dtype}{array.shape}".encode() + array.tobytes()
        if isinstance(value, Footprint):  # it decides sizes alone, which count through the number of steps
            return b""
        if isinstance(value, Devices):
            return self._digest(value.size)
        if isinstance(value, Program):
            return self._digest((Describer(derivatives=True).describe(value.jaxpr), jax.tree.structure(value.outputs)))
        if isinstance(value, ByIdentity):
            return self._digest(value.value)
        if isinstance(value, jax.tree_util.PyTreeDef):
            node = value.node_data()
            return self._digest((None if node is None else node[1], value.children()))
        if isinstance(value, Primitive):
            return value.name.encode()
        if isinstance(value, type):
            return value.__name__.encode()
        if isinstance(value, tuple | list):
            return b"".join(map(self._digest, value))
        if isinstance(value, dict | set | frozenset):
            return b"".join(sorted(map(self._digest, value.items() if isinstance(value, dict) else value)))
        if dataclasses.is_dataclass(value):
            return self._digest(_fields_that_are_set(value))
        if isinstance(value, str | bytes):
            return repr(value).encode()
        # A callback is known by the probe, and an analysis of the model, which has no text of its own, by the model.
        if callable(value) or type(value).__repr__ is object.__repr__:
            return b"?"
        return _ADDRESS.sub("", repr(value)).encode()
