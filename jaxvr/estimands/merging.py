"""``merge``: one result from those of separate runs."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxvr import checks
from jaxvr.arrays import canonicalize, library_settings, to_host, xp
from jaxvr.estimands.derivatives.estimand import Derivative
from jaxvr.estimands.mean.estimand import Mean, MeanState
from jaxvr.stats.analysis import consistency
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.readout import Readout
from jaxvr.stats.results.result import Estimate, readout_of

_DIFFERENT_ALPHA = "These results were made with different `alpha`. Use the same for every run."


@library_settings()
def merge(*estimates: Estimate | Sequence[Estimate]) -> Estimate:
    """Pool separate runs into the estimate that all their groups together would give, with α fitted on all of them.

    Args:
        *estimates: results of one model, with the same sampler, group size, ``alpha`` and ``statistic``, and with
            different keys. They may also come as one list.

    Returns:
        An ``Estimate`` whose ``n`` counts all the runs. It keeps the warnings that more data cannot cure. Its ``ok``
        is also false if a run is given twice, or if two runs lie more than seven standard errors apart.

    Example:
        >>> import jax, jaxvr as vr
        >>> runs = [vr.estimate(key, lambda u: u[0], dim=1, n=1000) for key in jax.random.split(jax.random.key(0), 3)]
        >>> vr.merge(runs).n
        3000

    References:
        Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance", The American Statistician 37.
    """
    results = _as_list(estimates)
    if any(xp.ndim(result.ok) for result in results):
        raise ValueError("`merge` got a batch of results. Pass them one by one, or call it under jax.vmap.")
    if not checks.is_traced(results):
        results = to_host(results)  # where results from any devices can meet
    runs = _with_common_columns([readout_of(result) for result in results])
    runs = _with_common_derivative(runs)
    for run in runs:
        _check_mergeable(run, runs[0])
    estimand = runs[0].estimand or Mean()
    assert isinstance(estimand, Mean)  # the others mark their results as derived
    with jax.enable_x64(any(run.double for run in runs)):
        states = [canonicalize(estimand.resume(run)) for run in runs]
    pooled = estimand.merge(*states).require()
    disagree = pooled.raised(Diagnostic.MERGED_RUNS_DISAGREE) | (consistency.disagreements(runs) >= 0).any()
    return estimand.finalize(MeanState(pooled.flag({Diagnostic.MERGED_RUNS_DISAGREE: disagree})))


def _as_list(arguments: Sequence[Estimate | Sequence[Estimate]]) -> list[Estimate]:
    given = arguments[0] if len(arguments) == 1 and isinstance(arguments[0], list | tuple) else arguments
    results = [each for each in given if isinstance(each, Estimate)]
    if not results or len(results) < len(given):
        raise TypeError("`merge` takes one or more Estimates, as in merge(a, b).")
    return results


def _with_common_columns(runs: list[Readout]) -> list[Readout]:
    """Columns are matched by position. They keep their names if all the runs that have names agree on them."""
    names = {run.layout.columns for run in runs if run.layout.columns}
    if len(names) > len(set(map(frozenset, names))):
        raise ValueError("These results have the same columns in different orders. Summarize the tables in one order.")
    columns = names.pop() if len(names) == 1 else ()
    return [dataclasses.replace(run, layout=dataclasses.replace(run.layout, columns=columns)) for run in runs]


def _with_common_derivative(runs: list[Readout]) -> list[Readout]:
    """A gradient that was saved without an extension has no estimand, and takes that of the other gradients."""
    known = [run.estimand for run in runs if isinstance(run.estimand, Derivative) and run.estimand.statistic is None]
    if not known:
        return runs
    return [
        dataclasses.replace(run, estimand=known[0])
        if run.estimand is None and Diagnostic.DISCONTINUITY in run.diagnostics
        else run
        for run in runs
    ]


def _check_mergeable(run: Readout, first: Readout) -> None:
    if run.layout.derived:
        raise ValueError(
            "Quantiles, multilevel results and a statistic from a file are not means of their groups. Run again "
            "with a larger n."
        )
    if (run.layout, run.estimand, run.warmup is None) != (first.layout, first.estimand, first.warmup is None):
        raise ValueError("These results have different outputs, controls or statistics. Merge runs of one model.")
    evidence, expected = run.evidence, first.evidence
    if (evidence.alpha is None, evidence.moments.folds) != (expected.alpha is None, expected.moments.folds):
        raise ValueError(_DIFFERENT_ALPHA)
    if run.warmup is not None and not checks.is_traced(evidence.groups) and evidence.groups.value < 2:
        raise ValueError("A single long run has no independent groups to pool. Use at least 2 replications.")
    if checks.is_traced(evidence, expected):
        return
    if float(evidence.k) != float(expected.k):
        raise ValueError(
            f"These results have groups of {expected.k:.0f} and of {evidence.k:.0f} points. Use the same "
            "sampler, and with Sobol the same n."
        )
    if expected.alpha is not None and not np.array_equal(np.asarray(evidence.alpha), expected.alpha):
        raise ValueError(_DIFFERENT_ALPHA)
