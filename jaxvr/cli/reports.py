"""What a command found, as text or as one JSON object."""

import json
import math
from typing import Any, NamedTuple

from jaxvr.stats.result import Estimate, format_to_error


class Output(NamedTuple):
    title: str
    result: Estimate
    fields: dict[str, Any]  # for --json, besides those that every result has


class Report(NamedTuple):
    outputs: list[Output]
    columns: list[str]
    notes: list[str]

    @property
    def warnings(self) -> list[str]:
        several = len(self.outputs) > 1
        return [f"{title}: " * several + line for title, result, _ in self.outputs for line in result.warnings]


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _fields(output: Output) -> dict[str, Any]:
    result = output.result
    low, high = result.interval()
    common = {"mean": result.mean, "stderr": result.stderr, "low": low, "high": high, "df": result.df, "n": result.n}
    return common | output.fields


def as_json(report: Report) -> str:
    """With several outputs, each field of a result is a list in the order of ``columns``."""
    each, warnings = [_fields(output) for output in report.outputs], report.warnings
    fields = each[0] if len(each) == 1 else {name: [one[name] for one in each] for name in each[0]}
    fields |= {"columns": report.columns, "ok": not warnings, "warnings": warnings, "notes": report.notes}
    return json.dumps({name: _plain(value) for name, value in fields.items()}, allow_nan=False)


def as_text(report: Report) -> str:
    lines = _alone(report) if len(report.outputs) == 1 else _table(report)
    return "\n".join(lines + [f"Note: {note}" for note in report.notes])


def _alone(report: Report) -> list[str]:
    ((title, result, fields),) = report.outputs
    lines = [f"Mean of {title}", repr(result)]
    if "alpha" in fields:
        pairs = zip(report.columns[1:], fields["alpha"], strict=True)
        lines.append("alpha: " + ", ".join(f"{name!r} {alpha:.5g}" for name, alpha in pairs))
    return lines


def _row(output: Output) -> dict[str, str]:
    result, error = output.result, float(output.result.stderr)
    mean, stderr, low, high = (format_to_error(float(x), error) for x in (result.mean, error, *result.interval()))
    row = {"column": output.title, "mean": mean, "standard error": stderr, "95% interval": f"[{low}, {high}]"}
    return row | {"n": f"{result.n:,}"} | ({} if result.warmup is None else {"warm-up": f"{result.warmup:,.9g}"})


def _table(report: Report) -> list[str]:
    rows = [_row(output) for output in report.outputs]
    cells = [list(rows[0]), *(list(row.values()) for row in rows)]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells]
    return lines + [f"Warning: {sentence}" for sentence in report.warnings]
