"""``LongRun``: a steady-state simulation, in the place of a model."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import xp
from jaxvr.sampling.generator import Stream
from jaxvr.sources.long_run.chain import PerReplication
from jaxvr.sources.long_run.events import Event
from jaxvr.sources.long_run.plan import MAX_STEPS
from jaxvr.sources.long_run.traced_run import TracedRun, checked_times, step_dimension
from jaxvr.sources.warmup.grid import SegmentGrid, is_automatic
from jaxvr.types import Arguments, PyTree, Scalar, StepFunction

_MAX_EVENTS = 10**8  # in a replication in continuous time, so that one whose clock stands still comes to an end


@dataclasses.dataclass(frozen=True, eq=False)
class LongRun(checks.ModelDescription):
    """A steady-state simulation, to pass in the place of a model.

    ``estimate``, ``estimate_until``, ``compare``, ``select``, ``quantile`` and ``shortfall`` take it. They then answer
    their question about the observation in steady state, by replication-deletion: independent runs, each with its
    warm-up (burn-in) deleted. Their ``n`` and ``max_n``, and the result's ``n``, count replications. Their ``args`` go
    to the step, and their sampler acts across replications. The warm-up is chosen, and the initial bias is checked, for
    the thing that is estimated. Memory does not grow with the length of the runs.

    Attributes:
        step: ``step(state, u, *args) -> (next state, observation)``, with u of shape (dim,); or a step of a key, from
            ``from_key(step, argnum=1)``. In continuous time the observation is an ``Event``.
        init: the first state, or a function of a key that draws it.
        steps: the length of each replication in discrete time, the warm-up included.
        horizon: its length in continuous time, or a function of a key that draws one. Give this or ``steps``.
        warmup: the steps or the time to delete, or ``"auto"`` to choose up to half of the run.
        dim: the uniforms that a step reads. It may be left out when the step has a ``dim`` attribute.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvr as vr
        >>> def customer(wait, u):  # an M/M/1 queue at load 0.5, whose mean wait is 0.5
        ...     wait = jnp.maximum(0, wait + vr.ppf.exponential(u[0], 0.5) - vr.ppf.exponential(u[1]))
        ...     return wait, wait
        >>> queue = vr.LongRun(customer, 0.0, steps=20_000, dim=2)
        >>> est = vr.estimate(jax.random.key(0), queue, n=32)
        >>> round(float(est.mean), 1), est.n
        (0.5, 32)

    References:
        Law (2015), Simulation Modeling and Analysis, 5th edition, section 9.5.
    """

    step: StepFunction
    init: PyTree
    _: dataclasses.KW_ONLY
    steps: float | None = None
    horizon: PyTree = None
    warmup: Scalar | str = "auto"
    dim: int | None = None

    def refusal(self, name: str) -> str:
        return (
            f"`{name}` is a LongRun, which this call does not take. These do: estimate, estimate_until, compare, "
            "select, quantile and shortfall. Where a call asks for a step, pass the LongRun's `step` and `init`."
        )

    def __post_init__(self) -> None:
        checks.function("step", self.step)
        if (self.steps is None) == (self.horizon is None):
            raise TypeError("Give a LongRun either `steps`, for discrete time, or `horizon`, for continuous time.")
        if self.dim is not None:
            checks.count("dim", self.dim)
        if self.horizon is None:
            SegmentGrid.of(checks.count("steps", self.steps, maximum=MAX_STEPS), self.warmup, groups=1)
        elif np.ndim(self.horizon) or np.ndim(self.warmup):
            raise ValueError(
                "A LongRun's `horizon` and `warmup` must each be one time, since the call decides how many "
                "replications there are. For horizons that differ, pass a function of a key."
            )
        else:
            checked_times(self.horizon, 0.0 if is_automatic(self.warmup, "a length of time") else self.warmup)


def trace_long_run(run: LongRun, dim: int | None, args: Arguments) -> TracedRun:
    """The run with a public call's ``dim`` and ``args``."""
    dim = _given_dimension(run, dim)
    if run.steps is None:
        traced = TracedRun.in_steps(run.step, run.init, steps=_MAX_EVENTS, dim=dim, args=args)
        traced = traced.in_time(run.horizon, run.warmup)
    else:
        traced = TracedRun.in_steps(run.step, run.init, steps=run.steps, warmup=run.warmup, dim=dim, args=args)
    if run.steps is not None and isinstance(traced.observation_shapes, Event):
        raise TypeError("The step returns an Event, so it runs in continuous time. Give `horizon`, and not `steps`.")
    if run.steps is None and not isinstance(traced.observation_shapes, Event):
        raise TypeError("With `horizon`, a step must return (next state, jaxvr.Event(...)). Otherwise give `steps`.")
    return traced


def lengthen(run: LongRun, factor: int) -> LongRun:
    """The run with so many times its length, and its given warm-up."""
    warmup = run.warmup if isinstance(run.warmup, str) else factor * run.warmup
    if run.steps is not None:
        return dataclasses.replace(run, steps=factor * run.steps, warmup=warmup)
    if callable(run.horizon):
        return dataclasses.replace(run, horizon=lambda key: factor * run.horizon(key), warmup=warmup)
    return dataclasses.replace(run, horizon=factor * run.horizon, warmup=warmup)


def _given_dimension(run: LongRun, dim: int | None) -> int | None:
    if run.dim is not None and dim is not None and checks.count("dim", dim) != run.dim:
        raise ValueError(f"`dim` is {dim}, but the LongRun's own `dim` is {run.dim}. Leave `dim` out.")
    return dim if run.dim is None else run.dim


def are_long_runs(models: Sequence[object]) -> bool:
    """Whether these are all long runs, or none is. A mixture is refused."""
    kinds = {isinstance(model, LongRun) for model in models}
    if len(kinds) > 1:
        raise TypeError("Some of the models are LongRuns and some are not. Pass one kind, or estimate each by itself.")
    return kinds == {True}


def trace_side_by_side(runs: Sequence[LongRun], dims: Sequence[int | None], args: Arguments) -> list[TracedRun]:
    """Trace several runs for common random numbers.

    All then take the same uniforms, of which each step reads as many as it needs, and have the same length and
    warm-up. Their noise would not cancel where one run counted and another did not.
    """
    args = checks.arguments(args)
    starts = [PerReplication.of("init", run.init, False, Stream.START) for run in runs]
    own_dims = [
        step_dimension(run.step, start, _given_dimension(run, dim), args)
        for run, start, dim in zip(runs, starts, dims, strict=True)
    ]
    steps = [checks.as_pytree(run.step) for run in runs]

    # Steps of a key share one table of draws, so that a draw has the same coordinate in all that make it.
    of_keys = [j for j, run in enumerate(runs) if isinstance(run.step, checks.Simulator)]
    if len(of_keys) > 1:
        simulators = [steps[j] for j in of_keys]
        states = [starts[j].zeros() for j in of_keys]
        shared_dim = _in_common(simulators, states, args)[0].dim
        for place, j in enumerate(of_keys):
            steps[j] = _StepInCommon(simulators, states, place)
            own_dims[j] = shared_dim

    length = _common_length(runs)
    dim = max(own_dims)
    return [
        trace_long_run(LongRun(_LeadingUniforms(step, own_dim), run.init, **length), dim, args)
        for run, step, own_dim in zip(runs, steps, own_dims, strict=True)
    ]


def _common_length(runs: Sequence[LongRun]) -> dict[str, PyTree]:
    """The longest of the runs' lengths, and of their warm-ups; or an automatic warm-up if any run has one."""
    if len({run.steps is None for run in runs}) > 1:
        raise TypeError("Some of the LongRuns have `steps` and some a `horizon`. Give them all the same kind.")
    automatic = any(isinstance(run.warmup, str) for run in runs)
    warmup = "auto" if automatic else xp.stack([run.warmup for run in runs]).max()
    if runs[0].steps is not None:
        return {"steps": max(run.steps or 0 for run in runs), "warmup": warmup}
    horizons = [run.horizon for run in runs]
    if not any(map(callable, horizons)):
        return {"horizon": xp.stack(horizons).max(), "warmup": warmup}
    if any(horizon is not horizons[0] for horizon in horizons):
        raise ValueError("LongRuns that draw their `horizon` must all draw it with the same function.")
    return {"horizon": horizons[0], "warmup": warmup}


def _in_common(simulators: list[checks.Simulator], states: list[PyTree], args: Arguments) -> list[PyTree]:
    bound = [simulator.given(state, *args) for simulator, state in zip(simulators, states, strict=True)]
    return simulators[0].in_common(bound)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _StepInCommon:
    """The step of a key at this ``place`` among several. The others need only the shapes of their ``states``."""

    simulators: list[checks.Simulator]
    states: list[PyTree]
    place: int = dataclasses.field(metadata={"static": True})

    def __call__(self, state: PyTree, u: Array, *args: PyTree) -> tuple[PyTree, PyTree]:
        states = [state if j == self.place else other for j, other in enumerate(self.states)]
        return _in_common(self.simulators, states, args)[self.place](u)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _LeadingUniforms:
    """A step that reads only the first ``count`` of its uniforms."""

    step: StepFunction
    count: int = dataclasses.field(metadata={"static": True})

    def __call__(self, state: PyTree, u: Array, *args: PyTree) -> tuple[PyTree, PyTree]:
        return self.step(state, u[: self.count], *args)
