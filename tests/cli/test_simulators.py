"""The shapes of file that simulators write."""

import gzip
import io
import json
import sys

import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from jaxvr.cli.main import main

X = np.random.default_rng(0).normal(5, 1, 120).round(4)
RUNS = [X[:50], X[50:80] + 1, X[80:]]


@pytest.fixture
def run(tmp_path, capsys):
    def run(content, *flags, command="steady"):
        path = tmp_path / "output"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        status = main([command, str(path), *flags, "--json"])
        printed = capsys.readouterr()
        return json.loads(printed.out) if status == 0 else printed.err

    return run


def rows(form, values=X, start=0):
    return "".join(form.format(i=i, x=x) + "\n" for i, x in enumerate(values, start))


def interleaved(form):
    return "".join(form.format(r=r, i=i, x=x[i]) + "\n" for i in range(50) for r, x in enumerate(RUNS) if i < len(x))


LOG = (
    "Some program 2.1\n 1 by 1 by 2 grid\nStep Temp x\n"
    + rows("{i} 9.5 0.{i}", X[:9])
    + "Loop time of 1.2 on 1 procs\n"
)
LOG += "run 500\nStep x Press\n" + rows("{i} {x} 1.5", X[:60]) + "WARNING: Bond atoms missing at step 60\n"
LOG += rows("{i} {x} 1.5", X[60:], 60) + "Loop time of 9.1 on 1 procs\nHistogram: 1 0\n"
FIRST_FIELDS = "#! FIELDS time x y\n" + rows("{i} {x} 0.5", X[:9])
ONE_RUN = {
    "a cut exponent": ("# t x\n" + rows("{i} {x:.4e}") + "120 5.1234e", "cut short"),
    "cut decimals": ("t,x\n" + rows("{i},{x:.4f}") + "120,5.1", "cut short"),
    "a missing cell": ("t,x,y\n" + rows("{i},{x},1.5") + "120,5.1234", "cut short"),
    "a cut line in UTF-16": (("t,x\n" + rows("{i},{x:.4f}") + "120,5.1").encode("utf-16"), "cut short"),
    "a cut log": ("Program\nthermo 1\nrun 900\nStep x P\n" + rows("{i} {x} 1.5") + "120 5.1", "cut short"),
    "a restart on a cut row": (FIRST_FIELDS + "9 4.#! FIELDS time x y\n" + rows("{i} {x} 0.5", X[5:], 5), "cut short"),
    "a restart under a cut row": (FIRST_FIELDS + "9 4.\n#! FIELDS time x\n" + rows("{i} {x}", X[9:], 9), "cut short"),
    "a report in a log": (LOG.replace("WARNING", "SHAKE stats on step 59\n  1  0.97  1e-6  100\nWARNING"), "within"),
    "a whole last line": (("t,x\n" + rows("{i},{x:.4f}")).rstrip(), None),
    "a restart": ("#! FIELDS time x\n" + rows("{i} {x}", [*X[:70], 9, 9]) + rows("{i} {x}", X[70:], 70), "restart"),
    "a changing header": (FIRST_FIELDS + "#! FIELDS time z y x\n" + rows("{i} 7 0.5 {x}", X[9:], 9), "by name"),
    "a log": (LOG, "--section"),
    "a preamble": ('"Results"\n"low","high"\n"-16","16"\n"[step]","x"\n' + rows('"{i}","{x}"'), "title"),
    "a padded preamble": ("Results,,\nlow,high,\n-16,16,\n[step],x,y\n" + rows("{i},{x},0.5"), "title"),
    "units": ("t,x,y\ns,1/s,-\n" + rows("{i},{x},0.5"), "names"),
    "vectors": ("# step r x\n" + rows("{i} ( 1.5 , -2.5 ) {x}"), "vector"),
    "an xvg": ('@ s0 legend "x"\n' + rows("{i} {x}") + "&\n", None),
    "gzip": (gzip.compress(("t x\n" + rows("{i} {x}")).encode()), None),
}  # fmt: skip


@pytest.mark.parametrize("name", ONE_RUN)
def test_one_run_comes_back_whole_with_a_note_of_what_was_done(run, name):
    content, note = ONE_RUN[name]
    found = run(content, "--column", "x", "--warmup", "0")
    assert (found["mean"], found["n"]) == pytest.approx((X.mean(), 120), rel=1e-5)
    assert any(note in line for line in found["notes"]) if note else found["notes"] == []


@pytest.mark.parametrize(
    ("content", "flags", "note"),
    [
        ("run,step,x\n" + interleaved("{r},{i},{x}"), [], "run number"),
        ("who,step,x\n" + interleaved("lab {r},{i},{x}"), ["--run", "who"], None),
        ("step,x\n" + "".join(rows("{i},{x}", x) for x in RUNS), [], "starts again"),
        ("".join("step,x\n" + rows("{i},{x}", x) for x in RUNS), [], "starts again"),
        (",step,x\n" + rows("{i},{x}", "".join(rows("{i},{x}", x) for x in RUNS).split()), [], "starts again"),
        ("run,rate,step,x\n" + interleaved("{r},0.{r}5,{i},{x}"), [], "differ in 'rate'"),
    ],
)
def test_runs_in_one_file_each_lose_their_own_warmup(run, content, flags, note):
    found, means = run(content, "--warmup", "10", *flags), [x[10:].mean() for x in RUNS]
    assert (found["mean"], found["stderr"], found["replications"]) == pytest.approx(
        (np.mean(means), stats.sem(means), 3)
    )
    assert note is None or any(note in line for line in found["notes"])


def test_what_is_unclear_or_missing_names_the_flag(run):
    assert "--run" in run("who,step,x\n" + interleaved("{r},{i},{x}"), "--column", "x")
    assert "no longer has 'x'" in run(
        FIRST_FIELDS + "#! FIELDS time a b\n" + rows("{i} {x} 1", start=9), "--column", "x"
    )
    assert "2 tables" in run(LOG, "--column", "x", "--section", "3")
    assert run(LOG, "--column", "Temp", "--section", "1", "--warmup", "0")["mean"] == 9.5
    assert "--time" in run(rows("{i} {x}"), "--warmup-time", "3")
    assert "cut short" in run(gzip.compress(rows("{x}").encode())[:-20])


def test_an_event_log_is_averaged_over_time(run):
    times = np.cumsum(np.random.default_rng(1).exponential(1 / X**3)).round(6)
    log = "time,x\n" + "".join(f"{t},{x}\n" for t, x in zip(times, X, strict=True))
    found = run(log, "--time", "time", "--warmup-time", "0.2")
    assert found["mean"] == pytest.approx(np.average(X[:-1], weights=np.diff(np.maximum(times, times[0] + 0.2))))
    assert any("--time" in note for note in run(log)["notes"])
    assert "line 122: in column 'time', 'soon'" in run(log + "soon,5\n", "--time", "time", "--column", "x")


def test_time_averages_choose_their_own_warmup(key):
    generator = np.random.default_rng(2)
    times = [np.cumsum(generator.exponential(size=size)) for size in (4000, 5000, 4500)]
    est = vr.steady_state([20 * np.exp(-t / 100) + generator.normal(size=len(t)) for t in times], times=times)
    assert 400 < est.warmup < 2000
    assert abs(est.mean) < 4 * np.sqrt(2 / 9000)
    timed = vr.replicate_timed(key, vr.models.Queue().event, 100, dim=2, horizon=8000.0, warmup="auto", replications=64)
    assert timed.ok
    assert 500 <= timed.warmup <= 4000
    assert abs(timed.mean - 4) < 4 * timed.stderr


def test_independent_trials_several_columns_and_standard_input(run, monkeypatch, capsys):
    table = "trial,x,y\n" + "".join(f"{i},{x},{2 * x}\n" for i, x in enumerate(X))
    found = run(table, "--column", "y", "--column", "x", "--group-size", "2", command="mean")
    assert found["columns"] == ["y", "x"]
    assert found["stderr"] == pytest.approx(stats.sem(X.reshape(-1, 2).mean(1)) * np.array([2, 1]))
    assert run(table, "--column", "x", "--column", "y", "--warmup", "0")["mean"] == pytest.approx(
        [X.mean(), 2 * X.mean()]
    )
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(table.encode())))
    assert main(["mean", "-", "--column", "x"]) == 0
    assert f"{X.mean():.3f} ±" in capsys.readouterr().out


def test_rows_that_are_not_independent_trials_are_flagged(run):
    assert run(rows("{x}"), command="mean")["ok"]
    assert "not independent" in run(rows("{x}", X.repeat(3)), command="mean")["warnings"][0]
    assert run(rows("{x}", X.repeat(3)), "--group-size", "3", command="mean")["ok"]


def test_several_columns_print_as_one_table(tmp_path, capsys):
    (tmp_path / "x.csv").write_text("x,y\n" + rows("{x},2"))
    assert main(["mean", str(tmp_path / "x.csv"), "--column", "x", "--column", "y"]) == 0
    head, first, second, warning = capsys.readouterr().out.splitlines()
    assert head.split()[:2] == ["column", "mean"]
    assert first.split()[:3] == ["'x'", f"{X.mean():.3f}", f"{stats.sem(X):.3f}"]
    assert len(head) == len(first) == len(second)
    assert warning.startswith("Warning: 'y': No variation")


@pytest.mark.parametrize(
    "content",
    [
        "scenario,x\n" + "".join(f"s{i // 50},{x}\n" for i, x in enumerate(X)),
        "who,x\n" + "".join(f"{i % 3},{x}\n" for i, x in enumerate(X)),
        "who,x\n" + "".join(f"{i % 24},{x}\n" for i, x in enumerate(np.tile(X, 24))),
        "step,x\n" + "".join(f"{1 if i == 70 else i},{x}\n" for i, x in enumerate(X)),
    ],
    ids=["stacked labels", "labels in turn", "many labels in turn", "a stray row"],
)
def test_a_column_that_may_tell_runs_apart_needs_a_word_from_the_user(run, content):
    assert "--run none" in run(content, "--column", "x")
    found = run(content, "--column", "x", "--run", "none", "--warmup", "0")
    assert (found["mean"], found["replications"]) == pytest.approx((X.mean(), 1))


@pytest.mark.parametrize(
    ("name", "column", "note"),
    [
        ("id", np.argsort(np.arange(120) + X), "not in the order"),
        ("time", (0.09 * np.arange(120)).round(1), None),
        ("wait_time", np.maximum(X - 5.8, 0), None),
        ("server", np.where(X > 5, "a", "b"), "as one run"),
    ],
)
def test_what_only_resembles_a_restart_or_several_runs_loses_no_row(run, name, column, note):
    content = f"{name},x\n" + "".join(f"{cell},{x}\n" for cell, x in zip(column, X, strict=True))
    found = run(content, "--column", "x", "--warmup", "0")
    assert (found["mean"], found["n"], found["replications"]) == pytest.approx((X.mean(), 120, 1))
    assert any(note in line for line in found["notes"]) if note else found["notes"] == []


@pytest.mark.parametrize("replications", [1, 2])
def test_series_that_share_a_run_are_named(run, replications):
    each = "doctor,{i}.5,{x},R\nnurse,{i}.7,9,R"
    content = "resource,time,x,replication\n" + "".join(rows(each.replace("R", str(r))) for r in range(replications))
    for found in (run(content, "--column", "x", "--time", "time"), run(content, "--column", "x", command="mean")):
        assert any("2 values of 'resource'" in note for note in found["notes"])


def test_a_header_that_comes_again_with_no_counter_is_named(run):
    for header, form in (("x\n", "{x}"), ("x,y\n", "{x},0.5")):
        notes = run("".join(header + rows(form, one) for one in RUNS), "--column", "x")["notes"]
        assert ["under 3 headers" in note for note in notes] == [True]
