"""The form in which a program is compiled: a flat list of operations, in which only loops and branches nest.

Unlike a jaxpr it has no calls, its constants are NumPy arrays, and its keys are integers.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import AbstractValue
from jax.extend.core import JaxprEqn

from jaxvr.jaxpr import origins, primitives
from jaxvr.jaxpr.control_flow import Scan, While
from jaxvr.jaxpr.interpreter import Enclosing
from jaxvr.jaxpr.jaxprs import Operand

# A Threefry key is held as one number with its first word on top, so that arrays of keys need no rules of their own.
KEY = np.dtype(np.uint64)


def holds_threefry_keys(aval: AbstractValue) -> bool:
    dtype = getattr(aval, "dtype", None)
    return dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and dtype.name == "key<fry>"


def to_numpy(x: Operand) -> np.ndarray:
    """An array as a kernel reads it, with each key packed into one number."""
    if not (isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)):
        return np.asarray(x)
    words = np.asarray(jax.random.key_data(x), KEY)
    return np.asarray(words[..., 0] << KEY.type(32) | words[..., 1])


@dataclasses.dataclass(eq=False)
class Variable:
    """An array in one lane. ``constant`` is its value, if that is known while compiling."""

    shape: tuple[int, ...]
    dtype: np.dtype
    constant: np.ndarray | None = None

    @classmethod
    def of(cls, aval: AbstractValue, value: Operand = None) -> "Variable":
        """Any type is taken here, even a token. One that cannot be compiled is refused only if something reads it."""
        shape = getattr(aval, "shape", ())
        if holds_threefry_keys(aval):
            return cls(shape, KEY, None if value is None else to_numpy(value))
        dtype = getattr(aval, "dtype", np.dtype(np.void))
        return cls(shape, dtype, None if value is None else np.asarray(value, dtype))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class SourceEquation(NamedTuple):
    """The equation that an operation came from, and those around it."""

    eqn: JaxprEqn
    enclosing: tuple[Enclosing, ...]

    def describe(self) -> str:
        """Name the operation for a message, with the user's line and the library function that it calls there."""
        name = self.eqn.primitive.name
        traceback = origins.user_traceback(self.eqn, self.enclosing)
        description = f"the operation `{name}`"
        for outer in self.enclosing:
            if outer.eqn.source_info.traceback is traceback and primitives.name_of(outer.eqn) == "jit":
                function = outer.eqn.params["name"].strip("_")
                if function != name:
                    description += f" in `{function}`"
                break
        return f"{description}, at {origins.line_of(traceback)}"


@dataclasses.dataclass(eq=False)
class Op:
    """One operation.

    Attributes:
        name: The name of JAX's primitive, or an empty string for one that is not JAX's.
        graphs: A scan's body, a while loop's test and body, or the branches of a cond.
    """

    name: str
    params: Mapping[str, Any]
    inputs: list[Variable]
    outputs: list[Variable]
    source: SourceEquation
    graphs: Sequence["Graph"] = ()

    @property
    def result(self) -> Variable:
        return self.outputs[0]

    @property
    def contains_while(self) -> bool:
        return isinstance(self, WhileOp) or any(op.contains_while for graph in self.graphs for op in graph.ops)


@dataclasses.dataclass(eq=False, kw_only=True)
class ScanOp(Op):
    loop: Scan  # for its length, its direction and the roles of the operands; the body is in ``graphs``


@dataclasses.dataclass(eq=False, kw_only=True)
class WhileOp(Op):
    loop: While  # for the roles of the operands


@dataclasses.dataclass(eq=False)
class Graph:
    inputs: list[Variable]
    ops: list[Op]
    outputs: list[Variable]

    def pruned(self) -> "Graph":
        """The graph with only the operations that its outputs need."""
        needed = set(self.outputs)
        kept = []
        for op in reversed(self.ops):
            if not needed.isdisjoint(op.outputs):
                needed.update(op.inputs)
                kept.append(op)
        return Graph(self.inputs, kept[::-1], self.outputs)

    def varying_outputs(self, varying_inputs: Sequence[bool]) -> list[bool]:
        """Which outputs may differ between lanes, given which inputs do."""
        varying = {var for var, varies in zip(self.inputs, varying_inputs, strict=True) if varies}
        for op in self.ops:
            if not varying.isdisjoint(op.inputs):
                varying.update(op.outputs)
        return [var in varying for var in self.outputs]
