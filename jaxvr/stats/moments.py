"""Sums of powers and products that survive float32, and merge.

Data come as columns z = (controls − their means, values): q + p rows, one column for each group. The
first block fixes a ``Frame``, and all sums are taken in it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvr.arrays import cond, indices_along, map_stacked, tree_stop_gradient, xp
from jaxvr.numerics import (
    compensated_add,
    dot,
    exact_exp2,
    exponent_of,
    float_dtype,
    power_of_two,
    safe_divide,
    safe_sqrt,
    unit_for,
)
from jaxvr.stats.frame import Frame
from jaxvr.stats.running import GroupSummary


class Sums(NamedTuple):
    """Sums over columns: of w times each control's w, of its powers from 0 to 4, and of the mean square and the
    mean fourth power of x within a group."""

    cross: Any
    size: Any
    first: Any
    square: Any
    third: Any
    fourth: Any
    within: Any
    tails: Any


_POWERS = (0, 1, 2, 3, 4, 2, 4)  # of the scale, in each of the sums after ``cross``


class Central(NamedTuple):
    """The mean of w, and the sums of products about it: with the controls, and of each row alone."""

    size: Any
    mean: Any
    cross: Any
    square: Any


class Moments(NamedTuple):
    """``table`` holds the sums for each fold (two for cross-fitting, or else one) and each row.

    They share one array because every array costs a kernel to compile and to launch in each block.
    ``peak`` is about the farthest that one evaluation has been from the frame's shift.
    """

    frame: Frame
    table: Any
    lost: Any
    peak: Any

    @property
    def sums(self) -> Sums:
        q = self.frame.q
        size, *rest = (self.table[..., j] for j in range(q, self.table.shape[-1]))
        return Sums(self.table[..., :q], size[..., 0], *rest)

    @property
    def folds(self) -> int:
        return self.table.shape[-3]


def packed(sums: Sums) -> Any:
    """One fold's sums as a table."""
    columns = [xp.broadcast_to(column, sums.first.shape)[:, None] for column in sums[1:]]
    return xp.concatenate([sums.cross, *columns], 1).astype(float_dtype())


def empty(rows: int, q: int, folds: int = 1) -> Moments:
    table = np.zeros((folds, rows, q + len(_POWERS)), float_dtype())
    return Moments(Frame.identity(rows, q), table, table, np.zeros(rows, float_dtype()))


def peak_of(frame: Frame, columns: GroupSummary, live: Any) -> Any:
    reach = columns.spread if columns.reach is None else columns.reach
    distance = abs(columns.mean - frame.shift[:, None])
    return tree_stop_gradient(xp.where(live, distance if reach is None else distance + abs(reach), 0).max(1))


def _in_frame(frame: Frame, columns: GroupSummary, live: Any) -> list[Any]:
    """w, and the spread and the tails within each group, in the frame's units."""
    shrink = 1 / frame.scale[:, None]
    w = frame.mixed(xp.where(live, (columns.mean - frame.shift[:, None]) * shrink, 0))
    return [w, *(None if x is None else xp.where(live, x * shrink, 0) for x in columns[1:3])]


def _powers(q: int, size: Any, w: Any, spread: Any, tails: Any) -> Sums:
    square, zero = w * w, np.zeros(len(w), float_dtype())
    # XLA transposes a lone row in memory, so one control goes without the matrix product; so does one column.
    cross = (w[:, None] * w[:q]).sum(2) if q <= 1 or w.shape[1] == 1 else dot(w, w[:q].T)
    return Sums(
        cross,
        size,
        w.sum(1),
        square.sum(1),
        tree_stop_gradient(square * w).sum(1),
        tree_stop_gradient(square * square).sum(1),
        zero if spread is None else (spread**2).sum(1),
        zero if tails is None else (tails**4).sum(1),
    )


def sums_of(frame: Frame, columns: GroupSummary, live: Any, size: Any = None) -> Sums:
    """The sums over the ``size`` columns that are ``live``."""
    return _powers(
        frame.q, None if size is None else xp.asarray(size, dtype=float_dtype()), *_in_frame(frame, columns, live)
    )


def wide_sums_of(frame: Frame, columns: GroupSummary, live: Any) -> tuple[Sums, Sums]:
    """The same as mantissas and exponents, which hold columns that stray far from the frame. See ``narrowed``."""
    parts = _in_frame(frame, columns, live)
    each = [np.zeros(len(frame.shift), np.int32) if x is None else exponent_of(abs(x).max(1)) for x in parts]
    scaled = [None if x is None else x * unit_for(e)[:, None] for x, e in zip(parts, each, strict=True)]
    return _powers(frame.q, None, *scaled), _exponents(frame.q, *each)


def _exponents(q: int, w: Any, spread: Any, tails: Any) -> Sums:
    return Sums(w[:, None] + w[:q], None, w, 2 * w, 3 * w, 4 * w, 2 * spread, 4 * tails)


def narrowed(mantissas: Sums, exponents: Sums, old: Frame, new: Frame) -> Sums:
    """Wide sums from the old frame as plain ones in the new, which differs in its scale alone."""
    unit = exponent_of(new.scale) - exponent_of(old.scale) + np.finfo(float_dtype()).maxexp
    return jax.tree.map(
        lambda x, e, f: x * exact_exp2(e - f), mantissas, exponents, _exponents(new.q, unit, unit, unit)
    )


def reaching(moments: Moments, peak: Any) -> Moments:
    """The moments, ready for columns that reach as far as ``peak``."""
    frame = moments.frame.fitting(moments.peak, peak)
    shrink = xp.minimum(moments.frame.scale / frame.scale, 1)[:, None]  # a scale falls only while all sums are 0
    factors = xp.concatenate([shrink * shrink[: frame.q, 0], *(shrink**power for power in _POWERS)], 1)
    return Moments(frame, moments.table * factors, moments.lost * factors, xp.maximum(moments.peak, peak))


def plus(moments: Moments, folds: list[Sums]) -> Moments:
    table, lost = compensated_add(moments.table, moments.lost, xp.stack([packed(sums) for sums in folds]))
    return moments._replace(table=table, lost=lost)


def fold_size(count: Any, fold: int, folds: int) -> Any:
    """How many of ``count`` columns, dealt out in turn, go to one fold."""
    return (count + folds - 1 - fold) // folds


def add(
    moments: Moments,
    columns: GroupSummary,
    *,
    first: Any = True,
    count: Any = None,
    taken: Any = None,
    alpha: Any = None,
) -> Moments:
    """Take in the first ``count`` columns, of shape (q + p, width). They go to the folds in turn.

    ``first`` says that nothing was added before, and ``alpha`` gives the controls' coefficients if they are fixed.
    """
    (rows, width), folds = columns.mean.shape, moments.folds
    count, place = width if count is None else count, indices_along(columns.mean, 1)
    taken = np.zeros(rows, float_dtype()) if taken is None else taken

    def fit() -> Frame:
        z, spread, known = tree_stop_gradient((columns.mean, columns.spread, taken))
        return Frame.fit(z, spread, count, known, moments.frame.q, tree_stop_gradient(alpha))

    frame = cond(first, fit, lambda: tree_stop_gradient(moments.frame))
    peak = peak_of(frame, columns, place < count)
    moments = (
        moments._replace(frame=frame, peak=peak) if first is True else reaching(moments._replace(frame=frame), peak)
    )
    shares = [((place < count) & (place % folds == f), (count + folds - 1 - f) // folds) for f in range(folds)]
    return plus(moments, [sums_of(moments.frame, columns, *share) for share in shares])


def add_to_each(stack: Moments, columns: GroupSummary, *, taken: Any = None, **block: Any) -> Moments:
    """``add``, for moments and columns stacked along a first axis."""
    count, rows = stack.peak.shape
    if stack.frame.q:
        return map_stacked(lambda one, own: add(one, own, taken=taken, **block), stack, columns)
    # Without controls the rows are independent, so the stack is only more of them.
    long = jax.tree.map(lambda x: x.reshape(count * rows, *x.shape[2:]), (stack.frame, stack.peak, columns))
    tables = (x.reshape(1, count * rows, -1) for x in (stack.table, stack.lost))
    frame, table, lost, peak = add(Moments(long[0], next(tables), next(tables), long[1]), long[2], **block)
    return jax.tree.map(lambda new, old: new.reshape(old.shape), Moments(frame, table, lost, peak), stack)


def central(sums: Sums) -> Central:
    """Centre the sums of one fold."""
    mean = safe_divide(sums.first, sums.size)
    q = sums.cross.shape[1]
    return Central(sums.size, mean, sums.cross - mean[:, None] * sums.first[:q], sums.square - mean * sums.first)


def higher(sums: Sums) -> tuple[Any, Any]:
    """The sums of the third and the fourth powers of w about its mean."""
    m = safe_divide(sums.first, sums.size)
    third = sums.third - m * (3 * sums.square - 2 * m * sums.first)
    return third, sums.fourth - m * (4 * sums.third - m * (6 * sums.square - 3 * m * sums.first))


def pooled(moments: Moments) -> Sums:
    """The sums of all folds together."""
    return Sums(*(x.sum(0) for x in moments.sums))


def mixed(stats: Central, keep: Any, table: Any) -> Central:
    """The statistics of keep·w + table·w[:q], where ``keep`` scales each row."""
    q = table.shape[1]
    if q == 0:
        return Central(stats.size, keep * stats.mean, stats.cross, keep**2 * stats.square)
    keep = xp.broadcast_to(keep, stats.mean.shape)
    with_old = keep[:, None] * stats.cross + dot(table, stats.cross[:q])
    return Central(
        stats.size,
        keep * stats.mean + dot(table, stats.mean[:q]),
        with_old * keep[:q] + dot(with_old, table[:q].T),
        keep**2 * stats.square + (table * (with_old + keep[:, None] * stats.cross)).sum(1),
    )


def column_means(moments: Moments) -> tuple[Any, Any, Any]:
    """Without controls: each row's mean, its standard error, and the spread of one member about it."""
    sums, frame = pooled(moments), moments.frame
    size, mean, _, square = central(sums)
    error = safe_sqrt(square / (size * xp.maximum(size - 1, 1)))
    return (
        frame.shift + frame.scale * mean,
        frame.scale * error,
        frame.scale * safe_sqrt((square + sums.within) / size),
    )


def in_brief(moments: Moments) -> GroupSummary:
    """Without controls: each row as a group, whose members were the columns."""
    sums, frame = pooled(moments), moments.frame
    size, mean, _, square = central(sums)
    spread, tails, mean = (
        safe_sqrt(safe_divide(square, size)),
        safe_sqrt(safe_sqrt(safe_divide(higher(sums)[1], size))),
        frame.scale * mean,
    )
    return GroupSummary(
        frame.shift + mean, frame.scale * spread, *tree_stop_gradient((frame.scale * tails, moments.peak + abs(mean)))
    )


def projected(moments: Moments, q: int, slopes: Any) -> Moments:
    """From moments that have the products of all rows: those of the first q, and of ``slopes`` times the others.

    Means, variances and products are exact. The higher powers take the frame's rows for independent. A frame
    from few columns may have left them correlated, so the powers shrink as far as the rows cancel.
    """
    old = moments.frame
    scaled, eye = slopes * old.scale[q:], np.eye(old.q, dtype=float_dtype())
    scale = tree_stop_gradient(power_of_two(abs(scaled).max(1)))
    scaled = scaled / scale[:, None]
    on_rows = dot(scaled, (eye + old.unmix)[q:])
    unmix, a = on_rows[:, :q], on_rows[:, q:]
    own = [dot(slopes, old.shift[q:]), scale, -dot(unmix, (eye + old.mix)[:q, :q]), unmix]
    own.append(tree_stop_gradient(dot(abs(slopes), old.taken[q:] + abs(old.shift[q:])) - abs(own[0])))
    kept = (old.shift[:q], old.scale[:q], old.mix[:q, :q], old.unmix[:q, :q], old.taken[:q])

    def fold(sums: Sums) -> Any:
        square = (dot(a, sums.cross[q:, q:]) * a).sum(1)
        b = tree_stop_gradient(a * safe_sqrt(xp.minimum(safe_divide(square, dot(a**2, sums.square[q:])), 1))[:, None])
        fourth = dot(b**4, sums.fourth[q:]) + 3 * safe_divide(square**2 - dot(b**4, sums.square[q:] ** 2), sums.size)
        inside = dot(scaled**2, sums.within[q:]), dot(scaled**4, sums.tails[q:])
        new = Sums(
            dot(a, sums.cross[q:, :q]),
            sums.size,
            dot(a, sums.first[q:]),
            square,
            dot(b**3, sums.third[q:]),
            fourth,
            *inside,
        )
        return xp.concatenate([packed(Sums(sums.cross[:q, :q], sums.size, *(x[:q] for x in sums[2:]))), packed(new)])

    table, peak = (
        map_stacked(fold, moments.sums),
        xp.concatenate([moments.peak[:q], dot(abs(slopes), moments.peak[q:])]),
    )
    return Moments(
        Frame(*(xp.concatenate(both) for both in zip(kept, own, strict=True))),
        table,
        0 * table,
        tree_stop_gradient(peak),
    )


def _reframed(moments: Moments, frame: Frame) -> Any:
    old, q = moments.frame, frame.q
    keep = xp.where(moments.peak == 0, xp.minimum(old.scale / frame.scale, 1), old.scale / frame.scale)
    table = keep[:, None] * old.unmix
    table = table + dot(frame.mix, table[:q] + xp.diag(keep[:q]))
    offset = (old.shift - frame.shift) / frame.scale
    offset = offset + dot(frame.mix, offset[:q])

    def fold(sums: Sums) -> Any:
        size, m, cross, square = mixed(central(sums), keep, table)
        m = m + offset
        first = size * m
        # Two frames leave nearly the same residuals, so the higher powers are carried over as they are.
        third, fourth = (x * keep**power for power, x in enumerate(higher(sums), 3))
        fourth = tree_stop_gradient(fourth + m * (4 * third + m * (6 * square + m * first)))
        third = tree_stop_gradient(third + m * (3 * square + m * first))
        cross, inside = cross + first[:, None] * m[:q], (sums.within * keep**2, sums.tails * keep**4)
        return packed(Sums(cross, size, first, square + first * m, third, fourth, *inside))

    return map_stacked(fold, moments.sums)


def merge(stack: Moments) -> Moments:
    """The moments of all the columns behind a stack of moments, in the frame of the largest."""
    sizes = stack.sums.size.sum(1)
    main = jax.tree.map(lambda x: x[xp.argmax(sizes)], stack)
    peak = xp.where(sizes[:, None] > 0, stack.peak + abs(stack.frame.shift - main.frame.shift), 0).max(0)
    frame = main.frame.fitting(main.peak, peak)
    tables = map_stacked(lambda moments: _reframed(moments, frame), stack)
    table = xp.where(sizes[:, None, None, None] > 0, tables, 0).sum(0)
    return Moments(frame, table, xp.zeros_like(table), peak)
