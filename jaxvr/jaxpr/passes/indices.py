"""Finding reads past the end of the uniforms, which JAX would silently clamp.

An index can be checked when it follows from constants and loop counters alone. A read out of range is refused only if
its value certainly reaches the result, and not if a condition or a mask may discard it.
"""

import dataclasses
import enum
from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax import lax
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvr.jaxpr import jaxprs, numpy_rules, primitives
from jaxvr.jaxpr.control_flow import Cond, Scan
from jaxvr.jaxpr.interpreter import Interpreter, rule
from jaxvr.jaxpr.jaxprs import Operand

_MAX_EVALUATED = 1 << 17  # An array with more entries is data, and is not worth evaluating.


class _Origin(enum.Enum):
    """What is known of an array whose values are not."""

    UNKNOWN = enum.auto()  # It does not depend on the uniforms.
    UNIFORMS = enum.auto()  # It is the uniforms, or has a function of each.
    MIXED = enum.auto()  # It depends on the uniforms, but its entries are not one for each of them.
    MASK = enum.auto()  # It is a condition that has been converted to floats.


@dataclasses.dataclass(frozen=True)
class _BadRead:
    """An array with entries that depend on a read out of range.

    Attributes:
        affected: which entries do.
        index: the index that was read, on an axis of size ``length``.
        is_single: whether it was a single read outside every loop, and not one of a series that a guard may cut short.
    """

    affected: np.ndarray
    index: int
    length: int
    is_single: bool

    def affecting(self, affected: np.ndarray | np.bool_) -> "_Knowledge":
        """Return the same read, as it shows in another array."""
        return dataclasses.replace(self, affected=np.asarray(affected)) if np.any(affected) else _Origin.UNIFORMS


_Knowledge: TypeAlias = np.ndarray | _Origin | _BadRead

_REARRANGING = ("broadcast_in_dim", "slice", "squeeze", "concatenate", "stack", "convert_element_type")
_ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
}
_SCATTERS = {name for name in primitives.TABLE if name.startswith("scatter")}
# After these, an entry of the result need not stand where the entry that it came from stood.
_REORDERING = {"rev", "transpose", "sort", "gather", "dynamic_slice", "dynamic_update_slice", "pad", "dot_general"}
_REORDERING |= _SCATTERS
# After these, an entry of the result may depend on several uniforms.
_MIXING = {"sort", "dot_general", "dynamic_update_slice", "conv_general_dilated", "argmin", "argmax"} | _SCATTERS
_MIXING |= {name for name in primitives.TABLE if name.startswith(("cum", "reduce"))}


def captured(arrays: Sequence[Operand]) -> tuple[bytes, ...]:
    """Return the captured values that can change what ``check`` finds in one program: its integers and booleans."""
    values = [_knowledge_of(array) for array in arrays if getattr(array.dtype, "kind", "") in ("b", "i", "u")]
    return tuple(value.tobytes() if isinstance(value, np.ndarray) else b"" for value in values)


def check(closed: ClosedJaxpr) -> bool:
    """Look for reads past the end of a jaxpr's last input.

    Returns:
        Whether there is any such read, though it may be discarded.

    Raises:
        ValueError: if a result certainly depends on one.
    """
    checker = _IndexChecker()
    inputs: list[_Knowledge] = [_Origin.UNKNOWN] * (len(closed.in_avals) - 1)
    with np.errstate(all="ignore"):
        results = checker.run(closed, [*inputs, _Origin.UNIFORMS])
    for result in results:
        if isinstance(result, _BadRead):
            raise ValueError(
                f"The model reads index {result.index} of an axis of length {result.length}. JAX would silently "
                "reuse another entry. Raise `dim` to the number of uniforms that the model reads."
            )
    return checker.saw_bad_read


def _knowledge_of(value: Operand) -> _Knowledge:
    if isinstance(value, jax.core.Tracer | jax.Ref) or np.size(value) > _MAX_EVALUATED:
        return _Origin.UNKNOWN
    dtype = getattr(value, "dtype", np.dtype(int))
    return np.asarray(value) if getattr(dtype, "kind", "") in ("b", "i", "u", "f") else _Origin.UNKNOWN


def _is_random(value: _Knowledge) -> bool:
    return value is _Origin.UNIFORMS or value is _Origin.MIXED or isinstance(value, _BadRead)


def _rearrange(eqn: JaxprEqn, operands: Sequence[np.ndarray]) -> np.ndarray:
    name = primitives.name_of(eqn)
    return operands[0] if name == "convert_element_type" else numpy_rules.MOVEMENT_RULES[name](eqn.params, *operands)


def _evaluate(eqn: JaxprEqn, operands: list[np.ndarray]) -> np.ndarray | None:
    """Return the result of one of the primitives that indices and masks are made with."""
    name = primitives.name_of(eqn)
    if name in _REARRANGING:
        return _rearrange(eqn, operands)
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*operands)
    if name == "select_n":
        return np.choose(operands[0].astype(int), operands[1:])
    if name == "iota":
        return np.indices(eqn.params["shape"])[eqn.params["dimension"]]
    return None


class _IndexChecker(Interpreter[_Knowledge]):
    """An abstract interpreter. It looks at a scan's first and last steps, so it needs no fixed point."""

    saw_bad_read = False

    def constant(self, aval: AbstractValue, value: Operand) -> _Knowledge:
        return _knowledge_of(value)

    def opaque(self, eqn: JaxprEqn, operands: list[_Knowledge]) -> list[_Knowledge]:
        # What is not understood can only make this check miss a mistake, and never refuse a sound model.
        return self.default(eqn, operands)

    def default(self, eqn: JaxprEqn, operands: list[_Knowledge]) -> list[_Knowledge]:
        is_random = any(map(_is_random, operands))
        if len(eqn.outvars) != 1 or not isinstance(eqn.outvars[0].aval, ShapedArray):
            return [_Origin.UNIFORMS if is_random else _Origin.UNKNOWN] * len(eqn.outvars)
        if any(isinstance(operand, _BadRead) for operand in operands):
            return [_propagate(eqn, operands)]

        name = primitives.name_of(eqn)
        (result,) = jaxprs.out_avals(eqn)
        known = [operand for operand in operands if isinstance(operand, np.ndarray)]
        if len(known) == len(operands) and result.size <= _MAX_EVALUATED:
            value = _evaluate(eqn, known)
            if value is not None:
                return [np.asarray(value).astype(result.dtype)]

        avals = jaxprs.in_avals(eqn)
        copies_to_floats = name in _REARRANGING and getattr(result.dtype, "kind", "") == "f"
        if copies_to_floats and (avals[0].dtype == bool or any(operand is _Origin.MASK for operand in operands)):
            return [_Origin.MASK]
        uniforms = [aval for aval, operand in zip(avals, operands, strict=True) if operand is _Origin.UNIFORMS]
        if name not in _MIXING and any(aval.ndim and aval.size >= result.size for aval in uniforms):
            return [_Origin.UNIFORMS]
        return [_Origin.MIXED if is_random else _Origin.UNKNOWN]

    @rule(lax.dynamic_slice_p)
    def check_slice(self, eqn: JaxprEqn, operands: list[_Knowledge]) -> list[_Knowledge] | None:
        if operands[0] is not _Origin.UNIFORMS:
            return None
        window_axes = range(jaxprs.out_avals(eqn)[0].ndim)
        return [self._find_bad_read(eqn, dict(enumerate(operands[1:])), window_axes) or _Origin.UNIFORMS]

    @rule(lax.gather_p)
    def check_gather(self, eqn: JaxprEqn, operands: list[_Knowledge]) -> list[_Knowledge] | None:
        source, indices = operands
        if source is not _Origin.UNIFORMS:
            return None
        # Whoever asks for clipping means it. A filled read gives NaN, which is reported elsewhere.
        if eqn.params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS or not isinstance(indices, np.ndarray):
            return [_Origin.MIXED]
        numbers = eqn.params["dimension_numbers"]
        starts: dict[int, _Knowledge] = {axis: indices[..., j] for j, axis in enumerate(numbers.start_index_map)}
        return [self._find_bad_read(eqn, starts, numbers.offset_dims) or _Origin.MIXED]

    def _find_bad_read(
        self, eqn: JaxprEqn, starts: dict[int, _Knowledge], window_axes: Sequence[int]
    ) -> _BadRead | None:
        """Check the known starts of a window, which are given for each axis of the operand."""
        for axis, start in starts.items():
            if not isinstance(start, np.ndarray):
                continue
            length = jaxprs.in_avals(eqn)[0].shape[axis]
            width = eqn.params["slice_sizes"][axis]
            outside = (start < 0) | (start + width > length)
            if outside.any():
                self.saw_bad_read = True
                # JAX has already added the length to a negative index.
                index = start.min() - length if start.min() < 0 else start.max() + width - 1
                affected = np.broadcast_to(np.expand_dims(outside, tuple(window_axes)), jaxprs.out_avals(eqn)[0].shape)
                in_loop = any(outer.eqn.primitive is lax.scan_p for outer in self.enclosing)
                return _BadRead(affected, int(index), length, is_single=outside.size == 1 and not in_loop)
        return None

    @rule(lax.cond_p)
    def follow_branches(self, eqn: JaxprEqn, operands: list[_Knowledge]) -> list[_Knowledge] | None:
        if not any(map(_is_random, operands)):
            return None
        cond = Cond.of(eqn)
        index, arguments = cond.split_operands(operands)
        if isinstance(index, np.ndarray):
            return self.run_inside(eqn, cond.branches[int(index)], arguments)
        by_branch = [self.run_inside(eqn, branch, arguments) for branch in cond.branches]
        return [
            next((choice for choice in choices if _escapes_guard(choice, index)), _Origin.UNIFORMS)
            for choices in zip(*by_branch, strict=True)
        ]

    def scan(self, loop: Scan, operands: list[_Knowledge]) -> list[_Knowledge]:
        if not any(map(_is_random, operands)):
            return self.default(loop.eqn, operands)
        if loop.length < 2:
            return [_Origin.MIXED] * len(loop.eqn.outvars)
        consts, start, xs = loop.split_operands(operands)
        first, second, last = (-1, -2, 0) if loop.reverse else (0, 1, -1)

        def run_step(position: int, carry: list[_Knowledge]) -> tuple[list[_Knowledge], list[_Knowledge]]:
            rows = [_row(x, position) for x in xs]
            return loop.split_results(self.run_inside(loop.eqn, loop.body, [*consts, *carry, *rows]))

        after_one, first_rows = run_step(first, start)
        after_two, _ = run_step(second, after_one)
        before_last = [_extrapolate(*values, loop.length) for values in zip(start, after_one, after_two, strict=True)]
        final, last_rows = run_step(last, before_last)

        results: list[_Knowledge] = [value if isinstance(value, _BadRead) else _Origin.MIXED for value in final]
        stacked_avals = loop.split_results(jaxprs.out_avals(loop.eqn)).ys
        for aval, first_row, last_row in zip(stacked_avals, first_rows, last_rows, strict=True):
            position, row = (first, first_row) if isinstance(first_row, _BadRead) else (last, last_row)
            if isinstance(row, _BadRead):
                affected = np.zeros(aval.shape, bool)
                affected[position] = row.affected
                results.append(row.affecting(affected))
            else:
                results.append(_Origin.MIXED)
        return results


def _row(stacked: _Knowledge, position: int) -> _Knowledge:
    if isinstance(stacked, np.ndarray):
        return np.asarray(stacked[position])
    if isinstance(stacked, _BadRead):
        return stacked.affecting(stacked.affected[position])
    return stacked


def _extrapolate(start: _Knowledge, after_one: _Knowledge, after_two: _Knowledge, length: int) -> _Knowledge:
    """Return a carry before a scan's last step. It is known for a counter that moves by a constant."""
    counts = [x for x in (start, after_one, after_two) if isinstance(x, np.ndarray) and x.dtype.kind in "iu"]
    if len(counts) == 3 and np.array_equal(counts[1] - counts[0], counts[2] - counts[1]):
        return np.asarray(counts[0] + (length - 1) * (counts[1] - counts[0]))
    if length == 2:
        return after_one
    return after_two if _is_random(after_two) else _Origin.UNKNOWN


def _escapes_guard(value: _Knowledge, condition: _Knowledge) -> bool:
    """Whether a bad read is a mistake even under an unknown condition. A random one cannot guard a single index."""
    return isinstance(value, _BadRead) and value.is_single and _is_random(condition)


def _propagate(eqn: JaxprEqn, operands: list[_Knowledge]) -> _Knowledge:
    """Return what is certainly left in the result of the bad reads among the operands."""
    name = primitives.name_of(eqn)
    shape = jaxprs.out_avals(eqn)[0].shape
    read = next(operand for operand in operands if isinstance(operand, _BadRead))
    affected = [
        operand.affected if isinstance(operand, _BadRead) else np.zeros(aval.shape, bool)
        for operand, aval in zip(operands, jaxprs.in_avals(eqn), strict=True)
    ]
    if name == "select_n" and not isinstance(operands[0], _BadRead):
        if isinstance(operands[0], np.ndarray):
            return read.affecting(np.choose(operands[0].astype(int), affected[1:]))
        return read if _escapes_guard(read, operands[0]) else _Origin.UNIFORMS
    if name in ("mul", "and", "or"):
        other = operands[1] if operands[0] is read else operands[0]
        if isinstance(other, np.ndarray):
            lets_through = (other == 0) if name == "or" else (other != 0)
            return read.affecting(read.affected & lets_through)
        # Unknown weights may be zero just where the reads are out of range.
        may_be_weights = other is _Origin.UNKNOWN and not read.affected.all()
        if not read.is_single and (other is _Origin.MASK or may_be_weights or name != "mul"):
            return _Origin.UNIFORMS
    if name in _REARRANGING:
        return read.affecting(_rearrange(eqn, affected))
    if name in primitives.REDUCTIONS:
        return read.affecting(read.affected.any(tuple(eqn.params["axes"])))
    if name not in _REORDERING and all(mask.shape in ((), shape) for mask in affected):
        return read.affecting(np.broadcast_to(sum(affected, np.zeros((), int)) > 0, shape))
    return read.affecting(np.full(shape, len(operands) == 1 and read.affected.all()))
