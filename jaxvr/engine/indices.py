"""Finding reads past the end of the uniforms, which JAX would clamp without a word.

An index is visible when it follows from constants and loop counters alone. One that depends on
random numbers or on ``args`` is not.
"""

from typing import Any

import jax
import numpy as np
from jax.extend import core

_MAX_INDICES = 1 << 17  # larger integer arrays are data, not worth evaluating


class _Uniforms:
    """Marks a value computed element by element from the uniforms."""


_UNIFORMS = _Uniforms()


def check(closed: Any) -> None:
    """Raise if the traced function visibly reads past its last input, or past an array made from it."""
    known = [None] * (len(closed.jaxpr.invars) - 1)
    with jax.core.eval_context():
        _walk(closed.jaxpr, closed.consts, [*known, _UNIFORMS])


def _constant(value: Any) -> Any:
    integral = getattr(value, "dtype", np.dtype(type(value)) if isinstance(value, int) else None)
    usable = not isinstance(value, jax.core.Tracer) and getattr(integral, "kind", "") in ("b", "i", "u")
    return np.asarray(value) if usable and np.size(value) <= _MAX_INDICES else None


def _walk(jaxpr: Any, consts: Any, inputs: list[Any]) -> list[Any]:
    """Propagate known integers (as arrays), the mark, and None for all else."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_constant, consts), *inputs], strict=False))

    def read(atom: Any) -> Any:
        return _constant(np.asarray(atom.val)) if isinstance(atom, core.Literal) else values.get(atom)

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _step(eqn, [read(atom) for atom in eqn.invars]), strict=False))
    return [read(atom) for atom in jaxpr.outvars]


def _inner(closed: Any, inputs: list[Any]) -> list[Any]:
    return _walk(getattr(closed, "jaxpr", closed), getattr(closed, "consts", []), inputs)


def _step(eqn: Any, inputs: list[Any]) -> list[Any]:
    name, params = eqn.primitive.name, eqn.params
    marked = any(value is _UNIFORMS for value in inputs)
    if marked and name in ("dynamic_slice", "gather") and inputs[0] is _UNIFORMS:
        _check_read(eqn, inputs[1:])
    body = params.get("jaxpr", params.get("call_jaxpr"))
    if name == "scan" and marked:
        _check_loop(eqn, inputs)
    elif name == "cond":
        for branch in () if isinstance(inputs[0], np.ndarray) else params["branches"]:
            _inner(branch, inputs[1:])
    elif name != "scan" and len(getattr(getattr(body, "jaxpr", body), "invars", ())) == len(inputs) > 0:
        return _inner(body, inputs)
    if marked:
        return [_UNIFORMS] * len(eqn.outvars)
    small = all(
        getattr(v.aval.dtype, "kind", "") in ("b", "i", "u") and v.aval.size <= _MAX_INDICES for v in eqn.outvars
    )
    if small and name in _INTEGER_RULES and all(value is not None for value in inputs):
        return [np.asarray(_INTEGER_RULES[name](*inputs, **params), eqn.outvars[0].aval.dtype)]
    return []


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, tuple(new)), shape)


_INTEGER_RULES: dict[str, Any] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, **_: x,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "iota": lambda *, shape, dimension, **_: np.indices(shape)[dimension],
}


def _check_read(eqn: Any, starts: list[Any]) -> None:
    shape, sizes = eqn.invars[0].aval.shape, eqn.params["slice_sizes"]
    if eqn.primitive.name == "gather":
        # Whoever asks for clipping means it; a filled read gives NaN, which is reported.
        if "PROMISE" not in str(eqn.params["mode"]) or not isinstance(starts[0], np.ndarray):
            return
        axes = eqn.params["dimension_numbers"].start_index_map
        reads = [(axis, starts[0][..., j]) for j, axis in enumerate(axes)]
    else:
        reads = [(axis, start) for axis, start in enumerate(starts) if isinstance(start, np.ndarray)]
    for axis, start in reads:
        if start.size and (start.min() < 0 or start.max() + sizes[axis] > shape[axis]):
            index = start.min() - shape[axis] if start.min() < 0 else start.max() + sizes[axis] - 1
            raise ValueError(
                f"The model reads index {index} of an axis of length {shape[axis]}. JAX would silently "
                "reuse another entry. Raise `dim` to the number of uniforms that the model reads."
            )


def _check_loop(eqn: Any, inputs: list[Any]) -> None:
    """Check the first and the last pass of a scan, following counters that move by a constant."""
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    variables = getattr(body, "jaxpr", body).invars
    sliced = [outer.aval.ndim > inner.aval.ndim for outer, inner in zip(eqn.invars, variables, strict=True)]
    results = getattr(body, "jaxpr", body).outvars
    carried = sum(outer.aval.ndim == inner.aval.ndim for outer, inner in zip(eqn.outvars, results, strict=True))
    start = sliced.count(False) - carried

    def run(position: int, carry: list[Any]) -> list[Any]:
        here = [x[position] if cut and isinstance(x, np.ndarray) else x for x, cut in zip(inputs, sliced, strict=True)]
        here = [np.asarray(x) if isinstance(x, np.generic) else x for x in here]
        return _inner(body, [*here[:start], *carry, *here[start + carried :]])[:carried]

    if length < 2:
        return
    first, second, last = (-1, -2, 0) if eqn.params["reverse"] else (0, 1, -1)
    a = inputs[start : start + carried]
    b = run(first, a)
    c = run(second, b)
    steady = [
        all(isinstance(v, np.ndarray) and v.dtype.kind != "b" for v in (x, y, z)) and np.array_equal(y - x, z - y)
        for x, y, z in zip(a, b, c, strict=True)
    ]
    run(last, [np.asarray(x + (length - 1) * (y - x)) if ok else None for x, y, ok in zip(a, b, steady, strict=True)])
