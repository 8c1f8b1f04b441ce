"""Running a job: a few sums over lanes, with the statistics between and after them.

The loop that a job takes is never differentiated. Once it has ended, one more sum over all that it did carries the
derivatives. So a gradient keeps nothing of the loop.
"""

import dataclasses
from collections.abc import Hashable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr.arrays import canonicalize, library_settings, to_host, tree_stop_gradient
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes import devices, loop
from jaxvr.lanes.devices import Devices
from jaxvr.lanes.interrupts import interruptibly
from jaxvr.lanes.primitive import traced_as_loop
from jaxvr.lanes.settings import Settings
from jaxvr.sources.execution import checkpoints
from jaxvr.sources.execution.checkpoints import Checkpoint
from jaxvr.sources.execution.identity import Identity
from jaxvr.sources.execution.progress import ProgressBar, progress_bar
from jaxvr.stats.readout import Readout
from jaxvr.stats.results.formatting import format_with_error
from jaxvr.tracing import compiling, placement, shard_types
from jaxvr.tracing.context import at_top_level, batch_size
from jaxvr.tracing.programs import Traced
from jaxvr.types import Flag, PyTree, Scalar


class Run(Protocol):
    """One device's way through a job. Its state is a pytree, of NumPy or of JAX arrays."""

    @property
    def steps(self) -> int:
        """The most steps that it can take."""

    @property
    def regular(self) -> bool:
        """Whether to take just that many, with no test between them."""

    def start(self) -> PyTree:
        """The state before the first step."""

    def going(self, state: PyTree) -> Flag:
        """Whether another step is needed."""

    def advance(self, state: PyTree, later: bool = False) -> PyTree:
        """The state after one more step. ``later`` promises that it is not the first."""

    def fraction(self, state: PyTree) -> Scalar:
        """The share of the job's evaluations that is done."""

    def finish(self, state: PyTree, restore: bool) -> PyTree:
        """The result. With ``restore``, the state was computed without derivatives, and is to get them now."""


class Job(Protocol):
    """All that is static about a call. It is hashable, and compiled code is cached under it."""

    @property
    def devices(self) -> Devices: ...

    @property
    def footprint(self) -> Footprint: ...

    @property
    def evaluations(self) -> int:
        """The most that it will make."""

    def begin(self, operands: PyTree, copies: int) -> Run:
        """A run, of which the caller's ``vmap`` makes so many copies."""


def run_job(job: Job, operands: PyTree, progress: bool | ProgressBar | None = False) -> PyTree:
    """What the job's run finishes with, which for a source is a ``Readout``.

    In a plain call on one CPU that holds NumPy arrays, and otherwise JAX's. ``progress`` is True for a bar of the
    job's own, with its running estimate, or the bar of a call that runs several jobs.
    """
    shared_bar = progress if isinstance(progress, ProgressBar) else None
    with library_settings(), progress_bar(job.evaluations, bool(progress) and shared_bar is None) as new_bar:
        if not at_top_level():
            return _run_transformed(job, operands)
        bar = shared_bar or new_bar
        report = None if bar is None else _Report(bar, job.evaluations, with_estimate=shared_bar is None)
        with checkpoints.take_active() as checkpoint:
            if devices.on_cpu() and job.devices.mesh is None:
                return _run_on_host(job, operands, report, checkpoint)
            if report is not None or checkpoint is not None:
                return _run_in_steps(job, operands, report, checkpoint)
            return _whole(job, 1, Settings.now(), operands)


@dataclasses.dataclass
class _Report:
    """Tells a bar how far one job has come."""

    bar: ProgressBar
    evaluations: int
    with_estimate: bool
    counted: int = 0

    def show(self, fraction: Scalar, readout: Readout) -> None:
        done = round(self.evaluations * float(fraction))
        mean, stderr = (float(np.ravel(jax.tree.leaves(x)[0])[0].real) for x in (readout.mean, readout.stderr))
        self.bar.advance(done - self.counted, format_with_error(mean, stderr) if self.with_estimate else None)
        self.counted = done


def _run_on_host(job: Job, operands: PyTree, report: _Report | None, checkpoint: Checkpoint | None) -> PyTree:
    """Only the sums are compiled, since the statistics take less time to do in NumPy than to compile."""
    run = job.begin(operands, 1)
    state = run.start()
    if state is None:  # a lone sum has no state to carry on from
        checkpoint = None
    if checkpoint is not None:
        state = checkpoint.resume(Identity.of(job, operands, run.steps), state)
    while run.going(state):
        state = run.advance(state)
        if checkpoint is not None:
            checkpoint.record(state)
        if report is not None and (report.bar.due or not run.going(state)):
            report.show(run.fraction(state), run.finish(state, False))
    readout = canonicalize(to_host(run.finish(state, False)))
    return dataclasses.replace(readout, home=_home_of(operands)) if isinstance(readout, Readout) else readout


def _home_of(operands: PyTree) -> jax.sharding.Sharding | None:
    """The one device that an operand is committed to, where JAX would put the result."""
    committed = (x.sharding for x in jax.tree.leaves(operands) if isinstance(x, jax.Array) and x.committed)
    return next((sharding for sharding in committed if sharding.num_devices == 1), None)


def _run_in_steps(job: Job, operands: PyTree, report: _Report | None, checkpoint: Checkpoint | None) -> PyTree:
    """The compiled loop, a step at a time, so that the host can show and save how far it has come."""
    run = job.begin(operands, 1)
    if run.start() is None:  # a lone sum has no state to carry on from
        return _whole(job, 1, Settings.now(), operands)
    state = job.devices.copied(run.start())
    if checkpoint is not None:
        state = checkpoint.resume(Identity.of(job, operands, run.steps), state)
    while True:
        result, fraction, going = _look(job, Settings.now(), operands, state)
        if report is not None and fraction > 0:
            report.show(fraction, result)
        if not going:
            return result
        state = _step(job, Settings.now(), operands, state)
        if checkpoint is not None:
            checkpoint.record(state)


@compiling.jitted(2)
def _step(job: Job, settings: Settings, operands: PyTree, state: PyTree) -> PyTree:
    def on_each_device(operands: PyTree, state: PyTree) -> tuple[None, PyTree]:
        return None, job.begin(operands, 1).advance(state)

    with settings.applied():
        return job.devices.spread(on_each_device, operands, state)[1]


@compiling.jitted(2)
def _look(job: Job, settings: Settings, operands: PyTree, state: PyTree) -> tuple[PyTree, Scalar, Flag]:
    """The result so far, the share of the job that is done, and whether it goes on."""

    def on_each_device(operands: PyTree, state: PyTree) -> tuple[PyTree, PyTree]:
        run = job.begin(operands, 1)
        return (run.finish(state, False), run.fraction(state), run.going(state)), state

    with settings.applied():
        return job.devices.spread(on_each_device, operands, state)[0]


def _run_transformed(job: Job, operands: PyTree) -> PyTree:
    """Inside ``jit``, ``vmap``, ``grad`` or ``shard_map``."""
    copies = batch_size(operands)
    varying_axes = shard_types.varying_axes(operands)
    if varying_axes:
        operands = _typed_as_replicated(operands, varying_axes)

    def program(settings: Settings, operands: PyTree) -> PyTree:
        static = job, copies, settings
        if job.footprint.effects or job.devices.mesh or jax.sharding.get_abstract_mesh().manual_axes:
            return _whole(*static, operands)  # none of these can hide inside a primitive
        return placement.call_whole(_whole, static, operands)

    result = interruptibly(program, operands)
    return jax.tree.map(lambda x: shard_types.with_varying_axes(x, varying_axes), result)


def _typed_as_replicated(operands: PyTree, axes: frozenset[Hashable]) -> PyTree:
    """Inside the user's ``shard_map``: the operands, typed as if they were alike on all devices."""

    def retype(node: PyTree) -> PyTree:
        if isinstance(node, Traced) and node.program.varying:  # it sums its own gradients over the devices
            expected = map(shard_types.varying_axes_of_type, node.program.jaxpr.in_avals)
            return Traced([*map(shard_types.as_replicated, node.bound, expected)], node.program)
        return jax.tree.map(lambda x: shard_types.as_replicated(x, axes), node)

    return jax.tree.map(retype, operands, is_leaf=lambda node: isinstance(node, Traced))


@compiling.jitted(3)
def _whole(job: Job, copies: int, settings: Settings, operands: PyTree) -> PyTree:
    """The job as one compiled program."""

    def on_each_device(operands: PyTree, _: None) -> tuple[PyTree, None]:
        run = job.begin(operands, copies)
        if run.steps == 1:
            return run.finish(run.advance(run.start()), False), None
        if traced_as_loop(job.footprint, operands):  # then JAX differentiates the loop itself
            start = jax.tree.map(jnp.asarray, run.start())
            state = loop.repeat(
                lambda _, state: run.advance(state), start, run.steps, go=lambda state: jnp.asarray(run.going(state))
            )
            return run.finish(state, False), None
        state = placement.call_by_platform(_loop, (job, copies, settings), tree_stop_gradient(operands), run.start())
        return run.finish(state, True), None

    with settings.applied():
        return job.devices.spread(on_each_device, operands)[0]


def _loop(job: Job, copies: int, settings: Settings, operands: PyTree, on_cpu: bool) -> PyTree:
    """The last state. It is traced only when the platform is known, which decides the sizes of the steps."""
    with settings._replace(on_cpu=settings.on_cpu and on_cpu).applied():
        run = job.begin(operands, copies)
        if not run.regular:
            return lax.while_loop(run.going, run.advance, run.start())
        state = run.advance(run.start())
        if run.steps == 1:
            return state
        if run.steps == 2:
            return run.advance(state, True)
        return lax.fori_loop(1, run.steps, lambda _, state: run.advance(state, True), state)
