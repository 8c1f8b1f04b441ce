"""Tracing a user's function, so that the loops see only a program and the numbers that it takes.

Each call traces afresh, so whatever the function reads is current. Equal programs are then one object,
under which compiled code is found again.
"""

import collections
import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.passes import indices
from jaxvr.numerics import float_dtype
from jaxvr.tracing import shard_types
from jaxvr.tracing.context import at_top_level
from jaxvr.tracing.fingerprints import Survey

_CAPACITY = 256
_programs: collections.OrderedDict[Any, "Program"] = collections.OrderedDict()
_lock = threading.Lock()


@dataclasses.dataclass(eq=False)
class Program:
    """The static part of a traced function. Caches compare it by identity."""

    jaxpr: Any
    outputs: Any  # the shapes of what it returns
    varying: bool  # whether it was traced on values that differ between the devices of a ``shard_map``
    captured: int  # how many of its inputs, from the first, the function had captured
    tracebacks: tuple[list[Any], list[Any]]  # those in the jaxpr, and their like in the latest function that gave it
    checked: Any = None  # the captured integers with which it was found to read nothing out of range

    def latest(self, traceback: Any) -> Any:
        """Where the latest function that gave this program has what the first had at ``traceback``."""
        return next((new for old, new in zip(*self.tracebacks, strict=True) if old is traceback), traceback)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of its ``inputs`` alone. Its leaves are the numbers in the model, ``args`` and closures."""

    bound: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: Any) -> Any:
        (jaxpr, consts), operands = jaxprs.jaxpr_and_consts(self.program.jaxpr), [*self.bound, *jax.tree.leaves(inputs)]
        if self.program.varying:
            operands = [shard_types.typed_as(x, var.aval) for x, var in zip(operands, jaxpr.invars, strict=True)]
        results = jaxprs.replay(jaxpr, consts, operands)
        results = [*map(shard_types.hidden, results)] if self.program.varying else results
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), results)


def uniforms_spec(dim: int) -> jax.ShapeDtypeStruct:
    """The example of one point."""
    return jax.ShapeDtypeStruct((dim,), float_dtype())


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc")


def _example(x: Any) -> Any:
    return x if isinstance(x, jax.Ref) else shard_types.alike_example(kind := jax.typeof(x), kind.weak_type)


def trace(
    call: Callable[..., Any],
    model: Any,
    args: Any,
    *inputs: Any,
    floats: bool = True,
    derivatives: bool = False,
    inspect: bool = True,
    rewrite: Callable[[Any], Any] = lambda closed: closed,
) -> Traced:
    """Trace ``call(model, args, *inputs)``, where ``inputs`` are examples, the uniforms last.

    Arrays and floats in ``model`` and all numbers in ``args`` stay variable; integers in a model usually
    fix shapes. So do captured arrays and, with ``floats``, captured floats. ``derivatives`` says that
    the result will be differentiated even if the caller is under no transformation. ``inspect``
    looks for reads past the uniforms. ``rewrite`` gives a jaxpr in place of the function's own.
    """
    leaves, tree = jax.tree.flatten((model, args))
    in_model = len(jax.tree.leaves(model))
    variable = [
        _is_array(leaf) or isinstance(leaf, float) or (isinstance(leaf, int) and j >= in_model)
        for j, leaf in enumerate(leaves)
    ]
    numbers = [leaf for leaf, varies in zip(leaves, variable, strict=True) if varies]

    def function(numbers: list[Any], *inputs: Any) -> Any:
        supply = iter(numbers)
        parts = [next(supply) if varies else leaf for leaf, varies in zip(leaves, variable, strict=True)]
        return _numeric(call(*jax.tree.unflatten(tree, parts), *inputs))

    examples = ([*map(_example, numbers)], *inputs)
    with _explained(inputs):
        closed, outputs = jax.make_jaxpr(function, return_shape=True)(*examples)
        if varying := bool(shard_types.axes_of(closed.consts)):
            closed, outputs = jax.make_jaxpr(function, return_shape=True)(*shard_types.varying_examples(examples))
    closed = rewrite(closed)
    survey = Survey(closed, floats=floats and not varying, derivatives=derivatives or not at_top_level())
    filling = survey.filling()
    key = (survey.description, jax.tree.structure(outputs), float_dtype())
    with _lock:
        program = _programs.pop(key, None)
    if program is None:
        shapes = (
            filling if varying else jax.tree.map(_example, filling),
            *map(shard_types.example_of, closed.in_avals),
        )
        general = jax.make_jaxpr(lambda filling, *operands: survey.run(filling, closed, *operands))(*shapes)
        program = Program(
            general,
            jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), outputs),
            varying,
            len(jax.tree.leaves(filling)),
            (survey.tracebacks, []),
        )
    program.tracebacks = program.tracebacks[0], survey.tracebacks
    with _lock:
        _programs[key] = program
        if len(_programs) > _CAPACITY:
            _programs.popitem(last=False)
    if inspect and (integers := indices.captured(survey.arrays)) != program.checked and not indices.check(closed):
        program.checked = integers
    return Traced([*map(_detached, [*jax.tree.leaves(filling), *numbers])], program)


def _detached(x: Any) -> Any:
    """A NumPy value in JAX's precision, sharing nothing with JAX's own conversion of it.

    JAX hands out that conversion again for as long as anyone holds it, even after the array is edited.
    """
    if not isinstance(x, np.ndarray | np.generic | int | float):
        return x
    owner = x = np.asarray(x, jax.dtypes.canonicalize_dtype(np.result_type(x)))
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    return owner if owner.__array_interface__ == x.__array_interface__ else x.copy()


def _numeric(output: Any) -> Any:
    for leaf in jax.tree.leaves(output):
        if not (_is_array(leaf) or isinstance(leaf, int | float | complex)):
            raise TypeError(f"The value must be numbers, got {leaf!r}. Return labels as the keys of a dict.")
    return output


@contextlib.contextmanager
def _explained(inputs: Any) -> Iterator[None]:
    """Turn JAX's errors for a newcomer's usual mistakes into advice."""
    try:
        yield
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
