"""The stopping rule of ``estimate_until`` for a long run.

More replications narrow the confidence interval and leave the initial bias. So replications are added while the
interval is too wide, and the runs start again at twice the length when bias stands in the way.
"""

import dataclasses
import itertools
import math

import numpy as np
from scipy import special

from jaxvr.arrays import library_settings
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.mean.stopping import Goal
from jaxvr.numerics import safe_divide
from jaxvr.sampling.generator import Stream, derive_key
from jaxvr.sources.execution.progress import progress_bar
from jaxvr.sources.long_run.plan import MAX_STEPS
from jaxvr.sources.long_run.simulation import LongRun, lengthen, trace_long_run
from jaxvr.sources.long_run.source import Replications
from jaxvr.sources.long_run.stages import MIN_GROUPS, StagedReplications
from jaxvr.stats.analysis import tails
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.readout import Readout
from jaxvr.stats.results.formatting import format_with_error
from jaxvr.types import Alpha, Arguments

_FIRST_STAGE = 32  # groups; with fewer, a run would often stop on a variance that is low by chance
_MARGIN = 1.1  # on the groups that the present variance calls for, so that the next look is likely the last
_LEAST_GROWTH = 1.25  # of the groups, between two looks
_MOST_GROWTH = 8
_MOST_LENGTHENING = 256  # so that a system that never settles is given up
_LONG_WARMUP = 0.45  # of a run. An automatic warm-up as long as this has met its limit of a half

# No number of replications, and no length, cures these.
_FATAL = (Diagnostic.NOT_FINITE, Diagnostic.STEP_CAP, Diagnostic.SHORT_HORIZON, Diagnostic.SAME_RUNS)


@dataclasses.dataclass(frozen=True)
class LengtheningSearch:
    """A search for the means of ``run`` to the ``goal``, from at most ``source.n`` replications of one length."""

    source: Replications
    run: LongRun
    dim: int | None
    args: Arguments
    alpha: Alpha
    estimand: Mean
    goal: Goal
    level: float

    def measure(self, progress: bool) -> Readout:
        """The means of the last and longest runs, with the stopping rule's diagnostic."""
        factor = 1
        stages = self._stages(factor)
        max_groups = self.source.n // stages.k
        if max_groups < MIN_GROUPS:
            raise ValueError(
                f"`max_n` must be at least {MIN_GROUPS * stages.k}, for an error bar between replications."
            )
        groups = min(_FIRST_STAGE, max_groups)
        with library_settings(), progress_bar(None, progress) as bar:
            for stage in itertools.count():
                means, excess = self._judge(stages.add(derive_key(self.source.key, Stream.LEVELS, stage), groups))
                if bar is not None:
                    bar.advance(groups * stages.k, format_with_error(float(means.mean[0]), float(means.stderr[0])))
                raised = {name for name, flags in self.estimand.read(means).diagnostics.items() if np.any(flags)}
                if raised.intersection(_FATAL):
                    break

                biased = Diagnostic.INITIAL_BIAS in raised
                capped = stages.run.automatic and stages.deleted_share(means) >= _LONG_WARMUP
                if (biased or capped) and self._can_double(factor):
                    # Half as many runs of twice the length have about the same standard error, and so would show a
                    # bias as large as the one that was just seen.
                    groups = min(max(stages.groups // 2, _FIRST_STAGE), max_groups)
                    factor *= 2
                    stages = self._stages(factor)
                    continue
                # More replications cure neither bias nor, once the interval is narrow, a wrong mean.
                if biased or raised <= {Diagnostic.WRONG_MEAN}:
                    break
                groups = min(_more_groups(stages.groups, excess), max_groups - stages.groups)
                if groups < MIN_GROUPS:
                    break
        return means

    def _stages(self, factor: int) -> StagedReplications:
        traced = trace_long_run(lengthen(self.run, factor), self.dim, self.args)
        return StagedReplications(self.source, traced, self.alpha, self.estimand.joint)

    def _can_double(self, factor: int) -> bool:
        return 2 * factor <= _MOST_LENGTHENING and 2 * factor * (self.run.steps or 0) <= MAX_STEPS

    def _judge(self, means: Readout) -> tuple[Readout, float]:
        """The means with the diagnostic of the tolerance, and how many times too wide the worst interval is."""
        result = self.estimand.read(means)
        t = special.stdtrit(max(float(result.df), 1), (1 + self.level) / 2)
        half_width = np.hypot(tails.widened(t, np.abs(result.skew)) * result.stderr, result.rounding)
        allowed = np.maximum(self.goal.atol, self.goal.rtol * np.abs(result.mean))
        too_wide = half_width > allowed
        flags = too_wide if self.estimand.statistic is None else too_wide.any()
        return means.flag({Diagnostic.TOLERANCE_NOT_MET: flags}), float(safe_divide(half_width, allowed).max())


def _more_groups(groups: int, excess: float) -> int:
    """How many groups to add. An interval that is narrow but in doubt gets twice the groups."""
    growth = _MARGIN * excess**2 if excess > 1 else 2
    return math.ceil(groups * (min(max(growth, _LEAST_GROWTH), _MOST_GROWTH) - 1))
