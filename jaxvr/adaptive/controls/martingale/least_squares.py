"""Least squares on Gram matrices, for tables with a row for each basis function and very many columns."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxvr.numerics import float_dtype

TINY = np.finfo(float).tiny
_CHUNK = 2**15  # columns that are multiplied at a time


def chunks(columns: int) -> Iterator[slice]:
    """Divide so many columns into slices that are small enough to multiply in single precision."""
    return (slice(start, start + _CHUNK) for start in range(0, columns, _CHUNK))


def mean_outer_product(a: np.ndarray, b: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the mean of weight·a·bᵀ over the columns, added up in double precision."""
    total = np.zeros((len(a), len(b)))
    for chunk in chunks(a.shape[1]):
        weighted = b[:, chunk] if weights is None else b[:, chunk] * weights[chunk]
        total += a[:, chunk] @ weighted.T
    return total / a.shape[1]


def whitening_matrix(gram: np.ndarray) -> np.ndarray:
    """Return W with W·gram·Wᵀ = I. It has no rows for the directions that are lost in rounding."""
    scale = 1 / np.sqrt(np.maximum(np.diag(gram), TINY))
    eigenvalues, eigenvectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = eigenvalues > 16 * np.finfo(float_dtype()).eps
    return (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])).T * scale


def select_forward(
    gram_column: Callable[[int], np.ndarray],
    gram_diagonal: np.ndarray,
    target: np.ndarray,
    min_improvement: float,
    max_terms: int,
) -> dict[int, float]:
    """Choose terms one at a time, each explaining the most that is left, and return their coefficients by index.

    This is a pivoted Cholesky factorisation, so only the chosen columns of the Gram matrix are ever formed.

    Args:
        gram_column: gives a column of the terms' Gram matrix.
        gram_diagonal: that matrix's diagonal. A term whose entry is 0 is never chosen.
        target: the inner product of each term with what is to be explained.
        min_improvement: the mean square that a term must explain to be chosen.
        max_terms: the most terms to choose.
    """
    residual_diagonal = gram_diagonal
    residual_target = target
    cholesky_rows = np.zeros((0, len(gram_diagonal)))
    chosen: list[int] = []
    while len(chosen) < max_terms:
        is_independent = residual_diagonal > 1e-4 * gram_diagonal
        improvements = np.where(is_independent, residual_target**2 / np.maximum(residual_diagonal, TINY), 0)
        if not improvements.max(initial=0) > min_improvement:
            break
        best = int(improvements.argmax())
        chosen.append(best)
        pivot = np.sqrt(residual_diagonal[best])
        row = (gram_column(best) - cholesky_rows[:, best] @ cholesky_rows) / pivot
        residual_target = residual_target - row * residual_target[best] / pivot
        residual_diagonal = residual_diagonal - row**2
        cholesky_rows = np.vstack([cholesky_rows, row])
    coefficients = np.linalg.solve(cholesky_rows[:, chosen].T @ cholesky_rows[:, chosen], target[chosen])
    return dict(zip(chosen, coefficients, strict=True))
