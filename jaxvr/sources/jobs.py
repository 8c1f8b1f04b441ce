"""Running a job: a few sums over lanes, with the statistics between and after them.

The loop that a job takes is never differentiated. Once it has ended, one more sum over all that it did carries the
derivatives. So a gradient keeps nothing of the loop.
"""

import contextlib
import warnings
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxvr.arrays import canonicalize, library_settings, to_host, tree_stop_gradient
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes import devices, loop
from jaxvr.lanes.calls import Settings
from jaxvr.lanes.devices import Devices
from jaxvr.lanes.interrupts import interruptibly
from jaxvr.lanes.primitive import traced_as_loop
from jaxvr.sources.progress import Bar
from jaxvr.stats.result import on_device
from jaxvr.tracing import compiling, placement, shard_types
from jaxvr.tracing.context import at_top_level, batch_size
from jaxvr.tracing.programs import Traced


class Run(Protocol):
    """One device's way through a job. Its states are pytrees, of NumPy or of JAX arrays."""

    @property
    def steps(self) -> int:
        """The most that it can take."""

    @property
    def regular(self) -> bool:
        """Whether to take just that many, with no test between them."""

    def start(self) -> Any: ...

    def going(self, state: Any) -> Any: ...

    def advance(self, state: Any, later: bool = False) -> Any:
        """One more step. ``later`` promises that it is not the first."""

    def fraction(self, state: Any) -> Any:
        """How far it has come."""

    def finish(self, state: Any, restore: bool) -> Any:
        """The result. With ``restore``, the state was found without derivatives, and is to get them now."""


class Job(Protocol):
    """All that is static about a call. It is hashable, and compiled code is cached under it."""

    @property
    def devices(self) -> Devices: ...

    @property
    def footprint(self) -> Footprint: ...

    @property
    def evaluations(self) -> int:
        """The most that it will make."""

    def begin(self, operands: Any, copies: int) -> Run:
        """A run, of which the caller's ``vmap`` makes so many copies."""


def run(job: Job, operands: Any, progress: bool = False) -> Any:
    """The job's result, as JAX arrays."""
    with library_settings():
        if at_top_level():
            with contextlib.closing(Bar(job.evaluations)) if progress else contextlib.nullcontext() as bar:
                if devices.on_cpu() and job.devices.mesh is None:
                    return _on_host(job, operands, bar)
                return _in_steps(job, operands, bar) if bar else _whole(job, 1, Settings.now(), operands)
        if progress:
            warnings.warn("progress=True has no effect inside jit, vmap or grad.", stacklevel=4)
        copies, axes = batch_size(operands), shard_types.axes_of(operands)
        operands = _alike(operands, axes) if axes else operands

        def program(settings: Settings, operands: Any) -> Any:
            bare = job.footprint.effects or job.devices.mesh or jax.sharding.get_abstract_mesh().manual_axes
            static = job, copies, settings
            return _whole(*static, operands) if bare else placement.whole(_whole, static, operands)

        found = interruptibly(program, operands)
        return jax.tree.map(lambda x: shard_types.retyped(x, axes), found)


def _on_host(job: Job, operands: Any, bar: Bar | None) -> Any:
    """Only the sums are compiled, since the statistics take less time to do in NumPy than to compile."""
    places = [x.sharding for x in jax.tree.leaves(operands) if isinstance(x, jax.Array) and x.committed]
    run = job.begin(operands, 1)
    state = run.start()
    while run.going(state):
        state = run.advance(state)
        if bar is not None and (bar.due or not run.going(state)):
            bar.show(run.fraction(state), run.finish(state, False))
    home = next((place for place in places if place.num_devices == 1), None)
    return on_device(canonicalize(to_host(run.finish(state, False))), home)


@compiling.jitted(3)
def _whole(job: Job, copies: int, settings: Settings, operands: Any) -> Any:
    def on_each(operands: Any, _: None) -> tuple[Any, None]:
        run = job.begin(operands, copies)
        if run.steps == 1:
            return run.finish(run.advance(run.start()), False), None
        if traced_as_loop(job.footprint, operands):  # then JAX differentiates the loop itself
            start = jax.tree.map(jnp.asarray, run.start())
            return run.finish(loop.repeat(lambda _, x: run.advance(x), start, run.steps, go=run.going), False), None
        return run.finish(
            placement.by_platform(_loop, (job, copies, settings), tree_stop_gradient(operands), run.start()), True
        ), None

    with settings.applied():
        return job.devices.spread(on_each, operands)[0]


def _loop(job: Job, copies: int, settings: Settings, operands: Any, on_cpu: bool) -> Any:
    """The last state. It is traced only when the platform is known, which decides the sizes of the steps."""
    with settings._replace(on_cpu=settings.on_cpu and on_cpu).applied():
        run = job.begin(operands, copies)
        if not run.regular:
            return lax.while_loop(run.going, run.advance, run.start())
        state = run.advance(run.start())
        if run.steps <= 2:
            return state if run.steps == 1 else run.advance(state, True)
        return lax.fori_loop(1, run.steps, lambda _, state: run.advance(state, True), state)


@compiling.jitted(2)
def _step(job: Job, settings: Settings, operands: Any, state: Any) -> Any:
    def on_each(operands: Any, state: Any) -> tuple[Any, Any]:
        run = job.begin(operands, 1)
        state = run.advance(state)
        return (run.finish(state, False), run.fraction(state), run.going(state)), state

    with settings.applied():
        return job.devices.spread(on_each, operands, state)


def _in_steps(job: Job, operands: Any, bar: Bar) -> Any:
    """The compiled loop, a step at a time."""
    state, going = job.devices.copied(job.begin(operands, 1).start()), True
    while going:
        (result, fraction, going), state = _step(job, Settings.now(), operands, state)
        bar.show(fraction, result)
    return result


def _alike(operands: Any, axes: frozenset[Any]) -> Any:
    """Inside the user's ``shard_map``: the operands, typed as alike on all devices."""

    def entering(node: Any) -> Any:
        if isinstance(node, Traced) and node.program.varying:  # it sums its own gradients over the devices
            expected = map(shard_types.axes_in, node.program.jaxpr.in_avals)
            return Traced([*map(shard_types.hidden, node.bound, expected)], node.program)
        return jax.tree.map(lambda x: shard_types.hidden(x, axes), node)

    return jax.tree.map(entering, operands, is_leaf=lambda node: isinstance(node, Traced))
