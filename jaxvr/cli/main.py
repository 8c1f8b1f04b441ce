"""The ``jaxvr`` command: flags in, a summary or one JSON object out."""

import argparse
import contextlib
import io
import math
import sys
from collections.abc import Sequence
from typing import Any

from jaxvr.cli import commands, pooling, reports, source, tables

_FILES = (
    "Files are CSV, TSV or whitespace tables, logs with such tables, or .npy arrays, gzipped or not; "
    "- is standard input. Up to "
    f"{tables.MAX_BYTES // 2**30} GiB and {tables.MAX_VALUES:,} values each, "
    f"and {source.MAX_LINE // 2**20} MiB a line. "
    "A column is a name or a number from 1."
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxvr", description="Error bars for simulation output.", epilog=_FILES)
    choices = parser.add_subparsers(required=True, dest="command")
    steady = choices.add_parser("steady", help="the steady-state mean of one or more runs", epilog=_FILES)
    steady.add_argument("files", nargs="+", metavar="FILE", help="one or more replications each")
    steady.add_argument("--wide", action="store_true", help="each column is a replication")
    steady.add_argument("--run", metavar="COL", help="the column that tells the runs in a file apart, or 'none'")
    steady.add_argument("--time", metavar="COL", help="average over time: a value holds until the next row's time")
    steady.add_argument("--warmup", type=_warmup, default="auto", metavar="N", help="rows to delete (default: auto)")
    steady.add_argument("--warmup-time", type=float, metavar="T", help="with --time, the time to delete")
    steady.add_argument("--plot", metavar="OUT.png", help="draw Welch's curve with the cut")
    mean = choices.add_parser("mean", help="the mean of independent trials", epilog=_FILES)
    mean.add_argument("file", metavar="FILE")
    for command in (steady, mean):
        command.add_argument(
            "--column", action="append", default=[], metavar="NAME", help="an output; it may be repeated"
        )
    controls = choices.add_parser("controls", help="a mean, using covariates of known mean", epilog=_FILES)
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
    for command in (mean, controls):
        command.add_argument("--group-size", type=int, default=1, metavar="K", help="K consecutive rows are dependent")
    for command in (steady, mean, controls):
        command.add_argument(
            "--section", type=int, metavar="N", help="which table of a log to read (default: the last)"
        )
        command.add_argument(
            "--decimal", choices=["point", "comma"], help="the decimal mark, where the file leaves it open"
        )
        command.add_argument(
            "--where", action="append", default=[], type=_condition, metavar="COL=VALUE", help="keep only such rows"
        )
        command.add_argument("--weights", metavar="COL", help="what each row counts for")
        command.add_argument(
            "--missing", action="append", default=[], metavar="VALUE", help="a mark for no value, such as -1, NA or ''"
        )
    merge = choices.add_parser("merge", help="pool results that jaxvr.save wrote")
    merge.add_argument("files", nargs="+", metavar="FILE")
    for command in (steady, mean, controls, merge):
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


def _condition(given: str) -> tuple[str, str]:
    name, sign, value = given.partition("=")
    if not (name and sign):
        raise argparse.ArgumentTypeError(f"expected a column and a value, as in agent=3, got {given!r}")
    return name, value.removeprefix("=")


def _joined(words: Sequence[str]) -> list[str]:
    """A mark such as -1e9 or -inf would pass for a flag."""
    found: list[str] = []
    for word in words:
        if found[-1:] == ["--missing"] and not word.startswith("--"):
            found[-1] += f"={word}"
        else:
            found.append(word)
    return found


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 when there is a result, with or without warnings, and with 2 for bad input."""
    flags = _parser().parse_args(_joined(sys.argv[1:] if argv is None else argv))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        report = (pooling.pooled if flags.command == "merge" else getattr(commands, flags.command))(flags)
    except (ValueError, ImportError) as error:
        print(f"jaxvr: {error}", file=sys.stderr)
        return 2
    print(reports.as_json(report) if flags.json else reports.as_text(report))
    return 0
