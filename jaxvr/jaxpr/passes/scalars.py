"""Evaluating a jaxpr with its small arrays taken apart into numbers, and its short loops unrolled.

Under ``vmap`` each number is then a vector of its own, and XLA fuses all of them into one kernel. One stacked array
would send them through memory. What has no rule here, or is large, is put together and bound as it is.
Derivative rules are dropped, so any derivative must have been taken before.

Each operation is traced outside every loop that it does not depend on.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params, set_current_trace, take_current_trace

from jaxvr.jaxpr import jaxprs, picking

SMALL = 256  # entries of an array, products of a matrix product, and choices of a gather
_UNROLLED = 6000  # operations of one loop

_ELEMENTWISE = {
    "abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil", "clamp",
    "clz", "convert_element_type", "cos", "cosh", "digamma", "div", "eq", "erf", "erf_inv", "erfc", "exp", "exp2",
    "expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le", "le_to", "lgamma", "log", "log1p", "log2",
    "logistic", "lt", "lt_to", "max", "min", "mul", "ne", "neg", "nextafter", "not", "or", "population_count", "pow",
    "rem", "round", "rsqrt", "select_n", "shift_left", "shift_right_arithmetic", "shift_right_logical", "sign", "sin",
    "sinh", "sqrt", "square", "sub", "tan", "tanh", "xor", "bitcast_convert_type",
}  # fmt: skip
_COMBINING = {
    "sum": lax.add,
    "prod": lax.mul,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
}
_IDENTITIES = ("stop_gradient", "copy", "copy_p", "name")


class Value:
    """An array that is ``known``, or ``whole``, or in ``parts``. It depends on the loops up to ``depth``."""

    def __init__(self, aval: Any, depth: int, varying: bool, whole: Any = None, parts: Any = None):
        self.shape, self.dtype, self.depth, self.varying = aval.shape, aval.dtype, depth, varying
        self.whole, self.parts, self.known = whole, parts, isinstance(whole, np.ndarray)
        self.fixed = whole is not None and not varying and not isinstance(whole, jax.core.Tracer)  # known, or a key
        self.picked: Any = None  # gives its parts as those of other arrays, so that equal ones stay one number
        self.shared: Any = None  # ``whole``, once it has reached memory


def _objects(shape: Sequence[int], entry: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    found = np.empty(shape, object)
    for index in np.ndindex(*shape):
        found[index] = entry(index)
    return found


def _size(x: Any) -> int:
    return math.prod(getattr(x, "shape", ()))


def _small(kinds: Any) -> bool:
    return all(isinstance(x.dtype, np.dtype) and 0 < _size(x) <= SMALL for x in kinds)


def _unrolls(eqn: Any) -> bool:
    return 0 < eqn.params["length"] * cost(eqn.params["jaxpr"]) <= _UNROLLED and eqn.params["length"] <= SMALL


def cost(closed: Any) -> int:
    """About how many operations it becomes, if all of it varies."""
    total = 0
    for eqn in jaxprs.jaxpr_and_consts(closed)[0].eqns:
        name, kinds = eqn.primitive.name, [var.aval for var in (*eqn.invars, *eqn.outvars)]
        if inside := sum(map(cost, jaxprs_in_params(eqn.params))):
            total += inside * (eqn.params["length"] if name == "scan" and _unrolls(eqn) else 1)
        elif name not in picking.PICKS:
            total += max(map(_size, kinds), default=0) if _small(kinds) else 1
    return total


def is_elementwise(closed: Any) -> bool:
    """Whether it is only arithmetic on single numbers."""
    jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
    return not consts and all(
        eqn.primitive.name in _ELEMENTWISE and not eqn.outvars[0].aval.shape for eqn in jaxpr.eqns
    )


def _bound_for_memory(jaxpr: Any) -> set[int]:
    """The barriers, and the equations that only they read. In parts they would gain nothing, and spill registers."""
    found, read = set(), set(map(id, jaxpr.outvars))
    for eqn in jaxpr.eqns[::-1]:
        if eqn.primitive.name == "optimization_barrier" or read.isdisjoint(map(id, eqn.outvars)):
            found.add(id(eqn))
        else:
            read.update(map(id, eqn.invars))
    return found


class Interpreter:
    """Make it where the outermost values are traced, and call it anywhere inside."""

    def __init__(self) -> None:
        self.levels: list[tuple[Any, dict[Value, np.ndarray]]] = []  # each loop's trace, and the parts read in it
        self._enter()

    def _enter(self) -> None:
        with take_current_trace() as trace:
            self.levels.append((trace, {}))

    @contextlib.contextmanager
    def _inside(self) -> Iterator[None]:
        self._enter()
        try:
            yield
        finally:
            self.levels.pop()

    def __call__(
        self, closed: Any, operands: Sequence[Any], varying: Sequence[bool], apart: Sequence[bool]
    ) -> list[Any]:
        """The results; as a list of its numbers, each that is wanted ``apart``. An operand may be such a list too.

        Operands that are not ``varying`` must be from the outermost trace.
        """
        jaxpr = jaxprs.jaxpr_and_consts(closed)[0]
        with self._inside():
            values = [
                self._unpacked(var.aval, x) if flag else Value(var.aval, 0, False, x)
                for var, x, flag in zip(jaxpr.invars, operands, varying, strict=True)
            ]
            found = zip(self._run(closed, *values), apart, strict=True)
            return [[*map(jnp.asarray, self._parts(x).flat)] if flag else self._whole(x) for x, flag in found]

    def _run(self, closed: Any, *arguments: Value) -> list[Value]:
        def constant(aval: Any, x: Any) -> Value:
            plain = isinstance(aval.dtype, np.dtype) and not isinstance(x, jax.core.Tracer)
            return Value(aval, 0, False, np.asarray(x, aval.dtype) if plain else x)

        jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
        known = [constant(var.aval, x) for var, x in zip(jaxpr.constvars, consts, strict=True)]
        apply = functools.partial(self._apply, stored=_bound_for_memory(jaxpr))
        return jaxprs.replay(jaxpr, known, arguments, apply, lambda atom: constant(atom.aval, atom.val))

    def _parts(self, x: Value) -> np.ndarray:
        if x.parts is not None:
            return x.parts
        if x.picked is not None:
            return x.picked()
        if x.known:
            return _objects(x.shape, x.whole.__getitem__)
        if (seen := next((read[x] for _, read in self.levels if x in read), None)) is None:
            if x.shared is None:  # or XLA would work it out again in every lane
                with set_current_trace(self.levels[x.depth][0]):
                    x.shared = x.whole if x.varying and not x.shape else lax.optimization_barrier(x.whole)
            numbers = list(x.shared.ravel()) if x.shape else [x.shared]
            seen = self.levels[-1][1][x] = _objects([len(numbers)], lambda index: numbers[index[0]]).reshape(x.shape)
        return seen

    def _whole(self, x: Value) -> Any:
        if x.whole is not None:
            return x.whole
        if not _size(x):
            return jnp.zeros(x.shape, x.dtype)
        return jnp.stack(list(x.parts.flat)).reshape(x.shape) if x.shape else jnp.asarray(x.parts[()])

    def _apart(self, aval: Any, parts: Any) -> Value:
        return Value(aval, len(self.levels) - 1, True, parts=parts)

    def _apply(self, eqn: Any, operands: list[Value], stored: set[int]) -> list[Value]:
        name, kinds = eqn.primitive.name, [var.aval for var in eqn.outvars]
        if name in jaxprs.CALLS:
            return self._run(jaxprs.callee(eqn), *operands)
        if name in _IDENTITIES:
            return operands
        if all(x.known for x in operands) and (found := picking.folded(eqn, [x.whole for x in operands])) is not None:
            return [Value(kind, 0, False, x) for kind, x in zip(kinds, found, strict=True)]
        if (
            operands  # what has none, such as the platform's number, is for the target to say
            and all(x.fixed for x in operands)
            and all(_size(x) <= SMALL for x in kinds)
            and not any(jaxprs_in_params(eqn.params))
        ):
            with jax.core.eval_context():
                results = jaxprs.bind(eqn, [x.whole for x in operands])
            return [
                Value(kind, 0, False, np.asarray(x) if isinstance(x.dtype, np.dtype) else x)
                for kind, x in zip(kinds, results, strict=True)
            ]
        varying = any(x.varying for x in operands)
        if (
            name in ("scan", "while", "cond")
            and varying
            and jaxprs.can_rebuild(eqn)
            and not jaxprs.has_batched_predicate(eqn)
        ):
            return self._control(eqn, operands)
        divisible = varying and id(eqn) not in stored and _small([*operands, *kinds])
        if divisible and (parts := self._by_parts(eqn, operands)) is not None:
            return [*map(self._apart, kinds, parts if eqn.primitive.multiple_results else [parts])]
        # A loop may end only where it is reached, so it stays there.
        stays = varying or any(True for _ in jaxprs_in_params(eqn.params))
        depth = len(self.levels) - 1 if stays else max((x.depth for x in operands), default=0)
        arrays = [*map(self._whole, operands)]
        with set_current_trace(self.levels[depth][0]):
            results = jaxprs.bind(eqn, arrays)
        made = [Value(kind, depth, varying, jnp.asarray(x)) for kind, x in zip(kinds, results, strict=True)]
        if name in ("broadcast_in_dim", "reshape", "squeeze") and len(operands) == 1 and _small([*operands, *kinds]):
            made[0].picked = functools.partial(self._by_parts, eqn, operands)
        return made

    def _by_parts(self, eqn: Any, operands: list[Value]) -> Any:
        """The results' parts, if there is a rule."""
        name, params, result = eqn.primitive.name, eqn.params, eqn.outvars[0].aval
        picked, rule = picking.PICKS.get(name, (0, None))
        if rule and all(x.known for x in operands[picked or len(operands) :]):
            others = (x.whole for x in operands[picked or len(operands) :])
            return rule(params, *map(self._parts, operands[:picked]), *others)
        if name in _ELEMENTWISE and all(x.shape in ((), result.shape) or len(x.shape) == result.ndim for x in operands):
            if name == "bitcast_convert_type" and operands[0].shape != result.shape:
                return None
            arrays = [np.broadcast_to(self._parts(x), result.shape) for x in operands]
            return _objects(result.shape, lambda index: _one(eqn, [x[index] for x in arrays]))
        if name.removeprefix("reduce_") in _COMBINING:
            x, axes = self._parts(operands[0]), params["axes"]
            rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(*result.shape, -1)
            combine = _COMBINING[name.removeprefix("reduce_")]
            return _objects(result.shape, lambda index: picking.tree_reduced(combine, list(rows[index])))
        if name.removeprefix("cum") in _COMBINING:
            x, order = np.moveaxis(self._parts(operands[0]), params["axis"], -1).copy(), -1 if params["reverse"] else 1
            for index in np.ndindex(x.shape[:-1]):
                for j, total in enumerate(
                    itertools.accumulate(x[index][::order], _COMBINING[name.removeprefix("cum")])
                ):
                    x[index][::order][j] = total
            return np.moveaxis(x, -1, params["axis"])
        if name == "dot_general":
            return self._product(eqn, *operands)
        if name in ("pad", "gather", "dynamic_slice", "dynamic_update_slice"):
            return self._chosen(eqn, operands, 1 if name in ("gather", "dynamic_slice") else 2)
        return None

    def _product(self, eqn: Any, a: Value, b: Value) -> Any:
        (summed, batch), result = eqn.params["dimension_numbers"], eqn.outvars[0].aval
        length, count = (math.prod(a.shape[axis] for axis in axes[0]) for axes in (summed, batch))
        if _size(result) * length > 2 * SMALL or not a.dtype == b.dtype == result.dtype != np.bool_:
            return None

        def arranged(x: Value, side: int) -> np.ndarray:
            free = [axis for axis in range(len(x.shape)) if axis not in (*summed[side], *batch[side])]
            return self._parts(x).transpose(*batch[side], *free, *summed[side]).reshape(count, -1, length)

        x, y = arranged(a, 0), arranged(b, 1)
        return _objects(
            (count, x.shape[1], y.shape[1]),
            lambda at: picking.tree_reduced(lax.add, [*map(lax.mul, x[at[0], at[1]], y[at[0], at[2]])]),
        ).reshape(result.shape)

    def _chosen(self, eqn: Any, operands: list[Value], picked: int) -> Any:
        """The primitive is applied to its operands' places, and each entry is then chosen by its place."""
        result, numbers = eqn.outvars[0].aval, [x for value in operands[:picked] for x in self._parts(value).flat]
        indices, params = operands[picked:], eqn.params
        fixed = all(x.known for x in indices)
        if not fixed and len(numbers) * _size(result) > 4 * SMALL:
            return None
        if "fill_value" in params:
            if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
                numbers.append(lax.full((), params["fill_value"], result.dtype))
            params = params | {"fill_value": len(numbers) - 1}
        ends = np.cumsum([_size(x) for x in operands[:picked]])
        places = [
            np.arange(end - _size(x), end, dtype=np.int32).reshape(x.shape)
            for end, x in zip(ends, operands, strict=False)
        ]
        if fixed:
            with jax.core.eval_context():
                found = np.asarray(eqn.primitive.bind(*places, *(x.whole for x in indices), **params))
            return _objects(result.shape, lambda index: numbers[found[index]])
        varying = any(x.varying for x in indices)
        depth, arrays = len(self.levels) - 1 if varying else max(x.depth for x in indices), [*map(self._whole, indices)]
        with set_current_trace(self.levels[depth][0]):
            found = eqn.primitive.bind(*places, *arrays, **params)
        chosen = self._parts(Value(found, depth, varying, found))
        return _objects(result.shape, lambda index: lax.select_n(chosen[index], *numbers))

    def _packed(self, x: Value) -> Any:
        """As a loop carries it."""
        return [*map(jnp.asarray, self._parts(x).flat)] if _small([x]) else jnp.asarray(self._whole(x))

    def _unpacked(self, aval: Any, x: Any) -> Value:
        if not isinstance(x, list):
            return Value(aval, len(self.levels) - 1, True, x)
        return self._apart(aval, _objects([len(x)], lambda index: x[index[0]]).reshape(aval.shape))

    def _part(self, closed: Any, fixed: list[Value], packed: Sequence[Any]) -> list[Any]:
        """A loop's or a branch's jaxpr, in the trace that JAX has opened for it."""
        with self._inside():
            kinds = [var.aval for var in jaxprs.jaxpr_and_consts(closed)[0].invars[len(fixed) :]]
            return [*map(self._packed, self._run(closed, *fixed, *map(self._unpacked, kinds, packed)))]

    def _control(self, eqn: Any, operands: list[Value]) -> list[Value]:
        name, params, kinds = eqn.primitive.name, eqn.params, [var.aval for var in eqn.outvars]
        if name == "while":
            for_test, for_body, start = jaxprs.while_parts(params, operands)
            found = lax.while_loop(
                lambda carry: self._part(params["cond_jaxpr"], for_test, carry)[0][0],
                functools.partial(self._part, params["body_jaxpr"], for_body),
                [*map(self._packed, start)],
            )
        elif name == "cond":
            which, branches = jnp.asarray(self._parts(operands[0])[()]), params["branches"]
            if any(jaxprs.contains_primitive(branch, "while") or cost(branch) > _UNROLLED for branch in branches):
                found = lax.switch(which, [functools.partial(self._part, x, operands[1:], []) for x in branches])
            else:
                every = [[*map(self._packed, self._run(x, *operands[1:]))] for x in branches]
                found = jax.tree.map(functools.partial(lax.select_n, jnp.clip(which, 0, len(every) - 1)), *every)
        else:
            return self._scan(eqn, operands)
        return [*map(self._unpacked, kinds, found)]

    def _scan(self, eqn: Any, operands: list[Value]) -> list[Value]:
        (a, carried), body, length = jaxprs.scan_parts(eqn), eqn.params["jaxpr"], eqn.params["length"]
        fixed, carry, rows = operands[:a], operands[a : a + carried], operands[a + carried :]
        kinds, order = [var.aval for var in eqn.outvars], -1 if eqn.params["reverse"] else 1

        def row(x: Value, t: int) -> Value:
            kind = jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
            if x.varying and _small([x]):
                return self._apart(kind, self._parts(x)[t, ...])
            with set_current_trace(self.levels[depth := len(self.levels) - 1 if x.varying else x.depth][0]):
                return Value(kind, depth, x.varying, x.whole[t, ...])

        def stacked(kind: Any, column: Sequence[Value]) -> Value:
            if _small([kind]):
                return self._apart(kind, np.stack([*map(self._parts, column)]))
            return self._unpacked(kind, jnp.stack([*map(self._whole, column)]))

        if _unrolls(eqn):
            columns: list[list[Value]] = []
            for t in range(length)[::order]:
                results = self._run(body, *fixed, *carry, *(row(x, t) for x in rows))
                carry, columns = results[:carried], [*columns, results[carried:]]
            return [*carry, *map(stacked, kinds[carried:], zip(*columns[::order], strict=True))]

        def step(state: list[Any], now: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self._part(body, fixed, [*state, *now])
            return results[:carried], results[carried:]

        last, stacks = lax.scan(step, [*map(self._packed, carry)], [*map(self._whole, rows)], length, order < 0)
        stacks = [
            jnp.stack(x, 1).reshape(kind.shape) if isinstance(x, list) else x
            for x, kind in zip(stacks, kinds[carried:], strict=True)
        ]
        return [*map(self._unpacked, kinds, [*last, *stacks])]


def _one(eqn: Any, numbers: list[Any]) -> Any:
    """An elementwise equation, on one number from each operand."""
    if eqn.primitive.name == "select_n" and isinstance(numbers[0], np.generic):
        return numbers[1 + int(numbers[0])]
    return jaxprs.bind(eqn, numbers)[0]
