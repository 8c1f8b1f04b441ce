"""A jaxpr as a flat list of the operations that its results need, with every call written out."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxvr.jaxpr import jaxprs, origins
from jaxvr.lanes.backends.llvm.codegen.code import MAX_INSTRUCTIONS
from jaxvr.lanes.backends.llvm.codegen.values import ELEMENTS
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.passes.expansions import expanded

KEY = np.dtype(np.uint64)  # a Threefry key is held as one number, so that arrays of keys need no rules of their own
_IDENTITIES = ("stop_gradient", "copy", "copy_p", "optimization_barrier", "name", "random_clone", "device_put")
_INNER = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr")}


def _holds_keys(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and dtype.name == "key<fry>"


@dataclasses.dataclass(eq=False)
class Var:
    shape: tuple[int, ...]
    dtype: Any
    constant: np.ndarray | None = None

    @classmethod
    def of(cls, aval: Any, constant: Any = None) -> "Var":
        dtype = getattr(aval, "dtype", None)
        if _holds_keys(aval):
            return cls(aval.shape, KEY, None if constant is None else raw(constant))
        return cls(getattr(aval, "shape", ()), dtype, None if constant is None else np.asarray(constant, dtype))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False)
class Op:
    name: str
    params: dict[str, Any]
    inputs: list[Var]
    outputs: list[Var]
    graphs: list["Graph"]
    source: Any = None  # the equation that stands for it in the user's code

    @property
    def result(self) -> Var:
        return self.outputs[0]

    @property
    def open_ended(self) -> bool:
        """Whether it holds a while loop."""
        return self.name == "while" or any(op.open_ended for graph in self.graphs for op in graph.ops)


@dataclasses.dataclass(eq=False)
class Graph:
    inputs: list[Var]
    ops: list[Op]
    outputs: list[Var]

    @classmethod
    def needing(cls, inputs: list[Var], ops: list[Op], outputs: list[Var]) -> "Graph":
        """With only the operations that the outputs need."""
        needed, kept = set(outputs), []
        for op in reversed(ops):
            if not needed.isdisjoint(op.outputs):
                needed.update(op.inputs)
                kept.append(op)
        return cls(inputs, kept[::-1], outputs)

    def varying(self, flags: Sequence[bool]) -> list[bool]:
        """Which results may differ between lanes, given which inputs do."""
        found = {var for var, flag in zip(self.inputs, flags, strict=True) if flag}
        for op in self.ops:
            if not found.isdisjoint(op.inputs):
                found.update(op.outputs)
        return [var in found for var in self.outputs]


def raw(x: Any) -> np.ndarray:
    """An input as a kernel takes it."""
    if not (isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)):
        return np.asarray(x)
    words = np.asarray(jax.random.key_data(x), np.uint64)
    return np.asarray(words[..., 0] << np.uint64(32) | words[..., 1])


def described(name: str, source: Any) -> str:
    """An operation, with the function and the line by which the user knows it."""
    function = source.params.get("name", "").strip("_") if source.primitive.name == "jit" else ""
    within = f" in `{function}`" * bool(function and function != name)
    return f"the operation `{name}`{within}, at {origins.line_of(source.source_info.traceback)}"


def graph_of(closed: Any, caller: Any = None) -> Graph:
    inputs, ops = [Var.of(var.aval) for var in jaxprs.jaxpr_and_consts(closed)[0].invars], list[Op]()
    outputs = _inline(closed, inputs, ops, caller)
    graph = Graph.needing(inputs, ops, outputs)
    for var in (*outputs, *(var for op in graph.ops for var in op.inputs)):
        if var.dtype not in ELEMENTS or var.size >= 2**31:
            raise Unsupported(f"arrays of type {var.dtype}" if var.size < 2**31 else "arrays of 2³¹ entries or more")
    return graph


def _inline(closed: Any, arguments: list[Var], ops: list[Op], caller: Any) -> list[Var]:
    """``caller`` is the user's call into the library that holds this jaxpr, if one does."""
    jaxpr, consts = jaxprs.jaxpr_and_consts(closed)

    def apply(eqn: Any, inputs: list[Var]) -> list[Var]:
        name, params = eqn.primitive.name, eqn.params
        if name in jaxprs.CALLS:
            return _inline(jaxprs.callee(eqn), inputs, ops, caller or (eqn if origins.is_shared(eqn) else None))
        if (simpler := expanded(eqn)) is not None:
            return _inline(simpler, inputs, ops, caller or eqn)
        if name in _IDENTITIES:
            return inputs
        if eqn.effects or params.get("branches_platforms") is not None:
            raise Unsupported(described(name, caller or eqn) + (", which has side effects" if eqn.effects else ""))
        if name in ("reduce_sum", "reduce_max") and all(inputs[0].shape[axis] == 1 for axis in params["axes"]):
            name = "squeeze"
        if name == "scan":
            params = params | dict(zip(("fixed", "carried"), jaxprs.scan_parts(eqn), strict=True))
        if name == "gather" and params["fill_value"] and _holds_keys(eqn.outvars[0].aval):
            params = params | {"fill_value": KEY.type(params["fill_value"] * (2**32 + 1))}  # it fills both words
        if name.startswith("random_"):
            with eqn.ctx.manager:
                params = params | {"partitionable": jax.config.values["jax_threefry_partitionable"]}
        inner = params["branches"] if name == "cond" else [params[part] for part in _INNER.get(name, ())]
        ops.append(
            Op(
                name,
                params,
                inputs,
                [Var.of(var.aval) for var in eqn.outvars],
                [graph_of(x, caller) for x in inner],
                caller or eqn,
            )
        )
        if len(ops) > MAX_INSTRUCTIONS:
            raise Unsupported(f"a body of more than {MAX_INSTRUCTIONS:,} operations")
        return ops[-1].outputs

    def literal(atom: Literal) -> Var:
        return Var.of(atom.aval, atom.val)

    known = [Var.of(var.aval, value) for var, value in zip(jaxpr.constvars, consts, strict=True)]
    return jaxprs.replay(jaxpr, known, arguments, apply, literal)
