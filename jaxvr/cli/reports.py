"""A command's results, as text or as one JSON object."""

import json
import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.results.formatting import format_to_error
from jaxvr.stats.results.result import Estimate


class ReportEntry(NamedTuple):
    """The result for one output.

    Attributes:
        title: What the estimate is of, ready to print.
        estimate: The result.
        fields: Numbers or arrays for ``--json``, which add to or replace those that every estimate has.
        details: Lines to print below the estimate.
        diagnostics: What the command itself has found wrong, besides what the estimate reports.
    """

    title: str
    estimate: Estimate
    fields: Mapping[str, object]
    details: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def warnings(self) -> list[str]:
        return [diagnostic.message for diagnostic in self.diagnostics] + self.estimate.warnings


class CommandReport(NamedTuple):
    entries: list[ReportEntry]
    columns: list[str]
    notes: list[str]
    quantile: float | None = None  # the probability, if the estimates are of quantiles and not of means

    @property
    def warnings(self) -> list[str]:
        if len(self.entries) == 1:
            return self.entries[0].warnings
        return [f"{entry.title}: {warning}" for entry in self.entries for warning in entry.warnings]


def to_json(report: CommandReport) -> str:
    """With several outputs, each field of a result is a list in the order of ``columns``."""
    per_entry = [_json_fields(entry) for entry in report.entries]
    fields = per_entry[0]
    if len(per_entry) > 1:
        fields = {name: [each[name] for each in per_entry] for name in fields}
    if report.quantile is not None:
        fields["quantile"] = report.quantile
    warnings = report.warnings
    fields |= {"columns": report.columns, "ok": not warnings, "warnings": warnings, "notes": report.notes}
    return json.dumps({name: _to_json_value(value) for name, value in fields.items()}, allow_nan=False)


def _json_fields(entry: ReportEntry) -> dict[str, object]:
    estimate = entry.estimate
    low, high = estimate.interval()
    return {
        "mean": estimate.mean,
        "stderr": estimate.stderr,
        "low": low,
        "high": high,
        "df": estimate.df,
        "n": estimate.n,
        **entry.fields,
    }


def _to_json_value(value: object) -> object:
    """Arrays become lists. JSON has no NaN or infinity, so those become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list):
        return [_to_json_value(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def to_text(report: CommandReport) -> str:
    estimand = "mean" if report.quantile is None else f"{report.quantile} quantile"
    if len(report.entries) == 1:
        (entry,) = report.entries
        lines = [f"{estimand.capitalize()} of {entry.title}", repr(entry.estimate)]
        lines += [f"Warning: {diagnostic.message}" for diagnostic in entry.diagnostics]
        lines += entry.details
    else:
        lines = _format_table(report.entries, estimand) + [f"Warning: {warning}" for warning in report.warnings]
    return "\n".join(lines + [f"Note: {note}" for note in report.notes])


def _format_row(entry: ReportEntry, estimand: str) -> dict[str, str]:
    estimate = entry.estimate
    stderr = float(estimate.stderr)
    low, high = (format_to_error(float(end), stderr) for end in estimate.interval())
    row = {
        "column": entry.title,
        estimand: format_to_error(float(estimate.mean), stderr),
        "standard error": format_to_error(stderr, stderr),
        "95% interval": f"[{low}, {high}]",
        "n": f"{estimate.n:,}",
    }
    if estimate.warmup is not None:
        row["warm-up"] = f"{estimate.warmup:,.9g}"
    return row


def _format_table(entries: list[ReportEntry], estimand: str) -> list[str]:
    rows = [_format_row(entry, estimand) for entry in entries]
    table = [list(rows[0]), *(list(row.values()) for row in rows)]
    title_width, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return ["  ".join([title.ljust(title_width), *map(str.rjust, cells, widths)]) for title, *cells in table]
