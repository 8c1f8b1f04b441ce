"""What each command does, from its flags to a report."""

import argparse
import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxvr import plot
from jaxvr.cli import columns, runs, tables
from jaxvr.cli.reports import Output, Report
from jaxvr.cli.tables import Table
from jaxvr.cli.text import InputError
from jaxvr.stats.data import summarize
from jaxvr.stats.result import Estimate, flagged
from jaxvr.steady.series import steady_state

_MARKS = {"point": ".", "comma": ",", None: None}


@contextlib.contextmanager
def _about(path: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ValueError(f"{path}{f', line {error.line}' if error.line else ''}: {error}.") from None


def _read(path: str, wanted: Sequence[str], flags: argparse.Namespace, ragged: bool = False) -> Table:
    return tables.read(path, wanted, mark=_MARKS[flags.decimal], ragged=ragged, section=flags.section)


class _File(NamedTuple):
    outputs: list[list[np.ndarray]]  # for each, its runs
    names: list[str]
    times: list[np.ndarray]
    notes: list[str]


def _runs_in(path: str, flags: argparse.Namespace) -> _File:
    wanted = [*flags.column, *filter(None, [flags.time])] if flags.column else []  # a bad time is then named by line
    table = _read(path, wanted, flags, ragged=flags.wide)
    time = None if flags.time is None else table.find(flags.time, numeric=True)
    chosen, notes = list(dict.fromkeys(table.find(name, numeric=True) for name in flags.column)), list[str]()
    # Replications side by side may be of unequal length, and then a row is no one step.
    if (flags.run == "none" and "none" not in table.names) or len(set(map(len, table.columns.values()))) > 1:
        found = runs.as_they_stand(table, time)
    else:
        found = runs.arrange(table, chosen, None if flags.run is None else table.find(flags.run, numeric=False), time)
    if not chosen:
        first = found.rows[0]
        rest = {j: x[first[first < len(x)]] for j, x in table.columns.items() if j not in found.used}
        chosen, notes = columns.outputs(dataclasses.replace(table, columns=rest or table.columns), flags.wide)
        notes += [f"left out {tables.listed([table.names[j] for j in found.used])} as an index or a setting"] * bool(
            found.used
        )
    outputs = [[table.columns[j][rows[rows < len(table.columns[j])]] for rows in found.rows] for j in chosen]
    times = (
        [] if time is None else [table.every[time][rows] for rows in found.rows] * (len(chosen) if flags.wide else 1)
    )
    outputs = [[run for output in outputs for run in output]] if flags.wide else outputs
    return _File(outputs, [table.names[j] for j in chosen], times, table.notes + found.notes + notes)


def steady(flags: argparse.Namespace) -> Report:
    paths = [os.path.realpath(path) for path in [*flags.files, *filter(None, [flags.plot])]]
    if len(set(paths)) < len(paths):
        raise ValueError(
            "A file is named twice. Replications must be independent, and the plot needs a file of its own."
        )
    if flags.warmup_time is not None and (flags.time is None or flags.warmup != "auto"):
        raise ValueError("--warmup-time needs --time, and takes the place of --warmup.")
    files: list[_File] = []
    for path in flags.files:
        with _about(path):
            files.append(_runs_in(path, flags))
            name, first = files[-1].names[0], files[0].names[0]
            if not (flags.wide or flags.column or name.isdecimal()) and name.casefold() != first.casefold():
                raise InputError(
                    f"its output is {name!r}, but that of {flags.files[0]} is {first!r}. Choose with --column"
                )
    names = list(dict.fromkeys(name for file in files for name in file.names))
    if flags.plot and len(files[0].outputs) > 1:
        raise ValueError("--plot draws one output. Give one --column.")
    outputs = []
    for j in range(len(files[0].outputs)):
        series = [run for file in files for run in file.outputs[j]]
        times = [run for file in files for run in file.times]
        result = _steady(series, times, flags)
        fields = {
            "warmup": result.warmup,
            "replications": len(series),
            "ess": result.ess,
            "bias_ratio": result.bias_ratio,
        }
        outputs.append(
            Output(tables.listed(names if len(files[0].outputs) == 1 else [files[0].names[j]]), result, fields)
        )
    if flags.plot:
        _draw(flags.plot, series, times, result, "output" if flags.wide or names[0].isdecimal() else names[0])
    notes = [f"{path}: {note}." for path, file in zip(flags.files, files, strict=True) for note in file.notes]
    return Report(outputs, names, notes)


def _steady(series: list[np.ndarray], times: list[np.ndarray], flags: argparse.Namespace) -> Estimate:
    if not times:
        return steady_state(series, warmup=flags.warmup)
    if flags.warmup not in ("auto", 0):
        raise ValueError("With --time the warm-up is a time, not a number of rows. Use --warmup-time.")
    return steady_state(series, times=times, warmup=flags.warmup if flags.warmup_time is None else flags.warmup_time)


def _draw(path: str, series: list[np.ndarray], times: list[np.ndarray], result: Estimate, label: str) -> None:
    steps, cut = min(map(len, series)), result.warmup
    if times:  # the values at evenly spaced times
        span = min(x[-1] - x[0] for x in times)
        instants = np.arange(steps) * span / steps
        series = [run[np.searchsorted(x - x[0], instants, "right") - 1] for run, x in zip(series, times, strict=True)]
        cut = int(cut / span * steps)
    axes = plot.welch([run[:steps] for run in series], warmup=cut, label=label, ax=plot._detached_axes())
    if times:
        axes.set_xlabel(f"time, in steps of {span / steps:.3g}")
    try:
        axes.figure.savefig(path, dpi=150)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}.") from None


def mean(flags: argparse.Namespace) -> Report:
    with _about(flags.file):
        table = _read(flags.file, flags.column, flags)
        chosen, notes = (list(table.columns), []) if flags.column else columns.outputs(table, False)
    names = [table.names[j] for j in chosen]
    notes += runs.mixed_labels(table, runs.as_they_stand(table, None))
    results = [_of_trials(table.columns[j], flags.group_size) for j in chosen]
    outputs = [Output(tables.listed([name]), result, {}) for name, result in zip(names, results, strict=True)]
    return Report(outputs, names, [f"{flags.file}: {note}." for note in table.notes + notes])


def _of_trials(values: np.ndarray, group_size: int) -> Estimate:
    """Flagged if neighbouring groups are alike: by four standard errors, and enough to add a tenth to the error."""
    result = summarize(values, group_size=group_size)
    centred = values.reshape(-1, group_size).mean(1) - values.mean()
    alike = centred[1:] @ centred[:-1] > max(4 / len(centred) ** 0.5, 0.1) * (centred @ centred)
    return flagged(result, {"dependent": alike & (result.stderr > 0)})


def controls(flags: argparse.Namespace) -> Report:
    names, means = zip(*flags.control, strict=True)
    with _about(flags.file):
        table = _read(flags.file, [flags.value, *names], flags)
        if len(table.columns) <= len(names):
            raise InputError("--value and --control name one column twice. Name each once")
    (value, *controls), shown = table.columns.values(), [table.names[j] for j in table.columns]
    result = summarize(value, controls=np.stack(controls, 1), means=np.array(means), group_size=flags.group_size)
    output = Output(
        tables.listed(shown[:1]), result, {"alpha": result.alpha, "variance_reduction": result.variance_reduction}
    )
    return Report([output], shown, [f"{flags.file}: {note}." for note in table.notes])
