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
from jaxvr.arrays import frozen, xp
from jaxvr.lanes.devices import Devices
from jaxvr.numerics import ceil_div, dot, power_of_two, ratio, real, root
from jaxvr.stats import moments, running
from jaxvr.stats.count import Count
from jaxvr.stats.layout import Layout
from jaxvr.stats.moments import Moments
from jaxvr.stats.result import Estimate, Evidence, conclude, flagged, flat
from jaxvr.stats.running import Columns
from jaxvr.steady import batches, bias, spectral, warmup

_FEW = 8  # below this many groups, a trend is looked for in the curve as well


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


def empty(grid: Grid, layout: Layout, folds: int) -> Record:
    one = moments.empty(layout.rows, layout.crossed, folds)
    rows = len(grid.lengths) * layout.rows + grid.cuts * len(bias.FRACTIONS) * layout.p
    return Record(jax.tree.map(lambda x: xp.broadcast_to(x, (grid.cuts, *x.shape)), one), moments.empty(rows, 0))


def truncated_means(means: Array, lengths: Any, surplus: Any = None) -> Array:
    """The mean from each segment to the end, less the last segment's. ``surplus`` is (mean, length) of
    what some runs have beyond that."""
    extra, beyond = (means[-1], 0) if surplus is None else surplus
    lengths = np.asarray(lengths, real())
    sums = dot(np.triu(np.tile(lengths, (len(lengths), 1))), (means - means[-1]).reshape(len(means), -1))
    kept = np.cumsum(lengths[::-1], dtype=np.float64)[::-1].astype(real()).reshape(-1, *[1] * (means.ndim - 1))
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
    **block: Any,
) -> Record:
    """Take in a block's segment means and spreads, shape (segments, q + p, k, groups)."""
    k = means.shape[2]

    def grouped(z: Any) -> Columns:
        return running.of_groups(z, z.ndim - 2)

    tails = truncated_means(means, grid.lengths, surplus)
    truncated = moments.add_to_each(record.truncated, grouped(means[-1] + tails[: grid.cuts]), taken=taken, **block)
    if grid.groups > 1:  # the rest then only chooses and judges
        means, tails = frozen((means, tails))
    spreads, (curve, apart) = frozen(spreads), grouped(means)[:2]
    within = frozen(spreads[:, :, 0] if k == 1 else xp.hypot(apart, xp.hypot(*grouped(spreads)[:2])))
    shifts = grouped(tails[: grid.cuts, None, q:] - tails[grid.later()[: grid.cuts], q:]).mean
    rows = [x.reshape(-1, x.shape[-1]) for x in (curve, shifts, within)]
    side = Columns(xp.concatenate(rows[:2]), xp.concatenate([rows[2], xp.zeros_like(rows[1])]))
    return Record(truncated, moments.add(record.side, side, **block))


def finish(
    record: Record,
    grid: Grid,
    layout: Layout,
    devices: Devices,
    k: int,
    alpha: Any,
    n: int,
    keys: tuple[Array, ...] = (),
) -> Estimate:
    """Choose the warm-up, and give the estimate with its diagnosis."""
    q, total = layout.q, len(grid.lengths)
    side = moments.column_means(devices.pool(record.side))
    curve, _, within = (x[: total * layout.rows].reshape(total, layout.rows) for x in side)
    fixed = frozen(curve[:, q:])
    cut = warmup.choose(fixed, grid.lengths, grid.groups * k) if grid.auto else np.int32(0)
    if grid.auto and grid.groups < _FEW:
        cut = batches.past_a_faint_start(fixed, grid.lengths, cut)
    weights = xp.where(xp.arange(total) >= cut, grid.lengths.astype(real()), 0)
    spread = _spread(fixed, frozen(within[:, q:]), weights)

    def concluded(found: Moments) -> Estimate:
        return conclude(
            Evidence(found, alpha, xp.asarray(k, real()), Count(grid.groups), Count(n), keys), layout, False
        )

    truncated = devices.pool(record.truncated, batch_axes=1)
    if grid.groups > 1:
        result = concluded(jax.tree.map(lambda x: xp.take(x, cut, 0), truncated))
        shifts, errors, _ = (x[total * layout.rows :].reshape(grid.cuts, -1, layout.p)[cut] for x in side)
        df: Any = grid.groups - 1
    else:
        columns, count = spectral.pseudo_groups(curve, weights, spread, q)
        start = moments.empty(layout.rows, layout.crossed, truncated.folds)
        # A NaN among the deleted steps must not pass unseen.
        result = concluded(
            moments.add(
                start, Columns(columns + 0 * curve.sum(0)[:, None]), count=count, taken=truncated.frame.taken[0]
            )
        )
        tails, kept = truncated_means(fixed, grid.lengths), xp.cumsum(weights[::-1])[::-1]
        later = xp.take(grid.later(), cut, 0)
        plain = flat(result.stderr) * root(flat(result.variance_reduction))
        shifts, errors, df = (tails[cut] - tails[later], plain * root(kept[cut] / kept[later] - 1)[:, None], count - 1)

    stderr = frozen(flat(result.stderr))
    ess = xp.where(stderr == 0, weights.sum() * grid.groups * k, ratio(spread, stderr) ** 2)
    if grid.groups == 1:
        result = batches.judged(result, fixed, grid.lengths, cut, grid.auto, ess)
    unsettled = bias.trending(fixed, weights) if grid.groups < _FEW else False
    deleted = xp.take(grid.edges.astype(np.int32), cut)
    result = bias.judged(result, shifts, errors, df, unsettled, warmup=deleted, ess=layout.unflatten(ess))
    # Runs that vary in time but not from one another have no error against which to judge a drift.
    between = stderr * xp.sqrt(frozen(flat(result.variance_reduction)) * float(grid.groups * k))
    same = (between <= np.finfo(real()).eps * spread) & (spread > 0) & (grid.groups > 1)
    return flagged(
        result, {"same runs": same, **{name: result._problems[name] & ~same for name in ("bias", "no variation")}}
    )


def _spread(curve: Array, within: Array, weights: Array) -> Array:
    """The standard deviation of one kept observation."""
    share = (weights / weights.sum())[:, None]
    x = xp.where(share > 0, curve - curve[-1], 0)
    x = xp.where(share > 0, xp.hypot(x - (share * x).sum(0), within), 0)
    scale = power_of_two(x.max(0))
    return scale * root((share * (x / scale) ** 2).sum(0))
