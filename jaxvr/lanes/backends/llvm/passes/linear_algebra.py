"""Factorisations of one small matrix, with the results of ``lax.linalg``.

Every step works on whole rows or columns under a mask, so that the shapes are the same in each iteration.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def cholesky(a: Array) -> Array:
    """The lower factor, or NaN throughout if the matrix is not positive definite."""
    indices = jnp.arange(len(a))

    def fill_column(j: Array, lower: Array) -> Array:
        residual = a[:, j] - (lower * lower[j]).sum(1)
        diagonal = jnp.sqrt(jnp.where(residual[j] > 0, residual[j], jnp.nan))
        return jnp.where(indices == j, jnp.where(indices < j, 0, residual / diagonal)[:, None], lower)

    lower = lax.fori_loop(0, len(a), fill_column, jnp.zeros_like(a))
    return jnp.where(jnp.isnan(lower[-1, -1]), jnp.nan, lower)


def lu(a: Array) -> tuple[Array, Array, Array]:
    """With partial pivoting: both factors in one matrix, the pivots, and the permutation of the rows."""
    rows, columns = (jnp.arange(n, dtype=np.int32) for n in a.shape)

    def eliminate(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        a, permutation = state
        pivot = jnp.argmax(jnp.where(rows < j, -1, abs(a[:, j]))).astype(np.int32)

        def swap_rows(x: Array) -> Array:
            return x[jnp.where(rows == j, pivot, jnp.where(rows == pivot, j, rows))]

        a = swap_rows(a)
        permutation = swap_rows(permutation)
        multipliers = jnp.where(rows > j, a[:, j] / jnp.where(a[j, j] == 0, 1, a[j, j]), a[:, j])[:, None]
        eliminated = jnp.where((rows[:, None] > j) & (columns > j), a - multipliers * a[j], a)
        return (jnp.where(columns == j, multipliers, eliminated), permutation), pivot

    (a, permutation), pivots = lax.scan(eliminate, (a, rows), rows[: min(a.shape)])
    return a, pivots, permutation


def triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool
) -> Array:
    """By substitution. The equation x·a = b is solved as aᵀ·xᵀ = bᵀ."""
    if transpose_a == left_side:
        a = a.T
        lower = not lower
    if not left_side:
        b = b.T
    indices = jnp.arange(len(a))

    def solve_row(x: Array, j: Array) -> tuple[Array, None]:
        solved = indices < j if lower else indices > j
        known_part = jnp.where(solved[:, None], a[j][:, None] * x, 0).sum(0)
        is_row = indices[:, None] == j
        row = (b[j] - known_part) / (1 if unit_diagonal else a[j, j])
        return jnp.where(is_row, row, x), None

    x, _ = lax.scan(solve_row, jnp.zeros_like(b), indices, reverse=not lower)
    return x if left_side else x.T
