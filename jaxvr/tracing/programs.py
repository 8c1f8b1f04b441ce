"""Tracing a user's function, so that the rest of the package sees only a program and the numbers that it takes.

Every call traces the function afresh, so whatever it reads is current. Functions that compute the same thing then share
one ``Program`` object, and every cache of compiled code is keyed on that object.
"""

import collections
import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.origins import Traceback
from jaxvr.jaxpr.passes import indices
from jaxvr.numerics import float_dtype
from jaxvr.tracing import shard_types
from jaxvr.tracing.context import at_top_level
from jaxvr.tracing.errors import explain_tracing_errors
from jaxvr.tracing.templates import Template
from jaxvr.types import PyTree

_CAPACITY = 256


class Tracebacks(NamedTuple):
    """Where a program's equations were written, in the first function that gave the program and in the latest."""

    first: list[Traceback | None]
    latest: list[Traceback | None]


@dataclasses.dataclass(eq=False)
class Program:
    """The static part of a traced function. Caches compare it by identity.

    Attributes:
        jaxpr: takes the captured values, the numbers in the model and its ``args``, and then the inputs.
        outputs: the pytree of the shapes that the function returns.
        varying: whether it was traced on values that differ between the devices of a ``shard_map``.
        captured: how many of the jaxpr's inputs, from the first, are values that the function had captured.
        tracebacks: for messages that name a line.
        checked: the captured values with which it was found to read nothing out of range.
    """

    jaxpr: ClosedJaxpr
    outputs: PyTree
    varying: bool
    captured: int
    tracebacks: Tracebacks
    checked: Hashable = None

    def latest(self, traceback: Traceback | None) -> Traceback | None:
        """Translate a traceback in the jaxpr to the same place in the latest function that gave this program."""
        return next((new for old, new in zip(*self.tracebacks, strict=True) if old is traceback), traceback)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of its inputs alone. As a pytree, its leaves are the numbers that are ``bound`` to the program."""

    bound: list[Operand]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: PyTree) -> PyTree:
        program = self.program
        operands = [*self.bound, *jax.tree.leaves(inputs)]
        if program.varying:
            axes = map(shard_types.varying_axes_of_type, program.jaxpr.in_avals)
            operands = [shard_types.with_varying_axes(*pair) for pair in zip(operands, axes, strict=True)]
        results = jaxprs.evaluate(program.jaxpr, *operands)
        if program.varying:
            results = [shard_types.as_replicated(result) for result in results]
        return jax.tree.unflatten(jax.tree.structure(program.outputs), results)


def traced_functions(tree: PyTree) -> list[Traced]:
    """The users' functions in a recorder, or in any pytree, in order."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]


class _ProgramCache:
    """The programs that were used most recently."""

    def __init__(self) -> None:
        self._programs: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get_or_make(self, key: Hashable, make: Callable[[], Program]) -> Program:
        with self._lock:
            program = self._programs.get(key)
            if program is not None:
                self._programs.move_to_end(key)
                return program
        program = make()  # This traces, and so may come back here. The lock cannot be held.
        with self._lock:
            self._programs[key] = program
            if len(self._programs) > _CAPACITY:
                self._programs.popitem(last=False)
        return program


_programs = _ProgramCache()


def uniforms_spec(dim: int) -> jax.ShapeDtypeStruct:
    """Return the shape and dtype of one point."""
    return jax.ShapeDtypeStruct((dim,), float_dtype())


def trace(
    call: Callable[..., PyTree],
    model: PyTree,
    args: PyTree,
    *inputs: PyTree,
    floats: bool = True,
    derivatives: bool = False,
    inspect: bool = True,
    rewrite: Callable[[ClosedJaxpr], ClosedJaxpr] = lambda closed: closed,
) -> Traced:
    """Trace ``call(model, args, *inputs)``.

    Args:
        call: applies the model.
        model: any pytree. Its arrays and floats stay variable. Its integers do not, since they usually fix shapes.
        args: any pytree. All its numbers stay variable.
        *inputs: examples of the inputs, with the uniforms last.
        floats: whether captured floats stay variable, as captured arrays always do.
        derivatives: whether the result will be differentiated, even if the caller is under no transformation now.
        inspect: whether to raise an error for a read past the end of the uniforms.
        rewrite: gives a jaxpr to use in place of the function's own.

    Returns:
        The function of ``inputs`` alone.
    """
    numbers, with_numbers = _split_numbers(model, args)

    def function(numbers: list[Operand], *inputs: PyTree) -> PyTree:
        return _require_numbers(call(*with_numbers(numbers), *inputs))

    make_jaxpr = jax.make_jaxpr(function, return_shape=True)
    examples = ([_example_of(number) for number in numbers], *inputs)
    with explain_tracing_errors(inputs):
        closed, outputs = make_jaxpr(*examples)
        varying = bool(shard_types.varying_axes(closed.consts))
        if varying:
            closed, outputs = make_jaxpr(*shard_types.varying_examples(examples))
    closed = rewrite(closed)

    template = Template(closed, floats=floats and not varying, derivatives=derivatives or not at_top_level())
    key = (template.fingerprint, jax.tree.structure(outputs), float_dtype())
    program = _programs.get_or_make(key, lambda: _make_program(template, closed, outputs, varying))
    program.tracebacks = program.tracebacks._replace(latest=template.tracebacks)
    if inspect:
        _check_indices(program, closed, template)
    bound = [*jax.tree.leaves(template.captured), *numbers]
    return Traced([_detach(value) for value in bound], program)


def _split_numbers(model: PyTree, args: PyTree) -> tuple[list[Operand], Callable[[list[Operand]], PyTree]]:
    """Return the leaves that stay variable, and a function that gives ``(model, args)`` with others in their place."""
    leaves, tree = jax.tree.flatten((model, args))
    first_of_args = len(jax.tree.leaves(model))
    positions = [
        position
        for position, leaf in enumerate(leaves)
        if _is_array(leaf) or isinstance(leaf, float) or (isinstance(leaf, int) and position >= first_of_args)
    ]

    def with_numbers(numbers: list[Operand]) -> PyTree:
        replaced = dict(zip(positions, numbers, strict=True))
        return jax.tree.unflatten(tree, [replaced.get(position, leaf) for position, leaf in enumerate(leaves)])

    return [leaves[position] for position in positions], with_numbers


def _make_program(template: Template, closed: ClosedJaxpr, outputs: PyTree, varying: bool) -> Program:
    captured = template.captured if varying else jax.tree.map(_example_of, template.captured)
    inputs = map(shard_types.example_of, closed.in_avals)
    return Program(
        jaxpr=jax.make_jaxpr(template.evaluate)(captured, *inputs),
        outputs=jax.tree.map(lambda output: jax.ShapeDtypeStruct(output.shape, output.dtype), outputs),
        varying=varying,
        captured=len(jax.tree.leaves(captured)),
        tracebacks=Tracebacks(template.tracebacks, template.tracebacks),
    )


def _check_indices(program: Program, closed: ClosedJaxpr, template: Template) -> None:
    """Look for reads past the uniforms, unless the program was found free of them with the same captured integers."""
    integers = indices.captured(template.captured.arrays)
    if integers != program.checked and not indices.check(closed):
        program.checked = integers


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc")


def _example_of(value: Operand) -> Operand:
    if isinstance(value, jax.Ref):
        return value
    aval = jax.typeof(value)
    return shard_types.replicated_example(aval, aval.weak_type)


def _detach(value: Operand) -> Operand:
    """Return a NumPy value in JAX's precision, as an object that JAX has not converted before.

    JAX hands out its conversion of an array again for as long as anyone holds it, even after the array is edited.
    """
    if not isinstance(value, np.ndarray | np.generic | int | float):
        return value
    array = np.asarray(value, jax.dtypes.canonicalize_dtype(np.result_type(value)))
    owner = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    return owner if owner.__array_interface__ == array.__array_interface__ else array.copy()


def _require_numbers(output: PyTree) -> PyTree:
    for leaf in jax.tree.leaves(output):
        if not (_is_array(leaf) or isinstance(leaf, int | float | complex)):
            raise TypeError(f"The value must be numbers, got {leaf!r}. Return labels as the keys of a dict.")
    return output
