"""Choosing the back end for a sum: at once for a plain call, and otherwise when its platform is known."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import mlir
from jaxlib.mlir import ir

from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.lanes.backends import running_time
from jaxvr.lanes.backends.fused import fused_sum
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.native_sum import NativeSum
from jaxvr.lanes.backends.llvm.passes import guards
from jaxvr.lanes.backends.vmap import portable
from jaxvr.lanes.calls import Call
from jaxvr.tracing import compiling

# If each lane adds more products than this to the sums, XLA's matrix products beat summing them in the lanes.
_MAX_NATIVE_PRODUCTS = 2500


def _run_in_jax(call: Call, *operands: Operand) -> list[Array]:
    """Trace the sum as plain JAX: fused for an accelerator, and portable otherwise."""
    if call.vanishing:
        with call.settings.applied():
            return [jnp.zeros(call.shape_of(result), result.dtype) for result in call.results]
    if call.settings.on_cpu or call.settings.choice == "portable" or call.body.load.footprint.effects:
        return portable.run(call, *operands)
    return fused_sum.run(call, *operands)


_run_jitted = compiling.jit(_run_in_jax, 1)
# JAX takes compiler options only on an outermost jit. Wide vectors gave 1.3 to 1.9 times the speed on AVX-512.
_run_jitted_on_cpu = compiling.jit(_run_in_jax, 1, xla_cpu_prefer_vector_width=512)


def _is_on_one_cpu(operand: Operand) -> bool:
    if isinstance(operand, jax.core.Tracer):
        return jax.typeof(operand).sharding.mesh.empty
    return not hasattr(operand, "devices") or [device.platform for device in operand.devices()] == ["cpu"]


def compile_natively(call: Call, operands: Sequence[Operand], strict: bool = False) -> NativeSum | None:
    """Return the call as machine code, or None if another back end is to run it.

    If the body calls the host in a branch, the machine code has one more result than the call. That comes first, and
    says whether a lane took the branch, in which case the sum must be run again in JAX. See ``guards``.

    Args:
        call: the sum.
        operands: its operands, or their types.
        strict: whether to raise an error for an obstacle, if the user has chosen the native back end.
    """
    required = strict and call.settings.choice == "native"
    if call.settings.choice == "portable" or (call.body.load.products > _MAX_NATIVE_PRODUCTS and not required):
        return None
    try:
        if not call.settings.on_cpu:
            raise Unsupported("a run on an accelerator")
        if call.body.load.footprint.effects:
            raise Unsupported("a model with side effects, such as a callback or a reference")
        if not jax.sharding.get_abstract_mesh().empty or not all(map(_is_on_one_cpu, operands)):
            raise Unsupported("a run on a mesh, or arrays that are not on one CPU")
        if call.settings.choice == "auto" and running_time.portable_is_faster(call, operands):
            return None
        return NativeSum.of(guards.guarded(call, operands) or call, operands)
    except Unsupported as obstacle:
        if required:
            raise NotImplementedError(f"The native back end cannot compile {obstacle}.") from None
        return None


def run_eagerly(call: Call, operands: Sequence[Operand], strict: bool = False) -> list[Operand]:
    """Return the results now, as arrays of NumPy or of JAX. ``strict`` is as for ``compile_natively``."""
    native = None if call.vanishing else compile_natively(call, operands, strict)
    if native is not None:
        results = native.at_once(operands)
        if len(results) == len(call.results):
            return results
        reached_host, *results = results
        if not reached_host.any():
            return results
    run = _run_jitted_on_cpu if call.settings.on_cpu else _run_jitted
    return run(call, *operands)


def lower_for_accelerator(context: mlir.LoweringRuleContext, *operands: ir.Value, call: Call) -> Sequence[ir.Value]:
    call = dataclasses.replace(call, settings=call.settings._replace(on_cpu=False))
    return mlir.lower_fun(functools.partial(_run_in_jax, call))(context, *operands)


def lower_for_cpu(context: mlir.LoweringRuleContext, *operands: ir.Value, call: Call) -> Sequence[ir.Value]:
    module = context.module_context
    on_one_device = getattr(module.axis_context, "num_devices", 0) == 1
    may_be_native = on_one_device and not module.lowering_parameters.for_export and not call.vanishing
    native = compile_natively(call, context.avals_in) if may_be_native else None
    if native is None:
        return mlir.lower_fun(functools.partial(_run_in_jax, call))(context, *operands)
    launch = native.launch()
    module.add_keepalive(launch)

    def run_natively(*operands: Array) -> list[Array]:
        results = native.staged(launch, *operands)
        if len(results) == len(call.results):
            return results
        reached_host, *results = results
        return lax.cond(reached_host.any(), lambda: _run_in_jax(call, *operands), lambda: results)

    return mlir.lower_fun(run_natively)(context, *operands)
