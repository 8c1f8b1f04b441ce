"""The steady-state mean of output in hand."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr import checks
from jaxvr.arrays import on_host, own_rules, xp
from jaxvr.engine.devices import Team
from jaxvr.numerics import real
from jaxvr.stats import running
from jaxvr.stats.data import analysed, as_array
from jaxvr.stats.layout import flatten
from jaxvr.stats.result import Estimate, flagged
from jaxvr.steady import segments
from jaxvr.steady.segments import Grid
from jaxvr.steady.warmup import as_runs

_CACHED = 2**15  # numbers


@own_rules()
def steady_state(series: Any, *, warmup: int | str = "auto") -> Estimate:
    """Estimate a steady-state mean from output in hand, as ``replicate`` does from a step function.

    ``series`` is one run of shape (steps,), an array (replications, steps), or a list of runs of
    unequal length. A DataFrame is read like an array, a row for each replication: pass ``frame.T`` if
    the runs are its columns. Unequal runs each count once, with all their steps after the warm-up,
    which is chosen on the steps that all of them have.
    """
    runs, beyond = _aligned(series)
    replications, steps = runs.shape
    # Many runs of moderate length do happen, and whoever has them can say so by giving the warm-up.
    transposed = replications > 4 * steps and (steps <= 32 or (isinstance(warmup, str) and steps <= 256))
    return analysed(_analyse, (runs, beyond), (Grid.of(steps, warmup, replications), transposed))


def _aligned(series: Any) -> tuple[Any, Any]:
    """The steps that all runs have, and what each has beyond them (None if they are equal)."""
    if not isinstance(series, list | tuple) or not series or np.ndim(series[0]) == 0:
        return as_runs(series), None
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


def _analyse(data: tuple[Any, Any], static: tuple[Grid, bool]) -> Estimate:
    (runs, beyond), (grid, transposed) = jax.tree.map(lambda x: xp.asarray(x, dtype=real()), data), static
    layout = flatten(np.zeros((), real()))[2]
    means, spreads = (x[:, None, None] for x in _segments(runs, grid))
    surplus, n = None, runs.size
    if beyond is not None:
        extra = [
            running.summary(run, 0).mean if len(run) else end for run, end in zip(beyond, runs[:, -1], strict=True)
        ]
        surplus, n = ((xp.stack(extra), np.array([len(run) for run in beyond], real())), n + sum(map(len, beyond)))
    record = segments.add(segments.empty(grid, layout, 1), grid, means, spreads, surplus=surplus)
    return flagged(segments.finish(record, grid, layout, Team(), 1, None, n), {"transposed": np.bool_(transposed)})
