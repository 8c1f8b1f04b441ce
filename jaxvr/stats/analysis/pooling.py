"""Pooling the readouts of separate runs of one model."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Sequence

import jax
import numpy as np

from jaxvr.arrays import xp
from jaxvr.numerics import safe_divide
from jaxvr.stats.analysis import consistency
from jaxvr.stats.analysis.inference import read_off
from jaxvr.stats.diagnostics import BIAS_LIMIT, Diagnostic, Diagnostics
from jaxvr.stats.readout import Evidence, MeanErrors, Readout
from jaxvr.stats.sums import reframing
from jaxvr.types import NDArray

_NEGLIGIBLE_LOG_SCALE = -45.0  # a run that much lighter than another adds nothing, and its frame must not underflow


def pool(runs: Sequence[Readout]) -> Readout:
    """The means of all the runs' groups together, with α fitted on all of them."""
    first = runs[0]
    evidence = _pool_evidence(_at_one_log_scale([run.evidence for run in runs], first.layout.q))
    pooled = read_off(evidence, first.layout, independent=first.warmup is None)
    pooled = dataclasses.replace(pooled, home=first.home).flag(lasting_diagnostics(runs))
    if evidence.keys:
        pooled = pooled.flag({Diagnostic.SAME_KEY: _has_repeats(evidence.keys)})
    if evidence.digests:
        pooled = pooled.flag({Diagnostic.SAME_DATA: _has_repeats(evidence.digests)})
    return pooled if first.warmup is None else _with_initial_bias(pooled, runs)


def lasting_diagnostics(runs: Sequence[Readout]) -> Diagnostics:
    """The flags that more data of the same kind cannot cure."""
    tested = {diagnostic for run in runs for diagnostic in run.diagnostics if diagnostic.survives_merging}
    lasting: Diagnostics = {}
    for diagnostic in sorted(tested):
        if diagnostic == Diagnostic.RUN_LEFT_OUT:  # the replications of all runs are counted through
            lasting[diagnostic] = xp.concatenate([_left_out(run) for run in runs])
        else:
            lasting[diagnostic] = functools.reduce(operator.or_, (run.raised(diagnostic) for run in runs))
    return lasting


def _left_out(run: Readout) -> NDArray:
    if Diagnostic.RUN_LEFT_OUT in run.diagnostics:
        return xp.ravel(run.diagnostics[Diagnostic.RUN_LEFT_OUT])
    return np.zeros(run.evidence.groups.fixed, bool)


def _pool_evidence(parts: Sequence[Evidence]) -> Evidence:
    stack = jax.tree.map(lambda *leaves: xp.stack(leaves), *(part.moments for part in parts))
    return parts[0]._replace(
        moments=reframing.merge(stack),
        groups=functools.reduce(operator.add, (part.groups for part in parts)),
        n=functools.reduce(operator.add, (part.n for part in parts)),
        keys=tuple(itertools.chain.from_iterable(part.keys for part in parts)),
        digests=tuple(itertools.chain.from_iterable(map(consistency.digests_of, parts))),
        mean_errors=_worst_mean_errors([part.mean_errors for part in parts if part.mean_errors is not None]),
    )


def _at_one_log_scale(parts: list[Evidence], q: int) -> list[Evidence]:
    """Runs of an ``Unnormalized``, with their weights divided by one number: the largest of their scales."""
    if parts[0].log_scale is None:
        return parts
    log_scales = xp.stack([part.log_scale for part in parts])
    common = log_scales.max()
    factors = xp.exp(xp.maximum(log_scales - common, _NEGLIGIBLE_LOG_SCALE))
    is_value = np.arange(len(parts[0].moments.peak)) >= q
    return [
        part._replace(moments=reframing.multiplied(part.moments, xp.where(is_value, factor, 1)), log_scale=common)
        for part, factor in zip(parts, factors, strict=True)
    ]


def _worst_mean_errors(parts: list[MeanErrors]) -> MeanErrors | None:
    """Runs usually share the estimate of a control's mean, so pooling them does not reduce its error."""
    if not parts:
        return None
    stderr, df, ok = (xp.stack(field) for field in zip(*parts, strict=True))
    return MeanErrors(stderr.max(0), df.min(), ok.all())


def _has_repeats(marks: Sequence[NDArray]) -> NDArray:
    words = xp.stack(marks)
    return (words[:, None] == words).all(-1).sum() > len(marks)


def _with_initial_bias(pooled: Readout, runs: Sequence[Readout]) -> Readout:
    """Long runs share their bias, so it stays as it is while the standard error falls."""
    sizes = xp.stack([run.evidence.moments.sums.size.sum() for run in runs])
    shares = sizes / sizes.sum()
    bias = sum(share * run.bias_ratio * run.stderr for share, run in zip(shares, runs, strict=True))
    bias_ratio = safe_divide(bias, pooled.stderr)
    pooled = dataclasses.replace(
        pooled,
        warmup=xp.stack([run.warmup for run in runs]).min(),
        bias_ratio=bias_ratio,
        ess=None if runs[0].ess is None else functools.reduce(operator.add, (run.ess for run in runs)),
    )
    biased = pooled.raised(Diagnostic.INITIAL_BIAS) | (bias_ratio > BIAS_LIMIT)
    return pooled.flag({Diagnostic.INITIAL_BIAS: biased})
