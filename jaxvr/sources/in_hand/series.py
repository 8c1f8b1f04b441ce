"""The steady-state mean of output in hand."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr import checks
from jaxvr.arrays import library_settings, on_host, to_host, xp
from jaxvr.lanes.devices import Devices
from jaxvr.numerics import float_dtype
from jaxvr.sources.in_hand import clock, crossfit, weighted
from jaxvr.sources.in_hand.observations import analysed, as_array
from jaxvr.sources.warmup import segments
from jaxvr.sources.warmup.segments import Grid
from jaxvr.sources.warmup.truncation import as_runs
from jaxvr.sources.within_run import agreement
from jaxvr.stats import running
from jaxvr.stats.layout import OutputLayout, complex_parts, flat_controls, to_rows
from jaxvr.stats.result import Estimate, flagged, flatten_outputs
from jaxvr.stats.statistic import applied

_CACHED = 2**15  # numbers
_MANY = 16  # controls


@library_settings()
def steady_state(
    series: Any,
    *,
    warmup: Any = "auto",
    times: Any = None,
    statistic: Any = None,
    controls: Any = None,
    means: Any = None,
    weights: Any = None,
) -> Estimate:
    """Estimate a steady-state mean from output in hand, as ``replicate`` does from a step function.

    ``series`` is one run of shape (steps,), an array (replications, steps), or a list of runs of
    unequal length; or a dict of such, for several outputs. A DataFrame is read like an array, a row for
    each replication: pass ``frame.T`` if the runs are its columns. Unequal runs each count once, with all
    their steps after the warm-up, which is chosen on the steps that all of them have.

    With ``times``, shaped like the runs, each value holds until the next time and the mean is a time
    average. ``warmup`` is then a length of time from each run's first. With ``weights``, shaped so too, each run's mean
    is a weighted one, and ``warmup`` still counts rows.

    ``controls`` are shaped like the runs, with or without a last axis for several; or are a dict of such. Their
    ``means`` hold in steady state. ``statistic`` is as in ``estimate``.
    """
    leaves, tree = jax.tree.flatten(series, is_leaf=lambda x: not isinstance(x, dict))
    if times is not None and weights is not None:
        raise TypeError("Pass `times` or `weights`, not both: with `times`, a value's weight is how long it holds.")
    columns, known, shape = _control_columns(controls, means, leaves[0] if leaves else ())
    static = _Static(None, tree, statistic is not None, shape)
    if times is not None:
        return applied(_in_time([*columns, *leaves], known, times, warmup, static), statistic)
    data = [*map(_aligned, [*columns, *leaves]), *([] if weights is None else [_aligned(weights, "weights")])]
    if len({(runs.shape, tuple(map(len, beyond or ()))) for runs, beyond in data}) != 1:
        given = "".join(
            f", and so must `{name}`" for name, x in (("controls", controls), ("weights", weights)) if x is not None
        )
        raise ValueError(f"The outputs in `series` must all have the same runs and steps{given}.")
    replications, steps = data[0][0].shape
    # Many runs of moderate length do happen, and whoever has them can say so by giving the warm-up.
    transposed = replications > 4 * steps and (steps <= 32 or (isinstance(warmup, str) and steps <= 256))
    static = static._replace(grid=Grid.of(steps, warmup, replications), transposed=transposed)
    weighing = None if weights is None else weighted.checked(*data.pop())
    return applied(analysed(_analyse, (*map(list, zip(*data, strict=True)), known, weighing), static), statistic)


class _Static(NamedTuple):
    grid: Any
    tree: Any
    joint: bool
    controls: tuple[int, ...] | None
    transposed: bool = False

    def layout(self, leaves: list[Any]) -> OutputLayout:
        """From the controls' columns, and then the outputs."""
        values = leaves[len(leaves) - self.tree.num_leaves :]
        layout = to_rows(self.tree.unflatten([np.zeros((), np.result_type(x.dtype, float_dtype())) for x in values]))[2]
        return dataclasses.replace(layout, joint=self.joint, controls=self.controls)


def _control_columns(controls: Any, means: Any, series: Any) -> tuple[list[Any], Any, Any]:
    """Each control as runs like those of the ``series``; their means; and the shape that α takes from them."""
    if controls is None:
        if means is not None:
            raise TypeError("`means` came without `controls`. Pass both or neither.")
        return [], np.zeros(0, float_dtype()), None
    listed = isinstance(series, list | tuple) and len(series) > 0 and np.ndim(series[0]) > 0
    rank, columns, examples = 2 if listed else np.ndim(series), list[Any](), []
    leaves, tree = jax.tree.flatten(controls, is_leaf=lambda x: not isinstance(x, dict))
    for leaf in leaves:
        ragged = listed and isinstance(leaf, list | tuple)
        arrays = [as_array(x, "controls") for x in (leaf if ragged else [leaf])]
        own = {x.shape[rank - ragged :] for x in arrays}
        if len(own) != 1 or any(not 0 <= x.ndim - (rank - ragged) <= 1 or np.iscomplexobj(x) for x in arrays):
            raise ValueError(
                f"`controls` must be real, and shaped like the runs with at most one more axis; got {arrays[0].shape}."
            )
        examples.append(np.zeros(own.pop(), float_dtype()))
        for index in np.ndindex(examples[-1].shape):
            found = [x[(..., *index)] for x in arrays]
            columns.append(found if ragged else found[0])
    with jax.enable_x64(
        float_dtype() == np.float64 or not checks.is_traced(means)
    ):  # so that known means keep their digits
        means = jax.tree.map(
            lambda mean: to_host(as_array(mean, "means")) if not checks.is_traced(mean) else mean, means
        )
        return columns, *flat_controls(jax.tree.unflatten(tree, examples), means)[1:]


def _each_run(series: Any, name: str) -> list[Any]:
    if isinstance(series, list | tuple) and series and np.ndim(series[0]):
        return [as_array(run, name) for run in series]
    return list(as_runs(series, real_only=False, name=name))


def _in_time(leaves: list[Any], known: Any, times: Any, warmup: Any, static: _Static) -> Estimate:
    outputs, clocks = [_each_run(leaf, "series") for leaf in leaves], _each_run(times, "times")
    clocks = clocks * len(outputs[0]) if len(clocks) == 1 else clocks
    if any([run.shape for run in runs] != [x.shape for x in clocks] for runs in outputs):
        raise ValueError("`times` must have one entry for each value of `series`.")
    start = clock.checked_start(clocks, warmup)
    count = (1024 if len(clocks) == 1 else 128 if isinstance(warmup, str) else 64, min(map(len, clocks)) - 1)
    grid = Grid.of(min(count), warmup if isinstance(warmup, str) else 0, len(clocks))
    return analysed(_analyse_in_time, (outputs, clocks, start, known), static._replace(grid=grid))


def _analyse_in_time(data: Any, static: _Static) -> Estimate:
    (outputs, clocks, start, known), grid = data, static.grid
    layout, rows = static.layout([runs[0] for runs in outputs]), [[*map(complex_parts, runs)] for runs in outputs]
    stacked = [xp.stack([x for output in rows for x in output[j]]).astype(float_dtype()) for j in range(len(clocks))]
    known = xp.pad(known.astype(float_dtype()), (0, layout.p))
    means, spreads, surplus, width = clock.segments([x - known[:, None] for x in stacked], clocks, start, grid.steps)
    record = segments.empty(grid, layout, 1)
    record = segments.add(record, grid, layout.q, means, spreads, surplus=surplus, taken=abs(known))
    result = segments.finish(record, grid, layout, Devices(), 1, None, sum(map(len, clocks)), beyond=surplus[1])
    return flagged(result, {"transposed": np.False_}, warmup=start + result.warmup * width)


def _aligned(series: Any, name: str = "series") -> tuple[Any, Any]:
    """The steps that all runs have, and what each has beyond them (None if they are equal)."""
    if not isinstance(series, list | tuple) or not series or np.ndim(series[0]) == 0:
        return as_runs(series, real_only=False, name=name), None
    runs = [as_array(run, name) for run in series]
    if any(run.ndim != 1 or run.size == 0 for run in runs):
        raise ValueError(f"Each run in `{name}` must have shape (steps,), got {[run.shape for run in runs][:8]}.")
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


def _analyse(data: Any, static: _Static) -> Estimate:
    (outputs, beyond, known, weights), grid, layout = data, static.grid, static.layout(data[0])
    q, known = layout.q, xp.pad(known.astype(float_dtype()), (0, layout.p))
    rows = [xp.asarray(runs, dtype=float_dtype()) for output in outputs for runs in complex_parts(output)]
    rows = [x - known[j] if j < q else x for j, x in enumerate(rows)]
    rests = [
        [x.astype(float_dtype()) - known[j] for x in runs]
        for j, runs in enumerate(
            runs for output in beyond if output for runs in zip(*map(complex_parts, output), strict=True)
        )
    ]
    lengths = np.array([len(run) for run in beyond[0] or []], float_dtype())

    def analysis(first: Any, alpha: Any, deleted: Any = None, added: Any = None, grid: Grid = grid) -> Estimate:
        """Of the rows from number ``first``: the values, with or without the controls."""
        own, more, shape = rows[first:], rests[first:], dataclasses.replace(layout, controls=None) if first else layout
        own = own if added is None else [*own[: q - first], *map(xp.add, own[q - first :], added)]
        if weights is not None:
            own, more = weighted.linearised(
                own, more, weights, int(grid.edges[len(grid.edges) // 2 * grid.auto]) if deleted is None else deleted
            )
        means, spreads = (
            xp.stack(each, 1)[:, :, None] for each in zip(*(_segments(x, grid) for x in own), strict=True)
        )
        extra = [
            xp.stack([running.summary(x, 0).mean if len(x) else np.zeros((), float_dtype()) for x in runs])
            for runs in more
        ]
        surplus = (xp.stack(extra)[:, None], lengths) if extra else None
        options = {"surplus": surplus, "taken": abs(known[first:]), "alpha": alpha}
        record = segments.add(segments.empty(grid, shape, 1), grid, shape.q, means, spreads, **options)
        n, after = outputs[0].size + int(lengths.sum(dtype=int)), lengths if extra else 0
        return segments.finish(record, grid, shape, Devices(), 1, alpha, n, beyond=after, deleted=deleted)

    alpha = added = None
    if q and grid.groups < 4 * (q + 2):
        # The controlled curve may show a longer start than the plain one does.
        start = xp.maximum(analysis(q, None).warmup, grid.steps // 8) if grid.auto else grid.start
        fitted = rows if weights is None else weighted.linearised(rows, rests, weights, start)[0]
        alpha, each, shared = crossfit.coefficients(xp.stack(fitted), q, start)
        added = crossfit.differences(xp.stack(rows[:q]), each)
    if alpha is not None and q > _MANY and grid.auto and on_host(rows):  # their moments at every cut would take long
        cut = analysis(q, None, None, added + np.tensordot(alpha, np.stack(rows[:q]), (0, 0))).warmup
        grid = Grid.of(grid.steps, int(cut), grid.groups)
    result = analysis(0, alpha, None, added, grid)
    if weights is not None and grid.auto:  # the weighted means are exact only for the warm-up that they were taken at
        result = analysis(0, alpha, result.warmup, added)
    if added is not None:
        stderr = flatten_outputs(result.stderr)
        result = flagged(result, {}, stderr=result._layout.unflatten(xp.hypot(stderr, shared).astype(stderr.dtype)))
    if weights is None:
        unknown = grid.auto and checks.is_traced(result.warmup)
        result = agreement.compared(
            result, rows[q:], grid.steps // 2 if unknown else int(result.warmup) if grid.auto else grid.start
        )
    return flagged(result, {"transposed": np.bool_(static.transposed)})
