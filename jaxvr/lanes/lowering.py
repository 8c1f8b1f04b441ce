"""Choosing the back end for a sum: at once for a plain call, and otherwise when its platform is known."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import mlir

from jaxvr.lanes.backends.fused import fused_sum
from jaxvr.lanes.backends.llvm import guards
from jaxvr.lanes.backends.llvm.code import Unsupported
from jaxvr.lanes.backends.llvm.machine_code import Compiled
from jaxvr.lanes.backends.vmap import portable
from jaxvr.lanes.calls import Call
from jaxvr.tracing import compiling

_PRODUCTS = 2500  # with more for each lane, XLA's matrix products beat summing them in the lanes


def _in_jax(call: Call, *operands: Any) -> list[Any]:
    if call.vanishing:
        with call.settings.applied():
            return [jnp.zeros(call.shape_of(result), result.dtype) for result in call.results]
    plain = call.settings.on_cpu or call.settings.choice == "portable" or call.body.load.footprint.effects
    return (portable.run if plain else fused_sum.run)(call, *operands)


_compiled = compiling.jit(_in_jax, 1)
# JAX takes compiler options only outermost. Wide vectors gave 1.3 to 1.9 times on AVX-512, and harm nothing.
_compiled_for_cpu = compiling.jit(_in_jax, 1, xla_cpu_prefer_vector_width=512)


def _elsewhere(x: Any) -> bool:
    if isinstance(x, jax.core.Tracer):
        return not jax.typeof(x).sharding.mesh.empty
    return hasattr(x, "devices") and [device.platform for device in x.devices()] != ["cpu"]


def native(call: Call, operands: Sequence[Any], insist: bool = False) -> Compiled | None:
    """The call as machine code, if it is to run so. If the user's choice is to ``insist`` on, an obstacle is raised.

    If it is ``guarded``, it has one more result.
    """
    choice, load = call.settings.choice, call.body.load
    if choice == "portable" or (load.products > _PRODUCTS and not (choice == "native" and insist)):
        return None
    try:
        if not call.settings.on_cpu:
            raise Unsupported("a run on an accelerator")
        if load.footprint.effects:
            raise Unsupported("a model with side effects, such as a callback or a reference")
        if not jax.sharding.get_abstract_mesh().empty or any(map(_elsewhere, operands)):
            raise Unsupported("a run on a mesh, or arrays that are not on one CPU")
        return Compiled.of(guards.guarded(call, operands) or call, operands)
    except Unsupported as obstacle:
        if choice == "native" and insist:
            raise NotImplementedError(f"The native back end cannot compile {obstacle}.") from None
        return None


def at_once(call: Call, operands: Sequence[Any], insist: bool = False) -> list[Any]:
    """The results, in NumPy or in JAX."""
    if not call.vanishing and (compiled := native(call, operands, insist)) is not None:
        found = compiled.at_once(operands)
        if len(found) == len(call.results) or not found[0].any():
            return found[len(found) - len(call.results) :]
    return (_compiled_for_cpu if call.settings.on_cpu else _compiled)(call, *operands)


def for_accelerator(context: Any, *operands: Any, call: Call) -> Any:
    call = dataclasses.replace(call, settings=call.settings._replace(on_cpu=False))
    return mlir.lower_fun(functools.partial(_in_jax, call))(context, *operands)


def for_cpu(context: Any, *operands: Any, call: Call) -> Any:
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", 0) == 1 and not module.lowering_parameters.for_export
    if not alone or call.vanishing or (compiled := native(call, context.avals_in)) is None:
        return mlir.lower_fun(functools.partial(_in_jax, call))(context, *operands)
    module.add_keepalive(launch := compiled.launch())

    def staged(*operands: Any) -> list[Any]:
        if len(found := compiled.staged(launch, *operands)) == len(call.results):
            return found
        return jax.lax.cond(found[0].any(), lambda: _in_jax(call, *operands), lambda: found[1:])

    return mlir.lower_fun(staged)(context, *operands)
