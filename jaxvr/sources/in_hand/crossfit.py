"""Coefficients for controls from the variation within runs, where the runs are too few to regress across.

The time is cut into folds, and each takes coefficients that were fitted on the others, so that even more controls than
observations cannot fit the noise. The fit is a ridge regression on batch means. Its batch size, its penalty and how
many of the first controls it takes are those that leave the least long-run variance in the folds that it has not seen.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvr.arrays import indices_along, on_host, tree_stop_gradient, xp
from jaxvr.numerics import ceil_div, dot, float_dtype, power_of_two, safe_divide, safe_sqrt
from jaxvr.types import NDArray, Scalar

_FOLDS = 8
_VALIDATION_BATCHES = 16  # in a fold, by which the candidates are compared
_PENALTIES = (0, 1e-4, 1e-2, 0.1, 1, 10)
_MAX_VARIANCE_LEFT = 0.9  # controls that leave a larger share of the variance are not used
_MAX_BATCHES = 2**16  # in one regression


class CrossFit(NamedTuple):
    """The coefficients of the controls in each fold."""

    alpha: NDArray  # their mean over the folds, shape (q, outputs)
    fold_offsets: NDArray  # by how much each fold's differ from that, shape (folds, q, outputs)
    shared_error: NDArray  # the part of each output's standard error that no spread between runs or batches shows


def fit(rows: NDArray, q: int, start: Scalar) -> CrossFit:
    """Fit ``rows`` of shape (q + outputs, runs, steps), from step ``start`` on. The centred controls come first."""
    _, runs, steps = rows.shape
    folded = _split_into_folds(rows)
    fold_length = folded.shape[3]
    step_numbers = indices_along(folded, 2)[:, None] * fold_length + indices_along(folded, 3)
    kept = (step_numbers >= start) & (step_numbers < steps)
    observations = (runs * kept.sum()).astype(float_dtype())

    x = xp.where(kept, tree_stop_gradient(folded - rows[:, :1, -1:, None]), 0)
    x = xp.where(kept, x - x.sum((1, 2, 3), keepdims=True) / observations, 0)
    scale = power_of_two(abs(x).max((1, 2, 3)))
    x = xp.nan_to_num(x / scale[:, None, None, None])

    validation_width = ceil_div(fold_length, ceil_div(_VALIDATION_BATCHES, runs))
    narrowest = ceil_div(runs * steps, _MAX_BATCHES)
    widths = {max(validation_width // 8**j, narrowest) for j in range(5)} | {min(2 * validation_width, fold_length)}
    candidates = [alpha for width in sorted(widths) for alpha in _ridge_fits(_batch_sums(x, kept, width), q)]
    best = _best_candidate(xp.stack(candidates), _batch_sums(x, kept, validation_width), q)

    control_shares = x[:q].sum((1, 3)).T / observations
    shared_error = _shared_error(control_shares, best - best.mean(0))
    best = best * scale[q:] / scale[:q, None]
    return CrossFit(best.mean(0), best - best.mean(0), shared_error * scale[q:])


def fold_corrections(controls: NDArray, fold_offsets: NDArray) -> NDArray:
    """What the folds' own coefficients add to the values: shape (outputs, runs, steps), from (q, runs, steps)."""
    q, runs, steps = controls.shape
    by_fold = xp.moveaxis(_split_into_folds(controls), 2, 0)
    corrections = dot(fold_offsets.swapaxes(1, 2), by_fold.reshape(_FOLDS, q, -1))
    corrections = xp.moveaxis(corrections.reshape(_FOLDS, -1, runs, by_fold.shape[3]), 0, 2)
    return corrections.reshape(len(corrections), runs, -1)[..., :steps]


def _split_into_folds(rows: NDArray) -> NDArray:
    """From shape (rows, runs, steps) to (rows, runs, folds, steps in a fold), with zeros at the end."""
    padded = xp.pad(rows, ((0, 0), (0, 0), (0, -rows.shape[2] % _FOLDS)))
    return padded.reshape(*rows.shape[:2], _FOLDS, -1)


def _batch_sums(x: NDArray, kept: NDArray, width: int) -> NDArray:
    """Sums over ``width`` steps, from shape (rows, runs, folds, steps) to (folds, rows, batches)."""
    x = xp.pad(xp.where(kept, x, 0), [(0, 0)] * 3 + [(0, -x.shape[3] % width)])
    sums = x.reshape(*x.shape[:3], -1, width).sum(4)
    return xp.moveaxis(sums, 2, 0).reshape(_FOLDS, len(x), -1)


def _ridge_fits(batches: NDArray, q: int) -> list[NDArray]:
    """Coefficients of shape (folds, q, outputs), for each penalty and each number of leading controls."""
    fold_products = dot(batches[:, :q], batches.swapaxes(1, 2))
    products = fold_products.sum(0) - fold_products  # of the other folds
    scale = safe_divide(1, xp.sqrt(xp.maximum(xp.diagonal(products, 0, 1, 2), 0)))[..., None]
    gram = products[..., :q] * scale * scale.swapaxes(1, 2)
    target = products[..., q:] * scale
    eigh = np.linalg.eigh if on_host(gram) else jnp.linalg.eigh

    fits = []
    for size in sorted({max(q // divisor, min(q, 4)) for divisor in (1, 4, 8, 16)}):
        values, vectors = eigh(gram[:, :size, :size])
        projections = dot(vectors.swapaxes(1, 2), target[:, :size])
        noise = 4 * size * np.finfo(float_dtype()).eps
        for penalty in _PENALTIES:
            inverses = xp.where(values > noise, 1 / (xp.maximum(values, noise) + penalty), 0)
            slopes = dot(vectors, projections * inverses[..., None])
            fits.append(-xp.pad(slopes, ((0, 0), (0, q - size), (0, 0))) * scale)
    return fits


def _best_candidate(candidates: NDArray, batches: NDArray, q: int) -> NDArray:
    """For each fold and output, the coefficients that do best in the other folds, or zeros if none does well."""

    def over_other_folds(squares: NDArray) -> NDArray:
        return squares.sum(-2, keepdims=True) - squares

    residuals = batches[:, q:] + dot(candidates.swapaxes(2, 3), batches[:, :q])
    variance_left = over_other_folds((residuals**2).sum(3))
    plain_variance = over_other_folds((batches[:, q:] ** 2).sum(2))
    best = xp.take_along_axis(candidates, variance_left.argmin(0)[None, :, None], 0)[0]
    useful = variance_left.min(0) < _MAX_VARIANCE_LEFT * plain_variance
    return xp.where(useful[:, None], best, 0)


def _shared_error(control_shares: NDArray, fold_offsets: NDArray) -> NDArray:
    """The error from the covariance between folds. A negative estimate of that counts as none.

    Fold i's controls meet coefficients that were fitted on fold j, and the reverse, so the two terms covary.
    ``control_shares`` is what each fold adds to the means of the controls, with shape (folds, q).
    """
    terms = dot(control_shares, fold_offsets)
    covariances = xp.where(np.eye(_FOLDS, dtype=bool)[..., None], 0, terms * terms.swapaxes(0, 1))
    return safe_sqrt(covariances.sum((0, 1)))
