"""From the moments of independent groups to means, standard errors and diagnostics."""

from typing import NamedTuple

import numpy as np

from jaxvr.arrays import on_host, tree_stop_gradient, xp
from jaxvr.numerics import dot, float_dtype, safe_divide, safe_sqrt
from jaxvr.stats.analysis import regression, tails
from jaxvr.stats.analysis.regression import Fit
from jaxvr.stats.analysis.tails import Tails
from jaxvr.stats.diagnostics import BIAS_LIMIT, Diagnostic, Diagnostics
from jaxvr.stats.readout import Evidence, MeanErrors, Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.sums import moments, reframing
from jaxvr.stats.sums.moments import Moments
from jaxvr.tracing import compiling
from jaxvr.types import NDArray


class _Sampling(NamedTuple):
    """What is static about the evidence."""

    layout: OutputLayout
    independent: bool  # whether the groups are of trials, rather than of long runs
    on_grid: bool  # whether those trials were made from our own uniforms


class _Inference(NamedTuple):
    """The fields of a ``Readout`` that follow from the moments."""

    mean: NDArray
    stderr: NDArray
    df: NDArray
    alpha: NDArray | None
    variance_reduction: NDArray
    rounding: NDArray
    skew: NDArray
    unseen: NDArray
    growth: NDArray
    diagnostics: Diagnostics
    ess: NDArray | None


def read_off(evidence: Evidence, layout: OutputLayout, independent: bool = True) -> Readout:
    """The means that the groups behind ``evidence`` give. The steps of long runs are not ``independent``."""
    sampling = _Sampling(layout, independent, on_grid=independent and bool(evidence.keys))
    infer = _infer if on_host(evidence.moments) else _infer_compiled
    inference = infer(sampling, evidence.moments, evidence.alpha, evidence.k, evidence.mean_errors)
    return Readout(**inference._asdict(), evidence=evidence, layout=layout)


def marginal_moments(joint: Moments, layout: OutputLayout) -> Moments:
    """The moments with each value freed of the controls alone, and not of the values before it."""
    if not layout.joint:
        return joint
    return reframing.projected(joint, layout.q, np.eye(layout.rows - layout.q, dtype=float_dtype()))


def _infer(
    sampling: _Sampling, joint: Moments, alpha: NDArray | None, k: NDArray, mean_errors: MeanErrors | None
) -> _Inference:
    layout = sampling.layout
    p = layout.p
    marginal = marginal_moments(joint, layout)
    if alpha is not None and layout.auxiliary_rows:
        alpha = xp.pad(alpha, ((0, 0), (0, layout.auxiliary_rows)))
    fit = regression.fit(marginal, alpha, None if mean_errors is None else mean_errors.stderr)
    groups = marginal.sums.size.sum()
    evaluations = groups * k

    mean = fit.mean[:p]
    stderr = fit.stderr[:p]
    rounding = fit.rounding[:p]
    crude: NDArray = fit.crude[:p]
    ess = mean_weight = None
    if layout.compared:
        crude = xp.hypot(fit.crude[p : 2 * p], fit.crude[2 * p :])
        rounding = xp.maximum(rounding, fit.rounding[p : 2 * p] + fit.rounding[2 * p :])
    if layout.weights:
        crude, ess, mean_weight = _without_weights(marginal, fit, evaluations, layout)

    exact = stderr * xp.sqrt(groups) <= rounding
    constant = fit.crude[:p] == 0
    discrete = np.repeat(layout.discrete, layout.sizes)
    diagnostics = {
        Diagnostic.NOT_FINITE: ~fit.finite[:p],
        # An exact fit is believable for a smooth output. For a count it more likely means that the exceptions have
        # not yet been seen.
        Diagnostic.NO_VARIATION: (constant | (discrete & exact)) & (groups > 1),
        Diagnostic.TOO_FEW_GROUPS: fit.too_few,
        Diagnostic.WRONG_MEAN: fit.wrong_mean,
    }
    shape = Tails(*(each[layout.value_rows] for each in Tails.of(marginal, k)))
    diagnostics |= _thin_variance(shape, ~exact, discrete, None if ess is None else ess / evaluations)
    if layout.weighted:
        diagnostics[Diagnostic.UNDERFLOW] = _underflows(mean, xp.hypot(stderr, rounding), constant, mean_weight)
    if sampling.on_grid:
        beyond_grid = _mass_beyond_grid(marginal, fit, layout) > BIAS_LIMIT * xp.hypot(stderr, rounding)
        diagnostics[Diagnostic.BEYOND_GRID] = beyond_grid
        diagnostics[Diagnostic.HEAVY_TAIL] = diagnostics[Diagnostic.HEAVY_TAIL] & ~beyond_grid

    unseen = xp.where(mean == 0, 1, xp.where((mean == 1) & discrete, -1, 0))
    # Both points of a pair may well agree, so a pair is one trial.
    trials = groups * xp.maximum(k / 2, 1)
    unseen = unseen * (constant / trials if sampling.independent and not layout.weighted else 0)

    floor = tails.least_error(marginal, k)[layout.value_rows]
    explained_by_controls = exact & bool(layout.q)
    stderr = xp.where((stderr < floor) & ~explained_by_controls, floor, stderr).astype(stderr.dtype)
    df = fit.df
    skew = xp.where(exact, 0, tails.effective_skew(shape.skewness, shape.kurtosis, groups))
    if mean_errors is not None:
        diagnostics[Diagnostic.DOUBTFUL_MEAN] = ~mean_errors.ok
        stderr, df, skew = _with_mean_errors(stderr, df, skew, fit.alpha[:, :p], mean_errors)
    gain = safe_divide(crude / xp.sqrt(evaluations), stderr) ** 2
    return _Inference(
        mean=mean,
        stderr=stderr,
        df=df,
        alpha=None if layout.controls is None else fit.alpha[:, :p],
        variance_reduction=xp.where(stderr == 0, xp.where(crude > 0, np.inf, 1), gain),
        rounding=rounding,
        skew=skew,
        unseen=tree_stop_gradient(unseen).astype(mean.dtype),
        growth=_growth(diagnostics, shape),
        diagnostics=diagnostics,
        ess=None if ess is None else xp.broadcast_to(ess, (p,)),
    )


_infer_compiled = compiling.jit(_infer, 1)  # traced once for all the runs of one kind


def _thin_variance(shape: Tails, noisy: NDArray, discrete: NDArray, effective_share: NDArray | None) -> Diagnostics:
    """The flags for a variance that rests on too little, each for its likeliest cause."""
    thin = shape.thin & noisy
    few_weights = thin & (effective_share is not None and effective_share < 0.5)
    rare_event = thin & ~few_weights & (shape.one_size | (discrete & (shape.events > 0.9)))
    return {
        Diagnostic.FEW_WEIGHTS: few_weights,
        Diagnostic.RARE_EVENT: rare_event,
        Diagnostic.HEAVY_TAIL: thin & ~few_weights & ~rare_event,
    }


def _underflows(mean: NDArray, error: NDArray, constant: NDArray, mean_weight: NDArray | None) -> NDArray:
    """Whether the weights that were too small for a float, and so became 0, could have moved the mean by its error."""
    tiny = np.finfo(float_dtype()).tiny
    if mean_weight is None:
        return ~constant & (BIAS_LIMIT * error <= tiny)
    typical_value = xp.maximum(safe_divide(xp.abs(mean), mean_weight), 1)
    return (~constant | (mean_weight < tiny**0.5)) & (BIAS_LIMIT * error <= tiny * typical_value)


def _with_mean_errors(
    stderr: NDArray, df: NDArray, skew: NDArray, alpha: NDArray, errors: MeanErrors
) -> tuple[NDArray, NDArray, NDArray]:
    """The standard error, Satterthwaite's degrees of freedom and the skew, with the errors of the controls' means.

    How those errors are correlated is not known, so each is taken to act in the same direction.
    """
    added = dot(errors.stderr, xp.abs(alpha))
    total = xp.hypot(stderr, added)
    share = tree_stop_gradient(safe_divide(added, total) ** 2)
    combined_df = 1 / ((1 - share) ** 2 / xp.maximum(df, 1) + share**2 / xp.maximum(errors.df, 1)).max()
    return total, xp.minimum(combined_df, df + errors.df).astype(df.dtype), skew * (1 - share) ** 1.5


def _growth(diagnostics: Diagnostics, shape: Tails) -> NDArray:
    """The factor on n that would give enough events. A heavy tail yields them far more slowly than a rare event."""
    lacking = safe_divide(tails.ENOUGH_EVENTS, shape.events)
    heavy = diagnostics[Diagnostic.HEAVY_TAIL] | diagnostics[Diagnostic.FEW_WEIGHTS]
    return xp.where(diagnostics[Diagnostic.RARE_EVENT], lacking, xp.where(heavy, lacking**2, 1)).max()


def _without_weights(
    marginal: Moments, fit: Fit, evaluations: NDArray, layout: OutputLayout
) -> tuple[NDArray, NDArray, NDArray]:
    """The values' spread with no weights, √E[w·(f − mean)²]; Kish's effective sample size; and the mean weight.

    It takes the weights' own average and not 1, or their noise would swamp a spread that is small next to the mean.
    The rows are those of f·w, of f·√w and of w.
    """
    frame = marginal.frame
    p = layout.p
    in_frame = moments.transformed(moments.central(moments.pooled(marginal)), 1, frame.unmix).mean
    means = tree_stop_gradient(frame.shift + frame.scale * in_frame)[layout.q :]
    root_mean_squares = tree_stop_gradient(xp.hypot(means, fit.crude))
    size = root_mean_squares[p:-1]  # √E[w·f²]
    fitted = safe_divide(tree_stop_gradient(fit.mean[:p]), size)
    plain = safe_divide(means[:p], size)
    crude = size * safe_sqrt(1 - 2 * fitted * plain + fitted**2 * means[-1])
    return crude, evaluations * safe_divide(means[-1], root_mean_squares[-1]) ** 2, means[-1]


def _mass_beyond_grid(marginal: Moments, fit: Fit, layout: OutputLayout) -> NDArray:
    """What the grid of uniforms leaves out of each mean. Controls take their share of the tail with them."""
    values = layout.value_rows
    missed = tails.beyond_the_grid(marginal.peak[values], tree_stop_gradient(fit.crude[: layout.p]))
    if not layout.q:
        return missed
    residual = tree_stop_gradient(moments.central(moments.pooled(marginal)))
    plain = moments.transformed(residual, 1, marginal.frame.unmix)
    return missed * xp.minimum(safe_sqrt(safe_divide(residual.square, plain.square)[values]), 1)
