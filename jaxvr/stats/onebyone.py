"""The terms of ``moments.Sums`` for one column, as a lane adds them up.

With few rows they are written out number by number. That leaves out the zeros of the triangular frame
and half of the symmetric products, and more than halves what eight controls cost.
"""

from typing import Any

import jax
import numpy as np

from jaxvr.stats import moments
from jaxvr.stats.frame import Frame
from jaxvr.stats.moments import Sums
from jaxvr.stats.running import Columns

_WRITTEN_OUT = 250  # terms


def terms(frame: Frame, column: Columns) -> tuple[Sums, Any]:
    """The terms, and how far the column reaches from the frame's shift. ``gathered`` reads both."""
    rows, q = frame.mix.shape
    if rows * (q // 2 + 8) > _WRITTEN_OUT:
        columns = jax.tree.map(lambda x: x[:, None], column)
        return moments.sums_of(frame, columns, True, 0), moments.peak_of(frame, columns, True)
    shrink, d = 1 / frame.scale, column.mean - frame.shift
    reach = column.spread if column.reach is None else column.reach
    x, mix = list(d * shrink), [list(row) for row in frame.mix] if q else []
    w = [sum((mix[i][j] * x[j] for j in range(min(i, q))), x[i]) for i in range(rows)]
    squares = [v * v for v in w]
    within, tails = ([] if spread is None else list((spread * shrink) ** 2) for spread in column[1:3])
    higher = [
        [square * v for square, v in zip(squares[q % rows :], factors[q % rows :], strict=True)]
        for factors in (w, squares)
    ]
    cross = [[w[i] * w[j] for j in range(min(i, q))] for i in range(rows)]
    sums = Sums(cross, None, w, squares, higher[0], higher[1], within, [t * t for t in tails])
    return sums, list(abs(d) if reach is None else abs(d) + abs(reach))


def gathered(totals: Sums, peak: Any, q: int, folds: int) -> tuple[list[Sums], np.ndarray]:
    """Each fold's sums but for their size, and the peak, from totals whose last axis is lanes that take turns."""

    def fold(f: int) -> Sums:
        sums = jax.tree.map(lambda x: x[..., 0, f::folds].sum(-1), totals._replace(size=None))
        if not isinstance(sums.first, list):
            return sums
        rows = len(sums.first)
        cross = np.zeros((rows, q))
        for i, row in enumerate(sums.cross):
            cross[i, : len(row)] = row
        cross[:q] += cross[:q].T + np.diag(sums.square[:q])
        # The last rows are the values, and only they need higher powers.
        return Sums(cross, None, *(np.array([0] * (rows - len(x)) + x, float) for x in sums[2:]))

    return [fold(f) for f in range(folds)], np.max(peak, (1, 2))
