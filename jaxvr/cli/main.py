"""The ``jaxvr`` command: flags in, a summary or one JSON object out."""

import io
import sys
from collections.abc import Sequence

from jaxvr.cli import reports
from jaxvr.cli.commands.merge import run_merge
from jaxvr.cli.commands.steady import run_steady
from jaxvr.cli.commands.trials import run_controls, run_mean
from jaxvr.cli.flags import parse_flags
from jaxvr.cli.messages import escape_controls

_COMMANDS = {"steady": run_steady, "mean": run_mean, "controls": run_controls, "merge": run_merge}


def main(argv: Sequence[str] | None = None) -> int:
    """Return the exit status: 0 when there is a result, with or without warnings, and 2 for bad input."""
    flags = parse_flags(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every console can show "±", or a column's name.
    try:
        report = _COMMANDS[flags.command](flags)
    except (ValueError, ImportError) as error:
        print(escape_controls(f"jaxvr: {error}"), file=sys.stderr)
        return 2
    print(reports.to_json(report) if flags.json else escape_controls(reports.to_text(report)))
    return 0
