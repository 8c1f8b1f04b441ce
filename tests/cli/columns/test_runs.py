"""Telling apart the runs in one file."""

import numpy as np
import pytest
from scipy import stats

from tests.cli.samples import RUNS, Z, interleaved, series


@pytest.mark.parametrize(
    ("content", "flags", "note"),
    [
        ("run,step,x\n" + interleaved("{r},{i},{x}"), [], "run number"),
        ("who,step,x\n" + interleaved("lab {r},{i},{x}"), ["--run", "who"], None),
        ("step,x\n" + "".join(series("{i},{x}", x) for x in RUNS), [], "starts again"),
        ("".join("step,x\n" + series("{i},{x}", x) for x in RUNS), [], "starts again"),
        (",step,x\n" + series("{i},{x}", "".join(series("{i},{x}", x) for x in RUNS).split()), [], "starts again"),
        ("run,rate,step,x\n" + interleaved("{r},0.{r}5,{i},{x}"), [], "differ in 'rate'"),
    ],
)
def test_runs_in_one_file_each_lose_their_own_warmup(run, content, flags, note):
    report, means = run(content, "--warmup", "10", *flags), [x[10:].mean() for x in RUNS]
    assert (report["mean"], report["stderr"], report["replications"]) == pytest.approx(
        (np.mean(means), stats.sem(means), 3)
    )
    assert note is None or any(note in line for line in report["notes"])


@pytest.mark.parametrize(
    "content",
    [
        "scenario,x\n" + "".join(f"s{i // 50},{x}\n" for i, x in enumerate(Z)),
        "who,x\n" + "".join(f"{i % 3},{x}\n" for i, x in enumerate(Z)),
        "who,x\n" + "".join(f"{i % 24},{x}\n" for i, x in enumerate(np.tile(Z, 24))),
        "step,x\n" + "".join(f"{1 if i == 70 else i},{x}\n" for i, x in enumerate(Z)),
    ],
    ids=["stacked labels", "labels in turn", "many labels in turn", "a stray row"],
)
def test_a_column_that_may_tell_runs_apart_needs_a_word_from_the_user(run, content):
    assert "--run none" in run(content, "--column", "x")
    report = run(content, "--column", "x", "--run", "none", "--warmup", "0")
    assert (report["mean"], report["replications"]) == pytest.approx((Z.mean(), 1))


@pytest.mark.parametrize(
    ("name", "column", "note"),
    [
        ("id", np.argsort(np.arange(120) + Z), "not in the order"),
        ("time", (0.09 * np.arange(120)).round(1), None),
        ("wait_time", np.maximum(Z - 5.8, 0), None),
        ("server", np.where(Z > 5, "a", "b"), "as one run"),
    ],
)
def test_what_only_resembles_a_restart_or_several_runs_loses_no_row(run, name, column, note):
    content = f"{name},x\n" + "".join(f"{cell},{x}\n" for cell, x in zip(column, Z, strict=True))
    report = run(content, "--column", "x", "--warmup", "0")
    assert (report["mean"], report["n"], report["replications"]) == pytest.approx((Z.mean(), 120, 1))
    assert any(note in line for line in report["notes"]) if note else report["notes"] == []


@pytest.mark.parametrize("replications", [1, 2])
def test_series_that_share_a_run_are_named(run, replications):
    each = "doctor,{i}.5,{x},R\nnurse,{i}.7,9,R"
    content = "resource,time,x,replication\n" + "".join(series(each.replace("R", str(r))) for r in range(replications))
    for report in (run(content, "--column", "x", "--time", "time"), run(content, "--column", "x", command="mean")):
        assert any("2 values of 'resource'" in note for note in report["notes"])


def test_a_header_that_comes_again_with_no_counter_is_named(run):
    for header, form in (("x\n", "{x}"), ("x,y\n", "{x},0.5")):
        notes = run("".join(header + series(form, one) for one in RUNS), "--column", "x")["notes"]
        assert ["under 3 headers" in note for note in notes] == [True]
