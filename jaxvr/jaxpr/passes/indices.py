"""Finding reads past the end of the uniforms, which JAX would clamp without a word.

An index is visible when it follows from constants and loop counters alone. A read out of range is
refused only if its value surely reaches the result, and not if a condition or a mask may discard it.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxvr.jaxpr import jaxprs, picking

_MOST = 1 << 17  # entries; larger arrays are data, not worth evaluating
_UNIFORMS = "the uniforms, or a function of each"
_MIXED = "made from the uniforms, but with entries of its own"
_MASK = "made from a condition"


@dataclasses.dataclass(frozen=True)
class _Stray:
    """An array whose entries at ``where`` rest on a read out of range. It is ``fixed`` if no loop led there."""

    where: np.ndarray
    index: int
    length: int
    fixed: bool

    def at(self, where: Any) -> Any:
        return dataclasses.replace(self, where=np.asarray(where)) if np.any(where) else _UNIFORMS


def _known(value: Any) -> Any:
    usable = not isinstance(value, jax.core.Tracer | jax.Ref) and np.size(value) <= _MOST
    return (
        np.asarray(value)
        if usable and getattr(getattr(value, "dtype", np.dtype(int)), "kind", "") in tuple("biuf")
        else None
    )


def captured(arrays: list[Any]) -> tuple[bytes, ...]:
    """The values that can change what ``check`` sees of one program."""
    integers = (_known(x) for x in arrays if getattr(x.dtype, "kind", "") in ("b", "i", "u"))
    return tuple(b"" if x is None else x.tobytes() for x in integers)


def check(closed: Any) -> bool:
    """Raise if the result surely rests on a read past the last input. Returns whether any such read was seen."""
    walk = _Walk()
    with np.errstate(all="ignore"):
        results = walk.jaxpr(closed, [*[None] * (len(closed.in_avals) - 1), _UNIFORMS])
    for stray in results:
        if isinstance(stray, _Stray):
            raise ValueError(
                f"The model reads index {stray.index} of an axis of length {stray.length}. JAX would silently "
                "reuse another entry. Raise `dim` to the number of uniforms that the model reads."
            )
    return walk.seen


_MOVES: dict[str, Any] = {
    **{
        name: lambda *x, rule=picking.PICKS[name][1], **params: rule(params, *x)
        for name in ("broadcast_in_dim", "slice", "squeeze", "concatenate", "stack")
    },
    "convert_element_type": lambda x, **_: x,
}
_ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "and": np.bitwise_and, "or": np.bitwise_or}
_ARITHMETIC |= {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal}
_RULES: dict[str, Any] = {
    **_MOVES,
    **{name: lambda *x, f=f, **_: f(*x) for name, f in _ARITHMETIC.items()},
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "iota": lambda *, shape, dimension, **_: np.indices(shape)[dimension],
}
_REORDERING = ("rev", "transpose", "sort", "gather", "dynamic_slice", "dynamic_update_slice", "pad", "dot_general")
_MIXING = ("sort", "dot_general", "dynamic_update_slice", "conv_general_dilated")


def _random(value: Any) -> bool:
    return value is _UNIFORMS or value is _MIXED or isinstance(value, _Stray)


class _Walk:
    """Follows known arrays, the two marks above, strays, and None for all else."""

    def __init__(self) -> None:
        self.seen, self.looping = False, False

    def jaxpr(self, closed: Any, inputs: list[Any]) -> list[Any]:
        jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
        return jaxprs.replay(jaxpr, [*map(_known, consts)], inputs, self._step, lambda atom: _known(atom.val))

    def _step(self, eqn: Any, inputs: list[Any]) -> list[Any]:
        name, random = eqn.primitive.name, any(map(_random, inputs))
        if name in jaxprs.CALLS:
            return self.jaxpr(jaxprs.callee(eqn), inputs)
        if name == "scan" and random:
            return self._scan(eqn, inputs)
        if name == "cond" and random:
            return self._cond(eqn, inputs)
        if len(eqn.outvars) != 1 or not hasattr(aval := eqn.outvars[0].aval, "size"):
            return [_UNIFORMS if random else None] * len(eqn.outvars)
        if name in ("dynamic_slice", "gather") and inputs[0] is _UNIFORMS:
            return [self._read(eqn, inputs[1:])]
        if any(isinstance(x, _Stray) for x in inputs):
            return [_carried(eqn, inputs)]
        if name in _RULES and aval.size <= _MOST and all(isinstance(x, np.ndarray) for x in inputs):
            return [np.asarray(_RULES[name](*inputs, **eqn.params)).astype(aval.dtype)]
        from_condition = any(x is _MASK for x in inputs) or any(x.aval.dtype == bool for x in eqn.invars[:1])
        if from_condition and name in _MOVES and aval.dtype.kind == "f":
            return [_MASK]
        direct = [x.aval for x, mark in zip(eqn.invars, inputs, strict=True) if mark is _UNIFORMS]
        mixes = name in _MIXING or name.startswith(("cum", "reduce", "scatter", "arg"))
        return [
            _UNIFORMS
            if not mixes and any(x.size >= aval.size and x.ndim for x in direct)
            else _MIXED
            if random
            else None
        ]

    def _read(self, eqn: Any, starts: list[Any]) -> Any:
        shape, sizes, result = eqn.invars[0].aval.shape, eqn.params["slice_sizes"], eqn.outvars[0].aval
        reads, window = list(enumerate(starts)), tuple(range(result.ndim))
        if eqn.primitive.name == "gather":
            # Whoever asks for clipping means it; a filled read gives NaN, which is reported.
            if "PROMISE" not in str(eqn.params["mode"]) or not isinstance(starts[0], np.ndarray):
                return _MIXED
            numbers = eqn.params["dimension_numbers"]
            reads, window = [(a, starts[0][..., j]) for j, a in enumerate(numbers.start_index_map)], numbers.offset_dims
        for axis, start in reads:
            if isinstance(start, np.ndarray) and (outside := (start < 0) | (start + sizes[axis] > shape[axis])).any():
                self.seen = True
                index = start.min() - shape[axis] if start.min() < 0 else start.max() + sizes[axis] - 1
                where = np.broadcast_to(np.expand_dims(outside, tuple(window)), result.shape)
                return _Stray(where, int(index), shape[axis], not self.looping and outside.size == 1)
        return _MIXED if eqn.primitive.name == "gather" else _UNIFORMS

    def _cond(self, eqn: Any, inputs: list[Any]) -> list[Any]:
        which, branches = inputs[0], eqn.params["branches"]
        if isinstance(which, np.ndarray):
            return self.jaxpr(branches[int(which)], inputs[1:])
        results = zip(*(self.jaxpr(branch, inputs[1:]) for branch in branches), strict=True)
        return [next((x for x in each if _unguarded(x, which)), _UNIFORMS) for each in results]

    def _scan(self, eqn: Any, inputs: list[Any]) -> list[Any]:
        """Look at the first and the last pass, following counters that move by a constant."""
        (fixed, carried), length = jaxprs.scan_parts(eqn), eqn.params["length"]
        first, second, last = (-1, -2, 0) if eqn.params["reverse"] else (0, 1, -1)
        was_looping, self.looping = self.looping, True

        def run(position: int, carry: list[Any]) -> list[Any]:
            rows = [
                np.asarray(x[position])
                if isinstance(x, np.ndarray)
                else x.at(x.where[position])
                if isinstance(x, _Stray)
                else x
                for x in inputs[fixed + carried :]
            ]
            return self.jaxpr(eqn.params["jaxpr"], [*inputs[:fixed], *carry, *rows])

        def at_the_end(x: Any, y: Any, z: Any) -> Any:
            if all(isinstance(v, np.ndarray) and v.dtype.kind in "iu" for v in (x, y, z)) and np.array_equal(
                y - x, z - y
            ):
                return np.asarray(x + (length - 1) * (y - x))
            return y if length == 2 else z if _random(z) else None

        results: list[Any] = [_MIXED] * len(eqn.outvars)
        if length >= 2:
            start = inputs[fixed : fixed + carried]
            opening = run(first, start)
            closing = run(last, [*map(at_the_end, start, opening, run(second, opening[:carried]))])
            for j, var in enumerate(eqn.outvars):
                for position, x in ((last, closing[j]), (first, opening[j]))[: 1 if j < carried else 2]:
                    if isinstance(x, _Stray):
                        where = np.zeros(var.aval.shape, bool)
                        where[... if j < carried else position] = x.where
                        results[j] = x.at(where)
        self.looping = was_looping
        return results


def _unguarded(x: Any, condition: Any) -> bool:
    """Whether x strays even though an unknown condition picks it: a fixed index, under a random condition."""
    return isinstance(x, _Stray) and x.fixed and _random(condition)


def _carried(eqn: Any, inputs: list[Any]) -> Any:
    """What is surely left of the strays among an operation's inputs."""
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
    stray = next(x for x in inputs if isinstance(x, _Stray))
    marks = [
        x.where if isinstance(x, _Stray) else np.zeros(v.aval.shape, bool)
        for x, v in zip(inputs, eqn.invars, strict=True)
    ]
    if name == "select_n" and not isinstance(inputs[0], _Stray):
        if isinstance(inputs[0], np.ndarray):
            return stray.at(np.choose(inputs[0].astype(int), marks[1:]))
        return stray if _unguarded(stray, inputs[0]) else _UNIFORMS
    if name in ("mul", "and", "or"):
        other = inputs[inputs[0] is stray]
        if isinstance(other, np.ndarray):
            return stray.at(stray.where & ((other != 0) ^ (name == "or")))
        weights = other is None and not stray.where.all()  # they may be 0 just where it strays
        if not stray.fixed and (other is _MASK or weights or name != "mul"):
            return _UNIFORMS
    if name in _MOVES:
        return stray.at(_MOVES[name](*marks, **eqn.params))
    if name.startswith("reduce_") and "axes" in eqn.params:
        return stray.at(stray.where.any(tuple(eqn.params["axes"])))
    if name not in _REORDERING and not name.startswith("scatter") and all(x.shape in ((), shape) for x in marks):
        return stray.at(np.broadcast_to(sum(marks) > 0, shape))
    return stray.at(np.full(shape, len(inputs) == 1 and stray.where.all()))
