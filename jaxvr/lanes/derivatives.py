"""The derivative of a sum is the sum of a derivative. These are the bodies that result, and the calls that sum them.

Nothing is saved from a forward pass for a backward one: each lane computes its values afresh.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.lanes.bodies import Backend, Cost, LeafBody
from jaxvr.lanes.calls import BatchAxis, Call, Result, Shaped, TermKind

# In reverse mode a lane adds a whole array to the sums for each entry of a parameter that it reads, which XLA's matrix
# products and scatters avoid. So each number of a parameter counts as this many products.
_PRODUCTS_PER_COTANGENT = 5


@dataclasses.dataclass(frozen=True)
class DerivativeBody:
    """A derivative of some outputs of a body with respect to some of its inputs.

    Attributes:
        primal: the body that is differentiated.
        num_inputs: how many inputs it takes. This body takes the same ones first.
        perturbed: the positions of the inputs that it is differentiated with respect to.
        outputs: the positions of the leaves that are differentiated.
    """

    primal: LeafBody
    num_inputs: int
    perturbed: tuple[int, ...]
    outputs: tuple[int, ...]
    load: Cost

    def __call__(self, backend: Backend, inputs: list[Array], lanes: Array, live: Array) -> list[Array]:
        raise NotImplementedError

    def _restrict(
        self, backend: Backend, inputs: list[Array], lanes: Array, live: Array
    ) -> tuple[Callable[..., tuple[list[Array], list[Array]]], list[Array]]:
        """Return a function from the perturbed inputs to (the chosen outputs, all outputs), and those inputs."""

        def function(*values: Array) -> tuple[list[Array], list[Array]]:
            replaced = dict(zip(self.perturbed, values, strict=True))
            primal_inputs = [replaced.get(j, x) for j, x in enumerate(inputs[: self.num_inputs])]
            leaves = jax.tree.leaves(self.primal(backend, primal_inputs, lanes, live))
            return [leaves[j] for j in self.outputs], leaves

        return function, [inputs[j] for j in self.perturbed]


class JVPBody(DerivativeBody):
    """Also takes the tangents of the perturbed inputs, and gives those of the outputs."""

    def __call__(self, backend: Backend, inputs: list[Array], lanes: Array, live: Array) -> list[Array]:
        function, primals = self._restrict(backend, inputs, lanes, live)
        _, tangents, _ = jax.jvp(function, primals, inputs[self.num_inputs :], has_aux=True)
        return tangents


class VJPBody(DerivativeBody):
    """Also takes the cotangents of the outputs, and gives those of the perturbed inputs."""

    def __call__(self, backend: Backend, inputs: list[Array], lanes: Array, live: Array) -> list[Array]:
        function, primals = self._restrict(dataclasses.replace(backend, reverse=True), inputs, lanes, live)
        _, vjp, _ = jax.vjp(function, *primals, has_aux=True)
        return list(vjp(inputs[self.num_inputs :]))


class JacobianBody(DerivativeBody):
    """Gives the outputs' derivatives in each perturbed number along a first axis, and then all the primal's leaves."""

    def __call__(self, backend: Backend, inputs: list[Array], lanes: Array, live: Array) -> list[Array]:
        function, primals = self._restrict(backend, inputs, lanes, live)

        def jvp(*tangents: Array | np.ndarray) -> tuple[list[Array], list[Array]]:
            _, derivatives, values = jax.jvp(function, primals, list(tangents), has_aux=True)
            return derivatives, values

        basis = _standard_basis(primals)
        if len(basis[0]) == 1:
            derivatives, values = jvp(*(directions[0] for directions in basis))
            return [*(derivative[None] for derivative in derivatives), *values]
        return jax.tree.leaves(jax.vmap(jvp, out_axes=(0, None))(*basis))


def _standard_basis(arrays: Sequence[Array]) -> list[np.ndarray]:
    """Return the unit tangents for all the numbers in some arrays, stacked along a first axis."""
    ends = np.cumsum([array.size for array in arrays])
    blocks = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    return [block.reshape(len(block), *x.shape).astype(x.dtype) for block, x in zip(blocks, arrays, strict=True)]


class _ExtraInput(NamedTuple):
    """A tangent or a cotangent, which a derivative's body takes after the inputs of the primal."""

    lanewise: bool
    batch_axes: Sequence[int]


def _scale_memory(load: Cost, factor: int) -> Cost:
    footprint = load.footprint
    return load._replace(footprint=footprint._replace(live=factor * footprint.live, saved=factor * footprint.saved))


def _call_of(call: Call, body: DerivativeBody, results: Sequence[Result], extras: Sequence[_ExtraInput]) -> Call:
    """Return the sum of a derivative's body over the same lanes, on the primal's operands and then the extra ones."""
    batches = []
    for number, axis in enumerate(call.batches):
        mapped = (*axis.mapped[: 1 + body.num_inputs], *(number in extra.batch_axes for extra in extras))
        batches.append(BatchAxis(axis.size, mapped))
    return dataclasses.replace(
        call,
        body=body,
        lanewise=(*call.lanewise[: body.num_inputs], *(extra.lanewise for extra in extras)),
        results=tuple(result._replace(position=position) for position, result in enumerate(results)),
        batches=tuple(batches),
        vanishing=False,
    )


def jvp_call(call: Call, perturbed: Sequence[int], results: Sequence[Result]) -> Call:
    """Return the call that gives the tangents of some results, from those of the ``perturbed`` inputs."""
    outputs = tuple(result.position for result in results)
    body = JVPBody(call.body, len(call.lanewise), tuple(perturbed), outputs, _scale_memory(call.body.load, 2))
    return _call_of(call, body, results, [_ExtraInput(call.lanewise[j], call.axes(1 + j)) for j in perturbed])


def jacobian_call(call: Call, perturbed: Sequence[int], results: Sequence[Result], size: int) -> Call:
    """Return the call that gives the Jacobians of some results, and then all the values unless they vanish.

    ``size`` is how many numbers the ``perturbed`` inputs hold.
    """
    outputs = tuple(result.position for result in results)
    load = _scale_memory(call.body.load, 1 + size)
    body = JacobianBody(call.body, len(call.lanewise), tuple(perturbed), outputs, load)
    jacobians = _call_of(call, body, [result._replace(shape=(size, *result.shape)) for result in results], [])
    if call.vanishing:
        return jacobians
    values = [result._replace(position=len(results) + result.position) for result in call.results]
    return dataclasses.replace(jacobians, results=(*jacobians.results, *values))


def transposed_call(
    call: Call, body: JVPBody | VJPBody, inputs: Sequence[Shaped], linear: Sequence[int], results: Sequence[Result]
) -> Call:
    """Return the call that gives the cotangents of the ``linear`` inputs, from those of some results.

    ``body`` is the call's own. The transpose of a JVP is a VJP of the same primal, and the other way round.
    """
    extra_inputs = [j - body.num_inputs for j in linear]
    positions = [result.position for result in results]
    load = body.primal.load
    transposed: DerivativeBody
    if isinstance(body, JVPBody):
        perturbed = tuple(body.perturbed[j] for j in extra_inputs)
        outputs = tuple(body.outputs[j] for j in positions)
        size = sum(math.prod(call.input_shape(j, inputs[j])) for j in perturbed if not call.lanewise[j])
        products = max(load.products, _PRODUCTS_PER_COTANGENT * size)
        load = load._replace(footprint=load.footprint.in_reverse, products=products)
        transposed = VJPBody(body.primal, body.num_inputs, perturbed, outputs, load)
    else:
        perturbed = tuple(body.perturbed[j] for j in positions)
        outputs = tuple(body.outputs[j] for j in extra_inputs)
        transposed = JVPBody(body.primal, body.num_inputs, perturbed, outputs, _scale_memory(load, 2))

    cotangents = []
    for j in linear:
        kind = TermKind.EACH if call.lanewise[j] else TermKind.SUMMED
        cotangents.append(Result(0, kind, call.input_shape(j, inputs[j]), jnp.dtype(inputs[j].dtype)))
    extras = [_ExtraInput(result.kind == TermKind.EACH, range(len(call.batch))) for result in results]
    return _call_of(call, transposed, cotangents, extras)


def apply_jacobians(call: Call, jacobians: Sequence[Array], tangents: Mapping[int, Array]) -> list[Array]:
    """Multiply the results of ``jacobian_call`` by the tangents of the perturbed inputs, keyed by position."""
    rank = len(call.batch)

    def as_batch_of_vectors(position: int, tangent: Array) -> Array:
        size = math.prod(call.input_shape(position, tangent))
        shape = [length if axis in call.axes(1 + position) else 1 for axis, length in enumerate(call.batch)]
        return jnp.broadcast_to(tangent.reshape(*shape, size), (*call.batch, size))

    direction = jnp.concatenate([as_batch_of_vectors(*item) for item in tangents.items()], -1)
    return [
        (jacobian * jnp.expand_dims(direction, range(rank + 1, jacobian.ndim))).sum(rank).astype(jacobian.dtype)
        for jacobian in jacobians
    ]
