"""The mean of a recorded derivative, with the errors that its sampling error does not show."""

import dataclasses

from jaxvr.arrays import xp
from jaxvr.estimands.mean.estimand import Mean, MeanState
from jaxvr.numerics import safe_divide
from jaxvr.stats.analysis import tails
from jaxvr.stats.diagnostics import Diagnostic, Diagnostics
from jaxvr.stats.readout import Readout
from jaxvr.types import NDArray, PyTree


@dataclasses.dataclass(frozen=True)
class Derivative(Mean):
    """The mean of a derivative. Unlike other means it may well be a constant, or zero in some parameter.

    The ``bias`` of a readout, which finite differences have, is counted in the standard error.

    Attributes:
        root_error: the relative error to which boundary terms place their roots, or 0 if there are none. It bounds the
            error from below where every point finds the same root.
    """

    root_error: float = 0.0

    def read(self, means: Readout) -> Readout:
        result = super().read(means)
        floor = self._error_floor(means, result)
        stderr = xp.hypot(result.stderr, floor)
        return dataclasses.replace(
            result.flag(self._diagnose(means, result, floor)),
            stderr=stderr,
            bias_ratio=None if means.bias is None else safe_divide(means.bias, stderr),
            unseen=xp.zeros_like(result.mean),
            layout=dataclasses.replace(result.layout, places=means.layout.places),
        )

    def _error_floor(self, means: Readout, result: Readout) -> NDArray:
        """Return the error that more points would not remove."""
        floor = self.root_error * xp.abs(result.mean)
        if means.bias is not None:
            floor = xp.hypot(floor, means.bias)
        if self.statistic is None:
            # A derivative is often a step function, of which all the replicates of a net may hold the same count.
            one_step = tails.least_error(means.evidence.moments, means.evidence.k, any_step=True)
            floor = xp.maximum(floor, xp.where(result.stderr == 0, one_step[means.layout.value_rows], 0))
        return floor

    def _diagnose(self, means: Readout, result: Readout, floor: NDArray) -> Diagnostics:
        # A constant derivative is suspect only if all of it is zero, as it is for an event that never happened.
        constant = result.raised(Diagnostic.NO_VARIATION)
        flags = {Diagnostic.NO_VARIATION: constant & (constant & (result.mean == 0)).all()}
        for diagnostic in (Diagnostic.HEAVY_TAIL, Diagnostic.RARE_EVENT, Diagnostic.BEYOND_GRID):
            flags[diagnostic] = result.raised(diagnostic)
            if self.root_error or means.bias is not None:  # Below the floor, the spread is only that of rounding.
                flags[diagnostic] = flags[diagnostic] & (result.stderr > floor)
        if means.bias is None:
            flags[Diagnostic.WILD_DERIVATIVE] = flags[Diagnostic.HEAVY_TAIL] | result.raised(Diagnostic.NOT_FINITE)
        return flags

    def resume(self, result: Readout) -> MeanState:
        means = super().resume(dataclasses.replace(result, bias_ratio=None)).require()
        bias = None if result.bias_ratio is None else result.bias_ratio * result.stderr
        return MeanState(dataclasses.replace(means, bias=bias))

    def merge(self, *states: MeanState) -> MeanState:
        """Pool the runs. Their biases are averaged as their means are, and do not fall as the sampling error does."""
        runs = [state.means for state in states if state.means is not None]
        pooled = super().merge(*states)
        if len(runs) < 2 or all(run.bias is None for run in runs):
            return pooled
        sizes = [run.evidence.moments.sums.size.sum() for run in runs]
        total: PyTree = sum(size * run.bias for size, run in zip(sizes, runs, strict=True) if run.bias is not None)
        return MeanState(dataclasses.replace(pooled.require(), bias=total / sum(sizes)))
