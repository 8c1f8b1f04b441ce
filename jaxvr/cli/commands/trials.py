"""``jaxvr mean`` and ``jaxvr controls``: the mean of independent trials, one to a row."""

import jax
import numpy as np

from jaxvr.cli.columns import runs
from jaxvr.cli.columns.adaptation import delete_adaptation
from jaxvr.cli.columns.outputs import choose_outputs
from jaxvr.cli.commands import inputs
from jaxvr.cli.flags import CommandFlags
from jaxvr.cli.messages import InputError, naming_file, quoted
from jaxvr.cli.readers.table import Table
from jaxvr.cli.reports import CommandReport, ReportEntry
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.protocol import answer
from jaxvr.sources.in_hand import weighted
from jaxvr.sources.in_hand.observations import summarize
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.result import Estimate, readout_of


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
            (values,) = _prepare_trials(table, [j], flags, notes)
            entries.append(ReportEntry(quoted(names[j]), _summarize_trials(values, flags.group_size), {}))
    return CommandReport(entries, [names[j] for j in outputs], inputs.format_notes(flags.file, notes))


def run_controls(flags: CommandFlags) -> CommandReport:
    control_names, means = zip(*flags.control, strict=True)
    with naming_file(flags.file):
        table = _read_trials([flags.value, *control_names], flags)
        columns = list(table.requested)
        if len(columns) < 1 + len(control_names):
            raise InputError("--value and --control name one column twice. Name each once")
        notes = table.notes + inputs.suggest_flags(table, columns, flags)
        values, *controls = _prepare_trials(table, columns, flags, notes)
    estimate = summarize(values, controls=np.stack(controls, 1), means=np.array(means), group_size=flags.group_size)
    names = [table.names[j] for j in columns]
    coefficients = ", ".join(f"{name!r} {alpha:.5g}" for name, alpha in zip(names[1:], estimate.alpha, strict=True))
    fields = {"alpha": estimate.alpha, "variance_reduction": estimate.variance_reduction}
    entry = ReportEntry(quoted(names[0]), estimate, fields, (f"alpha: {coefficients}",))
    return CommandReport([entry], names, inputs.format_notes(flags.file, notes))


def _read_trials(outputs: list[str], flags: CommandFlags) -> Table:
    table, phase = inputs.read_input(flags.file, outputs, flags)
    if phase is None and table.adaptation is None:
        return table
    (rows,) = delete_adaptation(table, runs.single_run(table).runs, phase, None, table.notes)
    return table.take(rows)


def _prepare_trials(table: Table, columns: list[int], flags: CommandFlags, notes: list[str]) -> list[np.ndarray]:
    """Columns whose plain means are the weighted ones, without the groups of rows that lack a value."""
    values = [table.requested[j] for j in columns]
    weights = inputs.get_weights(table, flags)
    complete = ~np.any(np.isnan(values if weights is None else [*values, weights]), axis=0)
    place = quoted(*(table.names[j] for j in columns))
    if flags.group_size > 1:
        if len(complete) % flags.group_size:
            return values  # ``summarize`` refuses them, for their last group.
        complete = np.repeat(np.all(complete.reshape(-1, flags.group_size), axis=1), flags.group_size)
        place += " or in their group"
    if not complete.any():
        raise InputError("no row has a value but those that --missing names")
    notes += inputs.note_missing_rows(int((~complete).sum()), place)
    if weights is None:
        return [column[complete] for column in values]
    with jax.enable_x64(True):
        checked_weights = weighted.checked(weights[complete][None], None)
        linearised, _ = weighted.linearised([column[complete][None] for column in values], [], checked_weights, 0)
        return [column[0] for column in linearised]


def _summarize_trials(values: np.ndarray, group_size: int) -> Estimate:
    """The mean, flagged if neighbouring groups are correlated, as the steps of one run are."""
    estimate = summarize(values, group_size=group_size)
    deviations = values.reshape(-1, group_size).mean(1) - values.mean()
    # The correlation must be four standard errors from zero, and enough to add a tenth to the mean's error.
    limit = max(4 / len(deviations) ** 0.5, 0.1)
    correlated = deviations[1:] @ deviations[:-1] > limit * (deviations @ deviations)
    return answer(Mean(), readout_of(estimate).flag({Diagnostic.DEPENDENT_ROWS: correlated & (estimate.stderr > 0)}))
