"""A few long runs: a better standard error from the variation within them, and whether they agree."""

from typing import NamedTuple

import jax.scipy.special
import numpy as np
from scipy import special

from jaxvr.arrays import on_host, tree_stop_gradient, xp
from jaxvr.numerics import float_dtype, power_of_two, safe_divide, safe_sqrt
from jaxvr.sources.within_run import spectral
from jaxvr.types import NDArray, Scalar

_MAX_COMPARED_RUNS = 16  # many more runs may each be short, and then differ with no harm
_RHAT_LIMIT = 1.01
_MAX_RANKED = 2**16  # observations of each output
_BATCHES = 8  # in half a run
_SCORE_LIMIT = 3.3  # runs that agree show a normal score this large once in 2,000 times


def _normal_score_of_f(f: NDArray, numerator_df: Scalar, denominator_df: Scalar) -> NDArray:
    """The normal score of an F statistic (Paulson 1942)."""
    a = 2 / (9 * numerator_df)
    b = 2 / (9 * denominator_df)
    root = xp.minimum(f, 1e9) ** (1 / 3)
    return ((1 - b) * root - (1 - a)) / xp.sqrt(b * root * root + a)


class PooledError(NamedTuple):
    """The error of a few runs' mean, from the variation both between and within them."""

    stderr: NDArray
    df: NDArray
    disagree: NDArray  # for each output, whether the runs differ by more than the variation within them explains


def pool_errors(
    between: NDArray,
    between_df: NDArray,
    *,
    controlled_curve: NDArray,
    plain_curve: NDArray,
    kept_steps: NDArray,
    spread: NDArray,
    groups: int,
    surplus_steps: Scalar,
) -> PooledError:
    """Take the larger of the standard errors between the runs and within them, which cannot hide a disagreement.

    What the error between the runs has in excess rests on their few degrees of freedom alone (Satterthwaite 1946).
    Runs that are short, or that differ in length by more than twice, keep that error as it is.

    The curves are means over the runs, with the controls applied and without. ``spread`` is the standard deviation of
    one step of such a mean, and ``surplus_steps`` is what each run has beyond the curves.
    """
    p = controlled_curve.shape[1]
    steps = kept_steps.sum()
    components = spectral.cosine_components(xp.concatenate([controlled_curve, plain_curve], 1), kept_steps)
    count = spectral.choose_component_count(tree_stop_gradient(components), xp.tile(spread, 2), (kept_steps > 0).sum())
    scale = power_of_two(tree_stop_gradient(xp.abs(components).max(0)))
    used = xp.where(xp.arange(len(components))[:, None] < count, components / scale, 0)
    errors = scale * safe_sqrt((used * used).sum(0) / xp.maximum(count, 1))

    long_enough = (errors[p:] * spectral.MIN_ESS**0.5 <= spread).all()
    similar_lengths = xp.max(surplus_steps) <= steps
    usable = long_enough & similar_lengths & (count >= 4)

    within = errors[:p] * xp.sqrt(xp.mean(steps / (steps + surplus_steps)))
    f = tree_stop_gradient(safe_divide(between, within) ** 2)
    excess = 1 - 1 / xp.maximum(f, 1)
    df = 1 / ((1 - excess) ** 2 / (count + groups - 1) + excess**2 / (groups - 1)).max()
    return PooledError(
        stderr=xp.where(usable, xp.maximum(between, within), between).astype(between.dtype),
        df=xp.where(usable & (df > groups - 1), df, between_df).astype(between_df.dtype),
        disagree=usable & (_normal_score_of_f(f, groups - 1, xp.maximum(count, 1)) > _SCORE_LIMIT),
    )


class RHat(NamedTuple):
    """For each output, the rank-normalised split R-hat, and whether it shows that the runs disagree."""

    value: NDArray
    disagree: NDArray


def _rank_normalize(x: NDArray) -> NDArray:
    ordered = xp.sort(x.ravel())
    ranks = (xp.searchsorted(ordered, x, side="left") + xp.searchsorted(ordered, x, side="right")) / 2 + 0.5
    levels = ((ranks - 0.375) / (x.size + 0.25)).astype(float_dtype())
    return special.ndtri(levels) if on_host(x) else jax.scipy.special.ndtri(levels)


def _rhat_of_halves(halves: NDArray) -> RHat:
    """R-hat of half runs, shape (halves, steps).

    Runs that agree also exceed the limit if they vary slowly. So they are said to disagree only if the halves differ by
    clearly more than the batches within them do.
    """
    count, length = halves.shape
    eps = np.finfo(float_dtype()).eps
    between = halves.mean(1).var(ddof=1)
    within = halves.var(1, ddof=1).mean()
    value = xp.sqrt((length - 1) / length + between / xp.maximum(within, eps))

    batch_means = halves[:, length % _BATCHES :].reshape(count, _BATCHES, -1).mean(2)
    expected = batch_means.var(1, ddof=1).mean() / _BATCHES
    score = _normal_score_of_f(between / xp.maximum(expected, eps**2), count - 1, count * (_BATCHES - 1))
    return RHat(value, (value > _RHAT_LIMIT) & (score > _SCORE_LIMIT))


def split_rhat(outputs: list[NDArray], start: int) -> RHat | None:
    """Compare runs of shape (runs, steps) from step ``start`` on, in location and in scale (Vehtari et al. 2021).

    It gives None if there are too few runs, too many, or too few steps.
    """
    count, steps = outputs[0].shape
    stride = ((steps - start) * count - 1) // _MAX_RANKED + 1
    half = len(range(start, steps, stride)) // 2
    if not 2 <= count <= _MAX_COMPARED_RUNS or half < 2 * _BATCHES:
        return None
    values = []
    disagreements = []
    for runs in tree_stop_gradient(outputs):
        halves = runs[:, start::stride][:, : 2 * half].reshape(2 * count, half)
        location = _rhat_of_halves(_rank_normalize(halves))
        scale = _rhat_of_halves(_rank_normalize(abs(halves - xp.median(halves))))
        values.append(xp.maximum(location.value, scale.value))
        disagreements.append(location.disagree | scale.disagree)
    return RHat(xp.stack(values), xp.stack(disagreements))
