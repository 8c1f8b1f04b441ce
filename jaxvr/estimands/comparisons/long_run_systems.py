"""Long runs as the systems of ``select``, whose observations are then the means of whole replications."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxvr.sampling.generator import Stream, derive_key
from jaxvr.sources.execution.progress import ProgressBar
from jaxvr.sources.long_run.simulation import LongRun, trace_side_by_side
from jaxvr.sources.long_run.source import Replications
from jaxvr.sources.long_run.stages import MIN_GROUPS, StagedReplications
from jaxvr.sources.long_run.traced_run import TracedRun
from jaxvr.sources.warmup import bias
from jaxvr.stats.diagnostics import BIAS_LIMIT, Diagnostic
from jaxvr.stats.readout import Readout
from jaxvr.stats.sums.count import Count
from jaxvr.types import Alpha, Arguments

# Of the winner's lead, or of delta if that is more. It is small because a slow drift shows only a part of its bias.
_HARMFUL_SHARE = 0.05


class LongRunSystem:
    """One of the long runs, with a given warm-up, and all its replications so far."""

    min_groups = MIN_GROUPS
    repeat_cost = 0

    def __init__(self, source: Replications, run: TracedRun):
        self.stages = StagedReplications(source, run, _without_controls(source, run), joint=False, keep_groups=True)
        self.k = self.stages.k
        self.readout: Readout
        self._latest_key: Array | None = None

    def group_means(self, key: Array, groups: int) -> np.ndarray:
        """The means of this stage's groups. The stage is simulated once, however often it is asked for."""
        if key is not self._latest_key:
            self.readout = self.stages.add(key, groups)
            self._latest_key = key
        return self.stages.tail_means[0, -groups:]

    def measure(self, key: Array, groups: int, bar: ProgressBar | None) -> Readout:
        """The mean and the counts of this stage alone. The rest of the readout is that of all stages."""
        mean = self.group_means(key, groups).mean(keepdims=True)
        if bar is not None:
            bar.advance(groups * self.k)
        evidence = self.readout.evidence._replace(groups=Count(groups), n=Count(groups * self.k))
        return dataclasses.replace(self.readout, mean=mean, evidence=evidence)


def _without_controls(source: Replications, run: TracedRun) -> Alpha:
    """Controls are left out, since the bounds are for independent sums."""
    layout = source.prepare(run)[0].layout
    if layout.p != 1:
        raise ValueError("`select` needs LongRuns with one number as their observation.")
    return 0.0 if layout.q else "regression"


def long_run_systems(
    pilot: Replications, runs: Sequence[LongRun], dim: int | None, args: Arguments
) -> list[LongRunSystem]:
    """The systems, all with one warm-up.

    The procedure needs observations that are alike from stage to stage. So an automatic warm-up is fixed beforehand, as
    the longest that any system needs in the ``pilot``.
    """
    traced = trace_side_by_side(runs, [dim if run.dim is None else None for run in runs], args)
    if traced[0].automatic:
        source = dataclasses.replace(pilot, key=derive_key(pilot.key, Stream.PROBE))
        readouts = [source.measure_run(run, alpha=_without_controls(source, run)) for run in traced]
        warmup = np.max([np.asarray(readout.warmup) for readout in readouts])
        traced = [run.with_warmup(warmup) for run in traced]
    return [LongRunSystem(pilot, run) for run in traced]


def initial_bias_warnings(systems: Sequence[LongRunSystem], best: int, sign: int, delta: float) -> list[str]:
    """Whether initial bias may have decided the choice. ``sign`` makes the best system's mean the highest.

    Bias that all systems share does no harm, and common random numbers show the rest far more clearly in a difference
    than in one system. So it is the winner's lead over each other system that is checked.
    """
    winner = systems[best]
    suspects = []
    for index, system in enumerate(systems):
        shared = min(winner.stages.groups, system.stages.groups)
        leads = sign * (winner.stages.tail_means[:, :shared] - system.stages.tail_means[:, :shared])
        if index != best and _is_lead_biased(leads, delta):
            suspects.append(index)
    if suspects:
        return [
            f"The lead of model {best} over models {suspects} still shrinks after the warm-up, so the pick may be "
            "wrong. Use a longer warm-up and longer runs."
        ]
    readout = winner.readout
    assert readout.bias_ratio is not None
    if readout.raised(Diagnostic.INITIAL_BIAS).any() and (readout.bias_ratio * readout.stderr > delta).any():
        return [
            f"Model {best} still drifts after the warm-up, by more than delta, so the pick may be wrong. Use a longer "
            "warm-up and longer runs; or the system never settles."
        ]
    return []


def _is_lead_biased(leads: np.ndarray, delta: float) -> bool:
    """From each group's lead after the warm-up, and after each of ``bias.FRACTIONS`` more."""
    groups = leads.shape[1]

    def standard_error(x: np.ndarray) -> np.ndarray:
        return x.std(-1, ddof=1, keepdims=True) / np.sqrt(groups)

    losses = leads[0] - leads[1:]
    shifts = bias.Shifts(np.maximum(losses.mean(1, keepdims=True), 0), standard_error(losses), groups - 1)
    harmful = _HARMFUL_SHARE * max(leads[0].mean(), delta)
    # The limit on the bias ratio then stands for a bias that is both clear and harmful.
    scale = np.maximum(standard_error(leads[0]), harmful / BIAS_LIMIT)
    return bool(bias.bias_ratio(shifts, scale, np.zeros(1))[0] > BIAS_LIMIT)
