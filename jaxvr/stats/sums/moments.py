"""Sums of powers and products that survive float32, taken in a block at a time.

Data come as columns z = (controls − their means, values): q + p rows, and one column for each group. The first block
fixes a ``Frame``, and all sums are of the column w that the frame makes of z.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxvr.arrays import cond, indices_along, map_stacked, tree_stop_gradient, xp
from jaxvr.numerics import (
    compensated_add,
    dot,
    exact_exp2,
    exponent_of,
    float_dtype,
    safe_divide,
    safe_sqrt,
    unit_for,
)
from jaxvr.stats.sums.frame import Frame
from jaxvr.stats.sums.running import GroupSummary
from jaxvr.types import Flag, NDArray, PyTree, Scalar


class Sums(NamedTuple):
    """Sums over the columns, with an entry for each row unless noted."""

    cross: NDArray  # (rows, q): of w times each control's w
    size: PyTree  # the number of columns; None while the lanes have yet to be counted
    first: NDArray  # of w, and of its next three powers
    square: NDArray
    third: NDArray
    fourth: NDArray
    within: NDArray  # of the mean square within a group, in the frame's scale
    tails: NDArray  # and of the mean fourth power


_POWERS = (0, 1, 2, 3, 4, 2, 4)  # of the scale, in each of the sums after ``cross``


class Central(NamedTuple):
    """The mean of w, and the sums of products about it: with the controls, and of each row alone."""

    size: NDArray
    mean: NDArray
    cross: NDArray
    square: NDArray


class Moments(NamedTuple):
    """All that is kept of the columns.

    The sums share one array, because every array costs a kernel to compile and to launch in each block.
    """

    frame: Frame
    table: NDArray  # (folds, rows, q + 7): the ``Sums`` of each fold, of which cross-fitting has two
    lost: NDArray  # Kahan's compensation of the table
    peak: NDArray  # (rows,): about the farthest that one evaluation has been from the frame's shift

    @property
    def sums(self) -> Sums:
        """With the folds as a first axis."""
        q = self.frame.q
        size, *rest = (self.table[..., j] for j in range(q, self.table.shape[-1]))
        return Sums(self.table[..., :q], size[..., 0], *rest)

    @property
    def folds(self) -> int:
        return self.table.shape[-3]


def empty(rows: int, q: int, folds: int = 1) -> Moments:
    table = np.zeros((folds, rows, q + len(_POWERS)), float_dtype())
    return Moments(Frame.identity(rows, q), table, table, np.zeros(rows, float_dtype()))


def packed(sums: Sums) -> NDArray:
    """One fold's sums as a table."""
    columns = [xp.broadcast_to(column, sums.first.shape)[:, None] for column in sums[1:]]
    return xp.concatenate([sums.cross, *columns], 1).astype(float_dtype())


# Taking columns in.


def add(
    moments: Moments,
    columns: GroupSummary,
    *,
    first: Flag = True,
    count: Scalar | None = None,
    taken: NDArray | None = None,
    alpha: NDArray | None = None,
) -> Moments:
    """Take in a block of columns, which go to the folds in turn.

    Args:
        moments: those so far.
        columns: arrays of shape (rows, width).
        first: whether nothing was added before, so that this block fixes the frame.
        count: how many of the columns to take, if not all.
        taken: see ``Frame``.
        alpha: the controls' coefficients, if they are fixed.
    """
    rows, width = columns.mean.shape
    live_count = width if count is None else count
    index = indices_along(columns.mean, 1)
    live = index < live_count

    def fit_frame() -> Frame:
        subtracted = np.zeros(rows, float_dtype()) if taken is None else taken
        z, spread, subtracted, fixed_alpha = tree_stop_gradient((columns.mean, columns.spread, subtracted, alpha))
        return Frame.fit(z, spread, live_count, subtracted, moments.frame.q, fixed_alpha)

    frame = cond(first, fit_frame, lambda: tree_stop_gradient(moments.frame))
    peak = peak_of(frame, columns, live)
    ready = moments._replace(frame=frame)
    ready = ready._replace(peak=peak) if first is True else rescaled_for(ready, peak)
    folds = ready.folds
    sums = [
        sums_of(ready.frame, columns, live & (index % folds == fold), fold_size(live_count, fold, folds))
        for fold in range(folds)
    ]
    return add_sums(ready, sums)


def add_to_each(
    stack: Moments,
    columns: GroupSummary,
    *,
    first: Flag = True,
    count: Scalar | None = None,
    taken: NDArray | None = None,
    alpha: NDArray | None = None,
) -> Moments:
    """``add``, for moments and columns that are stacked along a first axis."""
    if stack.frame.q:
        return map_stacked(
            lambda moments, block: add(moments, block, first=first, count=count, taken=taken, alpha=alpha),
            stack,
            columns,
        )
    # Without controls the rows are independent, so the stack is only more of them.
    all_rows = stack.peak.size
    frame, peak, columns = jax.tree.map(lambda x: x.reshape(all_rows, *x.shape[2:]), (stack.frame, stack.peak, columns))
    flat = Moments(frame, stack.table.reshape(1, all_rows, -1), stack.lost.reshape(1, all_rows, -1), peak)
    after = add(flat, columns, first=first, count=count, alpha=alpha)
    return jax.tree.map(lambda new, old: new.reshape(old.shape), after, stack)


def fold_size(count: Scalar, fold: int, folds: int) -> Scalar:
    """How many of ``count`` columns, handed out in turn, go to one fold."""
    return (count + folds - 1 - fold) // folds


def add_sums(moments: Moments, folds: list[Sums]) -> Moments:
    """Take in sums that are already in the moments' frame."""
    table, lost = compensated_add(moments.table, moments.lost, xp.stack([packed(sums) for sums in folds]))
    return moments._replace(table=table, lost=lost)


def rescaled_for(moments: Moments, peak: NDArray) -> Moments:
    """The moments, ready for columns that reach as far as ``peak``."""
    frame = moments.frame.rescaled_for(peak, moments.peak)
    shrink = xp.minimum(moments.frame.scale / frame.scale, 1)[:, None]  # a scale falls only while all sums are 0
    factors = xp.concatenate([shrink * shrink[: frame.q, 0], *(shrink**power for power in _POWERS)], 1)
    return Moments(frame, moments.table * factors, moments.lost * factors, xp.maximum(moments.peak, peak))


def peak_of(frame: Frame, columns: GroupSummary, live: NDArray) -> NDArray:
    """For each row, about the farthest that a member of a live column lies from the frame's shift."""
    reach = columns.spread if columns.reach is None else columns.reach
    distance = abs(columns.mean - frame.shift[:, None])
    return tree_stop_gradient(xp.where(live, distance if reach is None else distance + abs(reach), 0).max(1))


def sums_of(frame: Frame, columns: GroupSummary, live: NDArray, size: Scalar | None = None) -> Sums:
    """The sums over the ``size`` columns that are ``live``."""
    counted = None if size is None else xp.asarray(size, dtype=float_dtype())
    return _sums_of_powers(frame.q, _in_frame(frame, columns, live))._replace(size=counted)


def _in_frame(frame: Frame, columns: GroupSummary, live: NDArray) -> GroupSummary:
    """w in place of the mean, and the spread and the tails in the frame's scale. Columns that are not live are 0."""
    shrink = 1 / frame.scale[:, None]
    w = frame.decorrelated(xp.where(live, (columns.mean - frame.shift[:, None]) * shrink, 0))
    spread, tails = (None if x is None else xp.where(live, x * shrink, 0) for x in (columns.spread, columns.tails))
    return GroupSummary(w, spread, tails)


def _sums_of_powers(q: int, columns: GroupSummary) -> Sums:
    w = columns.mean
    square = w * w
    zeros = np.zeros(len(w), float_dtype())
    # XLA transposes a lone row in memory, so one control goes without the matrix product; so does one column.
    cross = (w[:, None] * w[:q]).sum(2) if q <= 1 or w.shape[1] == 1 else dot(w, w[:q].T)
    return Sums(
        cross=cross,
        size=None,
        first=w.sum(1),
        square=square.sum(1),
        third=tree_stop_gradient(square * w).sum(1),
        fourth=tree_stop_gradient(square * square).sum(1),
        within=zeros if columns.spread is None else (columns.spread**2).sum(1),
        tails=zeros if columns.tails is None else (columns.tails**4).sum(1),
    )


# Sums with exponents of their own, which can hold columns that stray any distance from the frame.


def wide_sums_of(frame: Frame, columns: GroupSummary, live: NDArray) -> tuple[Sums, Sums]:
    """``sums_of``, as mantissas and exponents."""
    parts = _in_frame(frame, columns, live)[:3]
    exponents = [np.zeros(len(frame.shift), np.int32) if x is None else exponent_of(abs(x).max(1)) for x in parts]
    mantissas = [None if x is None else x * unit_for(e)[:, None] for x, e in zip(parts, exponents, strict=True)]
    return _sums_of_powers(frame.q, GroupSummary(*mantissas)), _exponents_of_sums(frame.q, *exponents)


def narrowed(mantissas: Sums, exponents: Sums, old: Frame, new: Frame) -> Sums:
    """Wide sums from the old frame as plain ones in the new, which differs in its scale alone."""
    unit = exponent_of(new.scale) - exponent_of(old.scale) + np.finfo(float_dtype()).maxexp
    units = _exponents_of_sums(new.q, unit, unit, unit)
    return jax.tree.map(lambda x, exponent, unit: x * exact_exp2(exponent - unit), mantissas, exponents, units)


def _exponents_of_sums(q: int, w: NDArray, spread: NDArray, tails: NDArray) -> Sums:
    return Sums(w[:, None] + w[:q], None, w, 2 * w, 3 * w, 4 * w, 2 * spread, 4 * tails)


# Reading them.


def pooled(moments: Moments) -> Sums:
    """The sums of all folds together."""
    return Sums(*(by_fold.sum(0) for by_fold in moments.sums))


def central(sums: Sums) -> Central:
    """Centre the sums of one fold."""
    mean = safe_divide(sums.first, sums.size)
    q = sums.cross.shape[1]
    return Central(sums.size, mean, sums.cross - mean[:, None] * sums.first[:q], sums.square - mean * sums.first)


def higher_central(sums: Sums) -> tuple[NDArray, NDArray]:
    """The sums of the third and of the fourth powers of w about its mean."""
    m = safe_divide(sums.first, sums.size)
    third = sums.third - m * (3 * sums.square - 2 * m * sums.first)
    fourth = sums.fourth - m * (4 * sums.third - m * (6 * sums.square - 3 * m * sums.first))
    return third, fourth


def transformed(stats: Central, factor: NDArray | int, table: NDArray) -> Central:
    """The statistics of factor·w + table·w[:q], where ``factor`` scales each row."""
    q = table.shape[1]
    if q == 0:
        return Central(stats.size, factor * stats.mean, stats.cross, factor**2 * stats.square)
    factors = xp.broadcast_to(factor, stats.mean.shape)
    with_old_controls = factors[:, None] * stats.cross + dot(table, stats.cross[:q])
    return Central(
        size=stats.size,
        mean=factors * stats.mean + dot(table, stats.mean[:q]),
        cross=with_old_controls * factors[:q] + dot(with_old_controls, table[:q].T),
        square=factors**2 * stats.square + (table * (with_old_controls + factors[:, None] * stats.cross)).sum(1),
    )


def column_means(moments: Moments) -> tuple[NDArray, NDArray, NDArray]:
    """Without controls: each row's mean, its standard error, and the spread of one member about it."""
    sums = pooled(moments)
    frame = moments.frame
    size, mean, _, square = central(sums)
    stderr = safe_sqrt(square / (size * xp.maximum(size - 1, 1)))
    spread = safe_sqrt((square + sums.within) / size)
    return frame.shift + frame.scale * mean, frame.scale * stderr, frame.scale * spread


def as_groups(moments: Moments) -> GroupSummary:
    """Without controls: each row as a group, whose members were the columns."""
    sums = pooled(moments)
    frame = moments.frame
    size, mean, _, square = central(sums)
    offset = frame.scale * mean
    spread = frame.scale * safe_sqrt(safe_divide(square, size))
    tails = frame.scale * safe_sqrt(safe_sqrt(safe_divide(higher_central(sums)[1], size)))
    return GroupSummary(frame.shift + offset, spread, *tree_stop_gradient((tails, moments.peak + xp.abs(offset))))
