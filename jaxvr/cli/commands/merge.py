"""``jaxvr merge``: one estimate from the files of several jobs."""

import jax
import numpy as np

from jaxvr.arrays import to_host
from jaxvr.cli.flags import CommandFlags
from jaxvr.cli.messages import counted
from jaxvr.cli.reports import CommandReport, ReportEntry
from jaxvr.estimands.merging import merge
from jaxvr.stats.analysis import consistency
from jaxvr.stats.results.result import Estimate, flatten_outputs, readout_of
from jaxvr.storage import load
from jaxvr.types import NDArray


def run_merge(flags: CommandFlags) -> CommandReport:
    runs = [_load(path) for path in flags.files]
    merged = to_host(merge(*runs))
    _refuse_conflicts(flags.files, runs)
    names = readout_of(merged).layout.names()
    low, high = merged.interval()
    fields: dict[str, object] = {}
    for field, tree in {"mean": merged.mean, "stderr": merged.stderr, "low": low, "high": high}.items():
        values = flatten_outputs(tree)
        fields[field] = values if len(names) > 1 else values[0]
    fields["runs"] = len(runs)
    return CommandReport([ReportEntry(counted(len(runs), "run"), merged, fields)], names, [])


def _load(path: str) -> Estimate:
    try:
        return to_host(load(path))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}.") from None


def _refuse_conflicts(paths: list[str], runs: list[Estimate]) -> None:
    """Where ``merge`` only turns ``ok`` false, the command stops and names the two files."""
    readouts = [readout_of(run) for run in runs]
    with jax.enable_x64(any(readout.double for readout in readouts)):
        repeated = _name_first_pair(paths, consistency.repeats(readouts))
        disagreeing = _name_first_pair(paths, consistency.disagreements(readouts))
    if repeated:
        raise ValueError(f"{repeated} hold the same run, or runs with one key. Give each job its own.")
    if disagreeing:
        raise ValueError(f"The means in {disagreeing} are far apart for their errors. Merge runs of one model.")


def _name_first_pair(paths: list[str], partners: NDArray) -> str | None:
    pairs = zip(paths, np.asarray(partners), strict=True)
    return next((f"{path} and {paths[partner]}" for path, partner in pairs if partner >= 0), None)
