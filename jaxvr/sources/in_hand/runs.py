"""Reading the arguments of ``steady_state``: runs of equal or unequal length, with their controls."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxvr import checks
from jaxvr.arrays import to_host, xp
from jaxvr.numerics import float_dtype
from jaxvr.sources.in_hand.data import as_array, as_runs
from jaxvr.stats.readout import MeanErrors
from jaxvr.stats.records.estimated_means import estimates_in, mean_errors, plain_means
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.rows import flat_controls, to_rows
from jaxvr.types import NDArray, PyTree


def is_list_of_runs(series: PyTree) -> bool:
    return isinstance(series, list | tuple) and len(series) > 0 and np.ndim(series[0]) > 0


def flatten_dicts(series: PyTree) -> tuple[list[PyTree], jax.tree_util.PyTreeDef]:
    """Only dicts hold several outputs. A list or a tuple holds runs or steps."""
    return jax.tree.flatten(series, is_leaf=lambda x: not isinstance(x, dict))


class AlignedRuns(NamedTuple):
    """One quantity in several runs."""

    common: NDArray  # the steps that all runs have, shape (runs, steps)
    surplus: list[NDArray]  # what each run has beyond those; empty if the runs are equally long

    @classmethod
    def of(cls, series: PyTree, name: str) -> "AlignedRuns":
        """From the public argument called ``name``, which is checked."""
        if not is_list_of_runs(series):
            return cls(as_runs(series, real_only=False, name=name), [])
        runs = [as_array(run, name) for run in series]
        if any(run.ndim != 1 or run.size == 0 for run in runs):
            raise ValueError(f"Each run in `{name}` must have shape (steps,), got {[run.shape for run in runs][:8]}.")
        mixed = not all(isinstance(run, np.ndarray) for run in runs)
        if mixed and any(run.dtype == np.float64 for run in runs) and not checks.is_traced(runs):
            runs = [np.asarray(run, np.float64) for run in runs]  # JAX would round them
        steps = min(map(len, runs))
        common = xp.stack([run[:steps] for run in runs])
        return cls(common, [] if steps == max(map(len, runs)) else [run[steps:] for run in runs])

    @property
    def lengths(self) -> np.ndarray:
        runs, steps = self.common.shape
        return steps + np.array([len(rest) for rest in self.surplus] or [0] * runs)

    def map(self, function: Callable[[NDArray], NDArray]) -> "AlignedRuns":
        return AlignedRuns(function(self.common), [function(rest) for rest in self.surplus])

    def select(self, numbers: np.ndarray) -> "AlignedRuns":
        """These of several unequal runs, aligned anew."""
        return AlignedRuns.of([xp.concatenate([self.common[j], self.surplus[j]]) for j in numbers], "series")

    def real_parts(self) -> list["AlignedRuns"]:
        """Itself, or its real and its imaginary part, in the working precision."""
        parts = [self.map(np.real), self.map(np.imag)] if np.iscomplexobj(self.common) else [self]
        return [part.map(lambda x: xp.asarray(x, dtype=float_dtype())) for part in parts]


class SeriesStructure(NamedTuple):
    """What the columns of a series stand for. They are the controls, and then the outputs."""

    outputs: jax.tree_util.PyTreeDef
    controls: tuple[int, ...] | None  # the shape that α takes from them
    joint: bool  # whether the products of all rows are kept, for a statistic

    @property
    def control_count(self) -> int:
        return 0 if self.controls is None else math.prod(self.controls)

    def with_outputs(self, count: int) -> "SeriesStructure":
        """The same controls, and a list of so many other outputs."""
        return self._replace(outputs=jax.tree.structure([0] * count))

    def layout(self, columns: list[NDArray]) -> OutputLayout:
        """The layout, given an array of each column's type."""
        outputs = columns[len(columns) - self.outputs.num_leaves :]
        example = self.outputs.unflatten([np.zeros((), np.result_type(x.dtype, float_dtype())) for x in outputs])
        return dataclasses.replace(to_rows(example)[2], joint=self.joint, controls=self.controls)


class ControlColumns(NamedTuple):
    columns: list[PyTree]  # each control, in the form of the series
    means: NDArray
    shape: tuple[int, ...] | None  # that α takes from them
    errors: MeanErrors | None = None  # of the means, if any is an ``Estimate``


def split_controls(controls: PyTree, means: PyTree, series: PyTree) -> ControlColumns:
    """Take the ``controls`` apart into columns like one output of the ``series``."""
    if controls is None:
        if means is not None:
            raise TypeError("`means` came without `controls`. Pass both or neither.")
        return ControlColumns([], np.zeros(0, float_dtype()), None)
    leaves, tree = flatten_dicts(controls)
    columns: list[PyTree] = []
    examples = []
    for leaf in leaves:
        by_run = is_list_of_runs(series) and isinstance(leaf, list | tuple)
        arrays = [as_array(x, "controls") for x in (leaf if by_run else [leaf])]
        shape = _control_shape(arrays, series, by_run)
        examples.append(np.zeros(shape, float_dtype()))
        for index in np.ndindex(shape):
            column = [array[(..., *index)] for array in arrays]
            columns.append(column if by_run else column[0])

    def read_mean(mean: PyTree) -> NDArray:
        return mean if checks.is_traced(mean) else to_host(as_array(mean, "means"))

    one_step = tree.unflatten(examples)
    # Known means keep their digits, in case the data are in double precision.
    with jax.enable_x64(float_dtype() == np.float64 or not checks.is_traced(means)):
        _, flat_means, alpha_shape = flat_controls(one_step, jax.tree.map(read_mean, plain_means(means)))
        errors = mean_errors(one_step, means) if estimates_in(means) else None
    return ControlColumns(columns, flat_means, alpha_shape, errors)


def _control_shape(arrays: list[NDArray], series: PyTree, by_run: bool) -> tuple[int, ...]:
    """The shape of one step of a leaf of the controls, which came as one array or as one for each run."""
    if by_run:
        run_axes = 1
    elif is_list_of_runs(series):
        run_axes = 2
    else:
        run_axes = np.ndim(series)
    shapes = {array.shape[run_axes:] for array in arrays}
    if len(shapes) != 1 or any(not 0 <= array.ndim - run_axes <= 1 or np.iscomplexobj(array) for array in arrays):
        raise ValueError(
            f"`controls` must be real, and shaped like the runs with at most one more axis; got {arrays[0].shape}."
        )
    return shapes.pop()
