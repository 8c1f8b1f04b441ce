"""The flags of the ``jaxvr`` command."""

import argparse
import contextlib
import math
from collections.abc import Sequence
from typing import Literal

from jaxvr.cli.readers.streams import MAX_BYTES, MAX_LINE_BYTES
from jaxvr.cli.readers.table import MAX_VALUES

_ABOUT_FILES = (
    "Files are CSV, TSV or whitespace tables, logs with such tables, CODA chains, Parquet or .npy arrays, "
    "gzipped or not; "
    f"- is standard input. Up to {MAX_BYTES // 2**30} GiB and {MAX_VALUES:,} values each, "
    f"and {MAX_LINE_BYTES // 2**20} MiB a line. A column is a name or a number from 1."
)


class CommandFlags(argparse.Namespace):
    """The parsed flags. One that a subcommand lacks is absent, unless it has a default here."""

    command: str
    file: str
    files: list[str]
    json: bool

    section: int | None
    decimal: Literal["point", "comma"] | None
    where: list[tuple[str, str]]
    weights: str | None
    missing: list[str]

    quantile: float | None
    column: list[str]
    value: str
    control: list[tuple[str, float]]
    group_size: int

    wide: bool = False
    time: str | None = None
    run: str | None = None
    warmup: float | Literal["auto"]
    warmup_time: float | None
    plot: str | None


class _StoreOnce(argparse.Action):
    """Refuses a second value, which argparse would let replace the first without a word."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, value: object, option: str | None = None
    ) -> None:
        if getattr(namespace, self.dest) is not None:
            raise argparse.ArgumentError(self, "give it once, and run the command again for another value")
        setattr(namespace, self.dest, value)


def parse_flags(words: Sequence[str]) -> CommandFlags:
    parser = argparse.ArgumentParser(prog="jaxvr", description="Error bars for simulation output.", epilog=_ABOUT_FILES)
    commands = parser.add_subparsers(required=True, dest="command")
    steady = commands.add_parser("steady", help="the steady-state mean of one or more runs", epilog=_ABOUT_FILES)
    mean = commands.add_parser("mean", help="the mean of independent trials", epilog=_ABOUT_FILES)
    controls = commands.add_parser("controls", help="a mean, using covariates of known mean", epilog=_ABOUT_FILES)
    merge = commands.add_parser("merge", help="pool results that jaxvr.save wrote")

    _add_steady_flags(steady)
    _add_control_flags(controls)
    merge.add_argument("files", nargs="+", metavar="FILE")
    for command in (steady, mean):
        command.add_argument(
            "--column", action="append", default=[], metavar="NAME", help="an output; it may be repeated"
        )
    for command in (mean, controls):
        command.add_argument("file", metavar="FILE")
        command.add_argument("--group-size", type=int, default=1, metavar="K", help="K consecutive rows are dependent")
    for command in (steady, mean, controls):
        command.add_argument(
            "--quantile",
            action=_StoreOnce,
            type=_parse_probability,
            metavar="Q",
            help="estimate the Q quantile, not the mean",
        )
        _add_reading_flags(command)
    for command in (steady, mean, controls, merge):
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser.parse_args(_attach_marks(words), CommandFlags())


def _add_steady_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("files", nargs="+", metavar="FILE", help="one or more replications each")
    command.add_argument("--wide", action="store_true", help="each column is a replication")
    command.add_argument("--run", metavar="COL", help="the column that tells the runs in a file apart, or 'none'")
    command.add_argument("--time", metavar="COL", help="average over time: a value holds until the next row's time")
    command.add_argument(
        "--warmup", type=_parse_warmup, default="auto", metavar="N", help="rows of burn-in to delete (default: auto)"
    )
    command.add_argument("--warmup-time", type=float, metavar="T", help="with --time, the time to delete")
    command.add_argument("--plot", metavar="OUT.png", help="draw Welch's curve with the cut")


def _add_control_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--value", required=True, metavar="COL", help="the measurement")
    command.add_argument(
        "--control",
        required=True,
        action="extend",
        nargs="+",
        type=_parse_control,
        metavar="COL=MEAN",
        help="a covariate and its mean",
    )


def _add_reading_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--section", type=int, metavar="N", help="which table of a log to read (default: the last)")
    command.add_argument(
        "--decimal", choices=["point", "comma"], help="the decimal mark, where the file leaves it open"
    )
    command.add_argument(
        "--where", action="append", default=[], type=_parse_condition, metavar="COL=VALUE", help="keep only such rows"
    )
    command.add_argument("--weights", metavar="COL", help="what each row counts for")
    command.add_argument(
        "--missing", action="append", default=[], metavar="VALUE", help="a mark for no value, such as -1, NA or ''"
    )


def _parse_warmup(word: str) -> float | Literal["auto"]:
    if word == "auto":
        return "auto"
    try:
        return float(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number of rows or 'auto', got {word!r}") from None


def _parse_probability(word: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(word) < 1:
            return float(word)
    raise argparse.ArgumentTypeError(f"expected a probability strictly between 0 and 1, such as 0.95, got {word!r}")


def _parse_control(word: str) -> tuple[str, float]:
    name, _, mean = word.rpartition("=")
    with contextlib.suppress(ValueError):
        if name and math.isfinite(float(mean)):
            return name, float(mean)
    raise argparse.ArgumentTypeError(f"expected a column and its mean, as in weight=0.5, got {word!r}")


def _parse_condition(word: str) -> tuple[str, str]:
    name, sign, value = word.partition("=")
    if not (name and sign):
        raise argparse.ArgumentTypeError(f"expected a column and a value, as in agent=3, got {word!r}")
    return name, value.removeprefix("=")  # agent==3 means the same.


def _attach_marks(words: Sequence[str]) -> list[str]:
    """Join ``--missing`` to its value, since argparse would take a mark such as -1e9 or -inf for a flag."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--missing"] and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
