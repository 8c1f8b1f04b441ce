"""Proving that ``where(a > b, x, y)`` is continuous, by showing that x − y vanishes where a − b does.

Both are written as sums of terms with number coefficients. A term is a variable, or an operation on such sums. No
proof only costs time: the jump is then looked for, and found to be zero.
"""

from typing import Any

import numpy as np
from jax.extend.core import Literal

Sum = frozenset[tuple[Any, float]]  # of terms with their coefficients; the term None is the number 1

_DEPTH = 8
_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,)}
_KEEPING_ZERO = ("abs", "sqrt", "square", "expm1", "log1p", "sin", "tanh")
_BY_ENTRY = (*_KEEPING_ZERO, "mul", "div", "max", "min", "exp", "log", "cos", "logistic", "pow", "integer_pow")


def _combined(*parts: tuple[float, Sum]) -> Sum:
    found: dict[Any, float] = {}
    for factor, terms in parts:
        for term, coefficient in terms:
            found[term] = found.get(term, 0) + factor * coefficient
    return frozenset(item for item in found.items() if item[1])


def _number(x: Sum) -> float | None:
    return sum(c for _, c in x) if all(term is None for term, _ in x) else None


class Algebra:
    """On the variables of one jaxpr. Only operations that keep each entry in its place are looked into."""

    def __init__(self, jaxpr: Any):
        self.makers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}

    def agree(self, x: Any, y: Any, a: Any, b: Any) -> bool:
        """Whether x is surely y wherever a is b."""
        gap = _combined((1, self._sum(a, {}, frozenset())), (-1, self._sum(b, {}, frozenset())))
        known: dict[Any, Sum] = {}
        return not _combined((1, self._sum(x, known, gap)), (-1, self._sum(y, known, gap)))

    def _sum(self, atom: Any, known: dict[Any, Sum], zero: Sum) -> Sum:
        """With a multiple of ``zero`` taken away, so that one chosen term of that never appears."""
        if isinstance(atom, Literal):
            plain = np.ndim(atom.val) == 0 and np.isfinite(atom.val)
            return _combined((float(atom.val), frozenset({(None, 1)}))) if plain else frozenset({(id(atom), 1)})
        if atom not in known:
            found = self._expanded(atom, known, zero)
            term, size = next((item for item in zero if item[0] is not None), (None, 0))
            known[atom] = _combined((1, found), (-dict(found).get(term, 0) / size, zero)) if size else found
        return known[atom]

    def _expanded(self, var: Any, known: dict[Any, Sum], zero: Sum) -> Sum:
        eqn: Any = self.makers.get(var)
        name = "" if eqn is None or len(known) > 2**_DEPTH else eqn.primitive.name
        copies = name == "convert_element_type" or (name == "broadcast_in_dim" and not eqn.invars[0].aval.shape)
        if not (name in (*_SIGNS, *_BY_ENTRY) or copies) or eqn.invars[0].aval.dtype.kind != "f":
            return frozenset({(var, 1)})
        known[var] = frozenset({(var, 1)})  # it counts toward the depth at once
        operands = [self._sum(x, known, zero) for x in eqn.invars]
        if name in _SIGNS or copies:
            return _combined(*zip(_SIGNS.get(name, (1,)), operands, strict=True))
        if name == "mul" and any(_number(x) is not None for x in operands):
            factor, other = operands if _number(operands[0]) is not None else operands[::-1]
            return _combined((_number(factor) or 0, other))
        if not operands[0] and (name in (*_KEEPING_ZERO, "div") or eqn.params.get("y", 0) > 0):
            return frozenset()
        return frozenset({((name, eqn.params.get("y"), *operands), 1)})
