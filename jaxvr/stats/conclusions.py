"""From moments to the fields of an ``Estimate``, its flags among them."""

from typing import Any, NamedTuple

import numpy as np

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.numerics import float_dtype, safe_divide, safe_sqrt
from jaxvr.stats import moments, problems, regression, tails
from jaxvr.stats.layout import OutputLayout
from jaxvr.stats.moments import Moments
from jaxvr.stats.regression import Fit
from jaxvr.stats.tails import Tails


class Kind(NamedTuple):
    """What is static about a result."""

    layout: OutputLayout
    independent: bool  # whether its groups are of trials, rather than of long runs
    drawn: bool  # whether those were made from our own uniforms


def apart(found: Moments, layout: OutputLayout) -> Moments:
    """The moments with each value freed of the controls alone, and not of the values before it."""
    return (
        moments.projected(found, layout.q, np.eye(layout.rows - layout.q, dtype=float_dtype()))
        if layout.joint
        else found
    )


def read_off(kind: Kind, found: Moments, alpha: Any, k: Any) -> dict[str, Any]:
    layout, p = kind.layout, kind.layout.p
    found = apart(found, layout)
    if alpha is not None and layout.rows > layout.q + p:
        alpha = xp.pad(alpha, ((0, 0), (0, layout.rows - layout.q - p)))
    fit, size = regression.fit(found, alpha), found.sums.size.sum()
    mean, stderr, crude, rounding, ess = fit.mean[:p], fit.stderr[:p], fit.crude[:p], fit.rounding[:p], None
    if layout.compared:
        crude = xp.hypot(fit.crude[p : 2 * p], fit.crude[2 * p :])
        rounding = xp.maximum(rounding, fit.rounding[p : 2 * p] + fit.rounding[2 * p :])
    if layout.weights:
        crude, ess = _unweighted(found, fit, size * k, layout)
    exact = stderr * xp.sqrt(size) <= rounding
    # An exact fit is believable for a smooth output. For a count it more likely means that the
    # exceptions have not yet been seen.
    discrete = np.repeat(layout.discrete, layout.sizes)
    flags = {
        "not finite": ~fit.finite[:p],
        "no variation": ((fit.crude[:p] == 0) | (discrete & exact)) & (size > 1),
        "too few groups": fit.too_few,
        "wrong mean": fit.wrong_mean,
    }
    shape = Tails(*(x[layout.q : layout.q + p] for x in Tails.of(found, k)))
    flags |= _thin(shape, ~exact, discrete, None if ess is None else ess / (size * k))
    if kind.drawn:
        flags["grid"] = _lost(found, fit, layout) > problems.BIAS_LIMIT * xp.hypot(stderr, rounding)
        flags["heavy tail"] = flags["heavy tail"] & ~flags["grid"]
    # Both points of a pair may well agree, so a pair is one trial.
    constant = kind.independent and not layout.weighted and (fit.crude[:p] == 0) / (size * xp.maximum(k / 2, 1))
    unseen = constant * xp.where(mean == 0, 1, xp.where((mean == 1) & discrete, -1, 0))
    lacking = safe_divide(tails.ENOUGH_EVENTS, shape.events)
    more = xp.where(flags["rare event"], lacking, xp.where(flags["heavy tail"] | flags["weights"], lacking**2, 1))
    table = None if layout.controls is None else fit.alpha[:, :p].reshape(*layout.controls, p)
    least = tails.least_error(found, k)[layout.q : layout.q + p]
    stderr = xp.where((stderr < least) & ~(exact & bool(layout.q)), least, stderr).astype(stderr.dtype)
    gain = safe_divide(crude / xp.sqrt(size * k), stderr) ** 2
    each = {
        "mean": mean,
        "stderr": stderr,
        "alpha": table,
        "variance_reduction": xp.where(stderr == 0, xp.where(crude > 0, np.inf, 1), gain),
        "ess": None if ess is None else xp.broadcast_to(ess, (p,)),
        "_rounding": rounding,
        "_skew": xp.where(exact, 0, tails.lean(shape.skewness, shape.kurtosis, size)),
        "_unseen": tree_stop_gradient(unseen).astype(mean.dtype),
    }
    fields = {name: None if x is None else layout.unflatten(x) for name, x in each.items()}
    return fields | {"df": fit.df, "ok": problems.none_of(flags), "_more": more.max(), "_problems": flags}


def _thin(shape: Tails, noisy: Any, discrete: Any, effective_share: Any) -> dict[str, Any]:
    """The flags for a variance that rests on too little, each for its likeliest cause."""
    thin = shape.thin & noisy
    weights = thin & (effective_share is not None and effective_share < 0.5)
    event = thin & ~weights & (shape.one_size | (discrete & (shape.events > 0.9)))
    return {"weights": weights, "rare event": event, "heavy tail": thin & ~weights & ~event}


def _unweighted(found: Moments, fit: Fit, evaluations: Any, layout: OutputLayout) -> tuple[Any, Any]:
    """The spread that the values would have with no weights, √E[w·(f − mean)²], and Kish's effective sample size.

    It takes the weights' own average and not 1, or their noise would swamp a spread that is small next to the mean.
    """
    sums, frame, p = moments.pooled(found), found.frame, layout.p
    means = tree_stop_gradient(frame.shift + frame.scale * moments.mixed(moments.central(sums), 1, frame.unmix).mean)[
        layout.q :
    ]
    size = tree_stop_gradient(xp.hypot(means, fit.crude))  # each row's root mean square
    fitted, plain = safe_divide(tree_stop_gradient(fit.mean[:p]), size[p:-1]), safe_divide(means[:p], size[p:-1])
    crude = size[p:-1] * safe_sqrt(1 - 2 * fitted * plain + fitted**2 * means[-1])
    return crude, evaluations * safe_divide(means[-1], size[-1]) ** 2


def _lost(found: Moments, fit: Fit, layout: OutputLayout) -> Any:
    """What the grid leaves out of each mean. Controls take their share of the tail with them."""
    values, stats = slice(layout.q, layout.q + layout.p), tree_stop_gradient(moments.central(moments.pooled(found)))
    lost = tails.beyond_the_grid(found.peak[values], tree_stop_gradient(fit.crude[: layout.p]))
    if not layout.q:
        return lost
    return lost * xp.minimum(
        safe_sqrt(safe_divide(stats.square, moments.mixed(stats, 1, found.frame.unmix).square)[values]), 1
    )
