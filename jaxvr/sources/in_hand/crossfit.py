"""Coefficients for controls from the variation within runs, where the runs are too few to regress across.

The time is cut into folds, and each takes coefficients that were fitted on the others, so that even more controls than
observations cannot fit the noise. The fit is a ridge regression on batch means. Its batch size, its penalty and how
many of the first controls it takes are those that leave the least long-run variance in the folds that it has not seen.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvr.arrays import indices_along, on_host, tree_stop_gradient, xp
from jaxvr.numerics import ceil_div, dot, float_dtype, power_of_two, safe_divide, safe_sqrt

_FOLDS = 8
_JUDGED = 16  # batches in a fold, by which the candidates are compared
_PENALTIES = (0, 1e-4, 1e-2, 0.1, 1, 10)
_MARGIN = 0.9  # what controls must leave of the variance, at most, to be used at all
_ROWS = 2**16  # batch means in a regression, at most


def _folded(rows: Any) -> Any:
    return xp.pad(rows, ((0, 0), (0, 0), (0, -rows.shape[2] % _FOLDS))).reshape(*rows.shape[:2], _FOLDS, -1)


def _batches(x: Any, kept: Any, width: int) -> Any:
    """Sums over ``width`` steps, from shape (rows, runs, folds, steps) to (folds, rows, batches)."""
    x = xp.pad(xp.where(kept, x, 0), [(0, 0)] * 3 + [(0, -x.shape[3] % width)])
    return xp.moveaxis(x.reshape(*x.shape[:3], -1, width).sum(4), 2, 0).reshape(_FOLDS, len(x), -1)


def _candidates(batches: Any, q: int) -> list[Any]:
    """Coefficients of shape (folds, q, outputs)."""
    each = dot(batches[:, :q], batches.swapaxes(1, 2))
    products = each.sum(0) - each
    scale = safe_divide(1, xp.sqrt(xp.maximum(xp.diagonal(products, 0, 1, 2), 0)))[..., None]
    gram, target, found = products[..., :q] * scale * scale.swapaxes(1, 2), products[..., q:] * scale, []
    for size in sorted({max(q >> j, min(q, 4)) for j in (0, 2, 3, 4)}):
        values, vectors = (np if on_host(gram) else jnp).linalg.eigh(gram[:, :size, :size])
        along, floor = dot(vectors.swapaxes(1, 2), target[:, :size]), 4 * size * np.finfo(float_dtype()).eps
        for penalty in _PENALTIES:
            slopes = dot(
                vectors, along * xp.where(values > floor, 1 / (xp.maximum(values, floor) + penalty), 0)[..., None]
            )
            found.append(-xp.pad(slopes, ((0, 0), (0, q - size), (0, 0))) * scale)
    return found


def coefficients(rows: Any, q: int, start: Any) -> tuple[Any, Any, Any]:
    """The mean α, shape (q, outputs); by how much each fold's own differs from that; and the error that folds share.

    ``rows`` has shape (q + outputs, runs, steps), with the controls less their means first. The steps before ``start``
    take no part in the fit.
    """
    folded = _folded(rows)
    (_, runs, steps), length = rows.shape, folded.shape[3]
    numbers = indices_along(folded, 2)[:, None] * length + indices_along(folded, 3)
    kept = (numbers >= start) & (numbers < steps)
    x = xp.where(kept, tree_stop_gradient(folded - rows[:, :1, -1:, None]), 0)
    x = xp.where(kept, x - x.sum((1, 2, 3), keepdims=True) / (runs * kept.sum()).astype(float_dtype()), 0)
    unit = power_of_two(abs(x).max((1, 2, 3)))
    x = xp.nan_to_num(x / unit[:, None, None, None])
    coarse = ceil_div(length, ceil_div(_JUDGED, runs))
    widths = sorted({max(coarse >> 3 * j, ceil_div(runs * steps, _ROWS)) for j in range(5)} | {min(2 * coarse, length)})
    tried = xp.stack([slopes for width in widths for slopes in _candidates(_batches(x, kept, width), q)])
    judged = _batches(x, kept, coarse)
    left = ((judged[:, q:] + dot(tried.swapaxes(2, 3), judged[:, :q])) ** 2).sum(3)
    left, plain = (x.sum(-2, keepdims=True) - x for x in (left, (judged[:, q:] ** 2).sum(2)))  # no fold judges itself
    best = xp.take_along_axis(tried, left.argmin(0)[None, :, None], 0)[0]
    best = xp.where((left.min(0) < _MARGIN * plain)[:, None], best, 0)
    shared = _shared_error(x[:q].sum((1, 3)).T / (runs * kept.sum()).astype(float_dtype()), best - best.mean(0))
    best = best * unit[q:] / unit[:q, None]
    return best.mean(0), best - best.mean(0), shared * unit[q:]


def _shared_error(shares: Any, each: Any) -> Any:
    """Fold i's controls meet coefficients fitted on fold j, and the reverse. No spread shows that these two covary.

    ``shares`` is what each fold adds to the controls' means, with shape (folds, q). A negative estimate counts as none.
    """
    met = dot(shares, each)
    return safe_sqrt(xp.where(np.eye(_FOLDS, dtype=bool)[..., None], 0, met * met.swapaxes(0, 1)).sum((0, 1)))


def differences(controls: Any, each: Any) -> Any:
    """What the folds' differences in α add to the values: shape (outputs, runs, steps), from (q, runs, steps)."""
    folded = _folded(controls)
    own = dot(each.swapaxes(1, 2), xp.moveaxis(folded, 2, 0).reshape(_FOLDS, len(controls), -1))
    own = xp.moveaxis(own.reshape(_FOLDS, -1, *folded.shape[1::2]), 0, 2)
    return own.reshape(*own.shape[:2], -1)[..., : controls.shape[2]]
