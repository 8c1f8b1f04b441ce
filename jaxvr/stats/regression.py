"""Control-variate regression on moments: V = Y + α·(C − E[C]), for every output at once."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxvr.arrays import fori_loop, map_stacked, tree_stop_gradient, xp
from jaxvr.numerics import dot, float_dtype, safe_divide, safe_sqrt
from jaxvr.stats.frame import NOISE_MARGIN, Frame
from jaxvr.stats.moments import Central, Moments, central, mixed, pooled

WRONG_MEAN_SCORE = 5.5  # standard errors; a right mean is this far off once in 26 million
WRONG_MEAN_ROUNDINGS = 16  # a closed form worked out in the same precision may be off by this many


class Fit(NamedTuple):
    """Arrays of shape (p,), one entry for each output, unless noted."""

    mean: Array
    stderr: Array
    df: Array  # ()
    alpha: Array  # (q, p)
    crude: Array  # the standard deviation of one evaluation
    rounding: Array  # how far floating point alone may have moved the mean
    finite: Array
    too_few: Array  # ()
    wrong_mean: Array  # (q,)


class _Basis(NamedTuple):
    """Row j of ``recipe`` is control j less what the kept ones before it explain."""

    recipe: Array
    energy: Array
    kept: Array


def normal_score(t_squared: Array, df: Array) -> Array:
    """The squared normal score about as unlikely as a squared Student t (Wallace 1959)."""
    df = xp.maximum(df, 1)
    return (df - 0.5) * xp.log1p(t_squared / df)


def _basis(stats: Central, frame: Frame, noise: Array) -> _Basis:
    """Gaussian elimination that skips each control adding nothing beyond rounding."""
    q = len(noise)
    gram, size = tree_stop_gradient((stats.cross[:q], stats.size))
    noise_in_frame = (xp.eye(q, dtype=gram.dtype) + frame.mix[:q]) * noise
    cancelled = 64 * np.finfo(float_dtype()).eps * xp.diag(gram)

    def eliminate(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, recipe, kept = state
        floor = size * NOISE_MARGIN**2 * (dot(recipe[j], noise_in_frame) ** 2).sum()
        keep = (rest[j, j] > xp.maximum(floor, cancelled[j])) & (kept.sum() + 2 < size)
        slope = xp.where(keep & (xp.arange(q) > j), safe_divide(rest[:, j], rest[j, j]), 0)[:, None]
        return rest - slope * rest[j], recipe - slope * recipe[j], kept | (keep & (xp.arange(q) == j))

    rest, recipe, kept = fori_loop(q, eliminate, (gram, xp.eye(q, dtype=gram.dtype), xp.zeros(q, bool)))
    return _Basis(recipe, xp.diag(rest), kept)


def _least_squares(stats: Central, frame: Frame, basis: _Basis) -> tuple[Array, Array]:
    """The table that turns w's values into residuals, shape (p, q), and the controls' inverse Gram."""
    q = len(basis.kept)
    gram = stats.cross[:q]
    inverse = dot(basis.recipe.T * safe_divide(basis.kept, basis.energy), basis.recipe)
    # The elimination carries no gradient. Each Newton step for the inverse refines it and doubles
    # the number of derivatives that are exact: two give three.
    for _ in range(2):
        inverse = 2 * inverse - dot(inverse, dot(gram, inverse))
    given_back = frame.unmix[q:] * ~basis.kept
    return given_back - dot(stats.cross[q:] + dot(given_back, gram), inverse), inverse


def _apply(stats: Central, frame: Frame, table: Array) -> tuple[Array, Array]:
    """V's mean (less the shift) and sum of squares in units of the scale, for a table as above."""
    q = table.shape[1]
    residual = mixed(stats, 1, xp.concatenate([xp.zeros((q, q), table.dtype), table]))
    return residual.mean[q:] + dot(table - frame.unmix[q:], _origin(frame)), residual.square[q:]


def _origin(frame: Frame) -> Array:
    """What to add to w's controls so that their expectation is zero."""
    q = frame.mix.shape[1]
    shift = (frame.shift / frame.scale)[:q]
    return shift + dot(frame.mix[:q], shift)


def _wrong_means(stats: Central, frame: Frame, basis: _Basis, noise: Array, few: Array) -> Array:
    """Test each control's mean alone, and again given those before it, which is often far sharper."""
    q, size = len(noise), stats.size

    def far(offset: Array, slack: Array, variance: Array, df: Array) -> Array:
        excess = xp.maximum(abs(offset) - WRONG_MEAN_ROUNDINGS * slack, 0)
        return (df >= 1) & (normal_score(excess**2 / (xp.maximum(variance, 0) + slack**2), df) > WRONG_MEAN_SCORE**2)

    plain = mixed(stats, 1, frame.unmix)
    offset = plain.mean[:q] + (frame.shift / frame.scale)[:q]
    alone = far(offset, noise, plain.square[:q] / (size * (size - 1)), size - 1)
    offset = dot(basis.recipe, stats.mean[:q] + _origin(frame))
    leverage = safe_divide(basis.kept * offset**2, basis.energy)
    before = xp.tril(xp.ones((q, q), offset.dtype), -1)
    df = size - 1 - dot(before, basis.kept.astype(offset.dtype))
    slack = dot(abs(basis.recipe + dot(basis.recipe, frame.mix[:q])), noise)
    given = far(offset, slack, basis.energy / df * (1 / size + dot(before, leverage)), df)
    return alone | (given & ~few)


def _too_few(size: Array, basis: _Basis) -> Array:
    """No room for every control, or so little that fitting α triples the variance."""
    rank = basis.kept.sum()
    return (size < len(basis.kept) + 2) | (size - 1 - rank < rank / 2)


def fit(moments: Moments, alpha: Any = None) -> Fit:
    """Apply ``alpha`` of shape (q, p), or fit it: on all groups, or across two folds if there are two."""
    frame, sums = moments.frame, pooled(moments)
    stats = central(sums)
    size, q = stats.size, frame.mix.shape[1]
    plain = mixed(stats, 1, frame.unmix)
    variance = plain.square / xp.maximum(size - 1, 1) + sums.within / size
    magnitude = xp.hypot(frame.shift / frame.scale + plain.mean, safe_sqrt(variance)) + frame.taken / frame.scale
    noise = tree_stop_gradient(np.finfo(float_dtype()).eps * magnitude)

    mean, square, df, weight = stats.mean, stats.square, size - 1, 1 / size
    slopes, few, wrong = xp.zeros((len(mean), 0), size.dtype), size < 2, xp.zeros(0, bool)
    if q:
        basis = _basis(stats, frame, noise[:q])
        if alpha is not None:
            slopes = (alpha * frame.scale[:q, None] / frame.scale[q:]).T
            table = frame.unmix[q:] + slopes + dot(slopes, frame.unmix[:q])
            mean, square = _apply(stats, frame, table)
        elif moments.folds == 1:
            table, inverse = _least_squares(stats, frame, basis)
            mean, square = _apply(stats, frame, table)
            centre = stats.mean[:q] + _origin(frame)
            df, weight = df - basis.kept.sum(), weight + dot(centre, dot(inverse, centre))
            few = _too_few(size, basis)
        else:
            halves = map_stacked(central, moments.sums)
            bases = map_stacked(lambda half: _basis(half, frame, noise[:q]), halves)
            tables = map_stacked(lambda half, basis: _least_squares(half, frame, basis), halves, bases)[0][::-1]
            means, squares = map_stacked(lambda half, table: _apply(half, frame, table), halves, tables)
            share = halves.size / size
            mean, square, df = dot(share, means), squares.sum(0), size - 2
            table = (share[:, None, None] * tables).sum(0)
            few = map_stacked(_too_few, halves.size, bases).any()
        if alpha is None:
            slopes = table - frame.unmix[q:]
            slopes = slopes + dot(slopes, frame.mix[:q])
        wrong = _wrong_means(*tree_stop_gradient((stats, frame, basis)), noise[:q], _too_few(size, basis))

    scale = frame.scale[q:]
    mean = frame.shift[q:] + scale * mean
    return Fit(
        mean=mean,
        stderr=xp.where(df < 1, np.inf, scale * safe_sqrt(square / xp.maximum(df, 1) * weight)),
        df=xp.maximum(df, 0),
        alpha=slopes.T * scale / frame.scale[:q, None] if alpha is None else alpha,
        crude=scale * safe_sqrt(variance[q:]),
        rounding=tree_stop_gradient(scale * (noise[q:] + dot(abs(slopes), noise[:q]))),
        finite=xp.isfinite(mean) & xp.isfinite(square) & xp.isfinite(stats.square[:q]).all(),
        too_few=few,
        wrong_mean=wrong,
    )
