"""The sum over lanes as a JAX primitive. Each of its rules binds it again, with another body or with more axes."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from jaxvr.arrays import to_host
from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes import derivatives, lowering
from jaxvr.lanes.backends import one_lane
from jaxvr.lanes.backends.vmap import portable
from jaxvr.lanes.bodies import Body, Cost, FlattenedBody, MapBody, Terms
from jaxvr.lanes.calls import BatchAxis, Call, Extent, Result, TermKind
from jaxvr.lanes.settings import Settings
from jaxvr.tracing import shard_types
from jaxvr.tracing.context import BatchAxes, at_top_level, batch_axis_size, batch_size
from jaxvr.tracing.shapes import Shapes
from jaxvr.types import PyTree, Scalar

_MAX_JACOBIAN_SIZE = 2**22  # Jacobians with more numbers than this are not formed.


def sum_lanes(
    body: Body,
    inputs: PyTree,
    extent: Extent,
    count: Scalar | None = None,
    *,
    batched: PyTree = None,
    vanishing: bool = False,
) -> Terms:
    """Sum a body's terms over lanes.

    Args:
        body: says what a block of lanes gives.
        inputs: what the body takes.
        extent: the most lanes, and how many give back their own values.
        count: the number of lanes, which may be traced. By default it is the most.
        batched: if given, there is one sum for each entry along its first axis, and the body takes ``(inputs, entry)``.
        vanishing: whether to give zero at no cost, yet with the derivatives of the real sum, of every order.

    Returns:
        The terms for all the lanes. Outside every transformation they are NumPy arrays.
    """
    leaves, tree = jax.tree.flatten(inputs if batched is None else (inputs, batched))
    leaves = _as_arrays(leaves)
    operands = [np.int32(extent.limit) if count is None else count, *leaves]

    num_shared = len(leaves) - len(jax.tree.leaves(batched))
    entries = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves[num_shared:]]
    mapped = (False,) * (1 + num_shared) + (True,) * len(entries)
    batches = () if batched is None else (BatchAxis(len(leaves[-1]), mapped),)

    flat_body = FlattenedBody(body, tree)
    shapes = one_lane.trace_body(flat_body, Shapes.of([*leaves[:num_shared], *entries])).shapes
    call = Call(flat_body, extent, (False,) * len(leaves), _results_of(shapes), Settings.now(), batches, vanishing)
    return jax.tree.unflatten(jax.tree.structure(shapes), _run(call, operands))


def map_lanes(function: Callable[..., PyTree], inputs: PyTree, count: int, load: Cost, *static: object) -> PyTree:
    """Return ``function(backend, inputs, j, *static)`` for j in range(count), along a last axis."""
    return sum_lanes(MapBody(function, load, static), inputs, Extent(count, count)).each


def traced_as_loop(footprint: Footprint, inputs: PyTree) -> bool:
    """Whether a sum is traced as a plain loop. The primitive would hide side effects, and types that name a mesh."""
    return footprint.effects or any(shard_types.explicitly_sharded(jax.typeof(x)) for x in jax.tree.leaves(inputs))


def _results_of(shapes: Terms) -> tuple[Result, ...]:
    results: list[Result] = []
    for kind, field in zip(TermKind, shapes, strict=True):
        for leaf in jax.tree.leaves(field):
            shape = leaf.shape[:-1] if kind == TermKind.EACH else leaf.shape
            results.append(Result(len(results), kind, shape, leaf.dtype))
    return tuple(results)


def _run(call: Call, operands: list[Operand]) -> list[Operand]:
    if at_top_level():
        return to_host(lowering.run_eagerly(call, operands, strict=True))
    if call.settings.choice == "native" and not call.vanishing:
        lowering.compile_natively(call, operands, strict=True)  # An obstacle is raised here, at the user's call.
    if not traced_as_loop(call.body.load.footprint, operands):
        return _bind(call, operands)
    grain = max(call.extent.grain // batch_size(operands), 1)
    return portable.run(dataclasses.replace(call, extent=call.extent._replace(grain=grain)), *operands, reverse=True)


def _as_arrays(operands: Sequence[Operand]) -> list[Operand]:
    """Convert Python's numbers, which come this far where ``jit`` is switched off."""
    return [np.asarray(x, jnp.result_type(x)) if isinstance(x, int | float | complex) else x for x in operands]


def _bind(call: Call, operands: Sequence[Operand]) -> list[Array]:
    return _sum_p.bind(*operands, call=call) if call.results else []


def _abstract_eval(*avals: ShapedArray, call: Call) -> list[ShapedArray]:
    return [ShapedArray(call.shape_of(result), result.dtype) for result in call.results]


def _impl(*operands: Array, call: Call) -> list[Array]:
    with call.settings.applied():
        return jax.device_put(lowering.run_eagerly(call, [jnp.asarray(operand) for operand in operands]))


def _batch(operands: Sequence[Array], axes: BatchAxes, *, call: Call) -> tuple[list[Array], BatchAxes]:
    new_axis = BatchAxis(batch_axis_size(operands, axes), tuple(axis is not None for axis in axes))
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    results = _bind(dataclasses.replace(call, batches=(new_axis, *call.batches)), operands)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence[Operand], *, call: Call) -> tuple[list[Array], list[Operand]]:
    primals = _as_arrays(primals)
    input_tangents = {
        position: tangent
        for position, tangent in enumerate(_as_arrays(tangents[1:]))
        if not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0
    }
    differentiable = [result for result in call.results if input_tangents and _has_derivative(result)]
    with call.settings.applied():
        jacobian_call = _cheap_jacobian_call(call, primals, input_tangents, differentiable)
        if jacobian_call is None:
            values = _bind(call, primals)
            jvp_call = derivatives.jvp_call(call, list(input_tangents), differentiable)
            output_tangents = _bind(jvp_call, [*primals, *input_tangents.values()])
        else:
            outputs = _bind(jacobian_call, primals)
            output_tangents = derivatives.apply_jacobians(call, outputs[: len(differentiable)], input_tangents)
            values = _bind(call, primals) if call.vanishing else outputs[len(differentiable) :]
    by_result = dict(zip(differentiable, output_tangents, strict=True))
    zeros = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    return values, [by_result.get(result, zero) for result, zero in zip(call.results, zeros, strict=True)]


def _has_derivative(result: Result) -> bool:
    return result.kind != TermKind.LARGEST and jnp.issubdtype(result.dtype, jnp.inexact)


def _cheap_jacobian_call(
    call: Call, primals: Sequence[Array], tangents: Mapping[int, Array], results: list[Result]
) -> Call | None:
    """With few parameters, return the call whose one pass gives values and Jacobians, and so serves either mode."""
    if not results or any(call.lanewise[j] or jnp.iscomplexobj(tangent) for j, tangent in tangents.items()):
        return None
    size = sum(math.prod(call.input_shape(j, tangent)) for j, tangent in tangents.items())
    if not 0 < size <= call.body.load.forward:
        return None
    if size > 1 and size * sum(math.prod(call.shape_of(result)) for result in results) > _MAX_JACOBIAN_SIZE:
        return None
    jacobian_call = derivatives.jacobian_call(call, list(tangents), results, size)
    traced = one_lane.trace_body(jacobian_call.body, one_lane.input_shapes(call, primals))
    if jaxprs.contains_primitive(traced.jaxpr, "custom_lin"):
        return None  # The model has a ``custom_vjp``, which has no forward mode.
    if shard_types.casts_to_varying(traced.jaxpr, [j in tangents for j in range(len(traced.jaxpr.in_avals))]):
        return None  # A backward pass must go through the cast, or the gradient would be one device's part alone.
    return jacobian_call


def _transpose(cotangents: Sequence[Operand], count: Array, *inputs: Operand, call: Call) -> list[Array | None]:
    body = call.body
    linear = [position for position, x in enumerate(inputs) if ad.is_undefined_primal(x)]
    if not isinstance(body, derivatives.JVPBody | derivatives.VJPBody) or linear[0] < body.num_inputs:
        raise NotImplementedError("A run is not linear in its arguments, so it cannot be transposed. Use jax.vjp.")
    nonzero = {result: x for result, x in zip(call.results, cotangents, strict=True) if not isinstance(x, ad.Zero)}
    operand_cotangents: list[Array | None] = [None] * (1 + len(inputs))
    if not nonzero:
        return operand_cotangents
    types = [x.aval if ad.is_undefined_primal(x) else x for x in _as_arrays(inputs)]
    with call.settings.applied():
        transposed = derivatives.transposed_call(call, body, types, linear, list(nonzero))
        results = _bind(transposed, [count, *inputs[: body.num_inputs], *nonzero.values()])
        for position, cotangent in zip(linear, results, strict=True):
            broadcast_axes = tuple(axis for axis in range(len(call.batch)) if axis not in call.axes(1 + position))
            operand_cotangents[1 + position] = cotangent.sum(broadcast_axes)
    return operand_cotangents


def _drop_unused_results(used: list[bool], *rest: Operand) -> tuple[list[bool], JaxprEqn | None]:
    """The rule for dead-code elimination. The equation comes last, since newer JAX passes more before it."""
    eqn: JaxprEqn = rest[-1]
    call: Call = eqn.params["call"]
    if not any(used):
        return [False] * len(eqn.invars), None
    if not call.positions_of(TermKind.MANTISSA):  # Mantissas and exponents must stay in pairs.
        call = dataclasses.replace(call, results=tuple(itertools.compress(call.results, used)))
        eqn = eqn.replace(outvars=list(itertools.compress(eqn.outvars, used)), params={"call": call})
    return [True] * len(eqn.invars), eqn


_sum_p = Primitive("jaxvr_total")
_sum_p.multiple_results = True
_sum_p.def_impl(_impl)
_sum_p.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_sum_p, lowering.lower_for_accelerator)
mlir.register_lowering(_sum_p, lowering.lower_for_cpu, platform="cpu")
ad.primitive_jvps[_sum_p] = _jvp
ad.primitive_transposes[_sum_p] = _transpose
batching.primitive_batchers[_sum_p] = _batch
pe.dce_rules[_sum_p] = _drop_unused_results
