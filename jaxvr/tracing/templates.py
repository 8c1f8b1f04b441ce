"""A jaxpr with numbered holes in place of the numbers that it has captured.

The numbers are passed in at each call. A new value then neither recompiles the program nor is kept alive by it.
"""

import inspect
import weakref
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.core import AbstractValue
from jax.extend.core import JaxprEqn, Literal

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.interpreter import Evaluator
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Operand
from jaxvr.jaxpr.origins import FunctionSet, Traceback
from jaxvr.jaxpr.primitives import Structure
from jaxvr.tracing.fingerprints import Describer, Fingerprint

# These floats stay in the program, where compilers can simplify the arithmetic that uses them.
_TRIVIAL_FLOATS = (0, 1, -1)
_JAX_SAMPLERS = FunctionSet(inspect.getmodule(jax.random.binomial))


class Captured(NamedTuple):
    """The values that fill a template's holes.

    Attributes:
        arrays: each captured array.
        scalars: for the name of each dtype, a vector of all the captured floats that have it.
    """

    arrays: list[Operand]
    scalars: dict[str, Operand]


class _Hole(NamedTuple):
    scalar_dtype: str | None  # None for an array.
    position: int


class Template(Describer):
    """A jaxpr, taken apart into what it computes and the values that it has captured.

    Args:
        jaxpr: the traced function.
        floats: whether single floats become holes, as arrays always do.
        derivatives: whether the fingerprint covers custom derivative rules.

    Attributes:
        fingerprint: describes the jaxpr, with a hole's number in place of each captured value.
        captured: the values that stood in the holes.
        tracebacks: those of the equations that can have holes, in an order that equal templates share.
    """

    def __init__(self, jaxpr: AnyJaxpr, *, floats: bool, derivatives: bool):
        super().__init__(derivatives)
        self._jaxpr = jaxpr
        self._floats = floats
        self._holes: dict[int, _Hole] = {}  # By the identity of the constant or the literal that stood there.
        self._arrays: list[Operand] = []
        self._scalars: dict[str, list[Operand]] = {}
        self.tracebacks: list[Traceback | None] = []
        self.fingerprint = self.describe(jaxpr)
        scalars = {dtype: np.array(values, dtype) for dtype, values in self._scalars.items()}
        self.captured = Captured(self._arrays, scalars)

    def evaluate(self, captured: Captured, *arguments: Operand) -> list[Operand]:
        """Run the jaxpr with other values in its holes."""
        return _HoleFiller(self._holes, captured).run(self._jaxpr, arguments)

    def describe(self, closed: AnyJaxpr) -> Fingerprint:
        self.tracebacks += [eqn.source_info.traceback for eqn in jaxprs.open_jaxpr(closed).eqns]
        return super().describe(closed)

    def constant(self, value: Operand) -> Hashable:
        return self._make_hole(value, value)

    def literal(self, literal: Literal, reader: JaxprEqn | None) -> Hashable:
        aval = jaxprs.aval_of(literal)
        if reader is not None and primitives.name_of(reader) == "pow" and literal is reader.invars[1]:
            return super().literal(literal, reader)  # An exponent decides which instructions a power becomes.
        if aval.shape:
            return self._make_hole(literal, literal.val), aval
        if self._floats and getattr(aval.dtype, "kind", "") == "f" and literal.val not in _TRIVIAL_FLOATS:
            return self._make_hole(literal, literal.val, aval.dtype.name)
        return super().literal(literal, reader)

    def parameters(self, eqn: JaxprEqn) -> Hashable:
        if not _has_holes_inside(eqn):
            return super().parameters(eqn)
        inner = jaxprs.inner_jaxprs(eqn)
        others = [(name, self.value(value)) for name, value in eqn.params.items() if not jaxprs.jaxprs_in(value)]
        return *others, *map(self.describe, inner)

    def _make_hole(self, original: object, value: Operand, scalar_dtype: str | None = None) -> _Hole:
        if id(original) not in self._holes:
            values = self._arrays if scalar_dtype is None else self._scalars.setdefault(scalar_dtype, [])
            self._holes[id(original)] = _Hole(scalar_dtype, len(values))
            values.append(value)
        return self._holes[id(original)]


class _HoleFiller(Evaluator[None]):
    def __init__(self, holes: dict[int, _Hole], captured: Captured):
        super().__init__(None)
        self._holes = holes
        self._captured = captured

    def enters(self, eqn: JaxprEqn) -> bool:
        return _has_holes_inside(eqn)

    def constant(self, aval: AbstractValue, value: Operand) -> Operand:
        return self._fill(self._holes[id(value)])

    def literal(self, literal: Literal) -> Operand:
        hole = self._holes.get(id(literal))
        return literal.val if hole is None else self._fill(hole)

    def _fill(self, hole: _Hole) -> Operand:
        if hole.scalar_dtype is None:
            return self._captured.arrays[hole.position]
        return lax.index_in_dim(self._captured.scalars[hole.scalar_dtype], hole.position, keepdims=False)


def _can_be_rebuilt(eqn: JaxprEqn) -> bool:
    return primitives.structure_of(eqn) not in (Structure.FIRST_ORDER, Structure.CUSTOM_CALL, Structure.OPAQUE)


def _has_holes_inside(eqn: JaxprEqn) -> bool:
    """Whether the jaxprs inside an equation get holes too.

    A jitted function does only if it has captured arrays, since its floats are mostly a library's coefficients. JAX's
    own samplers stay whole, so that ``from_key`` can recognise them.
    """
    if primitives.name_of(eqn) != "jit":
        return _can_be_rebuilt(eqn)
    return _has_constants(jaxprs.callee(eqn)) and not _JAX_SAMPLERS.is_callee(eqn)


_has_constants_cache: weakref.WeakKeyDictionary[AnyJaxpr, bool] = weakref.WeakKeyDictionary()


def _has_constants(closed: AnyJaxpr) -> bool:
    if closed not in _has_constants_cache:
        jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
        inner = (each for eqn in jaxpr.eqns if _can_be_rebuilt(eqn) for each in jaxprs.inner_jaxprs(eqn))
        _has_constants_cache[closed] = len(consts) > 0 or any(map(_has_constants, inner))
    return _has_constants_cache[closed]
