"""Adding the error of estimated control means to a finished readout.

Long runs judge their own warm-up and effective size against their own standard error, so this comes last.
"""

import dataclasses

from jaxvr.arrays import library_settings, on_host, to_host, tree_stop_gradient, xp
from jaxvr.numerics import dot, safe_divide
from jaxvr.stats.analysis.inference import read_off
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.readout import MeanErrors, Readout


@library_settings()
def with_mean_errors(readout: Readout, errors: MeanErrors | None) -> Readout:
    if errors is None or readout.alpha is None:
        return readout
    if on_host(readout.mean):
        errors = to_host(errors)
    evidence = readout.evidence._replace(mean_errors=errors)
    between_groups = read_off(evidence, readout.layout, independent=readout.warmup is None)
    # The readout's own error may hold more than the variation between its groups, so it is kept and added to.
    stderr = xp.hypot(readout.stderr, dot(errors.stderr, xp.abs(readout.alpha))).astype(readout.stderr.dtype)
    own_share = tree_stop_gradient(xp.where(stderr == 0, 1, safe_divide(readout.stderr, stderr)))
    retested = {name: between_groups.diagnostics[name] for name in (Diagnostic.WRONG_MEAN, Diagnostic.DOUBTFUL_MEAN)}
    return dataclasses.replace(
        readout.flag(retested),
        stderr=stderr,
        df=between_groups.df,
        skew=readout.skew * own_share**3,
        variance_reduction=between_groups.variance_reduction,
        bias_ratio=None if readout.bias_ratio is None else readout.bias_ratio * own_share,
        evidence=evidence,
    )
