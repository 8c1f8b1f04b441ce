"""Runs in hand of which some are much shorter than the rest.

Runs are cut into segments over the length that all of them have, and at most half of that can be deleted. So one run
that died early would cap the warm-up of all, and hide their drift. The warm-up is therefore chosen, and the bias is
checked, on the runs of usual length. A shorter run then joins them if it gets far enough past that warm-up, and is
otherwise left out and named.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxvr import checks
from jaxvr.arrays import xp
from jaxvr.numerics import safe_divide
from jaxvr.sources.in_hand.data import analyse
from jaxvr.sources.in_hand.series import StepSeries
from jaxvr.sources.in_hand.timed_series import TimedSeries
from jaxvr.stats.diagnostics import Diagnostic, Diagnostics
from jaxvr.stats.readout import Readout
from jaxvr.types import NDArray

_USUAL_SHARE = 0.75  # of the median length, which a run of usual length reaches


def analyse_runs(function: Callable[..., Readout], runs: StepSeries | TimedSeries, *arrays: NDArray) -> Readout:
    """``analyse``, with no short run deciding for the others."""
    lengths = runs.lengths()
    if lengths is None or lengths.max() <= runs.given_warmup:  # the second is refused further on
        return analyse(function, runs, *arrays)
    kept = lengths > runs.given_warmup
    median = np.sort(lengths[kept])[kept.sum() // 2]
    usual = kept & (lengths >= _USUAL_SHARE * median)
    if usual.all():
        return analyse(function, runs, *arrays)

    readout = analyse(function, runs.select(np.flatnonzero(usual)), *arrays)
    if runs.automatic and checks.is_traced(readout.warmup):
        kept = usual  # the shapes must be static, so the warm-up cannot decide
    elif runs.automatic:
        kept = usual | (lengths >= 2 * np.asarray(readout.warmup))
    if (kept != usual).any():
        more_runs = runs.select(np.flatnonzero(kept))
        if runs.automatic:
            more_runs = dataclasses.replace(more_runs, min_warmup=np.asarray(readout.warmup))
        readout = _with_checks_of(readout, analyse(function, more_runs, *arrays))
    return readout if kept.all() else readout.flag({Diagnostic.RUN_LEFT_OUT: ~kept})


def _with_checks_of(usual: Readout, every: Readout) -> Readout:
    """The readout of ``every`` run that is kept, with what the ``usual`` ones showed over their greater length."""
    assert usual.bias_ratio is not None and every.bias_ratio is not None
    bias_ratio = xp.maximum(every.bias_ratio, safe_divide(usual.bias_ratio * usual.stderr, every.stderr))
    inherited = [name for name in (Diagnostic.INITIAL_BIAS, Diagnostic.RUNS_DISAGREE) if name in usual.diagnostics]
    diagnostics: Diagnostics = {name: every.raised(name) | usual.raised(name) for name in inherited}
    rhats = [rhat for rhat in (usual.rhat, every.rhat) if rhat is not None]
    rhat = xp.stack(rhats).max() if rhats else None
    return dataclasses.replace(every.flag(diagnostics), bias_ratio=bias_ratio, rhat=rhat)
