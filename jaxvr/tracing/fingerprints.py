"""What a traced function computes, apart from the numbers that it has captured.

Compiled code is cached by this description. Captured arrays and floats are left as numbered holes, to
be passed in at each call, so a new value neither recompiles nor is kept alive.
"""

import functools
import hashlib
import os
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxvr.jaxpr import jaxprs, origins

_SAMPLERS = os.path.join(origins.JAX, "_src", "random")
_KEPT = (0, 1, -1)  # floats that stay in the program, where compilers can drop them
_ALIKE = 3  # orders in which a derivative rule must come back the same, to be taken for one that calls itself
_ORDERS = 8  # past which rules that keep calling new ones are no longer compared


class Fingerprint:
    """A nested tuple, with its hash worked out once."""

    def __init__(self, *parts: Any):
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self.hash == other.hash and self.parts == other.parts


class ByIdentity:
    """Equal only to another that holds the very same object."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.value is other.value


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


_closes_over: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()
_described: weakref.WeakKeyDictionary[Any, dict[Any, Fingerprint]] = weakref.WeakKeyDictionary()


def _has_constants(closed: Any) -> bool:
    if closed not in _closes_over:
        jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
        _closes_over[closed] = len(consts) > 0 or any(
            _has_constants(inner) for eqn in jaxpr.eqns if jaxprs.can_rebuild(eqn) for inner in _inside(eqn)
        )
    return _closes_over[closed]


def _inside(eqn: Any) -> list[Any]:
    values = [x for value in eqn.params.values() for x in (value if isinstance(value, tuple) else [value])]
    return [x for x in values if _is_jaxpr(x)]


def _opens(eqn: Any) -> bool:
    """Whether holes are cut inside it. A jitted function's floats are mostly a library's coefficients.

    JAX's own samplers stay whole, so that they can be recognised.
    """
    if eqn.primitive.name != "jit":
        return jaxprs.can_rebuild(eqn)
    return _has_constants(jaxprs.callee(eqn)) and not origins.file_of(jaxprs.callee(eqn)).startswith(_SAMPLERS)


class Survey:
    """A jaxpr's ``description``, and the ``arrays`` and the ``scalars`` that fill its holes.

    With ``derivatives``, two programs are alike only if their custom derivative rules are too, and the rules of
    what those call. ``within`` has the rules that led to this jaxpr.
    """

    def __init__(
        self, closed: Any, *, holes: bool = True, floats: bool = False, derivatives: bool = False, within: tuple = ()
    ):
        self.floats, self.derivatives, self.within = floats, derivatives, within
        self.arrays: list[Any] = []
        self.scalars: dict[str, list[Any]] = {}  # by type
        self.holes: dict[int, tuple[str | None, int]] = {}  # by the identity of what stood there
        self.tracebacks: list[Any] = []  # of the equations in which holes are cut
        self.description = Fingerprint(*self._jaxpr(closed, holes) if closed is not None else ())

    def filling(self) -> tuple[list[Any], dict[str, np.ndarray]]:
        return self.arrays, {name: np.array(values, name) for name, values in self.scalars.items()}

    def run(self, filling: Any, closed: Any, *arguments: Any) -> list[Any]:
        """Evaluate the surveyed jaxpr, or one inside it, with another filling."""
        (arrays, scalars), (jaxpr, consts) = filling, jaxprs.jaxpr_and_consts(closed)

        def filled(original: Any, value: Any) -> Any:
            if id(original) not in self.holes:
                return value
            name, place = self.holes[id(original)]
            return arrays[place] if name is None else jax.lax.index_in_dim(scalars[name], place, keepdims=False)

        def apply(eqn: Any, operands: list[Any]) -> list[Any]:
            inner = functools.partial(self.run, filling)
            return jaxprs.rebuild(eqn, operands, inner) if _opens(eqn) else jaxprs.bind(eqn, operands)

        return jaxprs.replay(jaxpr, [filled(x, x) for x in consts], arguments, apply, lambda x: filled(x, x.val))

    def _hole(self, original: Any, value: Any, scalar_type: str | None = None) -> Any:
        if id(original) not in self.holes:
            values = self.arrays if scalar_type is None else self.scalars.setdefault(scalar_type, [])
            self.holes[id(original)] = scalar_type, len(values)
            values.append(value)
        return self.holes[id(original)]

    def _literal(self, atom: Any, cut: bool) -> Any:
        dtype = atom.aval.dtype
        if cut and atom.aval.shape:
            return self._hole(atom, atom.val), atom.aval
        if cut and self.floats and getattr(dtype, "kind", "") == "f" and atom.val not in _KEPT:
            return self._hole(atom, atom.val, dtype.name)
        return self._value(atom.val if isinstance(atom.val, jax.Array) else np.asarray(atom.val)), atom.aval

    def _jaxpr(self, closed: Any, cut: bool) -> list[Any]:
        jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
        numbers = {var: j for j, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        parts: list[Any] = [tuple(var.aval for var in numbers)]
        parts += [self._hole(x, x) if cut else self._value(x) for x in consts]

        def read(atoms: Any, cut: bool) -> tuple[Any, ...]:
            return tuple(self._literal(x, cut) if isinstance(x, core.Literal) else numbers[x] for x in atoms)

        self.tracebacks += [eqn.source_info.traceback for eqn in jaxpr.eqns] * cut
        for eqn in jaxpr.eqns:
            # An exponent decides which instructions a power becomes.
            operands = read(eqn.invars[:1], cut) + read(eqn.invars[1:], cut and eqn.primitive.name != "pow")
            parts.append((eqn.primitive, operands, self._parameters(eqn, cut and _opens(eqn)), _context(eqn)))
            numbers.update({var: len(numbers) + j for j, var in enumerate(eqn.outvars)})
        return [*parts, read(jaxpr.outvars, cut)]

    def _parameters(self, eqn: Any, cut: bool) -> Any:
        if eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):  # their rules are made anew in each trace
            return self._value(jaxprs.callee(eqn)), self.derivatives and self._derivative(eqn)
        return tuple((name, self._value(value, cut)) for name, value in eqn.params.items())

    def _derivative(self, eqn: Any) -> Any:
        def differentiated(*operands: Any) -> Any:
            results, back = jax.vjp(lambda *x: jaxprs.bind(eqn, x), *operands)
            smooth = [jax.dtypes.issubdtype(x.dtype, np.inexact) for x in results]
            return back(
                [x if s else np.zeros(x.shape, jax.dtypes.float0) for x, s in zip(results, smooth, strict=True)]
            )

        try:
            shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in eqn.invars]
            closed = jax.make_jaxpr(differentiated)(*shapes)
        except Exception:  # a rule that cannot be compared is taken to differ from every other
            return ByIdentity(eqn)
        within = (*self.within, Survey(closed, holes=False).description)
        if within.count(within[-1]) >= _ALIKE:
            return within[-1]
        if len(within) > _ORDERS:
            return ByIdentity(eqn)
        return Survey(closed, holes=False, derivatives=True, within=within).description

    def _value(self, value: Any, cut: bool = False) -> Any:
        if _is_jaxpr(value):
            if cut:
                return tuple(self._jaxpr(value, True))
            known = _described.setdefault(value, {})
            if (view := (self.derivatives, self.within)) not in known:
                known[view] = Fingerprint(*self._jaxpr(value, False))
            return known[view]
        if isinstance(value, tuple | list):
            return type(value), tuple(self._value(x, cut) for x in value)
        if isinstance(value, np.ndarray | np.generic | float) and np.asarray(value).dtype != object:
            array = np.asarray(value)
            return (
                array.dtype,
                array.shape,
                array.tobytes() if array.size < 64 else hashlib.sha256(array.tobytes()).digest(),
            )
        try:
            hash(value)
        except TypeError:
            return ByIdentity(value)
        return type(value), value


def _context(eqn: Any) -> Any:
    """Of the settings that an equation remembers, the one that changes results."""
    if not eqn.primitive.name.startswith("random_"):
        return None
    with eqn.ctx.manager:
        return jax.config.values["jax_threefry_partitionable"]


def parameters_of(eqn: Any) -> Fingerprint:
    """What an equation does, apart from its operands."""
    return Fingerprint(eqn.primitive, Survey(None, holes=False)._parameters(eqn, False))
