"""``jaxvr steady``: the steady-state mean or a quantile of the runs in one or more files."""

import math
import os
from typing import NamedTuple

import numpy as np

from jaxvr import plot
from jaxvr.cli.columns import hints
from jaxvr.cli.columns.adaptation import delete_adaptation
from jaxvr.cli.columns.outputs import choose_outputs
from jaxvr.cli.columns.runs import RunSplit, single_run, split_runs
from jaxvr.cli.commands import inputs
from jaxvr.cli.flags import CommandFlags
from jaxvr.cli.messages import InputError, escape_controls, naming_file, quoted
from jaxvr.cli.readers import coda
from jaxvr.cli.readers.table import Table
from jaxvr.cli.reports import CommandReport, ReportEntry
from jaxvr.estimands.mean.in_hand import steady_state
from jaxvr.stats.results.result import Estimate


class _RecordedRun(NamedTuple):
    """One replication of one output. It has times, or weights, or neither."""

    values: np.ndarray
    times: np.ndarray | None
    weights: np.ndarray | None

    def take(self, rows: np.ndarray) -> "_RecordedRun":
        times = None if self.times is None else self.times[rows]
        weights = None if self.weights is None else self.weights[rows]
        return _RecordedRun(self.values[rows], times, weights)

    def is_complete(self) -> np.ndarray:
        """Which rows have no mark for a missing value."""
        return ~np.any([np.isnan(column) for column in self if column is not None], axis=0)


class _FileContents(NamedTuple):
    runs_by_output: list[list[_RecordedRun]]
    names: list[str]  # of the columns that hold them
    notes: list[str]


def run_steady(flags: CommandFlags) -> CommandReport:
    _check_flags(flags)
    files = _read_files(flags)
    names = list(dict.fromkeys(name for file in files for name in file.names))
    output_count = len(files[0].runs_by_output)
    if flags.plot and output_count > 1:
        raise ValueError("--plot draws one output. Give one --column.")
    entries = []
    for j in range(output_count):
        runs = [run for file in files for run in file.runs_by_output[j]]
        estimate = _analyse(runs, flags)
        title = quoted(*names) if output_count == 1 else quoted(files[0].names[j])
        fields = {
            "warmup": estimate.warmup,
            "replications": len(runs),
            "ess": estimate.ess,
            "bias_ratio": estimate.bias_ratio,
        }
        entries.append(ReportEntry(title, estimate, fields))
        if flags.plot:
            label = "output" if flags.wide or names[0].isdecimal() else escape_controls(names[0])
            _save_plot(flags.plot, runs, estimate.warmup, label)
    return CommandReport(entries, names, [note for file in files for note in file.notes], flags.quantile)


def _check_flags(flags: CommandFlags) -> None:
    paths = [*flags.files, flags.plot] if flags.plot else flags.files
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ValueError(
            "A file is named twice. Replications must be independent, and the plot needs a file of its own."
        )
    if flags.warmup_time is not None and (flags.time is None or flags.warmup != "auto"):
        raise ValueError("--warmup-time needs --time, and takes the place of --warmup.")
    if flags.time is not None and flags.weights is not None:
        raise ValueError("Pass --time or --weights, not both: with --time, a row's weight is how long it holds.")
    if flags.time is not None and flags.warmup not in ("auto", 0):
        raise ValueError("With --time the warm-up is a time, not a number of rows. Use --warmup-time.")


def _read_files(flags: CommandFlags) -> list[_FileContents]:
    files = []
    coda_index = coda.find_index_among(flags.files)
    paths = [path for path in flags.files if path != coda_index]
    for path in paths:
        with naming_file(path):
            files.append(_read_runs(path, flags, coda_index))
            name = files[-1].names[0]
            first_name = files[0].names[0]
            chosen_by_us = not (flags.wide or flags.column)
            if chosen_by_us and not name.isdecimal() and name.casefold() != first_name.casefold():
                raise InputError(
                    f"its output is {name!r}, but that of {paths[0]} is {first_name!r}. Choose with --column"
                )
    return files


def _read_runs(path: str, flags: CommandFlags, coda_index: str | None) -> _FileContents:
    table, phase = inputs.read_input(path, flags.column, flags, coda_index)
    names = table.names
    notes = list(table.notes)
    time = None if flags.time is None else table.find(flags.time, numeric=True)
    times = None if time is None else table.columns[time]
    weights = inputs.get_weights(table, flags)
    named_outputs = list(table.requested) if flags.column else []
    split = _find_runs(table, named_outputs, time, flags.run, notes)
    split = split._replace(runs=delete_adaptation(table, split.runs, phase, _warmup_rows(flags), notes))
    outputs = named_outputs or _find_outputs(table, split, flags.wide, notes)

    runs_by_output = []
    for j in outputs:
        column = _RecordedRun(table.requested[j], times, weights)
        runs = [column.take(rows[rows < len(column.values)]) for rows in split.runs]
        runs_by_output.append([_drop_missing_rows(run) for run in runs])
        notes += inputs.note_missing_rows(sum(int((~run.is_complete()).sum()) for run in runs), repr(names[j]))
    if flags.wide:
        runs_by_output = [[run for runs in runs_by_output for run in runs]]

    notes += inputs.suggest_flags(table, outputs, flags)
    if times is None and weights is None:
        notes += hints.note_uneven_clocks(table, max(split.runs, key=len), outputs)
    return _FileContents(runs_by_output, [names[j] for j in outputs], inputs.format_notes(path, notes))


def _warmup_rows(flags: CommandFlags) -> int | None:
    """The number of rows that the user asks to delete. ``steady_state`` refuses one that is not a count."""
    if flags.warmup == "auto":
        return None
    return int(flags.warmup) if math.isfinite(flags.warmup) else 0


def _find_runs(table: Table, outputs: list[int], time: int | None, run_flag: str | None, notes: list[str]) -> RunSplit:
    # Where replications of unequal length stand side by side, a row is not one step.
    is_ragged = len(set(map(len, table.requested.values()))) > 1
    if is_ragged or (run_flag == "none" and "none" not in table.names):
        return single_run(table, time)
    label = None if run_flag is None else table.find(run_flag, numeric=False)
    return split_runs(table, outputs, label, time, notes)


def _find_outputs(table: Table, split: RunSplit, wide: bool, notes: list[str]) -> list[int]:
    """Choose among the columns that do not describe the runs, by their values in the first run."""
    rows = split.runs[0]
    columns = {j: table.columns[j] for j in table.requested}
    candidates = {j: column[rows[rows < len(column)]] for j, column in columns.items() if j not in split.descriptors}
    outputs = choose_outputs(candidates or columns, table.names, wide, notes)
    if split.descriptors:
        notes.append(f"left out {quoted(*(table.names[j] for j in split.descriptors))} as an index or a setting")
    return outputs


def _drop_missing_rows(run: _RecordedRun) -> _RecordedRun:
    """Leave out the rows that have no value, and the time for which they hold."""
    complete = run.is_complete()
    if not complete.any():
        raise InputError("a run has no values but those that --missing names")
    if run.times is None or complete.all():
        return run.take(complete)
    values = run.values[:-1][complete[:-1]]
    durations = np.diff(run.times)[complete[:-1]]
    times = run.times[0] + np.append(0, np.cumsum(durations))
    return _RecordedRun(np.append(values, values[-1:]), times, None)  # The last row only marks the end of the run.


def _analyse(runs: list[_RecordedRun], flags: CommandFlags) -> Estimate:
    return steady_state(
        [run.values for run in runs],
        warmup=flags.warmup if flags.warmup_time is None else flags.warmup_time,
        times=None if flags.time is None else [run.times for run in runs],
        weights=None if flags.weights is None else [run.weights for run in runs],
        quantile=flags.quantile,
    )


def _save_plot(path: str, runs: list[_RecordedRun], warmup: float, label: str) -> None:
    steps = min(len(run.values) for run in runs)
    series = [run.values[:steps] for run in runs]
    x_label = "step"
    clocks = [run.times - run.times[0] for run in runs if run.times is not None]
    if clocks:  # Welch's curve needs the values at evenly spaced times.
        span = min(clock[-1] for clock in clocks)
        instants = np.arange(steps) * span / steps
        series = [
            run.values[np.searchsorted(clock, instants, "right") - 1] for run, clock in zip(runs, clocks, strict=True)
        ]
        warmup = int(warmup / span * steps)
        x_label = f"time, in steps of {span / steps:.3g}"
    figure = plot.windowless_figure()
    plot.welch(series, warmup=warmup, label=label, ax=figure.subplots()).set_xlabel(x_label)
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}.") from None
