"""Replication-deletion on segment means.

Runs are cut into a fixed number of segments. For every warm-up that might be chosen, the moments of
the truncated means are kept; the choice is made at the end, from the mean curve. So memory grows
with neither the steps nor the replications, and nothing is run twice.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.lanes.devices import Devices
from jaxvr.numerics import ceil_div, dot, float_dtype, power_of_two, safe_divide, safe_sqrt
from jaxvr.sources.warmup import bias, truncation
from jaxvr.sources.within_run import agreement, batches, spectral
from jaxvr.stats import moments, problems, running
from jaxvr.stats.count import Count
from jaxvr.stats.frame import Frame
from jaxvr.stats.layout import OutputLayout
from jaxvr.stats.moments import Moments
from jaxvr.stats.result import Estimate, Evidence, conclude, flagged, flatten_outputs
from jaxvr.stats.running import GroupSummary

_FEW = 8  # below this many groups, a trend is looked for in the curve as well
_LONG = 256  # steps, from which the variation within a few runs counts too


@dataclasses.dataclass(frozen=True)
class Grid:
    """Segments of ``width`` steps from ``start`` to ``steps``; the last may be shorter."""

    steps: int
    start: int
    width: int
    auto: bool
    groups: int

    @classmethod
    def of(cls, steps: int, given: Any, groups: int) -> "Grid":
        auto = isinstance(given, str)
        if auto and given != "auto":
            raise ValueError(f'`warmup` must be "auto" or a number of steps, got {given!r}.')
        start = 0 if auto else checks.count("warmup", given, minimum=0)
        if start >= steps:
            raise ValueError(
                f"`warmup` is {start:,}, which leaves nothing of {steps:,} steps. The steps include the "
                "warm-up: run longer, or lower `warmup`."
            )
        segments = 1024 if groups == 1 else 128 if auto else 64
        return cls(steps, start, ceil_div(steps - start, segments), auto, groups)

    @property
    def edges(self) -> np.ndarray:
        return np.append(np.arange(self.start, self.steps, self.width), self.steps)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def cuts(self) -> int:
        """How many warm-ups keep moments of their own. One run needs none: its curve says it all."""
        return len(self.lengths) // 2 + 1 if self.auto and self.groups > 1 else 1

    def later(self) -> np.ndarray:
        """For each cut, the cuts that delete each of ``bias.FRACTIONS`` more."""
        total = len(self.lengths)
        cut = np.arange(total // 2 + 1 if self.auto else 1)[:, None]
        return np.minimum(cut + np.ceil((total - cut) * np.array(bias.FRACTIONS)).astype(int), total - 1)


class Record(NamedTuple):
    truncated: Moments  # of the truncated means, for each cut along a first axis
    side: Moments  # of the segment means, then of the shifts from each cut to its later ones


def empty(grid: Grid, layout: OutputLayout, folds: int) -> Record:
    one = moments.empty(layout.rows, layout.crossed, folds)
    rows = len(grid.lengths) * layout.rows + grid.cuts * len(bias.FRACTIONS) * layout.p
    return Record(jax.tree.map(lambda x: xp.broadcast_to(x, (grid.cuts, *x.shape)), one), moments.empty(rows, 0))


def truncated_means(means: Array, lengths: Any, surplus: Any = None) -> Array:
    """The mean from each segment to the end, less the last segment's. ``surplus`` is (mean, length) of
    what some runs have beyond that."""
    extra, beyond = (means[-1], 0) if surplus is None else surplus
    lengths = np.asarray(lengths, float_dtype())
    sums = dot(np.triu(np.tile(lengths, (len(lengths), 1))), (means - means[-1]).reshape(len(means), -1))
    kept = np.cumsum(lengths[::-1], dtype=np.float64)[::-1].astype(float_dtype()).reshape(-1, *[1] * (means.ndim - 1))
    return (sums.reshape(means.shape) + beyond * (extra - means[-1])) / (kept + beyond)


def add(
    record: Record,
    grid: Grid,
    q: int,
    means: Any,
    spreads: Any,
    *,
    surplus: Any = None,
    taken: Any = None,
    alpha: Any = None,
    **block: Any,
) -> Record:
    """Take in a block's segment means and spreads, shape (segments, q + p, k, groups).

    The shifts that judge the bias are of the controlled values, with a fixed ``alpha`` or with the frame's.
    """
    k = means.shape[2]

    def grouped(z: Any) -> GroupSummary:
        return running.of_groups(z, z.ndim - 2)

    tails = truncated_means(means, grid.lengths, surplus)
    truncated = moments.add_to_each(record.truncated, grouped(means[-1] + tails[: grid.cuts]), taken=taken, **block)
    if grid.groups > 1:  # the rest then only chooses and judges
        means, tails = tree_stop_gradient((means, tails))
    spreads, (curve, apart) = tree_stop_gradient(spreads), grouped(means)[:2]
    within = tree_stop_gradient(spreads[:, :, 0] if k == 1 else xp.hypot(apart, xp.hypot(*grouped(spreads)[:2])))
    tails = controlled(grouped(tails).mean, tree_stop_gradient(slopes(truncated.frame, q) if alpha is None else alpha))
    shifts = tails[: grid.cuts, None] - tails[grid.later()[: grid.cuts]]
    rows = [x.reshape(-1, x.shape[-1]) for x in (curve, shifts, within)]
    side = GroupSummary(xp.concatenate(rows[:2]), xp.concatenate([rows[2], xp.zeros_like(rows[1])]))
    return Record(truncated, moments.add(record.side, side, **block))


def slopes(frame: Frame, q: int) -> Any:
    """α of shape (q, p), as the first block gives it. Of a stack of frames, the last has the longest warm-up."""
    _, scale, mix, unmix, _ = frame if frame.scale.ndim == 1 else (x[-1] for x in frame)
    found = -dot(unmix[q:, :q], np.eye(q, dtype=float_dtype()) + mix[:q, :q])
    return found.T * scale[q:] / scale[:q, None]


def controlled(z: Any, alpha: Any) -> Any:
    """From shape (segments, q + p, ...) to (segments, p, ...)."""
    q = len(alpha)
    return z if q == 0 else z[:, q:] + dot(z[:, :q].swapaxes(1, -1), alpha).swapaxes(1, -1)


def finish(
    record: Record,
    grid: Grid,
    layout: OutputLayout,
    devices: Devices,
    k: int,
    alpha: Any,
    n: int,
    keys: tuple[Array, ...] = (),
    *,
    beyond: Any = 0,
    deleted: Any = None,
) -> Estimate:
    """Choose the warm-up, unless the steps that are ``deleted`` are given, and give the estimate with its diagnosis.

    Controls narrow the interval and leave the bias, so all is judged on the controlled curve. Some runs may have steps
    ``beyond`` the grid.
    """
    q, total = layout.q, len(grid.lengths)
    side = moments.column_means(devices.pool(record.side))
    curve, _, within = (x[: total * layout.rows].reshape(total, layout.rows) for x in side)
    truncated, raw = devices.pool(record.truncated, batch_axes=1), tree_stop_gradient(curve[:, q:])

    def kept_from(cut: Any) -> tuple[Any, Any]:
        weights = xp.where(xp.arange(total) >= cut, grid.lengths.astype(float_dtype()), 0)
        return weights, _spread(raw, tree_stop_gradient(within[:, q:]), weights)

    def concluded(found: Moments) -> Estimate:
        return conclude(
            Evidence(found, alpha, xp.asarray(k, float_dtype()), Count(grid.groups), Count(n), keys), layout, False
        )

    def of_one_run(weights: Any, spread: Any) -> tuple[Moments, Any]:
        columns, count = spectral.pseudo_groups(curve, weights, spread, q)
        start = moments.empty(layout.rows, layout.crossed, truncated.folds)
        seen = GroupSummary(columns + 0 * curve.sum(0)[:, None])  # a NaN among the deleted steps must not pass unseen
        return moments.add(start, seen, count=count, taken=truncated.frame.taken[0]), count

    fitted = truncated
    if q and alpha is None and grid.groups == 1:
        fitted = of_one_run(*kept_from(total // 2 * grid.auto))[0]
    fixed = tree_stop_gradient(controlled(curve, slopes(fitted.frame, q) if alpha is None else alpha))
    cut = truncation.choose(fixed, grid.lengths, grid.groups * k) if grid.auto else np.int32(0)
    if grid.auto and grid.groups < _FEW:
        cut = batches.past_a_faint_start(fixed, grid.lengths, cut)
    at_ends = _is_at_the_ends(fixed, grid, truncated, q)
    if grid.auto:
        cut = xp.maximum(cut, at_ends.any() * (total // 4)).astype(np.int32)
    cut = cut if deleted is None else (deleted - grid.start) // grid.width
    weights, spread = kept_from(cut)
    if grid.groups > 1:
        result = concluded(jax.tree.map(lambda x: xp.take(x, cut, 0), truncated))
        shifts, errors, _ = (x[total * layout.rows :].reshape(grid.cuts, -1, layout.p)[cut] for x in side)
        df: Any = grid.groups - 1
    else:
        found, count = of_one_run(weights, spread)
        result = concluded(found)
        tails, kept = truncated_means(fixed, grid.lengths), xp.cumsum(weights[::-1])[::-1]
        later, df = xp.take(grid.later(), cut, 0), count - 1
        shifts, errors = (
            tails[cut] - tails[later],
            flatten_outputs(result.stderr) * safe_sqrt(kept[cut] / kept[later] - 1)[:, None],
        )

    # Runs that vary in time but not from one another have no error against which to judge a drift.
    between = tree_stop_gradient(
        flatten_outputs(result.stderr) * xp.sqrt(flatten_outputs(result.variance_reduction) * float(grid.groups * k))
    )
    same = (between <= np.finfo(float_dtype()).eps * spread) & (spread > 0) & (grid.groups > 1)
    if 1 < grid.groups < _FEW and n >= _LONG * grid.groups * k and (q == 0 or alpha is not None):
        each = xp.where(same, 0, spread / (grid.groups * k) ** 0.5)
        result = agreement.with_inner_variation(result, (fixed, raw), weights, each, grid.groups, beyond)
    stderr = tree_stop_gradient(flatten_outputs(result.stderr))
    ess = xp.where(stderr == 0, weights.sum() * grid.groups * k, safe_divide(spread, stderr) ** 2)
    if grid.groups == 1:
        result = batches.judged(result, fixed, grid.lengths, cut, grid.auto, ess)
    unsettled = bias.trending(fixed, weights) if grid.groups < _FEW else False
    deleted = xp.take(grid.edges.astype(np.int32), cut)
    result = bias.judged(result, shifts, errors, df, unsettled, warmup=deleted, ess=layout.unflatten(ess))
    flags = {name: result._problems[name] & ~same for name in ("bias", "no variation")}
    flags |= {name: result._problems[name] & ~at_ends for name in problems.THIN}
    return flagged(result, {"same runs": same, **flags})


def _is_at_the_ends(curve: Any, grid: Grid, truncated: Moments, q: int) -> Any:
    """Whether each output's mean varies far less than its segments would add up to.

    Good controls leave that: a run's total is then a function of its first state less the same of its last. A start
    that MSER cannot see in such a curve still biases the mean, so a quarter is deleted. The difference is then
    symmetric, and its long tails do the interval no harm.
    """
    first = len(curve) // 4 * grid.auto
    if (count := len(curve) - first) < 16:
        return np.zeros(curve.shape[1], bool)
    if grid.groups >= _FEW:
        found = tree_stop_gradient(jax.tree.map(lambda x: x[first], truncated))
        error, df = moments.column_means(found)[1][q:], grid.groups - 1
    else:
        slowest = spectral.components(curve[first:], grid.lengths[first:].astype(float_dtype()))[1][:_FEW]
        error, df = _spread(slowest, 0 * slowest, np.ones(_FEW, float_dtype())), _FEW - 1
    chance = (1 - 2 / (9 * df) - 2.8 * (2 / (9 * df)) ** 0.5) ** 3  # independent segments give this once in 400 times
    whole = _spread(curve[first:], 0 * curve[first:], grid.lengths[first:].astype(float_dtype()))
    return error * count**0.5 < whole * min(chance, 0.5) ** 0.5


def _spread(curve: Array, within: Array, weights: Any) -> Array:
    """The standard deviation of one kept observation."""
    share = (weights / weights.sum())[:, None]
    x = xp.where(share > 0, curve - curve[-1], 0)
    x = xp.where(share > 0, xp.hypot(x - (share * x).sum(0), within), 0)
    scale = power_of_two(x.max(0))
    return scale * safe_sqrt((share * (x / scale) ** 2).sum(0))
