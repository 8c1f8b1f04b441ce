"""The portable back end: ``vmap`` inside a loop. It runs any model, on any device, under any transformation."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr.arrays import own_rules
from jaxvr.engine import devices, fusion, loop
from jaxvr.engine.jobs import Body, Job
from jaxvr.engine.progress import Bar
from jaxvr.tracing.footprint import Footprint

CPU_MEMORY = 2**27  # bytes for a block, by a count that XLA's copies and padding can double
DEVICE_SHARE = 1 / 8  # of an accelerator's memory, likewise
_SPAN = 0.25  # seconds between two looks at the progress: a look's millisecond is then under 1%


def block_points(width: int) -> int:
    """How many points to hold at once, when the largest array has ``width`` numbers for each.

    A CPU wants a block in its cache, yet long enough to vectorise; an accelerator wants one large
    enough to fill it.
    """
    numbers, least, most = (2**20, 2**6, 2**18) if devices.on_cpu() else (2**25, 2**8, 2**22)
    return min(max(_floor(numbers // width), least), most)


def _floor(count: int) -> int:
    """A power of two."""
    return 1 << (max(count, 2).bit_length() - 1)


@dataclasses.dataclass(frozen=True)
class Portable:
    """Blocks shrink if the run is ``differentiated``, or if the caller's ``vmap`` makes ``copies`` of it."""

    differentiated: bool = False
    copies: int = 1
    platform: str = dataclasses.field(default_factory=lambda: devices.platform())
    depth = 1

    def points(self, footprint: Footprint) -> int:
        fast = max(block_points(footprint.widest * self.copies), min(block_points(footprint.widest), 256))
        memory = CPU_MEMORY if devices.on_cpu() else int(DEVICE_SHARE * devices.memory())
        # A lane holds up to two points at a time.
        each = 2 * self.copies * (footprint.saved if self.differentiated else footprint.live)
        return min(fast, _floor(memory // max(each, 1)))

    def grid(self, body: Body, inputs: Any, shape: tuple[int, int], effort: int = 1) -> Any:
        def row_of(row: Any) -> Any:
            return jax.vmap(functools.partial(body, self, inputs, row), out_axes=-1)(
                jnp.arange(shape[1], dtype=jnp.int32)
            )

        if shape[0] == 1:
            return jax.tree.map(lambda x: x[..., None, :], row_of(np.int32(0)))
        return jax.vmap(row_of, out_axes=-2)(jnp.arange(shape[0], dtype=jnp.int32))

    def each(self, function: Callable[[Any], Any], items: Any) -> Any:
        results = [function(jax.tree.map(lambda x, j=j: x[j], items)) for j in range(len(jax.tree.leaves(items)[0]))]
        return jax.tree.map(lambda *x: jnp.stack(x), *results)

    def repeat(self, step: Any, state: Any, count: Any, limit: int, go: Any = None) -> Any:
        return loop.repeat(step, state, limit, span=None if isinstance(count, int) else (0, count), go=go)

    def keep(self, function: Any, *arrays: Any) -> tuple[Any, ...]:
        return fusion.in_memory(function, *arrays)


def _walk(job: Job, backend: Portable, operands: Any, state: Any = None, span: Any = None) -> Any:
    """The result; or, after ``span`` from each device's ``state``: the result, whether to go on, the state."""

    def on_device(common: Any, state: Any) -> tuple[Any, Any]:
        operands, span = jax.tree.map(lambda x: x if isinstance(x, jax.Ref) else jnp.asarray(x), common)
        run = job.begin(backend, operands)
        state = jax.tree.map(jnp.asarray, run.start() if state is None else state)
        state = loop.repeat(lambda i, state: run.advance(i, 1, state), state, run.passes, span=span, go=run.go)
        return (
            (run.finish(state), None) if span is None else ((run.finish(state), run.go is None or run.go(state)), state)
        )

    with own_rules():
        found, state = job.team.spread(on_device, (operands, span), state)
    return found if span is None else (*found, state)


traced = jax.jit(_walk, static_argnums=(0, 1))
# JAX takes compiler options only outermost. Wide vectors gave 1.3 to 1.9 times on AVX-512, and harm nothing.
_tuned = jax.jit(_walk, static_argnums=(0, 1), compiler_options={"xla_cpu_prefer_vector_width": 512})


def execute(job: Job, operands: Any, bar: Bar | None = None) -> Any:
    """Run a job at once. With a bar the host runs the loop a span at a time, which gives the same sums."""
    backend, compiled = Portable(), _tuned if devices.on_cpu() else traced
    if bar is None:
        return compiled(job, backend, operands)
    run, lead = job.begin(backend, operands), () if job.team.mesh is None else (job.team.size,)
    state = jax.tree.map(lambda x: np.broadcast_to(x, (*lead, *np.shape(x))), run.start())
    passes, done, length = run.passes, 0, 1
    while True:
        stop, began = min(done + length, passes), time.perf_counter()
        result, more, state = jax.block_until_ready(
            compiled(job, backend, operands, state, np.array([done, stop], np.int32))
        )
        speedup = _SPAN / max(time.perf_counter() - began, 1e-6)
        if job.team.mesh is not None and job.team.mesh.is_multi_process:
            speedup = max(passes // 100, 1) / length  # every process must choose the same spans
        done, length = stop, max(1, int(length * min(speedup, 16)))
        bar.show(done / passes, result)
        if done == passes or not more:
            return result
