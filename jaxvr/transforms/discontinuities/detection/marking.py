"""Rewriting a jaxpr so that every discontinuity passes through a marker.

An operation goes unmarked only if the table of primitives calls it continuous, or if it belongs to a function that is
known to be. Those that have a rule here get a position, so that the search can find them. All others are marked as
unknown, and are reported if a parameter moves them.

Calls are inlined, so that each marker is an equation of its own. Equal equations become one, so that a test that is
written twice is one marker. Tests that are joined by ``&``, ``|``, ``all`` or ``any`` also become one.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.typing import DTypeLike

from jaxvr.jaxpr import hints, jaxprs, origins, primitives
from jaxvr.jaxpr.hints import Hint
from jaxvr.jaxpr.interpreter import Evaluator
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Atom, Operand
from jaxvr.jaxpr.origins import Traceback
from jaxvr.jaxpr.primitives import Continuity, Structure
from jaxvr.tracing import shard_types
from jaxvr.tracing.fingerprints import ByIdentity
from jaxvr.transforms.discontinuities.detection import library
from jaxvr.transforms.discontinuities.detection.markers import Label, MarkerKind, is_float, mark, marker_p

_RESHAPES = ("reshape", "squeeze", "transpose")
_SHORT_AXIS = 8  # Up to this length a running maximum is written out, which is faster than ``cummax``.

# For functions with a bounded domain: a number that is positive where the result is not NaN.
_DOMAIN_MARGINS: dict[str, Callable[[Array], Array]] = {
    **dict.fromkeys(("sqrt", "rsqrt", "log", "pow"), lambda x: x),
    **dict.fromkeys(("asin", "acos", "atanh", "erf_inv"), lambda x: 1 - abs(x)),
    "log1p": lambda x: 1 + x,
    "acosh": lambda x: x - 1,
}
_MOST_DOMAINS = 4  # That are followed into one test for NaN.


def mark_discontinuities(jaxpr: AnyJaxpr) -> ClosedJaxpr:
    """Return the same function with markers."""
    return _Marking().trace(jaxprs.as_closed(jaxpr))


@dataclasses.dataclass
class _PendingTest:
    """A boolean that gets its marker only when it is used, since it may first be joined with others.

    Attributes:
        sides: the two numbers that are compared, if there are just two.
    """

    level: Array
    position: Array
    traceback: Traceback | None
    sides: tuple[Array, ...] = ()

    @functools.cached_property
    def marked(self) -> Array:
        return mark(Label(MarkerKind.TEST, self.traceback), self.level, self.position, *self.sides)


def _settle(values: Sequence[Operand]) -> list[Operand]:
    return [value.marked if isinstance(value, _PendingTest) else value for value in values]


class _Marking(Evaluator[None]):
    def __init__(self) -> None:
        super().__init__(None)
        self._results: dict[Hashable, list[Operand]] = {}  # Of the equations so far, within one loop body or branch.
        self._hint_operands: list[Operand] = []
        self._dataflows: dict[Jaxpr, library.Dataflow] = {}
        # For a value, the functions of bounded domain that it was computed from entry by entry, with their arguments.
        self._domains: dict[ByIdentity, list[tuple[str, Operand]]] = {}

    def run(self, jaxpr: AnyJaxpr, arguments: Sequence[Operand]) -> list[Operand]:
        if self.enclosing and primitives.is_call(self.enclosing[-1].eqn):
            return super().run(jaxpr, arguments)
        outer_results = self._results
        self._results = {}
        try:
            return _settle(super().run(jaxpr, arguments))
        finally:
            self._results = outer_results

    def apply(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        hint, count = hints.read(eqn)
        if hint is Hint.OPERAND:
            self._hint_operands += _settle(operands)
            return operands
        if hint is not None:
            declared = self._hint_operands if len(self._hint_operands) == count else None
            self._hint_operands = []
            return [self._follow_hint(eqn, hint, _settle(operands)[0], declared)]
        if eqn.effects or primitives.is_callback(eqn):
            return self._rewrite(eqn, operands)
        key = (
            eqn.primitive,
            eqn.ctx,
            library.is_continuous(eqn, self.enclosing),
            *map(_operand_key, operands, eqn.invars),
            *map(_parameter_key, eqn.params.items()),
        )
        if primitives.name_of(eqn) == "stop_gradient":
            key = (*key, self._is_users_stop(eqn))
        if key not in self._results:
            self._results[key] = self._rewrite(eqn, operands)
        return self._results[key]

    def _rewrite(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        if primitives.structure_of(eqn) in (Structure.CALL, Structure.CHECKPOINT):
            return self.call(eqn, operands)
        joined = _join_tests(eqn, operands)
        if joined is not None:
            return [joined]
        return self.apply_without_rule(eqn, _settle(operands))

    def _label(self, kind: MarkerKind, eqn: JaxprEqn) -> Label:
        return Label(kind, origins.user_traceback(eqn, self.enclosing))

    def _follow_hint(self, eqn: JaxprEqn, hint: Hint, value: Operand, declared: list[Operand] | None) -> Operand:
        """``declared`` are the hint's further operands, or None if a transformation has removed some."""
        if declared is None:
            # Stairs whose position is lost are still discontinuous. Without any other hint, marking is safe as it is.
            return mark(self._label(MarkerKind.UNKNOWN, eqn), value, value) if hint is Hint.STAIR else value
        key = (hint, *map(ByIdentity, (value, *declared)))
        if key not in self._results:
            match hint:
                case Hint.STAIR:
                    value = mark(self._label(MarkerKind.STAIRS, eqn), value, _widen(declared[0]))
                case Hint.CONTINUOUS:
                    value = mark(self._label(MarkerKind.CONTINUOUS, eqn), value, *declared)
                case Hint.EQUAL:
                    value = declared[0]
            self._results[key] = [value]
        return self._results[key][0]

    def _is_users_stop(self, stop: JaxprEqn) -> bool:
        if self.jaxpr not in self._dataflows:
            self._dataflows[self.jaxpr] = library.Dataflow(self.jaxpr)
        dataflow = self._dataflows[self.jaxpr]
        producer = dataflow.producer(stop.invars[0])
        if producer is not None and hints.read(producer)[0] is Hint.STOP_GRADIENT:
            return False
        return not library.only_steadies_arithmetic(stop, dataflow)

    def _bind_at_users_line(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        """Bind an equation that a message may name. Inlining would lose the line of the call that it lies in."""
        source_info = eqn.source_info.replace(traceback=origins.user_traceback(eqn, self.enclosing))
        return jaxprs.bind(eqn.replace(source_info=source_info), operands)

    def opaque(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        """Leave the equation whole. The analysis of influence looks inside it."""
        results = self._bind_at_users_line(eqn, operands)
        for position in library.continuous_results(eqn, self.enclosing):
            results[position] = mark(self._label(MarkerKind.CONTINUOUS, eqn), results[position], *operands)
        return results

    def default(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        name = primitives.name_of(eqn)
        if eqn.primitive.name == "call_hi_primitive" and not eqn.effects:
            with contextlib.suppress(NotImplementedError):  # Such a primitive may be written in terms of others.
                expanded = jax.make_jaxpr(functools.partial(eqn.primitive.to_lojax, **eqn.params))(*operands)
                return self.run_inside(eqn, expanded, operands)
        continuities = primitives.result_continuity(eqn)
        may_be_kink = name == "select_n" or Continuity.KINK in continuities
        results = self._bind_at_users_line(eqn, operands) if may_be_kink else jaxprs.bind(eqn, operands)
        in_avals = jaxprs.in_avals(eqn)
        out_avals = jaxprs.out_avals(eqn)
        is_empty = not any(getattr(aval, "size", 0) for aval in out_avals)
        is_identity = eqn.primitive is marker_p or _only_retypes(eqn)
        if is_empty or is_identity or library.is_continuous(eqn, self.enclosing):
            return results
        if name == "stop_gradient" and self._is_users_stop(eqn):
            return [mark(self._label(MarkerKind.USER_STOP, eqn), results[0], operands[0])]
        if in_avals and is_float(out_avals[0]) and _holds_bits(name, in_avals[0]):
            results = [mark(self._label(MarkerKind.BITS, eqn), result) for result in results]
        if _only_tests_for_nan(name, eqn):
            return [self._mark_domain(eqn, results[0], operands[0])]
        if max(continuities) <= Continuity.KINK:
            self._pass_on_domains(eqn, operands, results[0])
            return results
        if all(map(is_float, in_avals)):
            traceback = origins.user_traceback(eqn, self.enclosing)
            located = _locate(eqn, [*map(jnp.asarray, operands)], results[0], traceback)
            if located is not None:
                return [located]
        return self._mark_unknown(eqn, operands, results, continuities)

    def _pass_on_domains(self, eqn: JaxprEqn, operands: list[Operand], result: Operand) -> None:
        name = primitives.name_of(eqn)
        if not primitives.info_of(eqn).elementwise or name == "select_n" or not is_float(result):
            return
        domains = [(name, operands[0])] if name in _DOMAIN_MARGINS else []
        domains += [domain for operand in operands for domain in self._domains.get(ByIdentity(operand), ())]
        if domains:
            self._domains[ByIdentity(result)] = domains[:_MOST_DOMAINS]

    def _mark_domain(self, test: JaxprEqn, level: Array, value: Operand) -> Array:
        """Mark a test for NaN at the edge of the domain of what it tests, if that is known."""
        domains = self._domains.get(ByIdentity(value))
        if not domains:
            return level
        margins = [_widen(_DOMAIN_MARGINS[name](jnp.asarray(argument))) for name, argument in domains]
        margin = jnp.broadcast_to(functools.reduce(jnp.fmin, margins), level.shape)
        position = -margin if primitives.name_of(test) == "ne" else margin
        return mark(self._label(MarkerKind.TEST, test), level, _signed(position, level))

    def _mark_unknown(
        self, eqn: JaxprEqn, operands: list[Operand], results: list[Operand], continuities: list[Continuity]
    ) -> list[Operand]:
        if primitives.name_of(eqn) == "sort":
            operands = operands[: eqn.params["num_keys"]]  # What is sorted along with the keys decides nothing.
        marked = []
        for result, aval, continuity in zip(results, jaxprs.out_avals(eqn), continuities, strict=True):
            if continuity > Continuity.KINK and isinstance(aval, ShapedArray):
                from_host = primitives.is_callback(eqn) and not is_float(aval)
                label = self._label(MarkerKind.CALLBACK if from_host else MarkerKind.UNKNOWN, eqn)
                result = mark(label, result, *operands)
            marked.append(result)
        return marked


def _operand_key(value: Operand, atom: Atom) -> Hashable:
    if isinstance(atom, Literal) and not np.ndim(value):
        return atom.aval, np.asarray(value).tobytes()
    return ByIdentity(value)


def _parameter_key(parameter: tuple[str, object]) -> Hashable:
    try:
        hash(parameter)
    except TypeError:
        return parameter[0], ByIdentity(parameter[1])
    return parameter


def _only_retypes(eqn: JaxprEqn) -> bool:
    """Whether it changes nothing but the devices that a value is said to vary between, inside a ``shard_map``."""
    return eqn.primitive is shard_types.retype_p or primitives.name_of(eqn) in ("pvary", "pcast")


def _only_tests_for_nan(name: str, eqn: JaxprEqn) -> bool:
    """Whether the result changes only where a number stops being finite."""
    return name == "is_finite" or (name in ("eq", "ne", "eq_to") and eqn.invars[0] is eqn.invars[1])


def _holds_bits(name: str, aval: ShapedArray) -> bool:
    """Whether a float that a primitive makes from this operand is made from random bits."""
    dtype = getattr(aval, "dtype", None)
    if dtype is None:
        return False
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return True
    if name == "convert_element_type":
        return dtype.kind == "u" and dtype.itemsize >= 4
    return name == "bitcast_convert_type" and dtype.kind in "iu"


def _join_tests(eqn: JaxprEqn, operands: list[Operand]) -> _PendingTest | None:
    """Return one test for a logical operation on tests: all hold if the least position is positive."""
    if not operands or not all(isinstance(operand, _PendingTest) for operand in operands):
        return None
    name = primitives.name_of(eqn)
    first = operands[0]
    sides = ()
    if name in ("and", "or"):
        positions = jnp.broadcast_arrays(*(test.position.astype(first.position.dtype) for test in operands))
        position = lax.min(*positions) if name == "and" else lax.max(*positions)
    elif name in ("reduce_and", "reduce_or") and first.position.size:
        reduction = jnp.min if name == "reduce_and" else jnp.max
        position = reduction(first.position, eqn.params["axes"])
    elif name in _RESHAPES:
        position = jaxprs.bind(eqn, [first.position])[0]
    elif name == "not":
        position = -first.position
        sides = first.sides
    elif name == "convert_element_type" and eqn.params["new_dtype"] == np.bool_:
        position = first.position
        sides = first.sides
    else:
        return None
    (level,) = jaxprs.bind(eqn, [test.level for test in operands])
    return _PendingTest(level, position, first.traceback, sides)


def _locate(
    eqn: JaxprEqn, operands: list[Array], level: Array, traceback: Traceback | None
) -> Array | _PendingTest | None:
    """Rewrite a discontinuous operation on real floats with markers that have positions, or return None."""
    x = operands[0] if operands else level
    y = operands[-1] if operands else level
    match primitives.name_of(eqn):
        case "gt" | "ge":
            return _exceeds(level, x, y, traceback)
        case "lt" | "le" | "lt_to" | "le_to":
            return _exceeds(level, y, x, traceback)
        case "eq" | "eq_to":
            return _equality(level, level, x - y, traceback)
        case "ne":
            return _equality(level, ~level, x - y, traceback)
        case "convert_element_type" if level.dtype == np.bool_:
            return _equality(level, ~level, x, traceback)
        case "convert_element_type":
            return _truncation(level, x, traceback)
        case "floor":
            return _stairs(level, x, level, traceback)
        case "ceil":
            return _stairs(level, x, level - 1, traceback)
        case "round":
            return _stairs(level, _widen(x) + 0.5, level, traceback)
        case "rem":
            return _remainder(x, y, traceback)
        case "sign":
            return _sign(level, x, traceback)
        case "atan2":  # The cut lies along the negative axis, so the sign of the angle is that of the first operand.
            return jnp.where(_exceeds(x >= 0, x, 0 * x, traceback).marked, abs(level), -abs(level))
        case "argmax" | "argmin" as name:
            (axis,) = eqn.params["axes"]
            return _argmax(x if name == "argmax" else -x, axis, level.dtype, traceback) if x.shape[axis] > 1 else level
    return None


def _widen(x: Array) -> Array:
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))


def _signed(gap: Array, level: Array) -> Array:
    """Return a difference that is never 0 or NaN, so that its sign alone gives the level. A 0 keeps its derivative."""
    gap = _widen(gap)
    tiny = np.finfo(gap.dtype).tiny
    nudged = jnp.where(gap == 0, gap, 0) + jnp.where(level, tiny, -tiny).astype(gap.dtype)
    return jnp.where(abs(gap) > 0, gap, nudged)


def _exceeds(level: Array, a: Array, b: Array, traceback: Traceback | None) -> _PendingTest:
    """``level`` is whether a is above b."""
    return _PendingTest(level, _signed(a - b, level), traceback, (a, b))


def _equality(level: Array, is_zero: Array, gap: Array, traceback: Traceback | None) -> Array:
    return mark(Label(MarkerKind.EQUALITY, traceback), level, _signed(-abs(gap), is_zero))


def _stairs(level: Array, position: Array, whole_part: Array, traceback: Traceback | None) -> Array:
    """Mark stairs whose position should have the given whole part.

    A position that is itself a whole number may belong to the stair below, as in ceil(0). It is then lowered by a
    rounding error, which matters wherever a number sticks at that value.
    """
    position = _widen(position)
    info = np.finfo(position.dtype)
    rounding = lax.stop_gradient(jnp.maximum(info.eps * abs(position), info.tiny))
    position = jnp.where(position == whole_part.astype(position.dtype) + 1, position - rounding, position)
    return mark(Label(MarkerKind.STAIRS, traceback), level, position)


def _truncation(level: Array, x: Array, traceback: Traceback | None) -> Array:
    """``level`` is x rounded toward zero."""
    rounded = lax.stop_gradient(jnp.trunc(x))
    return _stairs(level, x, jnp.where(x < 0, rounded - 1, rounded), traceback)


def _remainder(a: Array, b: Array, traceback: Traceback | None) -> Array:
    quotient = _truncation(jnp.trunc(lax.stop_gradient(a / b)), a / b, traceback)
    remainder = a - b * quotient
    # The search may impose a quotient that is off by one. The remainder must still have the sign of a.
    return jnp.where(lax.stop_gradient(remainder * a) < 0, -remainder, remainder)


def _sign(level: Array, x: Array, traceback: Traceback | None) -> Array:
    is_positive = _exceeds(x > 0, x, 0 * x, traceback).marked
    is_zero = _equality(x == 0, x == 0, x, traceback)
    sign = jnp.where(is_positive, 1, jnp.where(is_zero, 0, -1)).astype(level.dtype)
    return jnp.where(jnp.isnan(level), level, sign)


def _argmax(x: Array, axis: int, dtype: DTypeLike, traceback: Traceback | None) -> Array:
    """The largest entry is the last one that beats all before it."""
    x = jnp.moveaxis(x, axis, 0)
    if len(x) > _SHORT_AXIS:
        best_before = lax.cummax(x[:-1])
    else:
        best_before = jnp.stack([x[:end].max(0) for end in range(1, len(x))])
    beats = _exceeds(x[1:] > best_before, x[1:], best_before, traceback).marked
    return (beats * (1 + lax.broadcasted_iota(dtype, beats.shape, 0))).max(0)
