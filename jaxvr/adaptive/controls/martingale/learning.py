"""``martingale_controls``: a pilot run, a fit of Poisson's equation, and trials of the steps that it gives."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.adaptive.controls.martingale import poisson_equation
from jaxvr.adaptive.controls.martingale.basis import flatten_state
from jaxvr.adaptive.controls.martingale.controlled_step import (
    LATTICE_POINTS,
    BasisExpansion,
    ControlledStep,
    LatticeStep,
    RegressionStep,
    read_increment,
)
from jaxvr.adaptive.controls.martingale.poisson_equation import PoissonSolution, Transitions
from jaxvr.adaptive.reporting import format_gain, format_report
from jaxvr.arrays import library_settings
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.numerics import float_dtype
from jaxvr.sampling.generator import Stream, derive_key
from jaxvr.sources.execution.progress import ProgressBar, progress_bar
from jaxvr.sources.long_run.chain import TracedStep
from jaxvr.sources.long_run.traced_run import TracedRun
from jaxvr.sources.long_run.trajectories import trajectories
from jaxvr.sources.recorders import describe
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.tracing.context import require_top_level
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.types import Arguments, PyTree, StepFunction

_MIN_N = 2**11
_MIN_GAIN = 1.1  # below which the plain step is kept
_AMPLE_GAIN = 50  # above which no lattice is tried
_MAX_PILOT_SIZE = 2**26  # numbers that the pilot may hold
_BATCHES = 128  # from all the chains together, for a long-run variance
_UNIFORM_COST = 200  # of drawing one uniform, in bytes computed

_PILOT_FAILED = "NaN or infinity turned up in the pilot, or no time passed, so nothing was learned. Check the step."
_PILOT_DRIFTS = "The pilot's output was still drifting, so the gain may not hold. Raise n; or the system never settles."


class StepTrial(NamedTuple):
    """How one controlled step did on fresh points."""

    name: str
    step: ControlledStep
    gains: np.ndarray  # for each output, at equal steps
    evaluations: int  # of the plain step, in each of its own
    cost: float  # of one step, in bytes computed

    @property
    def gain(self) -> float:
        """The geometric mean of the outputs' gains."""
        return float(np.exp(np.log(self.gains).mean()))

    @property
    def is_useful(self) -> bool:
        """Whether it gains overall, by twice its evaluations if it makes several, and no output loses much."""
        min_gain = _MIN_GAIN if self.evaluations == 1 else 2 * self.evaluations
        return bool(self.gain > min_gain and self.gains.min() > 1 / _MIN_GAIN**4)


@dataclasses.dataclass(frozen=True, repr=False)
class MartingaleControls:
    """The result of ``martingale_controls``. Print it to see what was tried.

    Attributes:
        step: the step to give to ``replicate`` or ``replicate_timed``, with a new key. If nothing helped, it is the
            plain step itself.
        gain: the plain step's variance ÷ this one's, at equal steps, for runs a sixteenth as long as the pilot. With
            several outputs it is the geometric mean of their gains.
        n: the evaluations of the step that were spent.
        warnings: why the result should not be trusted, in plain sentences.
        ok: whether there are no warnings.

    Example:
        >>> import jax, jaxvr as vr
        >>> learned = vr.martingale_controls(jax.random.key(0), vr.models.Queue(0.5), 0.0, n=2**16)
        >>> learned.ok, learned.n, learned.gain > 5
        (True, 65536, True)
    """

    step: StepFunction
    gain: float
    n: int
    warnings: list[str]
    _trials: tuple[StepTrial, ...] = ()

    @property
    def ok(self) -> bool:
        return not self.warnings

    def __repr__(self) -> str:
        lines = [f"From {self.n:,} evaluations, the gain at equal steps, as measured on fresh ones:"]
        for trial in self._trials:
            gains = ", ".join(map(format_gain, trial.gains[:6]))
            if len(trial.gains) > 6:
                gains += ", …"
            verdict = "kept" if trial.step is self.step else "left out"
            lines.append(f"  {trial.name:<56}  {gains:>9}  {verdict}")
        if not any(trial.step is self.step for trial in self._trials):
            lines.append("Nothing helps, so the step is the plain one.")
        return format_report(lines, self.warnings)


def martingale_controls(
    key: Array,
    step: StepFunction,
    init: PyTree,
    *,
    n: float,
    dim: int | None = None,
    args: Arguments = (),
    progress: bool = False,
) -> MartingaleControls:
    """Learn, from a pilot run, a step with the same long-run mean and less variance.

    The pilot fits h to Poisson's equation h(x) = E[y − η + h(next) | x], where y is the observation and η its long-run
    mean. The new step subtracts from y an approximation of y + h(next) − E[y + h(next) | x]. That approximation has
    mean zero in every state and for any ``args``, so a poor fit costs variance and adds no bias. The search runs on
    the host, so call it outside ``jit``. The step that it returns works under ``jit``, ``vmap`` and ``grad``.

    Args:
        key: a JAX random key for the pilot.
        step: maps (state, u, *args) to (next state, observation), as for ``replicate`` or ``replicate_timed``.
        init: the starting state, or a function of a key that draws one.
        n: about how many steps to spend, at least 2,048. If the first fit gains little, a second kind of control is
            tried with further steps, and the result's ``n`` counts those.
        dim: the uniforms in a step. It may be left out when the step has a ``dim`` attribute.
        args: further arguments of the step. The new step takes them too, and is tuned for these values.
        progress: whether to show a count of the evaluations, which advances after the pilot and after each trial.

    Returns:
        A ``MartingaleControls``, whose ``step`` takes the same state, uniforms and ``args``.

    Example:
        >>> import jax, jaxvr as vr
        >>> pilot, key = jax.random.split(jax.random.key(0))
        >>> learned = vr.martingale_controls(pilot, vr.models.Queue(0.5), 0.0, n=2**16)
        >>> est = vr.replicate(key, learned.step, 0.0, steps=4000, replications=32)
        >>> round(float(est.mean), 1)  # the mean wait in an M/M/1 queue at load 0.5
        0.5

    References:
        Henderson and Glynn (2002), Approximating martingales for variance reduction in Markov process simulation.
        Mathematics of Operations Research 27(2).
    """
    require_top_level("martingale_controls")
    n = checks.count("n", n, minimum=_MIN_N)
    with progress_bar(None, progress) as bar:
        return _learn(_PilotRunner(key, step, init, n, dim, args, bar))


def _learn(runner: "_PilotRunner") -> MartingaleControls:
    """Fit Poisson's equation to a pilot, and keep the step that gains most for its cost."""
    pilot = runner.record_transitions()
    if not (np.isfinite(pilot.rewards).all() and 0 < pilot.durations.sum() < np.inf):
        return MartingaleControls(runner.step, 1.0, runner.spent, [_PILOT_FAILED])
    trials = _run_trials(runner, poisson_equation.solve(pilot))
    warnings = [_PILOT_DRIFTS] if _is_drifting(pilot) else []
    useful_trials = [trial for trial in trials if trial.is_useful]
    if not useful_trials:
        return MartingaleControls(runner.step, 1.0, runner.spent, warnings, trials)
    best = max(useful_trials, key=lambda trial: trial.gain / trial.cost)
    return MartingaleControls(best.step, best.gain, runner.spent, warnings, trials)


class _TrialRun(NamedTuple):
    """What a controlled step gave on fresh points. Each array has shape (outputs, steps, chains)."""

    deviations: np.ndarray  # the plain reward − η·time
    differences: np.ndarray  # the martingale differences
    h: np.ndarray  # at the state before the step


class _PilotRunner:
    """Runs a step and its variants from the user's start, and counts the evaluations that are ``spent``."""

    def __init__(
        self,
        key: Array,
        step: StepFunction,
        init: PyTree,
        n: int,
        dim: int | None,
        args: Arguments,
        bar: ProgressBar | None,
    ):
        run = TracedRun.in_steps(step, init, steps=1, dim=dim, args=args)
        self.dim = run.dim
        self.state_shapes = run.state_shapes
        self.layout, self.footprint = _describe_step(run)
        self.key = checks.key_words(key)
        self.step = step
        self.init = init
        self.args = args
        self.n = n
        self.chain_length = max(min(n // 32, 2**16), min(n // 8, 2**12))
        self.spent = 0
        self._bar = bar

    def _observe(self, run_number: int, step: StepFunction, budget: int, evaluations: int = 1) -> PyTree:
        """Run about ``budget`` steps, and return each leaf with shape (..., steps, chains), after a warm-up."""
        chains = max(budget // self.chain_length, 1)
        key = derive_key(self.key, Stream.PROBE, run_number)
        observations = trajectories(
            key, step, self.init, steps=self.chain_length, replications=chains, dim=self.dim, args=self.args
        )
        spent = chains * self.chain_length * evaluations
        self.spent += spent
        if self._bar is not None:
            self._bar.advance(spent)
        warmup = self.chain_length // 8
        return jax.tree.map(lambda leaf: np.ascontiguousarray(np.asarray(leaf)[:, warmup:].T), observations)

    def record_transitions(self) -> Transitions:
        """Spend three quarters of n on the plain step, and keep all that the fit needs."""

        def recording_step(state: PyTree, u: Array, *args: PyTree) -> tuple[PyTree, PyTree]:
            next_state, observation = self.step(state, u, *args)
            with library_settings():
                entries = jnp.append(flatten_state(state), 0)  # padded, since a state may have no entries
                return next_state, (entries, u, *read_increment(observation)[0])

        numbers_per_step = jax.eval_shape(flatten_state, self.state_shapes).size + self.dim
        numbers_per_step += self.layout.rows + 2
        budget = min(3 * self.n // 4, _MAX_PILOT_SIZE // numbers_per_step)
        padded_states, *others = self._observe(1, recording_step, budget)
        # The state after the last step was not recorded, so that step is dropped.
        return Transitions(padded_states[:-1], *(array[..., :-1, :] for array in others))

    def run_trial(
        self, run_number: int, candidate: ControlledStep, solution: PoissonSolution, budget: int, evaluations: int
    ) -> _TrialRun:
        h = BasisExpansion.of_h(solution)

        def recording_step(state: PyTree, u: Array, *args: PyTree) -> tuple[PyTree, PyTree]:
            next_state, observation, difference = candidate.advance(state, u, *args)
            with library_settings():
                duration, reward = read_increment(observation)[0]
                deviation = reward - solution.means.astype(reward.dtype) * duration
                return next_state, (deviation, difference, h(state))

        recorded = self._observe(run_number, recording_step, budget, evaluations)
        return _TrialRun(*(array[self.layout.q :].astype(np.float64) for array in recorded))

    def measure_cost(self, candidate: ControlledStep) -> float:
        """Return the bytes that one step computes. Unlike a timing, this is the same at every call."""
        _, footprint = _describe_step(TracedRun.in_steps(candidate, self.init, steps=1, args=self.args))
        return footprint.saved + _UNIFORM_COST * self.dim


def _describe_step(run: TracedRun) -> tuple[OutputLayout, Footprint]:
    step = TracedStep(run.step, jax.tree_util.Partial(read_increment), timed=False)
    with library_settings():
        return describe(step, run.state_shapes, uniforms_spec(run.dim))


@np.errstate(all="ignore")
def _run_trials(runner: _PilotRunner, solution: PoissonSolution) -> tuple[StepTrial, ...]:
    """Try the fitted innovation, and then a lattice unless that gains enough."""
    horizon = runner.n / 16
    regression = RegressionStep.from_solution(runner.step, runner.dim, solution)
    run = runner.run_trial(2, regression, solution, runner.n // 4, evaluations=1)
    plain_variance = _long_run_variance(run.deviations[:, :-1], max_batches=16)
    gains = _gains(plain_variance, _controlled_variance(run, horizon, max_batches=16))
    name = f"{len(regression.innovation.coefficients)} terms in the state and the uniforms"
    first_trial = StepTrial(name, regression, gains, 1, runner.measure_cost(regression))
    # A lattice would repeat the step's side effects.
    if gains.min() >= _AMPLE_GAIN or runner.footprint.effects:
        return (first_trial,)

    lattice = LatticeStep.from_solution(runner.step, runner.dim, solution)
    run = runner.run_trial(3, lattice, solution, runner.n // 16, LATTICE_POINTS)
    # This trial is the shorter, so the plain variance is still the first one's.
    gains = _gains(plain_variance, _controlled_variance(run, horizon, max_batches=64))
    name = f"a lattice of {LATTICE_POINTS} points, and so {LATTICE_POINTS} evaluations a step"
    return first_trial, StepTrial(name, lattice, gains, LATTICE_POINTS, runner.measure_cost(lattice))


def _controlled_variance(run: _TrialRun, horizon: float, max_batches: int) -> np.ndarray:
    """Return the controlled step's variance per step, in runs of ``horizon`` steps.

    A run's total has the term h(first) − h(last), whose variance does not grow with its length. Batches that are
    shorter than the horizon would overstate that part. So it is taken out of them, and added back at its true size.
    """
    end_effect = 2 * run.h.var((1, 2)) / horizon
    without_ends = (run.deviations - run.differences)[:, :-1] + np.diff(run.h, axis=1)
    return _long_run_variance(without_ends, max_batches) + end_effect


def _long_run_variance(series: np.ndarray, max_batches: int) -> np.ndarray:
    """Estimate each row's long-run variance by batch means, from an array of shape (rows, steps, chains)."""
    rows, steps, chains = series.shape
    batches = min(max(_BATCHES // chains, 4), max_batches)
    batch_size = steps // batches
    batch_means = series[:, : batches * batch_size].reshape(rows, batches, batch_size, chains).mean(2)
    return batch_size * batch_means.var((1, 2))


def _gains(plain_variance: np.ndarray, controlled_variance: np.ndarray) -> np.ndarray:
    """Return positive ratios, none beyond what rounding allows. An output that never varies gains 1."""
    rounding = plain_variance * np.finfo(float_dtype()).eps ** 2
    gains = np.where(plain_variance > 0, plain_variance / np.maximum(controlled_variance, rounding), 1)
    return np.where(gains > 0, gains, 1e-9)


def _is_drifting(pilot: Transitions) -> bool:
    """Whether some output's mean changes in the same way, between the halves of the pilot, in nearly every chain."""
    chains = pilot.durations.shape[1]
    if chains < 6:
        return False
    halves = zip(np.array_split(pilot.rewards, 2, -2), np.array_split(pilot.durations, 2, -2), strict=True)
    early, late = (rewards.sum(1, dtype=np.float64) / durations.sum(0) for rewards, durations in halves)
    change = late - early
    return bool((abs(change.mean(1)) > (2 + 12 / chains) * change.std(1)).any())
