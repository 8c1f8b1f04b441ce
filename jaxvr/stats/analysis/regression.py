"""Control-variate regression on moments: V = Y + α·(C − E[C]), for every output at once.

All is worked out on the frame's w. A *table*, shape (p, q), says what multiples of w's controls turn w's values into
V's residuals.
"""

from typing import NamedTuple

import numpy as np

from jaxvr.arrays import fori_loop, map_stacked, tree_stop_gradient, xp
from jaxvr.numerics import dot, float_dtype, safe_divide, safe_sqrt
from jaxvr.stats.sums.frame import NOISE_MARGIN, Frame
from jaxvr.stats.sums.moments import Central, Moments, central, pooled, transformed
from jaxvr.types import Index, NDArray, Scalar

WRONG_MEAN_SCORE = 5.5  # standard errors; a right mean is this far off once in 26 million
WRONG_MEAN_ROUNDINGS = 16  # a closed form worked out in the same precision may be off by this many


class Fit(NamedTuple):
    """Arrays of shape (p,), one entry for each output, unless noted."""

    mean: NDArray
    stderr: NDArray
    df: NDArray  # ()
    alpha: NDArray  # (q, p)
    crude: NDArray  # the standard deviation of one evaluation
    rounding: NDArray  # how far floating point alone may have moved the mean
    finite: NDArray
    too_few: NDArray  # ()
    wrong_mean: NDArray  # (q,)


class _Basis(NamedTuple):
    """Uncorrelated controls: the j-th is control j less what the kept ones before it explain."""

    combinations: NDArray  # (q, q): row j makes it from w's controls
    squares: NDArray  # its sum of squares
    kept: NDArray  # whether it adds anything beyond rounding


class _Residuals(NamedTuple):
    """V, less the shift and in units of the scale."""

    mean: NDArray
    square: NDArray  # the sum of squares about the mean
    df: NDArray
    leverage: NDArray  # the variance of the mean ÷ that of one residual
    slopes: NDArray  # (p, q): α, in the frame's scale
    too_few: NDArray


def fit(moments: Moments, alpha: NDArray | None = None, mean_errors: NDArray | None = None) -> Fit:
    """Apply ``alpha`` of shape (q, p), or fit it: on all groups, or across two folds if there are two.

    The test of the controls' means allows for their ``mean_errors``.
    """
    frame = moments.frame
    q = frame.q
    sums = pooled(moments)
    stats = central(sums)
    size = stats.size
    plain = transformed(stats, 1, frame.unmix)
    variance = plain.square / xp.maximum(size - 1, 1) + sums.within / size
    magnitude = xp.hypot(frame.shift / frame.scale + plain.mean, safe_sqrt(variance)) + frame.taken / frame.scale
    noise = tree_stop_gradient(np.finfo(float_dtype()).eps * magnitude)

    if q == 0:
        no_slopes = xp.zeros((len(stats.mean), 0), size.dtype)
        residuals = _Residuals(stats.mean, stats.square, size - 1, 1 / size, no_slopes, size < 2)
        wrong_mean = xp.zeros(0, bool)
    else:
        basis = _basis(stats, frame, noise[:q])
        if alpha is not None:
            residuals = _with_fixed_alpha(stats, frame, alpha)
        elif moments.folds == 1:
            residuals = _by_regression(stats, frame, basis)
        else:
            residuals = _by_cross_fitting(moments, size, noise[:q])
        uncertainty = 0 * noise[:q] if mean_errors is None else mean_errors / frame.scale[:q]
        wrong_mean = _wrong_means(*tree_stop_gradient((stats, frame, basis, noise[:q], uncertainty)))

    scale = frame.scale[q:]
    mean = frame.shift[q:] + scale * residuals.mean
    df = residuals.df
    return Fit(
        mean=mean,
        stderr=xp.where(df < 1, np.inf, scale * safe_sqrt(residuals.square / xp.maximum(df, 1) * residuals.leverage)),
        df=xp.maximum(df, 0),
        alpha=residuals.slopes.T * scale / frame.scale[:q, None] if alpha is None else alpha,
        crude=scale * safe_sqrt(variance[q:]),
        rounding=tree_stop_gradient(scale * (noise[q:] + dot(xp.abs(residuals.slopes), noise[:q]))),
        finite=xp.isfinite(mean) & xp.isfinite(residuals.square) & xp.isfinite(stats.square[:q]).all(),
        too_few=residuals.too_few,
        wrong_mean=wrong_mean,
    )


def normal_score(t_squared: NDArray, df: Scalar) -> NDArray:
    """The squared normal score about as unlikely as a squared Student t (Wallace 1959)."""
    at_least_one = xp.maximum(df, 1)
    return (at_least_one - 0.5) * xp.log1p(t_squared / at_least_one)


def _with_fixed_alpha(stats: Central, frame: Frame, alpha: NDArray) -> _Residuals:
    q = frame.q
    slopes = (alpha * frame.scale[:q, None] / frame.scale[q:]).T
    mean, square = _apply(stats, frame, frame.unmix[q:] + slopes + dot(slopes, frame.unmix[:q]))
    return _Residuals(mean, square, stats.size - 1, 1 / stats.size, slopes, stats.size < 2)


def _by_regression(stats: Central, frame: Frame, basis: _Basis) -> _Residuals:
    table, inverse_gram = _least_squares(stats, frame, basis)
    mean, square = _apply(stats, frame, table)
    control_errors = stats.mean[: frame.q] + _origin(frame)
    leverage = 1 / stats.size + dot(control_errors, dot(inverse_gram, control_errors))
    df = stats.size - 1 - basis.kept.sum()
    return _Residuals(mean, square, df, leverage, _slopes_of(table, frame), _too_few(stats.size, basis))


def _by_cross_fitting(moments: Moments, size: NDArray, noise: NDArray) -> _Residuals:
    """Each fold takes the α of the other, which is independent of it and so leaves no bias."""
    frame = moments.frame
    halves = map_stacked(central, moments.sums)
    bases = map_stacked(lambda half: _basis(half, frame, noise), halves)
    fitted, _ = map_stacked(lambda half, basis: _least_squares(half, frame, basis), halves, bases)
    tables = fitted[::-1]
    means, squares = map_stacked(lambda half, table: _apply(half, frame, table), halves, tables)
    shares = halves.size / size
    slopes = _slopes_of((shares[:, None, None] * tables).sum(0), frame)
    too_few = xp.any(map_stacked(_too_few, halves.size, bases))
    return _Residuals(dot(shares, means), squares.sum(0), size - 2, 1 / size, slopes, too_few)


def _slopes_of(table: NDArray, frame: Frame) -> NDArray:
    on_w = table - frame.unmix[frame.q :]
    return on_w + dot(on_w, frame.mix[: frame.q])


def _basis(stats: Central, frame: Frame, noise: NDArray) -> _Basis:
    """Gaussian elimination that skips each control adding nothing beyond its rounding ``noise``."""
    q = frame.q
    gram, size = tree_stop_gradient((stats.cross[:q], stats.size))
    identity = xp.eye(q, dtype=gram.dtype)
    noise_in_frame = (identity + frame.mix[:q]) * noise
    lost_to_cancellation = 64 * np.finfo(float_dtype()).eps * xp.diag(gram)

    def eliminate(j: Index, state: tuple[NDArray, NDArray, NDArray]) -> tuple[NDArray, NDArray, NDArray]:
        rest, combinations, kept = state
        noise_floor = size * NOISE_MARGIN**2 * (dot(combinations[j], noise_in_frame) ** 2).sum()
        keep = (rest[j, j] > xp.maximum(noise_floor, lost_to_cancellation[j])) & (kept.sum() + 2 < size)
        slopes = xp.where(keep & (xp.arange(q) > j), safe_divide(rest[:, j], rest[j, j]), 0)[:, None]
        return rest - slopes * rest[j], combinations - slopes * combinations[j], kept | (keep & (xp.arange(q) == j))

    rest, combinations, kept = fori_loop(q, eliminate, (gram, identity, xp.zeros(q, bool)))
    return _Basis(combinations, xp.diag(rest), kept)


def _least_squares(stats: Central, frame: Frame, basis: _Basis) -> tuple[NDArray, NDArray]:
    """The best table, and the inverse of the controls' Gram matrix."""
    q = frame.q
    gram = stats.cross[:q]
    inverse = dot(basis.combinations.T * safe_divide(basis.kept, basis.squares), basis.combinations)
    # The elimination carries no gradient. Each Newton step for the inverse refines it and doubles the number of
    # derivatives that are exact: two give three.
    for _ in range(2):
        inverse = 2 * inverse - dot(inverse, dot(gram, inverse))
    # The frame may have used a control that is now left out, so that part is undone.
    undone = frame.unmix[q:] * ~basis.kept
    return undone - dot(stats.cross[q:] + dot(undone, gram), inverse), inverse


def _apply(stats: Central, frame: Frame, table: NDArray) -> tuple[NDArray, NDArray]:
    """The mean of the residuals that a table gives, and their sum of squares."""
    q = frame.q
    residual = transformed(stats, 1, xp.concatenate([xp.zeros((q, q), table.dtype), table]))
    return residual.mean[q:] + dot(table - frame.unmix[q:], _origin(frame)), residual.square[q:]


def _origin(frame: Frame) -> NDArray:
    """What to add to w's controls so that their expectation is zero."""
    shift = (frame.shift / frame.scale)[: frame.q]
    return shift + dot(frame.mix[: frame.q], shift)


def _wrong_means(stats: Central, frame: Frame, basis: _Basis, noise: NDArray, uncertainty: NDArray) -> NDArray:
    """Test each control's mean alone, and again given those before it, which is often far sharper."""
    q = frame.q
    size = stats.size

    def is_far(error: NDArray, rounding: NDArray, variance: NDArray, df: NDArray) -> NDArray:
        excess = xp.maximum(xp.abs(error) - WRONG_MEAN_ROUNDINGS * rounding, 0)
        t_squared = excess**2 / (xp.maximum(variance, 0) + rounding**2)
        return (df >= 1) & (normal_score(t_squared, df) > WRONG_MEAN_SCORE**2)

    plain = transformed(stats, 1, frame.unmix)
    errors = plain.mean[:q] + (frame.shift / frame.scale)[:q]
    far_alone = is_far(errors, noise, plain.square[:q] / (size * (size - 1)) + uncertainty**2, size - 1)

    errors = dot(basis.combinations, stats.mean[:q] + _origin(frame))
    earlier = xp.tril(xp.ones((q, q), errors.dtype), -1)
    leverage = 1 / size + dot(earlier, safe_divide(basis.kept * errors**2, basis.squares))
    df = size - 1 - dot(earlier, basis.kept.astype(errors.dtype))
    weights = xp.abs(basis.combinations + dot(basis.combinations, frame.mix[:q]))
    variance = basis.squares / df * leverage + dot(weights, uncertainty) ** 2
    far_given_earlier = is_far(errors, dot(weights, noise), variance, df)
    return far_alone | (far_given_earlier & ~_too_few(size, basis))


def _too_few(size: NDArray, basis: _Basis) -> NDArray:
    """No room for every control, or so little that fitting α triples the variance."""
    rank = basis.kept.sum()
    return (size < len(basis.kept) + 2) | (size - 1 - rank < rank / 2)
