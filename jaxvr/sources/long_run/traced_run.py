"""Checking and tracing the step, the start and the length of a long run."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import NOT_NEGATIVE, POSITIVE, check_domain
from jaxvr.sampling.generator import Stream
from jaxvr.sources.long_run.chain import PerReplication, RunTimes, without_weak_type
from jaxvr.sources.long_run.plan import MAX_STEPS
from jaxvr.sources.warmup.grid import is_automatic
from jaxvr.stats.records.layout import same_structure
from jaxvr.tracing.programs import Traced, trace, uniforms_spec
from jaxvr.types import Arguments, PyTree, Scalar, StepFunction


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedRun:
    """A long run with its arguments in place.

    Attributes:
        step: a function from a state and ``dim`` uniforms to the next state and an observation.
        start: the first state.
        times: the horizon and the warm-up in continuous time, and otherwise None.
        steps: the length of a replication; in continuous time, the most events.
        warmup_steps: the warm-up in discrete time, if it is given.
        automatic: whether the warm-up is to be chosen.
    """

    step: Traced
    start: PerReplication
    times: RunTimes | None
    dim: int = dataclasses.field(metadata={"static": True})
    steps: int = dataclasses.field(metadata={"static": True})
    warmup_steps: int = dataclasses.field(metadata={"static": True})
    automatic: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def in_steps(
        cls,
        step: StepFunction,
        init: PyTree,
        *,
        steps: float,
        warmup: PyTree = 0,
        dim: int | None = None,
        args: Arguments = (),
        init_axis: int | None = None,
    ) -> "TracedRun":
        """From the arguments of ``replicate``."""
        steps = checks.count("steps", steps, maximum=MAX_STEPS)
        if init_axis not in (None, 0):
            raise ValueError(f"`init_axis` must be None, or 0 for a row for each replication; got {init_axis!r}.")
        start = PerReplication.of("init", init, init_axis == 0, Stream.START)
        args = checks.arguments(args)
        dim = step_dimension(step, start, dim, args)
        traced = trace_step(step, args, start.example(), dim)
        automatic = is_automatic(warmup)
        warmup_steps = 0 if automatic else checks.count("warmup", warmup, minimum=0)
        return cls(traced, start, None, dim, steps, warmup_steps, automatic)

    @property
    def state_shapes(self) -> PyTree:
        return self.step.program.outputs[0]

    @property
    def observation_shapes(self) -> PyTree:
        return self.step.program.outputs[1]

    def with_warmup(self, warmup: Scalar) -> "TracedRun":
        """The run with a warm-up that was chosen for it, in steps or in time."""
        if self.times is None:
            return dataclasses.replace(self, warmup_steps=int(np.asarray(warmup)), automatic=False)
        times = self.times._replace(warmup=np.asarray(warmup, float_dtype()))
        return dataclasses.replace(self, times=times, automatic=False)

    def in_time(self, horizon: PyTree, warmup: PyTree) -> "TracedRun":
        """The run in continuous time, where its ``steps`` are the most events."""
        automatic = isinstance(warmup, str)
        if (automatic and warmup != "auto") or np.ndim(warmup):
            raise TypeError(f'`warmup` must be one time or "auto", got {warmup!r}.')
        times = checked_times(horizon, 0.0 if automatic else warmup)
        return dataclasses.replace(self, times=times, warmup_steps=0, automatic=automatic)


def step_dimension(step: StepFunction, start: PerReplication, dim: int | None, args: Arguments) -> int:
    """The uniforms that a step reads. For a step of a key, that depends on the shapes of its other arguments."""
    checks.function("step", step)
    if not isinstance(step, checks.Simulator):
        return checks.dimension(dim, step)
    if step.argnum != 1:
        raise ValueError("A step takes (state, key), so make it with from_key(step, argnum=1).")
    return checks.dimension(dim, step, (start.zeros(), *args))


def trace_step(step: StepFunction, args: Arguments, state_shapes: PyTree, dim: int) -> Traced:
    """Trace a step until the types of its state settle: a start of 0 becomes 0.0 if the step makes it so."""
    while True:  # types only widen, so this ends
        traced = trace(_checked_step, step, args, state_shapes, uniforms_spec(dim))
        next_shapes = traced.program.outputs[0]
        if jax.tree.leaves(next_shapes) == jax.tree.leaves(state_shapes):
            return traced
        state_shapes = next_shapes


def _checked_step(step: StepFunction, args: Arguments, state: PyTree, u: Array) -> tuple[PyTree, PyTree]:
    result = step(state, u, *args)
    if type(result) not in (tuple, list) or len(result) != 2:
        raise TypeError(f"`step` must return (next state, observation), got a {type(result).__name__}.")
    next_state, observation = result
    before = jax.tree.map(jnp.shape, state)
    after = jax.tree.map(jnp.shape, next_state)
    if not same_structure(state, next_state) or before != after:
        raise ValueError(
            f"`step` turns a state of shape {before} into one of shape {after}. They must match: "
            "check `init`, and that `step` returns (next state, observation) in that order."
        )

    def widen(old: Array, new: PyTree) -> PyTree:
        new = without_weak_type(new)
        return new if new.dtype == old.dtype else new.astype(jnp.result_type(old, new))

    with library_settings():
        return jax.tree.map(widen, state, next_state), observation


def checked_times(horizon: PyTree, warmup: PyTree) -> RunTimes:
    with library_settings():
        start = check_domain("warmup", warmup, NOT_NEGATIVE)
        end = horizon
        if not callable(horizon):
            end = check_domain("horizon", horizon, POSITIVE)
            if not checks.is_traced(horizon, warmup) and np.any(np.asarray(horizon) <= np.asarray(warmup)):
                raise ValueError(f"`warmup` is {warmup}, which leaves nothing of the horizon {horizon}. Lower it.")
    horizons = PerReplication.of("horizon", end, np.ndim(end) > 0, Stream.HORIZON)
    if getattr(horizons.example(), "shape", None) != ():
        raise ValueError("`horizon` must give one time for each replication.")
    return RunTimes(horizons, start)
