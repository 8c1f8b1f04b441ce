"""Rewriting a jaxpr so that every way to jump passes through one marker, ``mark(level, position)``.

The *level* is what jumps, and the *position* is a continuous number that decides it: for a ``TEST`` the level is
whether the position is positive, and for ``STAIRS`` it changes where the position passes a whole number. Tests that
are joined by ``&``, ``|``, ``all`` or ``any`` become one, with the least or the largest position. Calls are written
out, so each marker is an equation of its own.
"""

import contextlib
import dataclasses
import enum
import functools
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, Primitive, jaxprs_in_params
from jax.interpreters import mlir

from jaxvr.jaxpr import hints, jaxprs, origins
from jaxvr.tracing.fingerprints import ByIdentity


class Kind(enum.Enum):
    TEST = enum.auto()
    EQUALITY = enum.auto()  # a test that matters only where a number sticks at a value, as max(x, 0) does
    STAIRS = enum.auto()
    UNKNOWN = enum.auto()  # it jumps with its other operands, nobody knows where
    CALLBACK = enum.auto()  # the same, for whole numbers that come from the host
    BITS = enum.auto()  # no jump, but a number made from bits, which has no derivative in the uniforms


mark = Primitive("jaxvr_mark")  # it is read by our own interpreters, and never compiled
mark.def_abstract_eval(lambda level, *others, **_: level)
mlir.register_lowering(mark, lambda context, level, *others, **_: [level])

# Functions in these files are continuous, whatever their branches; where they are not, they leave a hint.
_SPECIAL = origins.JAX + os.path.join("_src", "scipy", "special.py")
_CONTINUOUS = tuple(
    os.path.join(origins.OURS, "ppf", f"{name}.py")
    for name in ("counts", "domain", "elementary", "inverted", "logconcave", "tables", "truncated")
)
_ORDERS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "lt_to": -1, "le_to": -1}
_JOINS = {"and": lax.min, "or": lax.max}
_REDUCTIONS: dict[str, Any] = {"reduce_and": jnp.min, "reduce_or": jnp.max}
_RESHAPES = ("reshape", "squeeze", "transpose")
_HARMLESS = ("is_finite", "lu")  # whole numbers that come from floats, and make nothing jump


class _Origin(NamedTuple):
    traceback: Any = None  # of the user's call into the library that holds this jaxpr, if one does
    continuous: bool = False


@dataclasses.dataclass
class _Test:
    """A boolean that gets its marker only when it is used, since it may first be joined with others."""

    level: Array
    position: Array
    place: ByIdentity
    sides: tuple[Array, ...] = ()  # the two numbers that are compared, if there are just two

    @functools.cached_property
    def marked(self) -> Array:
        return mark.bind(self.level, self.position, *self.sides, kind=Kind.TEST, place=self.place)


def marked(closed: Any) -> Any:
    """The same function, with markers."""
    return jax.make_jaxpr(functools.partial(_run, _Origin(), closed))(*closed.in_avals)


def is_float(x: Any) -> bool:
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.floating)


def _plain(x: Any) -> Any:
    return x.marked if isinstance(x, _Test) else x


def _run(origin: _Origin, closed: Any, *arguments: Any) -> list[Any]:
    return [*map(_plain, _Marker().through(origin, closed, arguments))]


def _signed(gap: Array, level: Array) -> Array:
    """A difference that is never 0 or NaN, so that its sign alone gives the level. A 0 keeps its derivative."""
    gap = gap.astype(jnp.promote_types(gap.dtype, jnp.float32))
    tiny = np.finfo(gap.dtype).tiny
    return jnp.where(abs(gap) > 0, gap, jnp.where(gap == 0, gap, 0) + jnp.where(level, tiny, -tiny).astype(gap.dtype))


def _test(level: Array, a: Array, b: Array, place: ByIdentity) -> _Test:
    """``level`` is whether a is above b."""
    return _Test(level, _signed(a - b, level), place, (a, b))


def _equality(level: Array, same: Array, gap: Array, place: ByIdentity) -> Array:
    return mark.bind(level, _signed(-abs(gap), same), kind=Kind.EQUALITY, place=place)


def _stairs(level: Array, position: Array, place: ByIdentity) -> Array:
    position = position.astype(jnp.promote_types(position.dtype, jnp.float32))
    return mark.bind(level, position, kind=Kind.STAIRS, place=place)


def _remainder(a: Array, b: Array, place: ByIdentity) -> Array:
    times = _stairs(jnp.trunc(lax.stop_gradient(a / b)), a / b, place)
    rest = a - b * times
    return jnp.where(lax.stop_gradient(rest * a) < 0, -rest, rest)  # if the level was imposed, it keeps its sign


def _best(x: Array, axis: int, dtype: Any, place: ByIdentity) -> Array:
    """The largest is the last that beats all before it."""
    x = jnp.moveaxis(x, axis, 0)
    before = lax.cummax(x[:-1]) if len(x) > 8 else jnp.stack([x[:j].max(0) for j in range(1, len(x))])
    beats = _test(x[1:] > before, x[1:], before, place).marked
    return (beats * (1 + lax.broadcasted_iota(dtype, beats.shape, 0))).max(0)


def _continuous(traceback: Any) -> bool:
    for file, _ in origins.frames(traceback):
        if file == _SPECIAL or not file.startswith(origins.JAX):
            return file == _SPECIAL or file in _CONTINUOUS
    return False


class _Marker:
    """For one jaxpr and the plain calls in it. What is worked out twice becomes one, so a repeated test is one site."""

    def __init__(self) -> None:
        self.extra: Any = None
        self.known: dict[Any, list[Any]] = {}

    def through(self, origin: _Origin, closed: Any, arguments: Any) -> list[Any]:
        return jaxprs.replay(*jaxprs.jaxpr_and_consts(closed), arguments, functools.partial(self._once, origin))

    def _once(self, origin: _Origin, eqn: Any, operands: list[Any]) -> list[Any]:
        if eqn.effects or hints.kind_of(eqn) or "callback" in eqn.params:
            return self._apply(origin, eqn, operands)
        given = [_named(x, atom) for x, atom in zip(operands, eqn.invars, strict=True)]
        key = (eqn.primitive, eqn.ctx, origin.continuous, *given, *map(_hashable, eqn.params.items()))
        if key not in self.known:
            self.known[key] = self._apply(origin, eqn, operands)
        return self.known[key]

    def _apply(self, origin: _Origin, eqn: Any, operands: list[Any]) -> list[Any]:
        name, own = eqn.primitive.name, eqn.source_info.traceback
        place = ByIdentity(origin.traceback or own)
        if origins.is_shared(eqn):
            file = origins.file_of(jaxprs.callee(eqn))
            inherited = origin.continuous or (origin.traceback is None and _continuous(own))
            origin = _Origin(place.value, file in (_SPECIAL, *_CONTINUOUS) or (inherited and origins.JAX in file))
        if name in (*jaxprs.PLAIN_CALLS, "remat2"):
            return self.through(origin, jaxprs.callee(eqn), operands)
        if (joined := _joined(eqn, operands)) is not None:
            return [joined]
        operands = [*map(_plain, operands)]
        if jaxprs.can_rebuild(eqn):
            return jaxprs.rebuild(eqn, operands, functools.partial(_run, origin))
        if (hint := hints.kind_of(eqn)) in (hints.STAIR, hints.EQUAL):
            return [_stairs(operands[0], self.extra, place) if hint == hints.STAIR else self.extra]
        if hint == hints.EXTRA:
            self.extra = operands[0]
        if name == "call_hi_primitive" and not eqn.effects:
            with contextlib.suppress(NotImplementedError):
                lowered = jax.make_jaxpr(functools.partial(eqn.primitive.to_lojax, **eqn.params))
                return self.through(_Origin(place.value, origin.continuous), lowered(*operands), operands)
        results = jaxprs.bind(eqn, operands)
        if origin.continuous or (found := _marks(eqn, operands, results, place)) is None:
            return results
        return results if origin.traceback is None and _continuous(own) else found()


def _named(x: Any, atom: Any) -> Any:
    return (atom.aval, np.asarray(x).tobytes()) if isinstance(atom, Literal) and not np.ndim(x) else ByIdentity(x)


def _hashable(x: Any) -> Any:
    try:
        return hash(x), x
    except TypeError:
        return ByIdentity(x)


def _joined(eqn: Any, operands: list[Any]) -> _Test | None:
    name = eqn.primitive.name
    if not operands or not all(isinstance(x, _Test) for x in operands):
        return None
    first = operands[0]
    if name in _JOINS:
        position = _JOINS[name](*jnp.broadcast_arrays(*(x.position.astype(first.position.dtype) for x in operands)))
    elif name in _REDUCTIONS and first.position.size:
        position = _REDUCTIONS[name](first.position, eqn.params["axes"])
    elif name == "not":
        position = -first.position
    elif name in _RESHAPES or (name == "convert_element_type" and eqn.params["new_dtype"] == np.bool_):
        position = first.position if name not in _RESHAPES else jaxprs.bind(eqn, [first.position])[0]
    else:
        return None
    level = jaxprs.bind(eqn, [x.level for x in operands])[0]
    return _Test(level, position, first.place, first.sides if name in ("not", "convert_element_type") else ())


def _marks(eqn: Any, operands: list[Any], results: list[Any], place: ByIdentity) -> Any:
    """A function that gives the results with their markers; or None, if they need none."""
    name, given, made = eqn.primitive.name, [x.aval for x in eqn.invars], [x.aval for x in eqn.outvars]
    if not made or not getattr(made[0], "size", 0) or any(True for _ in jaxprs_in_params(eqn.params)):
        return None

    def each(kind: Kind, *others: Any) -> list[Any]:
        return [mark.bind(x, *others, kind=kind, place=place) for x in results]

    if is_float(made[0]) and given and _holds_bits(name, given[0]):
        return lambda: each(Kind.BITS)
    if not any(map(is_float, given)):
        return None
    level, (x, *rest) = (
        results[0],
        [jnp.asarray(y) if is_float(aval) else y for y, aval in zip(operands, given, strict=True)],
    )
    if name in _ORDERS:
        return lambda: [_test(level, x, rest[0], place) if _ORDERS[name] > 0 else _test(level, rest[0], x, place)]
    if name in ("eq", "ne", "eq_to") and eqn.invars[0] is not eqn.invars[1]:
        return lambda: [_equality(level, ~level if name == "ne" else level, x - rest[0], place)]
    if name == "convert_element_type" and made[0].dtype == np.bool_:
        return lambda: [_equality(level, ~level, x, place)]
    if name in ("floor", "ceil", "round") or (name == "convert_element_type" and made[0].dtype.kind in "iu"):
        return lambda: [_stairs(level, x + 0.5 if name == "round" else x, place)]
    if name == "rem":
        return lambda: [_remainder(x, rest[0], place)]
    if name == "sign":
        return lambda: [_sign(x, level, place)]
    if name == "atan2":  # its cut lies along the negative axis
        return lambda: [jnp.where(_test(x >= 0, x, 0 * x, place).marked, abs(level), -abs(level))]
    if name in ("argmax", "argmin"):
        (axis,), signed = eqn.params["axes"], x if name == "argmax" else -x
        return None if x.shape[axis] < 2 else lambda: [_best(signed, axis, made[0].dtype, place)]
    if name in ("sort", "top_k", "approx_top_k") and len(made) > 1:  # the keys themselves are continuous
        keys = operands[: eqn.params.get("num_keys", 1)]
        return lambda: [results[0], *each(Kind.UNKNOWN, *keys)[1:]]
    if name not in (*_HARMLESS, "eq", "ne", "eq_to") and any(map(_is_whole, made)):
        return lambda: each(Kind.CALLBACK if "callback" in eqn.params else Kind.UNKNOWN, *operands)
    return None


def _sign(x: Array, sign: Array, place: ByIdentity) -> Array:
    """An exact zero keeps its sign of 0, since a number may stick there."""
    above = _test(x > 0, x, 0 * x, place).marked
    return jnp.where(above, 1, -abs(sign)).astype(sign.dtype)


def _holds_bits(name: str, aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    if dtype is None or jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return dtype is not None
    if name == "convert_element_type":
        return dtype.kind == "u" and dtype.itemsize >= 4
    return name == "bitcast_convert_type" and dtype.kind in "iu"


def _is_whole(aval: Any) -> bool:
    return getattr(getattr(aval, "dtype", None), "kind", "") in ("b", "i", "u")
