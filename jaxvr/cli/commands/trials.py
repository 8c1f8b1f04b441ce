"""``jaxvr mean`` and ``jaxvr controls``: the mean or a quantile of independent trials, one to a row."""

import numpy as np

from jaxvr.cli.columns import runs
from jaxvr.cli.columns.adaptation import delete_adaptation
from jaxvr.cli.columns.outputs import choose_outputs
from jaxvr.cli.commands import inputs
from jaxvr.cli.flags import CommandFlags
from jaxvr.cli.messages import InputError, naming_file, quoted
from jaxvr.cli.readers.table import Table
from jaxvr.cli.reports import CommandReport, ReportEntry
from jaxvr.estimands.mean.in_hand import summarize
from jaxvr.stats.diagnostics import Diagnostic


def run_mean(flags: CommandFlags) -> CommandReport:
    with naming_file(flags.file):
        table = _read_trials(flags.column, flags)
        names = table.names
        notes = list(table.notes)
        outputs = list(table.requested)
        if not flags.column:
            outputs = choose_outputs({j: table.columns[j] for j in outputs}, names, False, notes)
        notes += runs.note_mixed_series(table, runs.single_run(table))
        notes += inputs.suggest_flags(table, outputs, flags)
        entries = []
        for j in outputs:
            (values,), weights = _complete_trials(table, [j], flags, notes)
            estimate = summarize(values, group_size=flags.group_size, weights=weights, quantile=flags.quantile)
            is_dependent = estimate.stderr > 0 and _are_correlated(values, weights, flags.group_size)
            diagnostics = (Diagnostic.DEPENDENT_ROWS,) if is_dependent else ()
            entries.append(ReportEntry(quoted(names[j]), estimate, {}, diagnostics=diagnostics))
    return CommandReport(entries, [names[j] for j in outputs], inputs.format_notes(flags.file, notes), flags.quantile)


def run_controls(flags: CommandFlags) -> CommandReport:
    control_names, means = zip(*flags.control, strict=True)
    with naming_file(flags.file):
        table = _read_trials([flags.value, *control_names], flags)
        columns = list(table.requested)
        if len(columns) < 1 + len(control_names):
            raise InputError("--value and --control name one column twice. Name each once")
        notes = table.notes + inputs.suggest_flags(table, columns, flags)
        (values, *controls), weights = _complete_trials(table, columns, flags, notes)
    estimate = summarize(
        values,
        controls=np.stack(controls, 1),
        means=np.array(means),
        group_size=flags.group_size,
        weights=weights,
        quantile=flags.quantile,
    )
    names = [table.names[j] for j in columns]
    details: tuple[str, ...] = ()
    if estimate.alpha is not None:  # A quantile has none, since its controls act on a probability.
        pairs = zip(names[1:], estimate.alpha, strict=True)
        details = ("alpha: " + ", ".join(f"{name!r} {alpha:.5g}" for name, alpha in pairs),)
    fields = {"alpha": estimate.alpha, "variance_reduction": estimate.variance_reduction}
    entry = ReportEntry(quoted(names[0]), estimate, fields, details=details)
    return CommandReport([entry], names, inputs.format_notes(flags.file, notes), flags.quantile)


def _read_trials(outputs: list[str], flags: CommandFlags) -> Table:
    table, phase = inputs.read_input(flags.file, outputs, flags)
    if phase is None and table.adaptation is None:
        return table
    (rows,) = delete_adaptation(table, runs.single_run(table).runs, phase, None, table.notes)
    return table.take(rows)


def _complete_trials(
    table: Table, columns: list[int], flags: CommandFlags, notes: list[str]
) -> tuple[list[np.ndarray], np.ndarray | None]:
    """These columns and the weights, without the groups of rows that lack a value."""
    values = [table.requested[j] for j in columns]
    weights = inputs.get_weights(table, flags)
    complete = ~np.any(np.isnan(values if weights is None else [*values, weights]), axis=0)
    place = quoted(*(table.names[j] for j in columns))
    if flags.group_size > 1:
        if len(complete) % flags.group_size:
            return values, weights  # ``summarize`` refuses them, for their last group.
        complete = np.repeat(np.all(complete.reshape(-1, flags.group_size), axis=1), flags.group_size)
        place += " or in their group"
    if not complete.any():
        raise InputError("no row has a value but those that --missing names")
    notes += inputs.note_missing_rows(int((~complete).sum()), place)
    return [column[complete] for column in values], None if weights is None else weights[complete]


def _are_correlated(values: np.ndarray, weights: np.ndarray | None, group_size: int) -> bool:
    """Whether neighbouring groups are alike, as the steps of one run are."""
    weights = np.ones(len(values)) if weights is None else weights / weights.max()
    terms = weights * (values - np.average(values, weights=weights))
    deviations = terms.reshape(-1, group_size).mean(1)
    # The correlation must be four standard errors from zero, and enough to add a tenth to the mean's error.
    limit = max(4 / len(deviations) ** 0.5, 0.1)
    return bool(deviations[1:] @ deviations[:-1] > limit * (deviations @ deviations))
