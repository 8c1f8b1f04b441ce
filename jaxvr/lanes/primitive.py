"""The sum over lanes as a JAX primitive. Each of its rules binds it again, with another body or more axes."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from jaxvr.arrays import to_host
from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes import derivatives, lowering
from jaxvr.lanes.backends import one_lane
from jaxvr.lanes.backends.vmap import portable
from jaxvr.lanes.bodies import Body, Cost, Each, Flat, Terms
from jaxvr.lanes.calls import EACH, LARGEST, MANTISSA, Call, Extent, Result, Settings
from jaxvr.tracing import shard_types
from jaxvr.tracing.context import at_top_level, batch_size
from jaxvr.tracing.shapes import Shapes

_SLOPES = 2**22  # numbers; slopes that would be more are not held, and reverse mode serves


def sum_lanes(
    body: Body, inputs: Any, extent: Extent, count: Any = None, *, own: Any = None, vanishing: bool = False
) -> Terms:
    """The body's terms over the first ``count`` lanes, or over all. Outside every transformation they are NumPy's.

    With ``own``, there is a sum for each entry along its first axis, and the body takes ``(inputs, entry)``. A sum that
    is ``vanishing`` is zero and costs nothing, yet has the derivatives of the real one, of every order.
    """
    leaves, tree = jax.tree.flatten(inputs if own is None else (inputs, own))
    leaves = _arrays(leaves)
    operands = [np.int32(extent.limit) if count is None else count, *leaves]
    shared = len(operands) - len(jax.tree.leaves(own))
    batches = () if own is None else ((len(leaves[-1]), tuple(j >= shared for j in range(len(operands)))),)
    flat, settings = Flat(body, tree), Settings.now()
    examples = [*leaves[: shared - 1], *(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in operands[shared:])]
    shapes = one_lane.traced(flat, Shapes.of(examples))[1]
    parts = [(kind, x) for kind, part in enumerate(shapes) for x in jax.tree.leaves(part)]
    results = tuple(Result(j, kind, x.shape[: x.ndim - (kind == EACH)], x.dtype) for j, (kind, x) in enumerate(parts))
    call = Call(flat, extent, (False,) * len(leaves), results, settings, batches, vanishing)
    if at_top_level():
        return jax.tree.unflatten(jax.tree.structure(shapes), to_host(lowering.at_once(call, operands, insist=True)))
    if settings.choice == "native" and not vanishing:
        lowering.native(call, operands, insist=True)
    if traced_as_loop(body.load.footprint, operands):
        grain = max(extent.grain // batch_size(operands), 1)
        call = dataclasses.replace(call, extent=extent._replace(grain=grain))
        found = portable.run(call, *operands, reverse=True)
    else:
        found = _bind(call, operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def traced_as_loop(footprint: Footprint, inputs: Any) -> bool:
    """Whether a sum is traced as a plain loop. The primitive would hide side effects, and types that name a mesh."""
    return footprint.effects or any(shard_types.explicitly_sharded(jax.typeof(x)) for x in jax.tree.leaves(inputs))


def map_lanes(function: Any, inputs: Any, count: int, load: Cost, *static: Any) -> Any:
    """``function(backend, inputs, j, *static)`` for j in range(count), along a last axis."""
    return sum_lanes(Each(function, load, static), inputs, Extent(count, count)).each


def _arrays(operands: Sequence[Any]) -> list[Any]:
    """Where ``jit`` is switched off, Python's numbers come this far."""
    return [np.asarray(x, jnp.result_type(x)) if isinstance(x, int | float | complex) else x for x in operands]


def _bind(call: Call, operands: Sequence[Any]) -> list[Any]:
    return _total.bind(*operands, call=call) if call.results else []


def _types(*avals: Any, call: Call) -> list[Any]:
    return [jax.core.ShapedArray(call.shape_of(result), result.dtype) for result in call.results]


def _evaluate(*operands: Any, call: Call) -> list[Any]:
    with call.settings.applied():
        return jax.device_put(lowering.at_once(call, [*map(jnp.asarray, operands)]))


def _batch(operands: Any, axes: Any, *, call: Call) -> Any:
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    size = next(len(x) for x, axis in zip(operands, axes, strict=True) if axis is not None)
    batches = ((size, tuple(axis is not None for axis in axes)), *call.batches)
    return _bind(dataclasses.replace(call, batches=batches), operands), [0] * len(call.results)


def _by_slopes(call: Call, primals: Any, tangents: dict[int, Any], smooth: list[Result]) -> tuple[Any, Any] | None:
    """With few parameters, one pass gives the values and their slopes, and serves either mode."""
    sizes = [math.prod(call.own_shape(1 + j, x)) for j, x in tangents.items()]
    held = sum(sizes) * sum(math.prod(call.shape_of(result)) for result in smooth)
    unfit = any(call.lanewise[j] or jnp.iscomplexobj(x) for j, x in tangents.items())
    if unfit or not 0 < sum(sizes) <= call.body.load.forward or (held > _SLOPES and sum(sizes) > 1):
        return None
    sloped = derivatives.sloped(call, list(tangents), smooth, sum(sizes))
    if jaxprs.contains_primitive(one_lane.traced(sloped.body, one_lane.inputs_of(call, primals))[0], "custom_lin"):
        return None  # the model has a rule for reverse mode alone
    found, depth = _bind(sloped, primals), len(call.batch)

    def spread(j: int, size: int) -> Any:
        shape = [n if axis in call.axes(1 + j) else 1 for axis, n in enumerate(call.batch)]
        return jnp.broadcast_to(tangents[j].reshape(*shape, size), (*call.batch, size))

    moves = jnp.concatenate([spread(j, size) for j, size in zip(tangents, sizes, strict=True)], -1)
    changes = [
        (x * jnp.expand_dims(moves, range(depth + 1, x.ndim))).sum(depth).astype(x.dtype) for x in found[: len(smooth)]
    ]
    return _bind(call, primals) if call.vanishing else found[len(smooth) :], changes


def _differentiate(primals: Any, tangents: Any, *, call: Call) -> Any:
    primals, tangents = _arrays(primals), _arrays(tangents)
    moving = {j: x for j, x in enumerate(tangents[1:]) if not isinstance(x, ad.Zero) and x.dtype != jax.dtypes.float0}
    smooth = [x for x in call.results if moving and x.kind != LARGEST and jnp.issubdtype(x.dtype, jnp.inexact)]
    with call.settings.applied():
        values, changes = (smooth and _by_slopes(call, primals, moving, smooth)) or (
            _bind(call, primals),
            _bind(derivatives.pushed(call, list(moving), smooth), [*primals, *moving.values()]),
        )
    found = dict(zip(smooth, changes, strict=True))
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in values]
    return values, [found.get(result, zero) for result, zero in zip(call.results, zeros, strict=True)]


def _transpose(cotangents: Any, count: Any, *inputs: Any, call: Call) -> list[Any]:
    unknown = [j for j, x in enumerate(inputs) if ad.is_undefined_primal(x)]
    given = {result: x for result, x in zip(call.results, cotangents, strict=True) if not isinstance(x, ad.Zero)}
    if not isinstance(call.body, derivatives.JVPBody | derivatives.VJPBody) or unknown[0] < call.body.inputs:
        raise NotImplementedError("A run is not linear in its arguments, so it cannot be transposed. Use jax.vjp.")
    if not given:
        return [None] * (1 + len(inputs))
    types = [x.aval if ad.is_undefined_primal(x) else x for x in _arrays(inputs)]
    with call.settings.applied():
        other = derivatives.transposed(call, types, unknown, list(given))
        found = dict(zip(unknown, _bind(other, [count, *inputs[: call.body.inputs], *given.values()]), strict=True))
        lacking = {j: tuple(set(range(len(call.batch))) - set(call.axes(1 + j))) for j in unknown}
        return [None, *(found[j].sum(lacking[j]) if j in found else None for j in range(len(inputs)))]


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    eqn = rest[-1]  # newer JAX passes more before it
    if not any(used):
        return [False] * len(eqn.invars), None
    if any(result.kind == MANTISSA for result in eqn.params["call"].results):  # they go in pairs
        return [True] * len(eqn.invars), eqn
    call, kept = eqn.params["call"], [j for j, flag in enumerate(used) if flag]
    call = dataclasses.replace(call, results=tuple(call.results[j] for j in kept))
    return [True] * len(eqn.invars), eqn.replace(outvars=[eqn.outvars[j] for j in kept], params={"call": call})


_total = Primitive("jaxvr_total")
_total.multiple_results = True
_total.def_impl(_evaluate)
_total.def_abstract_eval(_types)
mlir.register_lowering(_total, lowering.for_accelerator)
mlir.register_lowering(_total, lowering.for_cpu, platform="cpu")
ad.primitive_jvps[_total] = _differentiate
ad.primitive_transposes[_total] = _transpose
batching.primitive_batchers[_total] = _batch
pe.dce_rules[_total] = _prune
