"""The native back end's side of a job: lanes run as machine code, and the rest runs on the host in NumPy."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxvr.arrays import canonical, own_rules
from jaxvr.engine import devices
from jaxvr.engine.jobs import Body, Job
from jaxvr.engine.progress import Bar
from jaxvr.native import Kernel, Unsupported, raw
from jaxvr.tracing.footprint import Footprint
from jaxvr.tracing.shapes import Shapes

_LOOK = 0.1  # seconds between two looks at the progress


class _Lanes:
    """What a body and its plan ask of this back end before there is any code to run."""

    # A lane adds this many terms in plain float32. Their rounding would show only past 10¹² evaluations.
    depth = 512

    def points(self, footprint: Footprint) -> int:
        return 2**14

    def each(self, function: Callable[[Any], Any], items: Any) -> Any:
        # A pair goes through the model side by side, so that what its points have in common is shared.
        if (count := len(jax.tree.leaves(items)[0])) == 1:
            return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], items)))
        return jax.vmap(function)(items) if count == 2 else lax.map(function, items)

    def repeat(self, step: Any, state: Any, count: Any, limit: int, go: Any = None) -> Any:
        def more(carry: Any) -> Any:
            return carry[0] < count if go is None else (carry[0] < count) & go(carry[1])

        return lax.while_loop(more, lambda carry: (carry[0] + 1, step(*carry)), (np.int32(0), state))[1]

    def keep(self, function: Any, *arrays: Any) -> tuple[Any, ...]:
        return function(*arrays)

    def grid(self, body: Body, inputs: Any, shape: tuple[int, int], effort: int = 1) -> Any:
        raise RuntimeError("Only a Native has a kernel.")


class Native(_Lanes):
    """Runs one job, whose kernel it compiles at the start. Raises ``Unsupported`` if it cannot."""

    def __init__(self, job: Any, operands: Any):
        if not devices.on_cpu() or job.team.mesh is not None:
            raise Unsupported("a run on a mesh" if devices.on_cpu() else "a run on an accelerator")
        if job.footprint.effects:
            raise Unsupported("a model with side effects, such as a callback or a reference")
        compiled = _prepared(job, Shapes.of(operands))
        if isinstance(compiled, str):
            raise Unsupported(compiled)
        self.job, (self.kernel, self.outputs) = job, compiled

    def grid(self, body: Body, inputs: Any, shape: tuple[int, int], effort: int = 1) -> Any:
        return jax.tree.unflatten(self.outputs, self.kernel(shape, jax.tree.leaves(inputs)))

    def execute(self, operands: Any, bar: Bar | None = None) -> Any:
        """The job's result, with NumPy leaves."""
        with own_rules():
            run = self.job.begin(self, jax.tree.map(raw, operands))
            state, i, shown = run.start(), 0, time.perf_counter()
            while i < run.passes and (run.go is None or run.go(state)):
                tiles = min(run.room(i, state), run.passes - i)
                state, i = run.advance(i, tiles, state), i + tiles
                if bar is not None and time.perf_counter() > shown + _LOOK:
                    bar.show(i / run.passes, run.finish(state))
                    shown = time.perf_counter()
            result = canonical(run.finish(state))
        if bar is not None:
            bar.show(i / run.passes, result)
        return result


@functools.lru_cache(maxsize=128)
def _prepared(job: Job, operands: Shapes) -> tuple[Kernel, Any] | str:
    with own_rules():
        body, inputs, lanes = job.begin(_Lanes(), operands.examples()).sample()
        return _compiled(body, Shapes.of(inputs), min(1 << (lanes - 1).bit_length(), 64))


@functools.lru_cache(maxsize=128)
def _compiled(body: Body, inputs: Shapes, widest: int) -> tuple[Kernel, Any] | str:
    """The kernel and the structure of its results, or what stands in the way."""

    def lane(row: Any, lane: Any, first: Any, inputs: Any) -> Any:
        return body(_Lanes(), inputs, row, lane)

    closed, outputs = jax.make_jaxpr(lane, return_shape=True)(*[np.int32(0)] * 3, inputs.examples())
    try:
        return Kernel(closed, widest), jax.tree.structure(outputs)
    except Unsupported as obstacle:
        return str(obstacle)
