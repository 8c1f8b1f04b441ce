"""Proving that ``where(a > b, x, y)`` is continuous, by showing that x − y vanishes wherever a − b does.

Both differences are written as linear combinations of terms. A term is a variable, or an operation on such
combinations. A failure to find a proof only costs time: the discontinuity is then searched for, and found to be zero.
"""

from collections.abc import Hashable
from typing import TypeAlias

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.jaxprs import Atom
from jaxvr.transforms.discontinuities.detection.library import Dataflow
from jaxvr.transforms.discontinuities.detection.markers import MarkerKind, label_of, marker_p

# Terms with their coefficients. The term None is the number 1, and the empty combination is 0.
Combination: TypeAlias = frozenset[tuple[Hashable, float]]

_ZERO: Combination = frozenset()
_MOST_VARIABLES = 256  # That one proof expands.
_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,)}
_ZERO_AT_ZERO = ("abs", "sqrt", "square", "expm1", "log1p", "sin", "tanh")
_FUNCTIONS = (*_ZERO_AT_ZERO, "mul", "div", "max", "min", "exp", "log", "cos", "logistic", "pow", "integer_pow")


def harmless_test(select: JaxprEqn, dataflow: Dataflow) -> JaxprEqn | None:
    """Return the marker of a ``select_n``'s test, if the two cases surely agree where that test changes."""
    marker = dataflow.producer(select.invars[0])
    if marker is None or marker.primitive is not marker_p or label_of(marker).kind is not MarkerKind.TEST:
        return None
    sides = marker.invars[2:]
    if len(sides) != 2:
        return None
    gap = _Expansion(dataflow, _ZERO).difference(*sides)
    return marker if _Expansion(dataflow, gap).difference(*select.invars[1:]) == _ZERO else None


def _term(term: Hashable) -> Combination:
    return frozenset({(term, 1)})


def _combine(*parts: tuple[float, Combination]) -> Combination:
    """Return the sum of factor × combination over the parts."""
    coefficients: dict[Hashable, float] = {}
    for factor, combination in parts:
        for term, coefficient in combination:
            coefficients[term] = coefficients.get(term, 0) + factor * coefficient
    return frozenset((term, coefficient) for term, coefficient in coefficients.items() if coefficient)


def _as_number(combination: Combination) -> float | None:
    if any(term is not None for term, _ in combination):
        return None
    return sum(coefficient for _, coefficient in combination)


class _Expansion:
    """Expands variables on the assumption that one combination is zero.

    A multiple of that combination is subtracted from every value, so that one chosen term of it never appears. Only
    operations that keep each entry in its place are expanded.
    """

    def __init__(self, dataflow: Dataflow, assumed_zero: Combination):
        self._dataflow = dataflow
        self._assumed_zero = assumed_zero
        self._pivot = next((part for part in assumed_zero if part[0] is not None), None)
        self._expanded: dict[Var, Combination] = {}

    def difference(self, a: Atom, b: Atom) -> Combination:
        return _combine((1, self._value(a)), (-1, self._value(b)))

    def _value(self, atom: Atom) -> Combination:
        if isinstance(atom, Literal):
            is_number = np.ndim(atom.val) == 0 and np.isrealobj(atom.val) and np.isfinite(atom.val)
            return _combine((float(atom.val), _term(None))) if is_number else _term(id(atom))
        if atom not in self._expanded:
            self._expanded[atom] = _term(atom)  # It counts toward the limit at once, which bounds the recursion.
            self._expanded[atom] = self._eliminate_pivot(self._expand(atom))
        return self._expanded[atom]

    def _eliminate_pivot(self, value: Combination) -> Combination:
        if self._pivot is None:
            return value
        term, coefficient = self._pivot
        return _combine((1, value), (-dict(value).get(term, 0) / coefficient, self._assumed_zero))

    def _expand(self, var: Var) -> Combination:
        eqn = self._dataflow.producer(var)
        if eqn is None or len(self._expanded) > _MOST_VARIABLES:
            return _term(var)
        name = primitives.name_of(eqn)
        is_copy = name == "convert_element_type" or (name == "broadcast_in_dim" and not jaxprs.in_avals(eqn)[0].shape)
        if not (is_copy or name in _SIGNS or name in _FUNCTIONS) or jaxprs.in_avals(eqn)[0].dtype.kind != "f":
            return _term(var)
        operands = [self._value(atom) for atom in eqn.invars]
        if is_copy:
            return operands[0]
        if name in _SIGNS:
            return _combine(*zip(_SIGNS[name], operands, strict=True))
        if name == "mul":
            for factor, other in (operands, operands[::-1]):
                number = _as_number(factor)
                if number is not None:
                    return _combine((number, other))
        exponent = eqn.params["y"] if name == "integer_pow" else 0
        if operands[0] == _ZERO and (name in (*_ZERO_AT_ZERO, "div") or exponent > 0):
            return _ZERO
        return _term((name, exponent, *operands))
