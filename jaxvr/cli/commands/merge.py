"""``jaxvr merge``: one estimate from the files of several jobs."""

import numpy as np

from jaxvr.arrays import to_host
from jaxvr.cli.flags import CommandFlags
from jaxvr.cli.reports import CommandReport, ReportEntry
from jaxvr.stats.merging import merge
from jaxvr.stats.result import Estimate, flatten_outputs
from jaxvr.storage import load

_APART = 7.0  # standard errors between two runs, which those of one model do not reach by chance


def _loaded(path: str) -> Estimate:
    try:
        return to_host(load(path))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}.") from None


def _refuse_repeats(paths: list[str], runs: list[Estimate]) -> None:
    """A run is known by its keys, and data in hand by its sums."""
    seen: dict[bytes, int] = {}
    for j, run in enumerate(runs):
        sums = run._evidence.moments
        for mark in {key.tobytes() for key in run._evidence.keys} or {
            sums.table.tobytes() + sums.frame.shift.tobytes()
        }:
            if (earlier := seen.setdefault(mark, j)) != j:
                raise ValueError(
                    f"{paths[earlier]} and {paths[j]} hold the same run, or runs with one key. Give each job its own."
                )


def _refuse_strangers(paths: list[str], runs: list[Estimate]) -> None:
    """Runs of two models may have one layout, but their means then tell them apart."""
    sure = [j for j, run in enumerate(runs) if run.ok and run.df >= 15]
    means = np.array([flatten_outputs(runs[j].mean) for j in sure])
    errors = np.array([np.hypot(flatten_outputs(runs[j].stderr), flatten_outputs(runs[j]._rounding)) for j in sure])
    for j, mean, error in zip(sure, means, errors, strict=True):
        if (far := (abs(means - mean) > _APART * np.hypot(errors, error)).any(1)).any():
            raise ValueError(
                f"The means in {paths[j]} and {paths[sure[far.argmax()]]} are far apart for their errors. "
                "Merge runs of one model."
            )


def run_merge(flags: CommandFlags) -> CommandReport:
    runs = [*map(_loaded, flags.files)]
    result = to_host(merge(*runs))
    _refuse_repeats(flags.files, runs)
    _refuse_strangers(flags.files, runs)
    names, (low, high) = result._layout.names(), result.interval()
    each = {"mean": result.mean, "stderr": result.stderr, "low": low, "high": high}
    fields = {name: flatten_outputs(x) if len(names) > 1 else flatten_outputs(x)[0] for name, x in each.items()}
    return CommandReport(
        [ReportEntry(f"{len(runs):,} run{'s' * (len(runs) > 1)}", result, fields | {"runs": len(runs)})], names, []
    )
