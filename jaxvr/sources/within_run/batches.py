"""What the batch means of one long run show: skew, a slow start, or states that are seldom left."""

from typing import Any, NamedTuple

import numpy as np

from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.numerics import dot, float_dtype, power_of_two, safe_divide, safe_sqrt
from jaxvr.sources.within_run.spectral import LEAST_ESS
from jaxvr.stats import problems, tails
from jaxvr.stats.result import Estimate, flagged, flatten_outputs

_BATCHES = 32
_STARTS = 2.0 ** -np.arange(2, 10.1, 0.5)  # the parts of a run that are tried as a slow start
# Standard errors by which a start differs: enough to widen the interval; to delete it; to do either on the side
# of a long tail, where an ordinary excursion looks the same; and enough for MSER to manage alone.
_SUSPECT, _CLEAR, _CLEAR_IN_A_TAIL, _PLAIN = 1.9, 3.4, 4.0, 10.0
_SKEWED = 0.7  # segment means with more skewness than this have a long tail
_REMEMBERED = 0.42  # a correlation of neighbouring batches that independent ones show in one run of 250
_ESS_FOR_SKEW = 400  # what a run with a long tail needs: with less, it has too often missed its large excursions


class Batches(NamedTuple):
    """For each output."""

    skewness: Any  # of the mean of the whole
    kurtosis: Any
    memory: Any  # the correlation of neighbouring batches
    noise: Any  # the standard error of the mean, from the differences of neighbours, which a slow drift hardly moves
    tilt: Any  # the skewness of the segment means, which are many more
    count: Any

    @classmethod
    def of(cls, curve: Any, weights: Any) -> "Batches":
        """From segment means of shape (segments, outputs), and the steps that are kept of each."""
        share, x = _centred(curve, weights)
        count = xp.minimum((weights > 0).sum(), _BATCHES)
        batch = xp.minimum((xp.cumsum(weights > 0) - 1) * count // xp.maximum((weights > 0).sum(), 1), count - 1)
        members = xp.where(batch == xp.arange(_BATCHES)[:, None], share, 0)
        d = dot(members, x)
        scale = power_of_two(abs(d).max(0))
        d = d / scale
        square, neighbours = (d * d).sum(0), (d[1:] * d[:-1]).sum(0)
        skewness, kurtosis = (
            safe_divide((d**3).sum(0), safe_sqrt(square) ** 3),
            count * safe_divide((d**4).sum(0), square**2),
        )
        steps = xp.where(xp.arange(1, _BATCHES)[:, None] < count, d[1:] - d[:-1], 0)
        noise = scale * safe_sqrt((steps * steps).sum(0) * count / xp.maximum(2 * count - 2, 1))
        x = x / power_of_two(abs(x).max(0))
        tilt = safe_divide(dot(share, x * x * x), safe_sqrt(dot(share, x * x)) ** 3)
        return cls(skewness, kurtosis, safe_divide(neighbours, square), noise, tilt, count)

    @property
    def lean(self) -> Any:
        """As ``tails.lean``. Neighbouring batches share their excursions, so there is more skew than they show."""
        return tails.lean(self.skewness, self.kurtosis, self.count) * (1 + 2 * xp.maximum(self.memory, 0))


def _from(cut: Any, lengths: np.ndarray) -> Any:
    return xp.where(xp.arange(len(lengths)) >= cut, lengths.astype(float_dtype()), 0)


def _centred(curve: Any, weights: Any) -> tuple[Any, Any]:
    share = weights / weights.sum()
    x = xp.where(weights[:, None] > 0, curve - curve[-1], 0)
    return share, xp.where(weights[:, None] > 0, x - dot(share, x), 0)


def past_a_faint_start(curve: Any, lengths: np.ndarray, cut: Any, least: float = _CLEAR) -> Any:
    """The cut, moved later if the start differs from the rest by too little for MSER to follow it to its end.

    A decay like exp(−t/τ) stands out most over its first 1.26τ, so three times the best such stretch is deleted.
    """
    total, weights = len(curve), lengths.astype(float_dtype())
    ends = np.unique(np.ceil(_STARTS * total).astype(np.int32))
    if total < _BATCHES:
        return cut
    share, x = _centred(curve, weights)
    part = np.cumsum(share)[ends - 1, None]
    kept = Batches.of(curve, _from(cut, lengths))
    signed = safe_divide(xp.cumsum(share[:, None] * x, 0)[ends - 1], kept.noise * (part * (1 - part)) ** 0.5)
    clear = xp.where(xp.sign(signed) * kept.tilt > _SKEWED, _CLEAR_IN_A_TAIL, least)
    scores = xp.where(abs(signed) > clear, abs(signed), 0)
    faint = (scores.max(0) > 0) & (scores.max(0) < _PLAIN)
    wanted = xp.where(faint, 3 * xp.take(ends, scores.argmax(0)), 0).max()
    return xp.maximum(cut, xp.minimum(wanted, total // 2)).astype(np.int32)


def judged(result: Estimate, curve: Any, lengths: np.ndarray, cut: Any, chosen: bool, ess: Any) -> Estimate:
    """A lone run's skew and flags, given the segments that were cut, and whether we have ``chosen`` them."""
    weights = _from(cut, lengths)
    kept = Batches.of(curve, weights)
    lean = kept.lean
    if chosen:  # the interval also reaches toward where a suspect start would leave the mean
        later = _from(past_a_faint_start(curve, lengths, cut, _SUSPECT), lengths)
        lean = lean + safe_divide(
            dot(later / later.sum(), _centred(curve, weights)[1]), tree_stop_gradient(flatten_outputs(result.stderr))
        )
    short, steps = ess < LEAST_ESS, weights.sum()
    # One stay in another state can pass for a warm-up, if it takes nearly all that may be deleted.
    whole = xp.where(steps < 0.55 * lengths.sum(), Batches.of(curve, lengths.astype(float_dtype())).memory, 0)
    switching = ~short & (xp.maximum(kept.memory, whole) > _REMEMBERED)
    needed = xp.where(
        (abs(kept.tilt) > _SKEWED) & (ess < steps / 4), xp.minimum(200 * abs(kept.tilt), _ESS_FOR_SKEW), 0
    )
    skewed = ~short & ~switching & (ess < needed)
    more = xp.where(switching, 10, xp.where(short | skewed, safe_divide(2 * xp.maximum(needed, 2 * LEAST_ESS), ess), 1))
    # The columns that stand in for groups have the run's mean and variance, but not its shape.
    flags = dict.fromkeys(problems.THIN, np.zeros(ess.shape, bool))
    flags |= {"short": short, "skewed": skewed, "switching": switching}
    return flagged(result, flags, _skew=result._layout.unflatten(lean), _more=more.max())
