"""The steady-state mean of output in hand."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.engine.devices import Team
from jaxvr.numerics import real
from jaxvr.stats import running
from jaxvr.stats.data import as_array, precisely
from jaxvr.stats.layout import flatten
from jaxvr.stats.result import Estimate, flagged
from jaxvr.steady import segments
from jaxvr.steady.segments import Grid
from jaxvr.steady.warmup import as_runs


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
    return precisely(_analyse, (runs, beyond), (Grid.of(steps, warmup, replications), transposed))


def _aligned(series: Any) -> tuple[Any, Any]:
    """The steps that all runs have, and what each has beyond them (None if they are equal)."""
    if not isinstance(series, list | tuple) or not series or np.ndim(series[0]) == 0:
        return as_runs(series), None
    runs = [as_array(run, "series") for run in series]
    if any(run.ndim != 1 or run.size == 0 for run in runs):
        raise ValueError(f"Each run in `series` must have shape (steps,), got {[run.shape for run in runs][:8]}.")
    steps = min(map(len, runs))
    xp: Any = np if all(isinstance(run, np.ndarray) for run in runs) else jnp
    if xp is jnp and any(run.dtype == np.float64 for run in runs) and not checks.is_traced(runs):
        xp, runs = np, [np.asarray(run, np.float64) for run in runs]
    common = xp.stack([run[:steps] for run in runs])
    return common, None if steps == max(map(len, runs)) else [run[steps:] for run in runs]


@functools.partial(jax.jit, static_argnums=1)
def _analyse(data: tuple[Array, Any], static: tuple[Grid, bool]) -> Estimate:
    (runs, beyond), (grid, transposed) = jax.tree.map(lambda x: x.astype(real()), data), static
    layout = flatten(jnp.zeros((), real()))[2]
    last = int(grid.edges[-2])

    def segment(first: Array) -> tuple[Array, Array]:
        return running.mean_and_spread(jax.lax.dynamic_slice_in_dim(runs, first, grid.width, 1), 1)

    # One segment at a time stays in the cache, and needs no second copy of the data.
    whole = tuple(x.T for x in jax.lax.map(segment, grid.edges[:-2].astype(np.int32)))
    rest = running.mean_and_spread(runs[:, None, last:], 2)
    means, spreads = (jnp.concatenate(pair, 1).T[:, None, None] for pair in zip(whole, rest, strict=True))
    surplus, n = None, runs.size
    if beyond is not None:
        extra = [
            running.mean_and_spread(run, 0)[0] if len(run) else end
            for run, end in zip(beyond, runs[:, -1], strict=True)
        ]
        surplus, n = ((jnp.stack(extra), np.array([len(run) for run in beyond], real())), n + sum(map(len, beyond)))
    record = segments.add(segments.empty(grid, layout, 1), grid, means, spreads, surplus=surplus)
    return flagged(segments.finish(record, grid, layout, Team(), 1, None, n), {"transposed": jnp.array(transposed)})
