"""The steady-state mean of output in hand."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr import checks
from jaxvr.arrays import on_host, own_rules, xp
from jaxvr.lanes.devices import Devices
from jaxvr.numerics import real
from jaxvr.stats import running
from jaxvr.stats.data import analysed, as_array
from jaxvr.stats.layout import Layout, flatten, parts
from jaxvr.stats.result import Estimate, flagged
from jaxvr.stats.statistic import applied
from jaxvr.steady import clock, segments
from jaxvr.steady.segments import Grid
from jaxvr.steady.warmup import as_runs

_CACHED = 2**15  # numbers


@own_rules()
def steady_state(series: Any, *, warmup: Any = "auto", times: Any = None, statistic: Any = None) -> Estimate:
    """Estimate a steady-state mean from output in hand, as ``replicate`` does from a step function.

    ``series`` is one run of shape (steps,), an array (replications, steps), or a list of runs of
    unequal length; or a dict of such, for several outputs. A DataFrame is read like an array, a row for
    each replication: pass ``frame.T`` if the runs are its columns. Unequal runs each count once, with all
    their steps after the warm-up, which is chosen on the steps that all of them have.

    With ``times``, shaped like the runs, each value holds until the next time and the mean is a time
    average. ``warmup`` is then a length of time from each run's first. ``statistic`` is as in ``estimate``.
    """
    leaves, tree = jax.tree.flatten(series, is_leaf=lambda x: not isinstance(x, dict))
    if times is not None:
        return applied(_in_time(leaves, tree, times, warmup, statistic is not None), statistic)
    data = [_aligned(leaf) for leaf in leaves]
    if len({(runs.shape, tuple(map(len, beyond or ()))) for runs, beyond in data}) != 1:
        raise ValueError("The outputs in `series` must all have the same runs and steps.")
    replications, steps = data[0][0].shape
    # Many runs of moderate length do happen, and whoever has them can say so by giving the warm-up.
    transposed = replications > 4 * steps and (steps <= 32 or (isinstance(warmup, str) and steps <= 256))
    static = _Static(Grid.of(steps, warmup, replications), tree, statistic is not None, transposed)
    return applied(analysed(_analyse, tuple(map(list, zip(*data, strict=True))), static), statistic)


class _Static(NamedTuple):
    grid: Grid
    tree: Any
    joint: bool
    transposed: bool = False

    def layout(self, leaves: list[Any]) -> Layout:
        layout = flatten(self.tree.unflatten([np.zeros((), np.result_type(x.dtype, real())) for x in leaves]))[2]
        return dataclasses.replace(layout, joint=self.joint)


def _each_run(series: Any, name: str) -> list[Any]:
    if isinstance(series, list | tuple) and series and np.ndim(series[0]):
        return [as_array(run, name) for run in series]
    return list(as_runs(series, real_only=False, name=name))


def _in_time(leaves: list[Any], tree: Any, times: Any, warmup: Any, joint: bool) -> Estimate:
    outputs, clocks = [_each_run(leaf, "series") for leaf in leaves], _each_run(times, "times")
    clocks = clocks * len(outputs[0]) if len(clocks) == 1 else clocks
    if any([run.shape for run in runs] != [x.shape for x in clocks] for runs in outputs):
        raise ValueError("`times` must have one entry for each value of `series`.")
    start = clock.checked_start(clocks, warmup)
    count = (1024 if len(clocks) == 1 else 128 if isinstance(warmup, str) else 64, min(map(len, clocks)) - 1)
    grid = Grid.of(min(count), warmup if isinstance(warmup, str) else 0, len(clocks))
    return analysed(_analyse_in_time, (outputs, clocks, start), _Static(grid, tree, joint))


def _analyse_in_time(data: Any, static: _Static) -> Estimate:
    (outputs, clocks, start), grid = data, static.grid
    layout, rows = static.layout([runs[0] for runs in outputs]), [[*map(parts, runs)] for runs in outputs]
    stacked = [xp.stack([x for output in rows for x in output[j]]).astype(real()) for j in range(len(clocks))]
    means, spreads, surplus, width = clock.segments(stacked, clocks, start, grid.steps)
    record = segments.add(segments.empty(grid, layout, 1), grid, 0, means, spreads, surplus=surplus)
    result = segments.finish(record, grid, layout, Devices(), 1, None, sum(map(len, clocks)))
    return flagged(result, {"transposed": np.False_}, warmup=start + result.warmup * width)


def _aligned(series: Any) -> tuple[Any, Any]:
    """The steps that all runs have, and what each has beyond them (None if they are equal)."""
    if not isinstance(series, list | tuple) or not series or np.ndim(series[0]) == 0:
        return as_runs(series, real_only=False), None
    runs = [as_array(run, "series") for run in series]
    if any(run.ndim != 1 or run.size == 0 for run in runs):
        raise ValueError(f"Each run in `series` must have shape (steps,), got {[run.shape for run in runs][:8]}.")
    steps = min(map(len, runs))
    space: Any = np if all(isinstance(run, np.ndarray) for run in runs) else jnp
    if space is jnp and any(run.dtype == np.float64 for run in runs) and not checks.is_traced(runs):
        space, runs = np, [np.asarray(run, np.float64) for run in runs]
    common = space.stack([run[:steps] for run in runs])
    return common, None if steps == max(map(len, runs)) else [run[steps:] for run in runs]


def _segments(runs: Any, grid: Grid) -> tuple[Any, Any]:
    """Each segment's mean and spread, shape (segments, replications). A few at a time stay in the cache."""
    last, width = int(grid.edges[-2]), grid.width
    if on_host(runs):
        step = width * max(_CACHED // (width * len(runs)), 1)
        blocks = (runs[:, first : min(first + step, last)] for first in range(grid.start, last, step))
        parts = [[x.T for x in running.summary(block.reshape(len(runs), -1, width), 2)[:2]] for block in blocks]
    else:
        firsts = grid.edges[:-2].astype(np.int32)
        parts = [jax.lax.map(lambda a: running.summary(jax.lax.dynamic_slice_in_dim(runs, a, width, 1), 1)[:2], firsts)]
    parts.append([x.T for x in running.summary(runs[:, None, last:], 2)[:2]])
    return xp.concatenate([part[0] for part in parts]), xp.concatenate([part[1] for part in parts])


def _analyse(data: tuple[list[Any], list[Any]], static: _Static) -> Estimate:
    (outputs, beyond), grid, layout = data, static.grid, static.layout(data[0])
    found = [_segments(xp.asarray(runs, dtype=real()), grid) for output in outputs for runs in parts(output)]
    means, spreads = (xp.stack(each, 1)[:, :, None] for each in zip(*found, strict=True))
    surplus, n = None, outputs[0].size
    if beyond[0] is not None:
        lengths = np.array([len(run) for run in beyond[0]], real())
        extra = [
            [running.summary(x.astype(real()), 0).mean if len(x) else 0.0 for x in runs]
            for output in beyond
            for runs in zip(*map(parts, output), strict=True)
        ]
        surplus, n = (xp.stack([xp.stack(row) for row in extra])[:, None], lengths), n + int(lengths.sum(dtype=int))
    record = segments.add(segments.empty(grid, layout, 1), grid, 0, means, spreads, surplus=surplus)
    return flagged(
        segments.finish(record, grid, layout, Devices(), 1, None, n), {"transposed": np.bool_(static.transposed)}
    )
