"""What is recorded of long runs, so that their warm-up can be chosen afterwards.

Runs are cut into a fixed number of segments. For every warm-up that might be chosen, the moments of the truncated means
are kept, and ``deletion.py`` makes the choice at the end, from the mean curve. So memory grows with neither the steps
nor the replications, and nothing is run twice.

As everywhere, the rows of an observation are its q controls less their means, and then its p values.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxvr.arrays import map_stacked, tree_stop_gradient, xp
from jaxvr.numerics import dot, float_dtype
from jaxvr.sources.warmup import bias
from jaxvr.sources.warmup.grid import SegmentGrid
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.sums import moments, reframing, running
from jaxvr.stats.sums.frame import Frame
from jaxvr.stats.sums.moments import Moments
from jaxvr.stats.sums.running import GroupSummary
from jaxvr.types import Flag, NDArray, Scalar


class Surplus(NamedTuple):
    """What runs of unequal length have beyond the grid, which ends with the shortest."""

    mean: NDArray  # shape (rows, 1, runs)
    steps: NDArray


class Segments(NamedTuple):
    """The mean and the standard deviation within each segment of some runs, with shape (segments, rows, k, groups)."""

    means: NDArray
    spreads: NDArray
    control_means: NDArray  # the size of the known mean that was subtracted from each row
    surplus: Surplus | None = None


class SegmentRecord(NamedTuple):
    """Moments over the groups of runs."""

    truncated: Moments  # of the truncated means, with the cuts along a first axis
    # Of the segment means, and then of the shifts from each cut to its later cuts. They share one set of moments
    # because each set costs kernels to compile and to launch.
    curve_and_shifts: Moments


def empty(grid: SegmentGrid, layout: OutputLayout, folds: int) -> SegmentRecord:
    cuts = grid.recorded_cuts
    one_cut = moments.empty(layout.rows, layout.crossed, folds)
    truncated = jax.tree.map(lambda x: xp.broadcast_to(x, (cuts, *x.shape)), one_cut)
    rows = grid.segments * layout.rows + cuts * len(bias.FRACTIONS) * layout.p
    return SegmentRecord(truncated, moments.empty(rows, 0))


def add(
    record: SegmentRecord,
    grid: SegmentGrid,
    layout: OutputLayout,
    segments: Segments,
    alpha: NDArray | None = None,
    *,
    first: Flag = True,
    count: Scalar | None = None,
) -> SegmentRecord:
    """Take in a block of runs, of which ``count`` groups are not padding. ``first`` says that the record is empty.

    The shifts that judge the bias are those of the controlled values, with a fixed ``alpha`` or the first block's.
    """
    means = segments.means
    cuts = grid.recorded_cuts
    offsets = truncated_offsets(means, grid.lengths, segments.surplus)
    truncated_means = _by_group(means[-1] + offsets[:cuts])
    truncated = moments.add_to_each(
        record.truncated, truncated_means, taken=segments.control_means, first=first, count=count
    )
    if grid.groups > 1:
        # The rest then only chooses and judges the warm-up, whereas a single run's estimate comes from its curve.
        means, offsets = tree_stop_gradient((means, offsets))

    curve = _by_group(means)
    spreads = tree_stop_gradient(segments.spreads)
    if means.shape[2] == 1:
        within = spreads[:, :, 0]
    else:
        member_spreads = _by_group(spreads)
        within = tree_stop_gradient(xp.hypot(curve.spread, xp.hypot(member_spreads.mean, member_spreads.spread)))

    if alpha is None:
        alpha = frame_alpha(truncated.frame, layout.q)
    offsets = apply_controls(_by_group(offsets).mean, tree_stop_gradient(alpha))[:, : layout.p]
    shifts = offsets[:cuts, None] - offsets[grid.later_cuts()[:cuts]]

    groups = means.shape[-1]
    shifts = shifts.reshape(-1, groups)
    columns = GroupSummary(
        xp.concatenate([curve.mean.reshape(-1, groups), shifts]),
        xp.concatenate([within.reshape(-1, groups), xp.zeros_like(shifts)]),
    )
    return SegmentRecord(truncated, moments.add(record.curve_and_shifts, columns, first=first, count=count))


def merge(stack: SegmentRecord) -> SegmentRecord:
    """The record of all the runs behind records that are stacked along a first axis."""
    by_cut = jax.tree.map(lambda x: x.swapaxes(0, 1), stack.truncated)
    return SegmentRecord(map_stacked(reframing.merge, by_cut), reframing.merge(stack.curve_and_shifts))


def _by_group(x: NDArray) -> GroupSummary:
    return running.of_groups(x, x.ndim - 2)


def truncated_offsets(means: NDArray, lengths: np.ndarray, surplus: Surplus | None = None) -> NDArray:
    """For each segment, the mean from it to the end of the run, less the last segment's mean."""
    surplus_mean, surplus_steps = (means[-1], 0) if surplus is None else surplus
    lengths = np.asarray(lengths, float_dtype())
    later_lengths = np.triu(np.tile(lengths, (len(lengths), 1)))
    sums = dot(later_lengths, (means - means[-1]).reshape(len(means), -1)).reshape(means.shape)
    kept_steps = np.cumsum(lengths[::-1], dtype=np.float64)[::-1].astype(float_dtype())
    kept_steps = kept_steps.reshape(-1, *[1] * (means.ndim - 1))
    return (sums + surplus_steps * (surplus_mean - means[-1])) / (kept_steps + surplus_steps)


def frame_alpha(frame: Frame, q: int) -> NDArray:
    """The coefficients of the controls, shape (q, p), as the frame's first block gives them.

    Of the frames of several cuts it takes the last, which has the longest warm-up.
    """
    if frame.scale.ndim > 1:
        frame = jax.tree.map(lambda x: x[-1], frame)
    scaled = -dot(frame.unmix[q:, :q], np.eye(q, dtype=float_dtype()) + frame.mix[:q, :q])
    return scaled.T * frame.scale[q:] / frame.scale[:q, None]


def apply_controls(rows: NDArray, alpha: NDArray) -> NDArray:
    """The values plus α times the controls: from shape (segments, q + p, ...) to (segments, p, ...)."""
    q = len(alpha)
    if q == 0:
        return rows
    values = rows[:, q : q + alpha.shape[1]]
    return values + dot(rows[:, :q].swapaxes(1, -1), alpha).swapaxes(1, -1)
