"""Hashable descriptions of what a jaxpr computes, under which compiled code is cached.

Two jaxprs with equal fingerprints give the same results. The converse need not hold: whatever cannot be compared by
value is compared by identity, which costs a compilation and never an answer.
"""

import hashlib
import weakref
from collections.abc import Hashable, Sequence
from typing import Generic, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Atom, Operand

T = TypeVar("T")

# A derivative rule may call functions with rules of their own, without end. One that comes back the same in this many
# orders of differentiation is taken to call itself.
_REPEATS_OF_A_RECURSIVE_RULE = 3
# Rules that are still calling new ones after this many orders are compared by identity.
_MAX_DERIVATIVE_ORDER = 8
# An array with this many entries or more is described by a digest of its bytes.
_DIGEST_SIZE = 64


class Fingerprint:
    """A nested tuple whose hash is computed once."""

    def __init__(self, *parts: Hashable):
        self.parts = parts
        self.hash = hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self.hash == other.hash and self.parts == other.parts


class ByIdentity(Generic[T]):
    """A wrapper that is equal only to another that holds the very same object."""

    def __init__(self, value: T):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.value is other.value


def fingerprint(jaxpr: AnyJaxpr) -> Fingerprint:
    """Describe what a jaxpr computes, with the values of its constants and without its derivative rules."""
    return Describer().describe(jaxpr)


def equation_fingerprint(eqn: JaxprEqn) -> Fingerprint:
    """Describe what an equation does, apart from its operands."""
    return Fingerprint(eqn.primitive, Describer().parameters(eqn))


# JAX reuses the jaxpr of a jitted function, so a library's functions are described only once.
_inner_fingerprints: weakref.WeakKeyDictionary[AnyJaxpr, dict[Hashable, Fingerprint]] = weakref.WeakKeyDictionary()


class Describer:
    """Makes the parts of a fingerprint. ``templates.Template`` overrides how captured numbers are described.

    Attributes:
        derivatives: whether custom derivative rules are described too, with the rules of the functions that they call.
        outer_rules: the fingerprints of the derivative rules that led to the jaxpr that is being described.
    """

    def __init__(self, derivatives: bool = False, outer_rules: tuple[Fingerprint, ...] = ()):
        self.derivatives = derivatives
        self.outer_rules = outer_rules

    def describe(self, closed: AnyJaxpr) -> Fingerprint:
        """Describe a jaxpr, with its variables numbered in order of appearance."""
        jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
        numbers = {var: number for number, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        parts: list[Hashable] = [tuple(var.aval for var in numbers), *map(self.constant, consts)]

        def describe_atoms(atoms: Sequence[Atom], reader: JaxprEqn | None) -> Hashable:
            return tuple(self.literal(atom, reader) if isinstance(atom, Literal) else numbers[atom] for atom in atoms)

        for eqn in jaxpr.eqns:
            parts.append((eqn.primitive, describe_atoms(eqn.invars, eqn), self.parameters(eqn), _settings_of(eqn)))
            first = len(numbers)
            numbers.update((var, first + position) for position, var in enumerate(eqn.outvars))
        return Fingerprint(*parts, describe_atoms(jaxpr.outvars, None))

    def constant(self, value: Operand) -> Hashable:
        return self.value(value)

    def literal(self, literal: Literal, reader: JaxprEqn | None) -> Hashable:
        """Describe a literal. ``reader`` is the equation that it is an operand of, or None if it is a result."""
        value = literal.val if isinstance(literal.val, jax.Array) else np.asarray(literal.val)
        return self.value(value), literal.aval

    def parameters(self, eqn: JaxprEqn) -> Hashable:
        if primitives.name_of(eqn) in ("custom_jvp_call", "custom_vjp_call"):
            # The objects that hold the rules are made anew in each trace, so what they compute stands for them.
            return self.value(jaxprs.callee(eqn)), self._derivative_rule(eqn) if self.derivatives else None
        return tuple((name, self.value(value)) for name, value in eqn.params.items())

    def value(self, value: object) -> Hashable:
        """Describe a constant or a parameter."""
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self._inner_jaxpr(value)
        if isinstance(value, tuple | list):
            return type(value), tuple(map(self.value, value))
        if isinstance(value, np.ndarray | np.generic | float) and np.asarray(value).dtype != object:
            # Bytes tell 0.0 from −0.0, and make a NaN equal to itself.
            array = np.asarray(value)
            content = array.tobytes() if array.size < _DIGEST_SIZE else hashlib.sha256(array.tobytes()).digest()
            return array.dtype, array.shape, content
        try:
            hash(value)
        except TypeError:
            return ByIdentity(value)
        return type(value), value

    def _inner_jaxpr(self, jaxpr: AnyJaxpr) -> Fingerprint:
        by_options = _inner_fingerprints.setdefault(jaxpr, {})
        options = (self.derivatives, self.outer_rules)
        if options not in by_options:
            by_options[options] = Describer(*options).describe(jaxpr)
        return by_options[options]

    def _derivative_rule(self, eqn: JaxprEqn) -> Hashable:
        """Describe a custom rule by the jaxpr of the reverse-mode derivative that it gives."""
        try:
            shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in jaxprs.in_avals(eqn)]
            derivative = jax.make_jaxpr(lambda *operands: _pull_back(eqn, operands))(*shapes)
        except Exception:  # A user's rule may fail in any way. It is then taken to differ from every other.
            return ByIdentity(eqn)
        this_rule = fingerprint(derivative)
        rules = (*self.outer_rules, this_rule)
        if rules.count(this_rule) >= _REPEATS_OF_A_RECURSIVE_RULE:
            return this_rule
        if len(rules) > _MAX_DERIVATIVE_ORDER:
            return ByIdentity(eqn)
        return Describer(True, rules).describe(derivative)


def _pull_back(eqn: JaxprEqn, operands: Sequence[Operand]) -> tuple[Operand, ...]:
    """Apply an equation's reverse-mode derivative, with its own results standing in for the cotangents."""
    results, vjp = jax.vjp(lambda *inputs: jaxprs.bind(eqn, inputs), *operands)
    cotangents = [
        result if jax.dtypes.issubdtype(result.dtype, np.inexact) else np.zeros(result.shape, jax.dtypes.float0)
        for result in results
    ]
    return vjp(cotangents)


def _settings_of(eqn: JaxprEqn) -> bool | None:
    """Of the settings that an equation remembers, return the one that changes its results."""
    if not eqn.primitive.name.startswith("random_"):
        return None
    with eqn.ctx.manager:
        return jax.config.values["jax_threefry_partitionable"]
