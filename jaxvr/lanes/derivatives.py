"""The derivative of a sum is the sum of a derivative. These are the bodies that result, and the calls that sum them.

Nothing is kept from one pass for another: each lane works its values out afresh.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.lanes.bodies import Backend, Cost
from jaxvr.lanes.calls import EACH, SUMMED, Call, Result


@dataclasses.dataclass(frozen=True)
class _Derived:
    """Of some ``outputs`` of a body with so many ``inputs``, in those that are ``moving``."""

    body: Any
    inputs: int
    moving: tuple[int, ...]
    outputs: tuple[int, ...]
    load: Cost

    def _function(self, backend: Backend, inputs: list[Any], lanes: Array, live: Array) -> Callable[..., Any]:
        """From the moving inputs to the chosen outputs, and to all of them."""

        def function(*varied: Any) -> tuple[list[Any], list[Any]]:
            given = dict(zip(self.moving, varied, strict=True))
            whole = [given.get(j, x) for j, x in enumerate(inputs[: self.inputs])]
            leaves = jax.tree.leaves(self.body(backend, whole, lanes, live))
            return [leaves[j] for j in self.outputs], leaves

        return function


class JVPBody(_Derived):
    """It also takes the tangents of the moving inputs, and gives those of the outputs."""

    def __call__(self, backend: Backend, inputs: list[Any], lanes: Array, live: Array) -> list[Any]:
        function, primals = self._function(backend, inputs, lanes, live), [inputs[j] for j in self.moving]
        return jax.jvp(function, primals, inputs[self.inputs :], has_aux=True)[1]


class VJPBody(_Derived):
    """It also takes the cotangents of the outputs, and gives those of the moving inputs."""

    def __call__(self, backend: Backend, inputs: list[Any], lanes: Array, live: Array) -> list[Any]:
        function = self._function(dataclasses.replace(backend, reverse=True), inputs, lanes, live)
        return list(jax.vjp(function, *(inputs[j] for j in self.moving), has_aux=True)[1](inputs[self.inputs :]))


class JacobianBody(_Derived):
    """It gives the slopes of the outputs in each moving number, along a first axis, and then all the body's values."""

    def __call__(self, backend: Backend, inputs: list[Any], lanes: Array, live: Array) -> list[Any]:
        function, primals = self._function(backend, inputs, lanes, live), [inputs[j] for j in self.moving]
        ends = np.cumsum([x.size for x in primals])
        parts = np.split(np.eye(ends[-1]), ends[:-1], 1)
        basis = [part.reshape(len(part), *x.shape).astype(x.dtype) for part, x in zip(parts, primals, strict=True)]
        if ends[-1] == 1:
            _, slopes, values = jax.jvp(function, primals, [x[0] for x in basis], has_aux=True)
            return [*(x[None] for x in slopes), *values]
        along = jax.vmap(lambda *tangents: jax.jvp(function, primals, list(tangents), has_aux=True)[1:], 0, (0, None))
        return jax.tree.leaves(along(*basis))


def _heavier(load: Cost, factor: int) -> Cost:
    footprint = load.footprint
    return load._replace(footprint=footprint._replace(live=factor * footprint.live, saved=factor * footprint.saved))


def _extended(call: Call, body: Any, results: Sequence[Result], more: Sequence[tuple[bool, list[int]]]) -> Call:
    """A call on the first operands of ``call`` and then ``more``: whether each is lanewise, and its batch's axes."""
    return dataclasses.replace(
        call,
        body=body,
        lanewise=(*call.lanewise[: body.inputs], *(lanewise for lanewise, _ in more)),
        results=tuple(result._replace(position=j) for j, result in enumerate(results)),
        batches=tuple(
            (size, (*flags[: 1 + body.inputs], *(axis in axes for _, axes in more)))
            for axis, (size, flags) in enumerate(call.batches)
        ),
        vanishing=False,
    )


def pushed(call: Call, moving: Sequence[int], smooth: Sequence[Result]) -> Call:
    """The tangents of the ``smooth`` results."""
    outputs = tuple(result.position for result in smooth)
    body = JVPBody(call.body, len(call.lanewise), tuple(moving), outputs, _heavier(call.body.load, 2))
    return _extended(call, body, smooth, [(call.lanewise[j], call.axes(1 + j)) for j in moving])


def sloped(call: Call, moving: Sequence[int], smooth: Sequence[Result], numbers: int) -> Call:
    """The slopes of the ``smooth`` results in so many numbers; then, unless they vanish, the results themselves."""
    outputs = tuple(result.position for result in smooth)
    body = JacobianBody(call.body, len(call.lanewise), tuple(moving), outputs, _heavier(call.body.load, 1 + numbers))
    slopes = _extended(call, body, [result._replace(shape=(numbers, *result.shape)) for result in smooth], [])
    values = [] if call.vanishing else [x._replace(position=len(smooth) + x.position) for x in call.results]
    return dataclasses.replace(slopes, results=(*slopes.results, *values))


def transposed(call: Call, types: Sequence[Any], unknown: Sequence[int], given: Sequence[Result]) -> Call:
    """For a call that is linear in the ``unknown`` inputs: their cotangents, from those of the ``given`` results."""
    body, load = call.body, call.body.body.load
    places, positions = [j - body.inputs for j in unknown], [result.position for result in given]
    if isinstance(body, JVPBody):
        moving, outputs = tuple(body.moving[j] for j in places), tuple(body.outputs[j] for j in positions)
        # A lane would add a whole array for each entry that it reads, which XLA's products and scatters avoid.
        numbers = sum(math.prod(call.own_shape(1 + j, types[j])) for j in moving if not call.lanewise[j])
        load = load._replace(footprint=load.footprint.in_reverse, products=max(load.products, 5 * numbers))
        other: Any = VJPBody(body.body, body.inputs, moving, outputs, load)
    else:
        moving, outputs = tuple(body.moving[j] for j in positions), tuple(body.outputs[j] for j in places)
        other = JVPBody(body.body, body.inputs, moving, outputs, _heavier(load, 2))
    results = [
        Result(0, EACH if call.lanewise[j] else SUMMED, call.own_shape(1 + j, types[j]), jnp.dtype(types[j].dtype))
        for j in unknown
    ]
    return _extended(call, other, results, [(x.kind == EACH, list(range(len(call.batch)))) for x in given])
