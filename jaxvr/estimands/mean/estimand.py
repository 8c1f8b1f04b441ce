"""The mean of what is recorded, or a function of several such means."""

import dataclasses
from typing import NamedTuple

import jax

from jaxvr import checks
from jaxvr.arrays import canonicalize, library_settings, xp
from jaxvr.numerics import safe_divide
from jaxvr.stats.analysis import pooling
from jaxvr.stats.analysis.inference import read_off
from jaxvr.stats.analysis.statistic import Statistic, delta_method
from jaxvr.stats.readout import Readout
from jaxvr.stats.results.result import Estimate, to_estimate
from jaxvr.types import StatisticFunction


class MeanState(NamedTuple):
    """The means of all runs so far, or None before the first."""

    means: Readout | None

    def require(self) -> Readout:
        if self.means is None:
            raise ValueError("There is no estimate before the first run.")
        return self.means


class PooledMeans:
    """The state of every estimand that needs only the means of one recorder's rows. A subclass adds ``finalize``."""

    def init(self) -> MeanState:
        return MeanState(None)

    def update(self, state: MeanState, readout: Readout) -> MeanState:
        return self.merge(state, MeanState(readout))

    def merge(self, *states: MeanState) -> MeanState:
        runs = [state.means for state in states if state.means is not None]
        if len(runs) < 2:
            return MeanState(runs[0] if runs else None)
        with library_settings(), jax.enable_x64(any(run.double for run in runs)):
            return MeanState(canonicalize(pooling.pool(runs)))


@dataclasses.dataclass(frozen=True)
class Mean(PooledMeans):
    """E[value], or ``statistic`` of it. A subclass that estimates something else from the means overrides ``read``."""

    statistic: StatisticFunction | None = None

    def __post_init__(self) -> None:
        if self.statistic is not None:
            checks.function("statistic", self.statistic)

    @property
    def joint(self) -> bool:
        """Whether the source must keep the products of all rows."""
        return self.statistic is not None

    def finalize(self, state: MeanState) -> Estimate:
        means = state.require()
        if self == Mean():
            return to_estimate(means)
        with library_settings(), jax.enable_x64(means.double):
            kept = self._for_merging(means)
            readout = canonicalize(self.read(means))
        return to_estimate(dataclasses.replace(readout, estimand=kept))

    def read(self, means: Readout) -> Readout:
        """What is estimated, from the means of the recorded rows."""
        return means if self.statistic is None else delta_method(means, self.statistic)

    def resume(self, result: Readout) -> MeanState:
        """The state behind one of this estimand's finished results."""
        layout = self.statistic.layout if isinstance(self.statistic, Statistic) else result.layout
        means = read_off(result.evidence, layout, independent=result.warmup is None)
        lasting = pooling.lasting_diagnostics([result])
        if result.bias_ratio is None:
            return MeanState(means.flag(lasting))
        if self.statistic is None:
            # The finished standard error may also have counted the variation within the runs.
            bias_ratio = safe_divide(result.bias_ratio * result.stderr, means.stderr)
            ess = result.ess
        else:
            # A statistic has kept the worst among its means.
            lasting = {diagnostic: xp.any(flags) for diagnostic, flags in lasting.items()}
            bias_ratio = xp.broadcast_to(result.bias_ratio[0], (layout.p,))
            ess = None if result.ess is None else xp.broadcast_to(result.ess[0], (layout.p,))
        return MeanState(dataclasses.replace(means, warmup=result.warmup, bias_ratio=bias_ratio, ess=ess).flag(lasting))

    def _for_merging(self, means: Readout) -> "Mean":
        """This estimand in a form that equals any other which computes the same."""
        if self.statistic is None or isinstance(self.statistic, Statistic):
            return self
        layout = dataclasses.replace(means.layout, columns=())
        return dataclasses.replace(self, statistic=Statistic(self.statistic, layout, means.double))
