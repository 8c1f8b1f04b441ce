"""The ``jaxvr`` command: flags in, a summary or one JSON object out."""

import argparse
import contextlib
import io
import json
import math
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxvr import plot
from jaxvr.cli import columns, tables
from jaxvr.cli.text import InputError
from jaxvr.stats.data import summarize
from jaxvr.stats.result import Estimate
from jaxvr.steady.series import steady_state

_MARKS = {"point": ".", "comma": ",", None: None}
_FILES = (
    "Files are CSV, TSV or whitespace tables, or .npy arrays, with a row for each step; up to "
    f"{tables.MAX_BYTES // 2**30} GiB and {tables.MAX_VALUES:,} values each. A column is a name or a number from 1."
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxvr", description="Error bars for simulation output.", epilog=_FILES)
    commands = parser.add_subparsers(required=True, dest="command")
    steady = commands.add_parser("steady", help="the steady-state mean of one or more runs", epilog=_FILES)
    steady.add_argument("files", nargs="+", metavar="FILE", help="one replication each")
    steady.add_argument(
        "--column", action="append", default=[], metavar="NAME", help="the output; repeat it with --wide"
    )
    steady.add_argument("--wide", action="store_true", help="each column is a replication")
    steady.add_argument("--warmup", type=_warmup, default="auto", metavar="N", help="rows to delete (default: auto)")
    steady.add_argument("--plot", metavar="OUT.png", help="draw Welch's curve with the cut")
    steady.set_defaults(run=_steady)
    controls = commands.add_parser("controls", help="a mean, using covariates of known mean", epilog=_FILES)
    controls.add_argument("file", metavar="FILE")
    controls.add_argument("--value", required=True, metavar="COL", help="the measurement")
    controls.add_argument(
        "--control",
        required=True,
        action="extend",
        nargs="+",
        type=_control,
        metavar="COL=MEAN",
        help="a covariate and its mean",
    )
    controls.add_argument("--group-size", type=int, default=1, metavar="K", help="K consecutive rows are dependent")
    controls.set_defaults(run=_controls)
    for command in (steady, controls):
        command.add_argument(
            "--decimal", choices=["point", "comma"], help="the decimal mark, where the file leaves it open"
        )
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def _warmup(given: str) -> Any:
    try:
        return given if given == "auto" else float(given)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number of rows or 'auto', got {given!r}") from None


def _control(given: str) -> tuple[str, float]:
    name, _, mean = given.rpartition("=")
    with contextlib.suppress(ValueError):
        if name and math.isfinite(float(mean)):
            return name, float(mean)
    raise argparse.ArgumentTypeError(f"expected a column and its mean, as in weight=0.5, got {given!r}")


@contextlib.contextmanager
def _about(path: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ValueError(f"{path}{f', line {error.line}' if error.line else ''}: {error}.") from None


def _steady(flags: argparse.Namespace) -> tuple[Estimate, dict[str, Any], list[str]]:
    paths = [os.path.realpath(path) for path in [*flags.files, *filter(None, [flags.plot])]]
    if len(set(paths)) < len(paths):
        raise ValueError(
            "A file is named twice. Replications must be independent, and the plot needs a file of its own."
        )
    if len(flags.column) > 1 and not flags.wide:
        raise ValueError("Several columns are several replications: add --wide, or give one --column.")
    runs: list[np.ndarray] = []
    names: list[str] = []
    notes: list[str] = []
    for path in flags.files:
        with _about(path):
            table = tables.read(path, flags.column, mark=_MARKS[flags.decimal], ragged=flags.wide)
            chosen, left_out = (list(table.columns), []) if flags.column else columns.outputs(table, flags.wide)
            name = table.names[chosen[0]]
            if (
                names
                and not (flags.wide or flags.column or name.isdecimal())
                and name.casefold() != names[0].casefold()
            ):
                raise InputError(
                    f"its output is {name!r}, but that of {flags.files[0]} is {names[0]!r}. Choose with --column"
                )
        runs += [table.columns[j] for j in chosen]
        names += [table.names[j] for j in chosen]
        notes += [f"{path}: {note}." for note in table.notes + left_out]
    result = steady_state(runs, warmup=flags.warmup)
    if flags.plot:
        shortest = min(map(len, runs))
        label = "output" if flags.wide or names[0].isdecimal() else names[0]
        axes = plot.welch([run[:shortest] for run in runs], warmup=result.warmup, label=label, ax=plot._detached_axes())
        try:
            axes.figure.savefig(flags.plot, dpi=150)
        except OSError as error:
            raise ValueError(f"{flags.plot}: {error.strerror}.") from None
    fields = {"warmup": result.warmup, "replications": len(runs), "ess": result.ess, "bias_ratio": result.bias_ratio}
    return result, fields | {"columns": list(dict.fromkeys(names))}, notes


def _controls(flags: argparse.Namespace) -> tuple[Estimate, dict[str, Any], list[str]]:
    names, means = zip(*flags.control, strict=True)
    with _about(flags.file):
        table = tables.read(flags.file, [flags.value, *names], mark=_MARKS[flags.decimal])
        if len(table.columns) <= len(names):
            raise InputError("--value and --control name one column twice. Name each once")
    value, *controls = table.columns.values()
    result = summarize(value, controls=np.stack(controls, 1), means=np.array(means), group_size=flags.group_size)
    fields = {"alpha": result.alpha, "variance_reduction": result.variance_reduction}
    return (
        result,
        fields | {"columns": [table.names[j] for j in table.columns]},
        [f"{flags.file}: {note}." for note in table.notes],
    )


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 when there is a result, with or without warnings, and with 2 for bad input."""
    flags = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        result, fields, notes = flags.run(flags)
    except (ValueError, ImportError) as error:
        print(f"jaxvr: {error}", file=sys.stderr)
        return 2
    if flags.json:
        low, high = result.interval()
        report = {
            "mean": result.mean,
            "stderr": result.stderr,
            "low": low,
            "high": high,
            "df": result.df,
            "n": result.n,
        }
        report |= fields | {"ok": result.ok, "warnings": result.warnings, "notes": notes}
        print(json.dumps({name: _plain(value) for name, value in report.items()}, allow_nan=False))
    else:
        print(
            f"Mean of {tables.listed(fields['columns'][: 1 if flags.command == 'controls' else None])}",
            result,
            sep="\n",
        )
        if flags.command == "controls":
            print(
                "alpha:",
                ", ".join(f"{name!r} {a:.5g}" for name, a in zip(fields["columns"][1:], result.alpha, strict=True)),
            )
        for note in notes:
            print("Note:", note)
    return 0
