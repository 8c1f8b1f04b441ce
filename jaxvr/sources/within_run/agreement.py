"""A few long runs: a better error bar from the variation within them, and whether they agree."""

from typing import Any

import jax.scipy.special
import numpy as np
from scipy import special

from jaxvr.arrays import on_host, tree_stop_gradient, xp
from jaxvr.numerics import float_dtype, power_of_two, safe_divide, safe_sqrt
from jaxvr.sources.within_run import spectral
from jaxvr.stats.result import Estimate, flagged, flatten_outputs

MOST_COMPARED = 16  # runs; many more may each be short, and then differ with no harm
_RHAT = 1.01
_RANKED = 2**16  # observations of each output, at most
_BATCHES = 8  # in half a run
_SCORE = 3.3  # runs that agree show a normal score this large once in 2,000 times


def _score(f: Any, above: Any, below: Any) -> Any:
    """The normal score of an F statistic with these degrees of freedom (Paulson 1942)."""
    a, b, x = 2 / (9 * above), 2 / (9 * below), xp.minimum(f, 1e9) ** (1 / 3)
    return ((1 - b) * x - (1 - a)) / xp.sqrt(b * x * x + a)


def with_inner_variation(
    result: Estimate, curves: tuple[Any, Any], weights: Any, spread: Any, groups: int, beyond: Any
) -> Estimate:
    """The larger of the errors between the runs and within them, so that the second cannot hide a disagreement.

    ``curves`` are the mean curve with its controls and without, and ``spread`` is that of one of its steps. What the
    error between the runs has in excess rests on their few degrees of freedom alone (Satterthwaite 1946). Runs that
    are short, or that differ in length by more than twice, keep that error as it is.
    """
    p, kept = curves[0].shape[1], weights.sum()
    components = spectral.components(xp.concatenate(curves, 1), weights)[1]
    nu = spectral.components_to_use(tree_stop_gradient(components), xp.tile(spread, 2), (weights > 0).sum())
    scale = power_of_two(tree_stop_gradient(abs(components).max(0)))
    used = xp.where(xp.arange(len(components))[:, None] < nu, components / scale, 0)
    errors = scale * safe_sqrt((used * used).sum(0) / xp.maximum(nu, 1))
    usable = ((errors[p:] * spectral.LEAST_ESS**0.5 <= spread).all() & (xp.max(beyond) <= kept)) & (nu >= 4)
    within, between = errors[:p] * xp.sqrt(xp.mean(kept / (kept + beyond))), flatten_outputs(result.stderr)
    stderr = xp.where(usable, xp.maximum(between, within), between).astype(between.dtype)
    f = tree_stop_gradient(safe_divide(between, within) ** 2)
    excess = 1 - 1 / xp.maximum(f, 1)
    df = 1 / ((1 - excess) ** 2 / (nu + groups - 1) + excess**2 / (groups - 1)).max()
    return flagged(
        result,
        {"disagree": usable & (_score(f, groups - 1, xp.maximum(nu, 1)) > _SCORE)},
        stderr=result._layout.unflatten(stderr),
        df=xp.where(usable & (df > groups - 1), df, result.df).astype(result.df.dtype),
    )


def _normal_ranks(x: Any) -> Any:
    ordered = xp.sort(x.ravel())
    ranks = sum(xp.searchsorted(ordered, x, side=side) for side in ("left", "right")) / 2 + 0.5
    ndtri: Any = special.ndtri if on_host(x) else jax.scipy.special.ndtri
    return ndtri(((ranks - 0.375) / (x.size + 0.25)).astype(float_dtype()))


def _split_rhat(halves: Any) -> tuple[Any, Any]:
    """R-hat, and the normal score of how much more the halves differ than their batches do."""
    count, length = halves.shape
    between, within = halves.mean(1).var(ddof=1), halves.var(1, ddof=1).mean()
    batches = halves[:, length % _BATCHES :].reshape(count, _BATCHES, -1).mean(2).var(1, ddof=1).mean() / _BATCHES
    least = np.finfo(float_dtype()).eps
    rhat = xp.sqrt((length - 1) / length + between / xp.maximum(within, least))
    return rhat, _score(between / xp.maximum(batches, least**2), count - 1, count * (_BATCHES - 1))


def compared(result: Estimate, outputs: list[Any], start: int) -> Estimate:
    """With the rank-normalised split R-hat of runs of shape (runs, steps), from ``start`` (Vehtari et al. 2021).

    Runs that agree also pass 1.01 if they vary slowly, so they are flagged only if their batches do not explain it.
    """
    count, steps = outputs[0].shape
    stride = ((steps - start) * count - 1) // _RANKED + 1
    half = len(range(start, steps, stride)) // 2
    if not 2 <= count <= MOST_COMPARED or half < 2 * _BATCHES:
        return result
    found = []
    for runs in tree_stop_gradient(outputs):
        halves = runs[:, start::stride][:, : 2 * half].reshape(2 * count, half)
        found.append([_split_rhat(_normal_ranks(x)) for x in (halves, abs(halves - xp.median(halves)))])
    rhats, scores = (xp.stack([xp.stack([kind[j] for kind in both]) for both in found]) for j in (0, 1))
    apart = ((rhats > _RHAT) & (scores > _SCORE)).any(1) & ~result._problems["same runs"]
    apart = (apart | result._problems.get("disagree", False)) & ~result._problems["not finite"]
    return flagged(result, {"disagree": apart}, _rhat=xp.where(apart, rhats.max(1), 1).max().astype(float_dtype()))
