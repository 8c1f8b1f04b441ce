"""Controls for a long run, learned from nothing but its step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.adaptive.controls import poisson_equation
from jaxvr.adaptive.controls.controlled_steps import POINTS, ControlledStep, Sums, read
from jaxvr.adaptive.controls.poisson_equation import Fit, Pilot
from jaxvr.adaptive.controls.terms import numbers_of
from jaxvr.arrays import library_settings
from jaxvr.sampling.generator import Stream, derive_key
from jaxvr.sampling.samplers import CRUDE
from jaxvr.sources.independent.plan import describe
from jaxvr.sources.long_run import chain
from jaxvr.sources.long_run.trajectories import trajectories
from jaxvr.tracing.context import require_top_level
from jaxvr.tracing.programs import uniforms_spec

LEAST = 2**11
_MARGIN = 1.1  # the gain below which the plain step is kept. A lattice must do twice as well as its evaluations
_ENOUGH = 50  # the gain above which no lattice is tried
_NUMBERS = 2**26  # that a pilot may hold
_BATCHES = 128
_DRAWING = 200  # what a uniform costs, in bytes computed


class Trial(NamedTuple):
    name: str
    gains: np.ndarray  # for each output, at equal steps
    evaluations: int  # of the plain step, that one of its own makes
    cost: float  # in bytes computed
    step: Any

    @property
    def gain(self) -> float:
        return float(np.exp(np.log(self.gains).mean()))


@dataclasses.dataclass(frozen=True, repr=False)
class MartingaleControls:
    """``step`` is ready for ``replicate`` or ``replicate_timed``, with a new key. ``n`` is the evaluations spent.

    ``gain`` is at equal steps, for runs a sixteenth as long as the pilot; with several outputs, their geometric mean.
    """

    step: Any
    gain: float
    n: int
    warnings: list[str]
    _trials: tuple[Trial, ...] = ()

    @property
    def ok(self) -> bool:
        return not self.warnings

    def __repr__(self) -> str:
        lines = [f"From {self.n:,} evaluations, the gain at equal steps, as measured on fresh ones:"]
        for trial in self._trials:
            shown = ", ".join(f"{x:,.0f}" if 100 <= x < 1e9 else f"{x:.3g}" for x in trial.gains[:6])
            shown += ", …" * (len(trial.gains) > 6)
            lines.append(f"  {trial.name:<56}  {shown:>9}  {'kept' if trial.step is self.step else 'left out'}")
        if not any(trial.step is self.step for trial in self._trials):
            lines.append("Nothing helps, so the step is the plain one.")
        return "\n".join(lines + [f"Warning: {sentence}" for sentence in self.warnings])


class _Search:
    plain: np.ndarray  # the long-run variance of the plain step

    def __init__(self, key: Array, step: Any, init: Any, n: int, dim: Any, args: Any):
        self.runs, found = chain.prepare(key, step, init, None, dim, 1, 1, CRUDE, args, read=read)
        self.key, self.step, self.init, self.args = checks.key_words(key), step, init, args
        self.state, self.n, self.spent = found.step.function.program.outputs[0], n, 0
        self.length = max(min(n // 32, 2**16), min(n // 8, 2**12))  # of a chain

    def observed(self, number: int, step: Any, chains: int, evaluations: int = 1) -> Any:
        """Each leaf with the shape (..., steps, chains), less the first eighth of the steps."""
        key, self.spent = derive_key(self.key, Stream.PROBE, number), self.spent + chains * self.length * evaluations
        found = trajectories(
            key, step, self.init, steps=self.length, replications=chains, dim=self.runs.dim, args=self.args
        )
        return jax.tree.map(lambda x: np.ascontiguousarray(np.asarray(x)[:, self.length // 8 :].T), found)

    def pilot(self) -> Pilot:
        def step(state: Any, u: Array, *args: Any) -> Any:
            after, observation = self.step(state, u, *args)
            with library_settings():
                return after, (jnp.append(numbers_of(state), 0), u, *read(observation)[0])

        width = jax.eval_shape(numbers_of, self.state).size + self.runs.dim + self.runs.layout.rows + 2
        states, *rest = self.observed(1, step, max(min(3 * self.n // 4, _NUMBERS // width) // self.length, 1))
        return Pilot(states[:-1], *(x[..., :-1, :] for x in rest))

    def trial(self, fit: Fit, lattice: bool) -> Trial:
        """Ends add the variance of h twice to a run's total, however long it is, so that part is measured apart."""
        candidate, h = ControlledStep.of(self.step, self.runs.dim, fit, lattice), Sums.of_h(fit)

        def step(state: Any, u: Array, *args: Any) -> Any:
            after, observation, surprise = candidate.parts(state, u, *args)
            with library_settings():
                time, earned = read(observation)[0]
                return after, (earned - fit.means.astype(earned.dtype) * time, surprise, h(state))

        chains, evaluations = max(self.n // (16 if lattice else 4) // self.length, 1), POINTS if lattice else 1
        found, layout = self.observed(2 + lattice, step, chains, evaluations), self.runs.layout
        plain, surprise, level = (x[layout.q :].astype(np.float64) for x in found)
        ends = 2 * level.var((1, 2)) / (self.n / 16)
        closed = (plain - surprise)[:, :-1] + np.diff(level, axis=1)
        with np.errstate(all="ignore"):
            self.plain = before = self.plain if lattice else _long_run_variance(plain[:, :-1])  # the longer trial's
            after = _long_run_variance(closed, 64 if lattice else 16) + ends
            gains = np.where(before > 0, before / np.maximum(after, before * np.finfo(found[0].dtype).eps ** 2), 1)
        count = len(candidate.sums.coefficients)
        name = (
            f"a lattice of {POINTS} points, and so {POINTS} evaluations a step"
            if lattice
            else f"{count} terms in the state and the uniforms"
        )
        traced = chain.prepare(self.key, candidate, self.init, None, None, 1, 1, CRUDE, self.args, read=read)[1].step
        cost = describe(traced, self.state, uniforms_spec(self.runs.dim))[1].saved + _DRAWING * self.runs.dim
        return Trial(name, np.where(gains > 0, gains, 1e-9), evaluations, cost, candidate)


def _long_run_variance(x: np.ndarray, most: int = 16) -> np.ndarray:
    """By batch means, for shape (rows, steps, chains)."""
    count = min(max(_BATCHES // x.shape[2], 4), most)
    width = x.shape[1] // count
    return width * x[:, : count * width].reshape(len(x), count, width, -1).mean(2).var((1, 2))


def martingale_controls(
    key: Array, step: Any, init: Any, *, n: float, dim: int | None = None, args: tuple[Any, ...] = ()
) -> MartingaleControls:
    """From a pilot of about n steps, learn a step with the same long-run mean and less variance.

    The arguments are those of ``replicate``, and the step may be one for ``replicate_timed``. The new step takes the
    same state, uniforms and ``args``. It takes from each observation a number whose mean is zero in every state, for
    any ``args``, so a poor fit costs variance and adds no bias. If nothing helps, it is the plain step.
    """
    require_top_level("martingale_controls")
    search = _Search(key, step, init, checks.count("n", n, minimum=LEAST), dim, args)
    pilot = search.pilot()
    if not (np.isfinite(pilot.earned).all() and 0 < pilot.time.sum() < np.inf):
        cause = "NaN or infinity turned up in the pilot, or no time passed, so nothing was learned. Check the step."
        return MartingaleControls(step, 1.0, search.spent, [cause])
    fit = poisson_equation.fit(pilot)
    trials = [search.trial(fit, lattice=False)]
    if trials[0].gains.min() < _ENOUGH and not search.runs.footprint.effects:
        trials.append(search.trial(fit, lattice=True))
    useful = [
        x
        for x in trials
        if x.gain > (_MARGIN if x.evaluations == 1 else 2 * x.evaluations) and x.gains.min() > 1 / _MARGIN**4
    ]
    best = max(useful, key=lambda trial: trial.gain / trial.cost, default=None)
    found = (step, 1.0) if best is None else (best.step, best.gain)
    return MartingaleControls(*found, search.spent, _doubts(pilot), tuple(trials))


def _doubts(pilot: Pilot) -> list[str]:
    halves = [
        x.sum(1, dtype=np.float64) / t.sum(0)
        for x, t in zip(*(np.array_split(x, 2, -2) for x in (pilot.earned, pilot.time)), strict=True)
    ]
    change = halves[1] - halves[0]
    if change.shape[1] >= 6 and (abs(change.mean(1)) > (2 + 12 / change.shape[1]) * change.std(1)).any():
        return [
            "The pilot's output was still drifting, so the gain may not hold. Raise n; or the system never settles."
        ]
    return []
