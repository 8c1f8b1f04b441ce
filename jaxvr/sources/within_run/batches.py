"""What the batch means of one long run show: skewness, a slow start, or states that are seldom left."""

from typing import NamedTuple

import numpy as np

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.numerics import dot, float_dtype, power_of_two, safe_divide, safe_sqrt
from jaxvr.sources.within_run.spectral import MIN_ESS
from jaxvr.stats.analysis import tails
from jaxvr.types import NDArray, Scalar

_BATCHES = 32
_START_FRACTIONS = 2.0 ** -np.arange(2, 10.1, 0.5)  # the leading parts of a run that are tried as a slow start

# By how many standard errors the start of a run must differ from the rest of it:
_SUSPECT_START = 1.9  # to widen the interval;
_CLEAR_START = 3.4  # to be deleted;
_CLEAR_START_IN_TAIL = 4.0  # for either, on the side of a long tail, where an ordinary excursion looks the same;
_OBVIOUS_START = 10.0  # for MSER to manage alone.

_LONG_TAIL_SKEWNESS = 0.7  # segment means with more skewness than this have a long tail
_SWITCHING_CORRELATION = 0.42  # independent batches show this correlation between neighbours in one run of 250
_ESS_FOR_LONG_TAIL = 400  # with less, a run with a long tail has too often missed its large excursions


class _BatchStatistics(NamedTuple):
    """Statistics of the batch means of a run, for each output."""

    skewness: NDArray  # of the mean of the whole run
    kurtosis: NDArray
    correlation: NDArray  # between neighbouring batches
    stderr: NDArray  # of the mean, from the differences between neighbours, which a slow drift hardly changes
    segment_skewness: NDArray  # of the segment means, which are many more than the batches
    size: NDArray  # the number of batches


def kept_steps_from(cut: Scalar, lengths: np.ndarray) -> NDArray:
    """The length of each segment, or 0 for the first ``cut`` segments."""
    return xp.where(xp.arange(len(lengths)) >= cut, lengths.astype(float_dtype()), 0)


def _centred(curve: NDArray, kept_steps: NDArray) -> NDArray:
    """The curve less the mean of its kept segments, and 0 in the others."""
    kept = kept_steps[:, None] > 0
    deviations = xp.where(kept, curve - curve[-1], 0)
    return xp.where(kept, deviations - dot(kept_steps / kept_steps.sum(), deviations), 0)


def _batch_statistics(curve: NDArray, kept_steps: NDArray) -> _BatchStatistics:
    share = kept_steps / kept_steps.sum()
    centred = _centred(curve, kept_steps)
    segments = (kept_steps > 0).sum()
    count = xp.minimum(segments, _BATCHES)
    batch_of_segment = xp.minimum((xp.cumsum(kept_steps > 0) - 1) * count // xp.maximum(segments, 1), count - 1)
    membership = xp.where(batch_of_segment == xp.arange(_BATCHES)[:, None], share, 0)

    # What each batch adds to the run's mean, scaled so that its fourth power cannot overflow.
    terms = dot(membership, centred)
    scale = power_of_two(abs(terms).max(0))
    terms = terms / scale
    square = (terms * terms).sum(0)
    differences = xp.where(xp.arange(1, _BATCHES)[:, None] < count, terms[1:] - terms[:-1], 0)

    x = centred / power_of_two(xp.abs(centred).max(0))
    return _BatchStatistics(
        skewness=safe_divide((terms**3).sum(0), safe_sqrt(square) ** 3),
        kurtosis=count * safe_divide((terms**4).sum(0), square**2),
        correlation=safe_divide((terms[1:] * terms[:-1]).sum(0), square),
        stderr=scale * safe_sqrt((differences * differences).sum(0) * count / xp.maximum(2 * count - 2, 1)),
        segment_skewness=safe_divide(dot(share, x * x * x), safe_sqrt(dot(share, x * x)) ** 3),
        size=count,
    )


def cut_past_faint_start(curve: NDArray, lengths: np.ndarray, cut: Scalar, threshold: float = _CLEAR_START) -> Scalar:
    """The cut, moved later if the start differs from the rest by too little for MSER to follow it to its end.

    A decay like exp(−t/τ) stands out most over its first 1.26τ, so three times the clearest such stretch is deleted.
    """
    segments = len(curve)
    if segments < _BATCHES:
        return cut
    steps = lengths.astype(float_dtype())
    share = steps / steps.sum()
    ends = np.unique(np.ceil(_START_FRACTIONS * segments).astype(np.int32))
    fractions = np.cumsum(share)[ends - 1, None]
    batches = _batch_statistics(curve, kept_steps_from(cut, lengths))

    # In a stationary run these partial sums are a Brownian bridge, whose standard deviation divides them.
    partial_sums = xp.cumsum(share[:, None] * _centred(curve, steps), 0)[ends - 1]
    scores = safe_divide(partial_sums, batches.stderr * (fractions * (1 - fractions)) ** 0.5)
    in_tail = xp.sign(scores) * batches.segment_skewness > _LONG_TAIL_SKEWNESS
    clear_scores = xp.where(abs(scores) > xp.where(in_tail, _CLEAR_START_IN_TAIL, threshold), abs(scores), 0)

    faint = (clear_scores.max(0) > 0) & (clear_scores.max(0) < _OBVIOUS_START)
    later_cut = xp.where(faint, 3 * xp.take(ends, clear_scores.argmax(0)), 0).max()
    return xp.maximum(cut, xp.minimum(later_cut, segments // 2)).astype(np.int32)


class SingleRunChecks(NamedTuple):
    """What one run says of its own interval, for each output."""

    skew: NDArray  # by which to widen the interval on one side
    short: NDArray  # its effective sample size is too small
    skewed: NDArray  # its effective sample size is too small for its long tail
    switching: NDArray  # it stays at one level for long stretches
    growth: NDArray  # how many times as many steps might cure all outputs


def check_single_run(
    curve: NDArray, lengths: np.ndarray, cut: Scalar, *, automatic: bool, stderr: NDArray, ess: NDArray
) -> SingleRunChecks:
    """Check a run whose first ``cut`` segments are deleted. ``automatic`` says that the cut was chosen from the run."""
    kept_steps = kept_steps_from(cut, lengths)
    steps = kept_steps.sum()
    batches = _batch_statistics(curve, kept_steps)

    # Neighbouring batches share their excursions, so there is more skewness than they show.
    skew = tails.effective_skew(batches.skewness, batches.kurtosis, batches.size) * (
        1 + 2 * xp.maximum(batches.correlation, 0)
    )
    if automatic:
        # The interval also reaches toward where the mean would be if a suspect start were deleted.
        later = kept_steps_from(cut_past_faint_start(curve, lengths, cut, _SUSPECT_START), lengths)
        shift = dot(later / later.sum(), _centred(curve, kept_steps))
        skew = skew + safe_divide(shift, tree_stop_gradient(stderr))

    short = ess < MIN_ESS

    # One stay in another state can pass for a warm-up, if it takes nearly all that may be deleted.
    whole_run = _batch_statistics(curve, lengths.astype(float_dtype()))
    correlation_of_whole = xp.where(steps < 0.55 * lengths.sum(), whole_run.correlation, 0)
    switching = ~short & (xp.maximum(batches.correlation, correlation_of_whole) > _SWITCHING_CORRELATION)

    long_tail = (xp.abs(batches.segment_skewness) > _LONG_TAIL_SKEWNESS) & (ess < steps / 4)
    needed_ess = xp.where(long_tail, xp.minimum(200 * xp.abs(batches.segment_skewness), _ESS_FOR_LONG_TAIL), 0)
    skewed = ~short & ~switching & (ess < needed_ess)

    growth = xp.where(short | skewed, safe_divide(2 * xp.maximum(needed_ess, 2 * MIN_ESS), ess), 1)
    growth = xp.where(switching, 10, growth)
    return SingleRunChecks(skew, short, skewed, switching, growth.max())
