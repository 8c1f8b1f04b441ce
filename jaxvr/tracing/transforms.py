"""What transformations a call is under."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state


def at_top_level() -> bool:
    """Whether operations run at once, under no transformation."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def require_top_level(name: str) -> None:
    if not at_top_level():
        raise TypeError(
            f"`{name}` chooses its runs on the host as it goes, so it cannot be traced. Call it outside jit."
        )


def batch_size(*operands: Any) -> int:
    """How many copies of a call the ``vmap``s directly around it make. One outside a ``jit`` goes unseen."""
    sizes = []

    @jax.custom_batching.custom_vmap
    def probe(*leaves: Array) -> Array:
        return jnp.int32(0)

    @probe.def_vmap
    def note(size: int, batched: Any, *leaves: Array) -> tuple[Array, bool]:
        sizes.append(size)
        return probe(*leaves), False

    if tracers := [leaf for leaf in jax.tree.leaves(operands) if isinstance(leaf, jax.core.Tracer)]:
        probe(*lax.stop_gradient(tracers))
    return math.prod(sizes)
