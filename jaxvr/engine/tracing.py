"""Tracing a user's function once, so that the compiled loops see only a jaxpr and its inputs."""

import collections
import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvr import checks, lanes
from jaxvr.engine import indices
from jaxvr.engine.fingerprint import Keyed
from jaxvr.lanes import Value
from jaxvr.numerics import real

_CAPACITY = 128
_cache: collections.OrderedDict[Any, "Program"] = collections.OrderedDict()
_lock = threading.Lock()


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The static part of a traced function. ``jit`` compares it by identity."""

    jaxpr: Any
    consts: list[Any]
    outputs: Any  # the shapes of what it returns
    width: int  # the most numbers in any array that depends on the inputs
    note: Any  # what the adapter found out while tracing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of ``inputs`` alone. Its leaves are the numbers in the model, ``args`` and closures."""

    bound: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    def over(self, *inputs: Value) -> Any:
        """The function mapped over the lanes of its flattened inputs, which the last of them has in full."""
        return self._shaped(lanes.evaluate(self.program.jaxpr, [*map(Value, self.bound), *inputs], inputs[-1].lanes))

    def stepwise(self, u: Value) -> Callable[[jax.Array, Any], Any]:
        """For a function of (state, u): see ``lanes.stepwise``."""
        step = lanes.stepwise(self.program.jaxpr, [*map(Value, self.bound)], u)
        return lambda t, state: self._shaped(step(t, jax.tree.leaves(state)))

    def _shaped(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), leaves)


def uniforms_of(dim: int) -> jax.ShapeDtypeStruct:
    """The example of one point."""
    return jax.ShapeDtypeStruct((dim,), real())


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc")


def trace(adapter: Callable[..., tuple[Any, Any]], model: Any, args: Any, *inputs: Any) -> Traced:
    """Trace ``adapter(model, args, *inputs) -> (arrays, note)``, or find it already traced.

    ``inputs`` are examples, the uniforms last. Arrays and floats in ``model`` and all numbers in
    ``args`` stay variable; integers in a model usually fix shapes, so they are part of the key.
    """
    leaves, tree = jax.tree.flatten((model, args))
    in_model = len(jax.tree.leaves(model))
    variable = [
        _is_array(leaf) or isinstance(leaf, float) or (isinstance(leaf, int) and j >= in_model)
        for j, leaf in enumerate(leaves)
    ]
    numbers = [leaf for leaf, varies in zip(leaves, variable, strict=True) if varies]
    fixed = [None if varies else leaf for leaf, varies in zip(leaves, variable, strict=True)]

    def function(numbers: list[Any], *inputs: Any) -> Any:
        supply = iter(numbers)
        parts = [next(supply) if varies else leaf for leaf, varies in zip(fixed, variable, strict=True)]
        arrays, note = adapter(*jax.tree.unflatten(tree, parts), *inputs)
        notes.append(note)
        return arrays

    notes: list[Any] = []
    examples, structure = jax.tree.flatten((numbers, inputs))
    signature = (structure, tuple(map(_type, examples)), real())
    contents = (adapter, tree, fixed)
    with _lock:
        program = _cache.get(key := (Keyed(contents), signature))
        if program is not None:
            _cache.move_to_end(key)
    if program is None:
        closed, outputs = _explained(jax.make_jaxpr(function, return_shape=True), numbers, *inputs)
        indices.check(closed)
        program = Program(closed.jaxpr, closed.consts, outputs, _width(closed.jaxpr, len(numbers)), notes[0])
        # Keyed again, since tracing may itself change what the model holds, such as a call counter.
        after = Keyed(contents)
        if after.holds_tracer or checks.is_traced(closed.consts):
            return Traced([*closed.consts, *numbers], dataclasses.replace(program, consts=[]))
        with _lock:
            _cache[after, signature] = program
            if len(_cache) > _CAPACITY:
                _cache.popitem(last=False)
    return Traced([*program.consts, *numbers], program)


def _width(jaxpr: Any, skipped: int) -> int:
    varying = set(map(id, jaxpr.invars[skipped:]))
    sizes = [v.aval.size for v in jaxpr.invars[skipped:]]
    for eqn in jaxpr.eqns:
        if not varying.isdisjoint(map(id, eqn.invars)):
            varying.update(map(id, eqn.outvars))
            sizes += [getattr(v.aval, "size", 1) for v in eqn.outvars]
    return max(sizes)


def _type(example: Any) -> Any:
    kind = example if isinstance(example, jax.ShapeDtypeStruct) else jax.typeof(example)
    return kind.shape, kind.dtype, kind.weak_type


def _explained(function: Callable[..., Any], *inputs: Any) -> Any:
    """Call it, and turn JAX's errors for a newcomer's usual mistakes into advice."""
    try:
        return function(*inputs)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            "The model uses a Python `if`, `while`, `and`, `max` or `min` on a traced value. Use jnp.where, "
            "jnp.maximum, & and |, or jax.lax.cond; close over a fixed flag rather than pass it in `args`."
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "The model passes a traced value to NumPy or SciPy, or indexes a NumPy array with one. Use "
            "jax.numpy, jax.scipy and jaxvr.ppf instead."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            "The model needs a traced value as a Python number, as math.exp, float(), range() and shapes "
            "do. Use jax.numpy; close over a fixed size rather than pass it in `args`."
        ) from error
    except IndexError as error:
        raise ValueError(f"The model indexes out of range ({error}). Is `dim` right?") from error
    except (TypeError, ValueError) as error:
        if any(sign in str(error) for sign in ("unpack", "incompatible shapes", "reshape", "contracting dim")):
            uniforms = jax.tree.leaves(inputs)[-1]
            raise type(error)(f"{error} (The model got u of shape {uniforms.shape}. Is `dim` right?)") from error
        raise
