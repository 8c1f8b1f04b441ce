"""``vmap`` that keeps the mapped axes last in every array, as a CPU needs them.

``jax.vmap`` moves its axis to the front at the first broadcast. The inner loops then run over a
model's few coordinates and do not vectorise, and XLA's sums and running sums over a leading axis are
slow too: an Asian option written with ``cumsum`` and ``mean`` lost four times. So this walks a jaxpr,
takes the operations where that matters itself, and leaves all others to ``vmap``. It changes the order
of sums, and nothing else.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxvr.numerics import fold, on_cpu, stored

Shape = tuple[int, ...]


class Value(NamedTuple):
    """An array whose last axes are ``lanes``. A lane of length 1 is one that it does not vary over."""

    array: Any
    lanes: Shape = ()
    complement: Any = None  # exactly 1 − array, where the other point of an antithetic pair has it


def evaluate(jaxpr: Any, inputs: Sequence[Value], lanes: Shape) -> list[Array]:
    """The outputs of a jaxpr with ``lanes`` as their last axes. ``inputs`` start with its constants."""
    return [_widened(value, lanes) for value in _walk(jaxpr, inputs)]


def apply(function: Callable[..., Array], *inputs: Value) -> Array:
    """``function`` of arrays, mapped over the lanes of its inputs."""
    examples = [jax.ShapeDtypeStruct(_own_shape(x), x.array.dtype) for x in inputs]
    closed = jax.make_jaxpr(function)(*examples)
    return evaluate(closed.jaxpr, [*map(Value, closed.consts), *inputs], _joint(inputs))[0]


def stepwise(jaxpr: Any, fixed: Sequence[Value], u: Value) -> Callable[[Array, list[Array]], list[Array]]:
    """For a jaxpr of (fixed, state, u), with u over lanes (steps, runs): the function (t, state) → outputs.

    Whatever does not depend on the state, such as turning uniforms into variates, is worked out here
    for all steps at once. That leaves the loop over steps little to do, even for a single run.
    """
    variables = [*jaxpr.constvars, *jaxpr.invars]
    early = dict(zip(variables, fixed, strict=False)) | {variables[-1]: u}
    late = []
    for eqn in jaxpr.eqns:
        if not eqn.effects and all(isinstance(x, core.Literal) or x in early for x in eqn.invars):
            _run([eqn], early)
        else:
            late.append(eqn)
    runs = u.lanes[1:]
    needed = [x for x in (*(x for eqn in late for x in eqn.invars), *jaxpr.outvars) if not isinstance(x, core.Literal)]

    def at(t: Array, value: Value) -> Value:
        return Value(lax.dynamic_index_in_dim(value.array, t, -2, False), runs) if value.lanes else value

    def step(t: Array, state: list[Array]) -> list[Array]:
        values = {x: at(t, early[x]) for x in dict.fromkeys(needed) if x in early}
        values.update(zip(variables[len(fixed) : -1], (Value(leaf, runs) for leaf in state), strict=True))
        _run(late, values)
        return [_widened(_read(values, atom), runs) for atom in jaxpr.outvars]

    return step


def _joint(values: Sequence[Value]) -> Shape:
    return np.broadcast_shapes(*(value.lanes for value in values))


def _own_shape(value: Value) -> Shape:
    return jnp.shape(value.array)[: jnp.ndim(value.array) - len(value.lanes)]


def _widened(value: Value, lanes: Shape, shape: Shape | None = None) -> Array:
    """The array with these lanes, broadcast to ``shape`` if that is given."""
    own = _own_shape(value)
    shape = own if shape is None else shape
    if (own, value.lanes) == (shape, lanes):
        return value.array
    axes = (*range(len(own)), *range(len(shape), len(shape) + len(value.lanes)))
    return lax.broadcast_in_dim(value.array, shape + lanes, axes)


def _mapped(function: Callable[..., list[Any]], values: Sequence[Value]) -> list[Value]:
    """One ``vmap`` for each lane."""
    lanes = _joint(values)
    varies = [[bool(x.lanes) and x.lanes[j] == size for j, size in enumerate(lanes)] for x in values]
    for j in range(len(lanes)):
        function = jax.vmap(function, [-1 if flags[j] else None for flags in varies], -1)
    arrays = [
        x.array.reshape(*_own_shape(x), *np.compress(flags, lanes)) if x.lanes else x.array
        for x, flags in zip(values, varies, strict=True)
    ]
    return [Value(array, lanes) for array in function(*arrays)]


def _walk(jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    _run(jaxpr.eqns, values)
    return [_read(values, atom) for atom in jaxpr.outvars]


def _read(values: dict[Any, Value], atom: Any) -> Value:
    return Value(atom.val) if isinstance(atom, core.Literal) else values[atom]


def _run(eqns: list[Any], values: dict[Any, Value]) -> None:
    sliced = collections.Counter(id(eqn.invars[0]) for eqn in eqns if eqn.primitive.name == "slice")
    for eqn in eqns:
        for variable, value in zip(eqn.outvars, _apply(eqn, [_read(values, x) for x in eqn.invars]), strict=True):
            # XLA would compute such an array afresh, unvectorised, for each row that is read.
            wanted = sliced[id(variable)] > 2 and eqn.primitive.name not in _MOVES
            values[variable] = _kept(value) if wanted else value


def _kept(value: Value) -> Value:
    return value._replace(array=stored(lambda: value.array)) if value.lanes else value


def _bind(eqn: Any, *arrays: Any, **changes: Any) -> list[Any]:
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*arrays, **(eqn.primitive.get_bind_params(eqn.params) | changes))
    return list(result) if eqn.primitive.multiple_results else [result]


def _apply(eqn: Any, operands: list[Value]) -> list[Value]:
    name, lanes = eqn.primitive.name, _joint(operands)
    if not lanes:
        return [Value(array) for array in _bind(eqn, *(x.array for x in operands))]
    if name == "jit" and not eqn.effects:
        body = eqn.params["jaxpr"]
        if eqn.params["name"] == "standard_normal" and operands[0].complement is not None:
            # Φ⁻¹(1 − u) = −Φ⁻¹(u), which the pair's other point has worked out already.
            return [Value(-_apply(eqn, [Value(operands[0].complement, lanes)])[0].array, lanes)]
        return _walk(body.jaxpr, [*map(Value, body.consts), *operands])
    if name == "optimization_barrier":
        return [_kept(value) for value in operands]
    if name in _MOVES and operands[0].complement is not None:
        moved = [_apply(eqn, [Value(x, lanes)])[0].array for x in (operands[0].array, operands[0].complement)]
        return [Value(moved[0], lanes, moved[1])]
    ordinary = all(_is_ordinary(v.aval) for v in (*eqn.invars, *eqn.outvars))
    result = _RULES[name](eqn, operands, lanes) if ordinary and name in _RULES and on_cpu() else None
    return _mapped(functools.partial(_bind, eqn), operands) if result is None else [Value(result, lanes)]


def _is_ordinary(aval: Any) -> bool:
    return isinstance(getattr(aval, "dtype", None), np.dtype) and aval.size > 0


def _elementwise(eqn: Any, operands: list[Value], lanes: Shape) -> Array:
    return _bind(eqn, *(_widened(x, lanes, eqn.outvars[0].aval.shape) for x in operands))[0]


def _reduction(eqn: Any, operands: list[Value], lanes: Shape) -> Array:
    axes = eqn.params["axes"]
    array = jnp.moveaxis(operands[0].array, axes, range(len(axes)))
    rows = array.reshape(math.prod(array.shape[: len(axes)]), *array.shape[len(axes) :])
    return fold(_REDUCTIONS[eqn.primitive.name], rows)


def _running(eqn: Any, operands: list[Value], lanes: Shape) -> Array:
    axis, combine = eqn.params["axis"], _RUNNING[eqn.primitive.name]
    order = slice(None, None, -1 if eqn.params["reverse"] else 1)
    rows = jnp.moveaxis(operands[0].array, axis, 0)[order]

    def step(j: Array, rows: Array) -> Array:
        return rows.at[j].set(combine(rows[j - 1], rows[j]))

    return jnp.moveaxis(lax.fori_loop(1, len(rows), step, rows)[order], 0, axis)


def _product(eqn: Any, operands: list[Value], lanes: Shape) -> Array | None:
    (left_axes, right_axes), (shared, _) = eqn.params["dimension_numbers"]
    (left, right), out = operands, eqn.outvars[0].aval
    if shared or not jnp.issubdtype(out.dtype, jnp.floating) or any(v.aval.dtype != out.dtype for v in eqn.invars):
        return None
    if out.ndim == 0 and len(left_axes) == 1:
        return fold(lax.add, _widened(left, lanes) * _widened(right, lanes))
    if not left.lanes:
        return _bind(eqn, left.array, right.array)[0]
    if right.lanes:
        return None
    swapped = _bind(eqn, right.array, left.array, dimension_numbers=((right_axes, left_axes), ((), ())))[0]
    free = jnp.ndim(right.array) - len(right_axes)
    return jnp.moveaxis(swapped, range(free), range(out.ndim - free, out.ndim))


def _broadcast(eqn: Any, operands: list[Value], lanes: Shape) -> Array:
    shape = eqn.outvars[0].aval.shape
    axes = (*eqn.params["broadcast_dimensions"], *range(len(shape), len(shape) + len(lanes)))
    return lax.broadcast_in_dim(operands[0].array, shape + lanes, axes)


def _reshape(eqn: Any, operands: list[Value], lanes: Shape) -> Array | None:
    permutes = eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None
    return None if permutes else operands[0].array.reshape(eqn.outvars[0].aval.shape + lanes)


def _slice(eqn: Any, operands: list[Value], lanes: Shape) -> Array:
    params, ones = eqn.params, (1,) * len(lanes)
    strides = None if params["strides"] is None else (*params["strides"], *ones)
    return lax.slice(
        operands[0].array, (*params["start_indices"], *(0,) * len(lanes)), (*params["limit_indices"], *lanes), strides
    )


def _concatenate(eqn: Any, operands: list[Value], lanes: Shape) -> Array:
    return lax.concatenate([_widened(x, lanes) for x in operands], eqn.params["dimension"])


_ELEMENTWISE = (
    "add sub mul div rem pow max min neg abs exp log sqrt integer_pow square atan2 and or xor not eq ne lt le gt ge "
    "shift_left shift_right_logical shift_right_arithmetic select_n clamp convert_element_type"
)
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_prod": lax.mul, "reduce_max": lax.max, "reduce_min": lax.min}
_RUNNING = {"cumsum": lax.add, "cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min}
_MOVES = {"slice": _slice, "reshape": _reshape, "squeeze": _reshape}
_RULES: dict[str, Callable[[Any, list[Value], Shape], Array | None]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_REDUCTIONS, _reduction),
    **dict.fromkeys(_RUNNING, _running),
    **_MOVES,
    "dot_general": _product,
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
}
