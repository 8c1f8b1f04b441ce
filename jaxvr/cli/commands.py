"""What each command does, from its flags to a report."""

import argparse
import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxvr import plot
from jaxvr.cli import columns, hints, runs, tables
from jaxvr.cli.reports import Output, Report
from jaxvr.cli.selection import Selection
from jaxvr.cli.tables import Table
from jaxvr.cli.text import InputError
from jaxvr.sources.in_hand import weighted
from jaxvr.sources.in_hand.observations import summarize
from jaxvr.sources.in_hand.series import steady_state
from jaxvr.stats.result import Estimate, flagged

_MARKS = {"point": ".", "comma": ",", None: None}


@contextlib.contextmanager
def _about(path: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ValueError(f"{path}{f', line {error.line}' if error.line else ''}: {error}.") from None


def _read(path: str, wanted: Sequence[str], flags: argparse.Namespace, ragged: bool = False) -> Table:
    also = [*filter(None, [getattr(flags, "time", None), flags.weights])]
    options = {"mark": _MARKS[flags.decimal], "ragged": ragged, "section": flags.section, "also": also}
    return tables.read(path, wanted, selection=Selection(flags.where, flags.missing), **options)


def _weights(table: Table, flags: argparse.Namespace) -> np.ndarray | None:
    weights = None if flags.weights is None else table.every[table.find(flags.weights, numeric=True)]
    if weights is not None and ((weights < 0).any() or not (weights > 0).any()):
        raise InputError(f"the weights in {flags.weights!r} must not be negative, nor all zero")
    return weights


def _hints(table: Table, chosen: list[int], flags: argparse.Namespace) -> list[str]:
    marks = [note for j in chosen[:64] for note in hints.of_marks(table.names[j], table.columns[j])]
    return marks + (
        hints.of_weights(table, chosen) if flags.weights is None and not getattr(flags, "time", None) else []
    )


def _left_out(count: int, name: str) -> list[str]:
    return [f"left out {count:,} row{'s' * (count > 1)} with no value in {name}"] * bool(count)


class _Run(NamedTuple):
    values: np.ndarray
    times: np.ndarray | None
    weights: np.ndarray | None

    def known(self) -> "_Run":
        """Without the rows that have no value. Their time is cut out too, and the last row only ends the run."""
        dated = np.ones(len(self.values), bool) if self.times is None else ~np.isnan(self.times)
        times, weights = (None if x is None else x[dated] for x in (self.times, self.weights))
        kept = ~np.isnan(self.values[dated] + (0 if weights is None else weights))
        if not kept.any():
            raise InputError("a run has no values but those that --missing names")
        if kept.all() or times is None:
            return _Run(self.values[dated][kept], times, None if weights is None else weights[kept])
        held, spans = self.values[dated][:-1][kept[:-1]], np.diff(times)[kept[:-1]]
        return _Run(np.append(held, held[-1:]), times[0] + np.append(0, np.cumsum(spans)), None)


class _File(NamedTuple):
    outputs: list[list[_Run]]  # for each, its runs
    names: list[str]
    notes: list[str]


def _runs_in(path: str, flags: argparse.Namespace) -> _File:
    table = _read(path, flags.column, flags, ragged=flags.wide)
    time, weights = None if flags.time is None else table.find(flags.time, numeric=True), _weights(table, flags)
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
    outputs, clock = [], None if time is None else table.every[time]
    for j in chosen:
        each = [rows[rows < len(table.columns[j])] for rows in found.rows]
        whole = [
            _Run(table.columns[j][rows], *(None if x is None else x[rows] for x in (clock, weights))) for rows in each
        ]
        outputs.append([run.known() for run in whole])
        lacking = sum(int(np.isnan(sum(x for x in run if x is not None)).sum()) for run in whole)
        notes += _left_out(lacking, repr(table.names[j]))
    outputs = [[run for output in outputs for run in output]] if flags.wide else outputs
    notes += _hints(table, chosen, flags)
    if time is None and weights is None:
        notes += hints.of_clocks(table, max(found.rows, key=len), chosen)
    return _File(outputs, [table.names[j] for j in chosen], [*dict.fromkeys(table.notes + found.notes + notes)])


def steady(flags: argparse.Namespace) -> Report:
    paths = [os.path.realpath(path) for path in [*flags.files, *filter(None, [flags.plot])]]
    if len(set(paths)) < len(paths):
        raise ValueError(
            "A file is named twice. Replications must be independent, and the plot needs a file of its own."
        )
    if flags.warmup_time is not None and (flags.time is None or flags.warmup != "auto"):
        raise ValueError("--warmup-time needs --time, and takes the place of --warmup.")
    if flags.time is not None and flags.weights is not None:
        raise ValueError("Pass --time or --weights, not both: with --time, a row's weight is how long it holds.")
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
        parts = zip(*(run for file in files for run in file.outputs[j]), strict=True)
        series, times, weights = ([x for x in part if x is not None] for part in parts)
        result = _steady(series, times, weights, flags)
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


def _steady(
    series: list[np.ndarray], times: list[np.ndarray], weights: list[np.ndarray], flags: argparse.Namespace
) -> Estimate:
    if not times:
        return steady_state(series, warmup=flags.warmup, weights=weights or None)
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
        notes += runs.mixed_labels(table, runs.as_they_stand(table, None)) + _hints(table, chosen, flags)
        results = [_of_trials(_trials(table, [j], flags, notes)[0], flags.group_size) for j in chosen]
    names = [table.names[j] for j in chosen]
    outputs = [Output(tables.listed([name]), result, {}) for name, result in zip(names, results, strict=True)]
    return Report(outputs, names, [f"{flags.file}: {note}." for note in table.notes + notes])


def _trials(table: Table, chosen: list[int], flags: argparse.Namespace, notes: list[str]) -> list[np.ndarray]:
    """Columns whose plain means are the weighted ones, without the groups of rows that lack a value."""
    values, weights, size = [table.columns[j] for j in chosen], _weights(table, flags), flags.group_size
    kept = ~np.isnan(sum(values, 0 if weights is None else weights))
    if size > 1 and len(kept) % size == 0:
        kept = np.repeat(kept.reshape(-1, size).all(1), size)
    elif size > 1:
        return values  # which is refused, for its last group
    if not kept.any():
        raise InputError("no row has a value but those that --missing names")
    notes += _left_out(
        int((~kept).sum()), tables.listed([table.names[j] for j in chosen]) + " or in their group" * (size > 1)
    )
    if weights is None:
        return [x[kept] for x in values]
    with jax.enable_x64(True):
        return [
            x[0]
            for x in weighted.linearised(
                [x[kept][None] for x in values], [], weighted.checked(weights[kept][None], None), 0
            )[0]
        ]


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
        notes = table.notes + _hints(table, list(table.columns), flags)
        value, *controls = _trials(table, list(table.columns), flags, notes)
    shown = [table.names[j] for j in table.columns]
    result = summarize(value, controls=np.stack(controls, 1), means=np.array(means), group_size=flags.group_size)
    output = Output(
        tables.listed(shown[:1]), result, {"alpha": result.alpha, "variance_reduction": result.variance_reduction}
    )
    return Report([output], shown, [f"{flags.file}: {note}." for note in notes])
